"""`nlpsol`: a solver as a real `casadi.Function`."""

import pickle
import time
from collections.abc import Mapping
from typing import Any, NoReturn, Self

import casadi
import numpy as np

from cgbackend_casadi._graph.conversions import MatrixWriter, VectorReader
from cgbackend_casadi._graph.forms import SetupError, as_library, as_symbolic
from cgbackend_casadi._graph.graph import SYMBOLIC_LOCK, Graph, built_once
from cgbackend_casadi._graph.supplied import SuppliedGraph, library_derivatives
from cgbackend_casadi._solver.callback import SolveCallback
from cgbackend_casadi._solver.engine import INPUTS, OUTPUTS, Engine, Source
from cgbackend_casadi._solver.lifetime import Lease
from cgbackend_casadi._solver.listener import Arrays
from cgbackend_casadi._solver.settings import Settings, read_settings

_DEFAULTS = dict(zip(INPUTS, casadi.nlpsol_default_in(), strict=True))
_WEIGHTS = ["lam:f", "lam:g"]
#: The inputs after x and p, and the outputs, in the words of `Function.factory`.
_PARTS: dict[str, tuple[list[str], list[str]]] = {
    "nlp_f": ([], ["f"]),
    "nlp_g": ([], ["g"]),
    "nlp_grad": (_WEIGHTS, ["f", "g", "grad:gamma:x", "grad:gamma:p"]),
    "nlp_grad_f": ([], ["f", "grad:f:x"]),
    "nlp_hess_l": (_WEIGHTS, ["triu:hess:gamma:x:x"]),
    "nlp_jac_g": ([], ["g", "jac:g:x"]),
}
_OPTION_OF_PART = {"nlp_grad_f": "grad_f", "nlp_hess_l": "hess_lag", "nlp_jac_g": "jac_g"}


def nlpsol(
    name: str, solver: str, nlp: Any, opts: Mapping[str, Any] | None = None
) -> casadi.Function:
    """Create a solver, as `casadi.nlpsol` does, where `solver` is one of `cgbackend.methods()`.

    The solver's own options go in `opts` under its name, as in {"ntt_prp": {"tol": 1e-6}}. Those
    under "ipopt" are translated.
    """
    return SolverFunction(name, nlp, read_settings(solver, opts))


def build_graph(nlp: Any, settings: Settings) -> tuple[Graph, Source]:
    """Make the graph of a problem in any form, and check the settings against it."""
    started, as_written = time.monotonic(), None
    with SYMBOLIC_LOCK:
        library = as_library(nlp)
        problem = as_symbolic(nlp if library is None else library)
        derivatives = {} if library is None else library_derivatives(library)
        if derivatives := derivatives | settings.derivatives:
            graph: Graph = SuppliedGraph(problem, derivatives, settings.expand, settings.jit)
        else:
            graph = Graph(*problem, expand=settings.expand, jit=settings.jit)
        graph.check()
        seconds = time.monotonic() - started
        if settings.stand_in and settings.stand_in.watcher:
            as_written = casadi.Function("nlp", problem[:2], problem[2:], ["x", "p"], ["f", "g"])
    for option, size in (("discrete", graph.n), ("equality", graph.m)):
        if (given := len(getattr(settings, option))) not in (0, size):
            raise SetupError(f"Option {option} has {given} entries, and should have {size}.")
    return graph, Source(problem=as_written, seconds=seconds)


def _is_not_real(value: object) -> bool:
    """Spot what CasADi would refuse without saying which input is at fault."""
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return value.dtype.kind in "cSU"
    items = value if isinstance(value, list | tuple) else [value]
    if isinstance(value, np.ndarray):
        items = value.ravel().tolist()
    return any(item is None or isinstance(item, str | complex) for item in items)


