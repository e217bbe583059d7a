"""An operation that is a user's Python function, with its gradient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cgbackend.backend import Vector
from cgbackend.helpers import approximate_hessian, is_domain_error
from cgbackend_casadi._arrays.steps import Step

Callback = Callable[[list[float]], tuple[float, Sequence[float]]]

_RELATIVE_STEP = 6e-6  # the cube root of the rounding unit, as suits central differences


@dataclass(frozen=True)
class _Calls:
    """Stands in for an `ElementwiseProgram`: one step, which is given all the arrays."""

    function: Callable[..., None]

    def steps(self, arrays: Sequence[Any], scratch: Callable[[int], Vector]) -> list[Step]:
        return [(self.function, tuple(arrays))]


class External:
    """Has the attributes of an `Operation`, but no CasADi expression.

    In place of the constant, its programs get an array in which `value` leaves the gradients.
    """

    work = 3000.0
    has_constant = False
    affine_in: tuple[tuple[int, ...], ...] = ()
    selects = False

    def __init__(self, function: Callback, arity: int) -> None:
        self._function = function
        self.name: str = getattr(function, "__name__", "an external function")
        self.arity = arity
        self.pairs = [(a, b) for a in range(arity) for b in range(a + 1)]
        self.value = _Calls(self._value)
        self.first = _Calls(self._first)
        self.second = _Calls(self._second)

    def _call(self, points: Vector) -> Vector:
        """Map an array with one column a node to the values, with the gradients below them."""
        results = np.full((self.arity + 1, points.shape[1]), np.nan)
        for k in np.flatnonzero(np.isfinite(points).all(axis=0)):
            try:
                value, gradient = self._function(points[:, k].tolist())
            except (ArithmeticError, ValueError) as error:
                if not is_domain_error(error):
                    raise
                continue
            if len(gradient) != self.arity:
                raise ValueError(
                    f"an external function of {self.arity} arguments returned a gradient "
                    f"of length {len(gradient)}"
                )
            results[:, k] = value, *gradient
        return results

    def _value(self, *arrays: Vector) -> None:
        *operands, gradients, out = arrays
        results = self._call(np.array(operands))
        out[:], gradients[:] = results[0], results[1:]

    def _first(self, *arrays: Vector) -> None:
        gradients, _, weight, *outputs = arrays[self.arity :]
        for out, partial in zip(outputs, gradients, strict=True):
            out[:] = weight * partial

    def _second(self, *arrays: Vector) -> None:
        centre, _, weight, *outputs = arrays[self.arity :]
        points = np.array(arrays[: self.arity])
        found, unknown = np.empty((len(outputs), weight.size)), np.ones(weight.size, bool)
        if (hessian := getattr(self._function, "hessian", None)) is not None:
            for k in np.flatnonzero(np.isfinite(points).all(axis=0)):
                if (entries := hessian(points[:, k].tolist())) is not None:
                    found[:, k], unknown[k] = entries, False
        if unknown.any():
            found[:, unknown] = self._approximate_hessians(points[:, unknown], centre[:, unknown])
        for out, entry in zip(outputs, found, strict=True):
            out[:] = weight * entry

    def _approximate_hessians(self, points: Vector, gradients: Vector) -> list[Vector]:
        """Return the entries at `pairs`, for each column of `points`."""
        steps = _RELATIVE_STEP * np.maximum(np.abs(points), 1e-2)
        hessians = approximate_hessian(
            lambda samples: self._call(samples)[1:], points, gradients, steps, central=True
        )
        return [hessians[pair] for pair in self.pairs]
