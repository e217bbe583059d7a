"""Showing each iterate to the user's `iteration_callback`."""

import time
import warnings
from collections.abc import Callable, Mapping

import casadi
import numpy as np

from cgbackend.backend import Iterate, Vector
from cgbackend_casadi._graph.conversions import to_dm
from cgbackend_casadi._graph.forms import SetupError
from cgbackend_casadi._solver.settings import Settings

Arrays = dict[str, Vector]
#: Gets an iteration's number and outputs. True stops the solve.
Listener = Callable[[int, Arrays], bool]


def outputs_at(point: Iterate, lam_p: Vector) -> Arrays:
    return {
        "x": point.x,
        "f": np.array([point.fun]),
        "g": point.constraints,
        "lam_x": point.bound_multipliers,
        "lam_g": point.multipliers + 0.0,  # never -0
        "lam_p": lam_p,
    }


def as_listener(function: casadi.Function, patterns: Mapping[str, casadi.Sparsity]) -> Listener:
    """Check a Function against the patterns of the solver's outputs."""
    if function.n_in() != len(patterns) or function.n_out() != 1 or function.numel_out(0) != 1:
        raise SetupError(f"iteration_callback must take {', '.join(patterns)} and return a scalar.")
    for i, (name, pattern) in enumerate(patterns.items()):
        if function.nnz_in(i) not in (0, pattern.nnz()):
            raise SetupError(
                f"Callback function input size mismatch: {name} is {pattern.dim()} in the solver, "
                f"but {function.sparsity_in(i).dim()} in iteration_callback."
            )

    def listener(iteration: int, outputs: Arrays) -> bool:
        arguments = [
            to_dm(outputs[name], function.sparsity_in(i)) if function.nnz_in(i) else casadi.DM()
            for i, name in enumerate(patterns)
        ]
        return float(function.call(arguments)[0]) != 0

    return listener


class Relay:
    """The core's callback. As with Ipopt, an exception in the listener stops the solve."""

    def __init__(self, listener: Listener, settings: Settings, parameters: int) -> None:
        self._listener, self._settings, self._parameters = listener, settings, parameters
        self.calls, self.seconds = 0, 0.0

    def __call__(self, point: Iterate) -> bool:
        if point.nit % self._settings.iteration_callback_step:
            return False
        self.calls += 1
        started = time.perf_counter()
        try:
            return self._listener(point.nit, outputs_at(point, np.zeros(self._parameters)))
        except Exception as error:
            if isinstance(error, RuntimeError) and "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            warnings.warn(f"The iteration callback raised {error!r}", RuntimeWarning, stacklevel=2)
            return not self._settings.iteration_callback_ignore_errors
        finally:
            self.seconds += time.perf_counter() - started
