"""The Callback through which CasADi runs a solve, wherever in a graph it stands."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi
import numpy as np

from cgbackend_casadi._solver.engine import INPUTS, OUTPUTS, Engine
from cgbackend_casadi._solver.sensitivity import Sensitivity

_WITH_TOKEN = [*INPUTS, "token"]
Buffers = Sequence[memoryview | None]


class SolveCallback(casadi.Callback):
    """Has `nlpsol`'s outputs, and its inputs followed by the token of a `Lease`."""

    def __init__(self, engine: Engine) -> None:
        casadi.Callback.__init__(self)
        self._engine = engine
        self._sensitivity = Sensitivity(engine.graph, engine.settings.sensitivity)
        self._thread = threading.local()
        self._patterns_in = [*engine.patterns_in.values(), casadi.Sparsity.scalar()]
        self.construct(engine.name, {})

    @contextmanager
    def raising_originals(self) -> Iterator[None]:
        """Let exceptions out as they are. CasADi would print each and raise a RuntimeError."""
        errors: list[BaseException] = []
        outer = getattr(self._thread, "errors", None)
        self._thread.errors = errors
        try:
            yield
        finally:
            self._thread.errors = outer
        if errors:
            raise errors.pop()

    def eval_buffer(self, arguments: Buffers, results: Buffers) -> int:
        errors = getattr(self._thread, "errors", None)
        try:
            if not errors:  # else an earlier column of the same call has failed
                self._solve_into(arguments, results)
        except BaseException as error:
            if errors is None:
                raise
            errors.append(error)
        return 0

    def _solve_into(self, arguments: Buffers, results: Buffers) -> None:
        # Copies, as a traceback may outlive CasADi's memory. No buffer stands for zeros.
        inputs = {
            name: np.frombuffer(buffer).copy() if buffer else np.zeros(self.nnz_in(name))
            for name, buffer in zip(INPUTS, arguments, strict=False)
        }
        outputs, _ = self._engine.solve(inputs)
        for name, buffer in zip(OUTPUTS, results, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = outputs[name]

    def has_eval_buffer(self) -> bool:
        return True

    def get_n_in(self) -> int:
        return len(_WITH_TOKEN)

    def get_n_out(self) -> int:
        return len(OUTPUTS)

    def get_name_in(self, i: int) -> str:
        return _WITH_TOKEN[i]

    def get_name_out(self, i: int) -> str:
        return OUTPUTS[i]

    def get_sparsity_in(self, i: int) -> casadi.Sparsity:
        return self._patterns_in[i]

    def get_sparsity_out(self, i: int) -> casadi.Sparsity:
        return self._engine.patterns_out[OUTPUTS[i]]

    def uses_output(self) -> bool:
        return True

    def has_forward(self, count: int) -> bool:
        return True

    def has_reverse(self, count: int) -> bool:
        return True

    def get_forward(self, count: int, *signature: Any) -> casadi.Function:
        return self._sensitivity.derivative(self, count, True, *signature)

    def get_reverse(self, count: int, *signature: Any) -> casadi.Function:
        return self._sensitivity.derivative(self, count, False, *signature)
