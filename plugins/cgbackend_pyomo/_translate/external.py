"""Calls of an ExternalFunction: a Python callback, or a compiled library in AMPL's form."""

import ctypes
import math
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.external import _ARGLIST, AMPLExternalFunction


@dataclass(frozen=True)
class ExternalCall:
    """An ExternalFunction, with the arguments that are not numbers filled in."""

    function: Any
    constants: tuple[tuple[int, Any], ...]

    @property
    def __name__(self) -> str:
        return str(self.function.name)

    def _arguments(self, numbers: list[float]) -> list[Any]:
        arguments = list(numbers)
        for position, constant in self.constants:
            arguments.insert(position, constant)
        return arguments

    def __call__(self, numbers: list[float]) -> tuple[float, list[float]]:
        result, gradient, _ = self.function.evaluate_fgh(self._arguments(numbers), fgh=1)
        skipped = dict(self.constants)
        return result, [slope for i, slope in enumerate(gradient) if i not in skipped]


class CompiledCall(ExternalCall):
    """Calls the library itself, since `evaluate_fgh` overlooks the errors that it reports.

    The convention is in D. M. Gay, "Hooking Your Solver to AMPL", and in AMPL's funcadd.h.
    """

    def _evaluate(self, numbers: list[float], order: int) -> tuple[float, Any]:
        code, _, _, information, _ = self.function._known_functions[self.function._function]
        arguments = _ARGLIST(self._arguments(numbers), order)
        arguments.funcinfo = information
        return code(ctypes.byref(arguments)), arguments

    def __call__(self, numbers: list[float]) -> tuple[float, list[float]]:
        value, arguments = self._evaluate(numbers, 1)
        if arguments.Errmsg is None:
            return value, arguments.derivs[: len(numbers)]
        value, arguments = self._evaluate(numbers, 0)  # only the derivatives may be undefined
        return value if arguments.Errmsg is None else math.nan, [math.nan] * len(numbers)

    def hessian(self, numbers: list[float]) -> list[float] | None:
        """Return the lower triangle row by row, unless the library has none here."""
        _, arguments = self._evaluate(numbers, 2)
        count = len(numbers) * (len(numbers) + 1) // 2
        return arguments.hes[:count] if arguments.Errmsg is None else None


def external_call(function: Any, constants: tuple[tuple[int, Any], ...]) -> ExternalCall:
    """Raises if a compiled function cannot be found."""
    if not isinstance(function, AMPLExternalFunction):
        return ExternalCall(function, constants)
    need = f"ExternalFunction '{function.name}' needs '{function._function}'"
    need += f" from the library '{function._library}'"
    if not function._known_functions:
        try:
            function.load_library()
        except (OSError, AttributeError, TypeError) as error:
            function._so = None  # or Pyomo would take it for loaded
            raise ValueError(f"{need}, which cannot be loaded: {error}") from None
    if function._function not in function._known_functions:
        raise ValueError(f"{need}, which has only: {', '.join(function._known_functions)}.")
    return CompiledCall(function, constants)