class SolverFunction(casadi.Function):
    """The Function around a `SolveCallback`, which cannot have defaults for its inputs itself."""

    def __init__(self, name: str, nlp: Any, settings: Settings) -> None:
        if not casadi.Function.check_name(name):
            raise SetupError(f"Function name is not valid: {name!r}. Use letters, digits and _.")
        Lease.release_unused()
        graph, source = build_graph(nlp, settings)
        self._engine = Engine(name, graph, settings, source)
        self._parts: dict[str, casadi.Function] = {}
        self._readers = {key: VectorReader(each) for key, each in self._engine.patterns_in.items()}
        self._writer = MatrixWriter(list(self._engine.patterns_out.values()))

    @built_once
    def this(self) -> object:
        """The attribute in which SWIG looks for the native Function.

        Making one takes as long as an easy solve, and calls on numbers do without it.
        """
        engine, lease = self._engine, Lease(self._callback)
        inputs = [casadi.MX.sym(key, pattern) for key, pattern in engine.patterns_in.items()]
        outputs = self._callback.call([*inputs, lease.token()])
        # Inlined, a solution and its derivatives share one solve.
        options = {"default_in": list(_DEFAULTS.values()), "always_inline": True}
        native = casadi.Function(engine.name, inputs, outputs, INPUTS, OUTPUTS, options).this
        self.this, self._lease = native, lease  # the order in which they must be dropped
        return native

    @built_once
    def _callback(self) -> SolveCallback:
        return SolveCallback(self._engine)

    def call(self, arguments: Any, *flags: bool) -> Any:
        named = isinstance(arguments, dict)
        inputs = None
        if named:
            inputs = self._plain_inputs(_DEFAULTS | arguments)
        elif isinstance(arguments, list | tuple) and len(arguments) == len(INPUTS):
            inputs = self._plain_inputs(dict(zip(INPUTS, arguments, strict=True)))
        if inputs is None:
            with self._callback.raising_originals():
                return super().call(arguments, *flags)
        # Going through CasADi would copy each vector several times, for as long as a short solve.
        outputs, _ = self._engine.solve(inputs)
        results = self._writer.write([outputs[key] for key in OUTPUTS])
        return dict(sorted(zip(OUTPUTS, results, strict=True))) if named else results

    def _plain_inputs(self, arguments: dict[str, Any]) -> Arrays | None:
        """Read numbers and vectors of the right length. Anything else is for CasADi to judge."""
        inputs = {}
        for key, value in arguments.items():
            if key not in _DEFAULTS:
                return None
            if (vector := self._readers[key](value)) is not None:
                inputs[key] = vector
            elif _is_not_real(value):
                raise TypeError(
                    f"Input {key} must be real numbers. Write inf for no bound, or leave an input "
                    "out for its default."
                )
        return inputs if len(inputs) == len(INPUTS) else None

    def stats(self, mem: int = 0) -> dict[str, Any]:
        """Describe the latest solve."""
        if (stats := self._engine.stats) is None:
            raise RuntimeError(f"No stats available: {self.name()} has not finished a solve.")
        return {**stats, "iterations": {k: v.copy() for k, v in stats["iterations"].items()}}

    def oracle(self) -> casadi.Function:
        """Return the problem, as (x, p) -> (f, g)."""
        return self._engine.graph.oracle

    def has_function(self, name: str) -> bool:
        return name in _PARTS

    def get_function(self, name: str | None = None) -> Any:
        """Return one of the Functions that CasADi builds for Ipopt, or all their names."""
        if name is None:
            return list(_PARTS)
        if name not in _PARTS:
            raise RuntimeError(f"No function {name!r} in {self.name()}. It has {list(_PARTS)}.")
        given = self._engine.settings.derivatives.get(_OPTION_OF_PART.get(name, ""))
        if given is not None:
            return given
        with SYMBOLIC_LOCK:
            if name not in self._parts:
                weights, outputs = _PARTS[name]
                inputs, lagrangian = ["x", "p", *weights], {"gamma": ["f", "g"]}
                self._parts[name] = self.oracle().factory(name, inputs, outputs, lagrangian)
        return self._parts[name]

    def serialize(self, *arguments: Any) -> NoReturn:
        raise RuntimeError(f"CasADi could not load {self.name()}, which runs Python. Use pickle.")

    save = serialize

    def __reduce__(self) -> tuple[Any, ...]:
        settings = self._engine.settings
        if isinstance(settings.iteration_callback, casadi.Callback):
            raise pickle.PicklingError("CasADi cannot pickle the Callback in iteration_callback.")
        return SolverFunction, (self._engine.name, self.oracle(), settings)

    def __copy__(self) -> Self:
        return self  # as with any Function, a copy is the same object underneath

    def __deepcopy__(self, memo: object = None) -> Self:
        return self
