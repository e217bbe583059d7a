"""The user's objective, with its gradient and its Hessian in whichever forms were given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cgbackend._finite_differences.jacobian import Differences
from cgbackend._problem.problem import Vector
from cgbackend._scipy.arguments import ObjectiveSpec
from cgbackend._scipy.calls import UNDEFINED, Caller, read_matrix, read_pair, read_vector


@dataclass
class ObjectiveAtPoint:
    """What has been evaluated of the objective at one point."""

    x: Vector
    value: float | None = None
    gradient: Vector | None = None


class UserObjective:
    """Counts the calls of `fun` in `call`, and those of its derivatives itself."""

    def __init__(
        self, spec: ObjectiveSpec, call: Caller, box: tuple[Vector, Vector], tol: float
    ) -> None:
        self.spec, self._call, self._n = spec, call, len(box[0])
        self.njev = self.nhev = 0
        #: The value at the start, known even if a limit cut its gradient short.
        self.first_value = math.nan
        self.differences = None
        if spec.jac is None:
            sample = call.timed(lambda x: np.array([self._evaluate(x)[0]]))
            self.differences = Differences(sample, *box, enough=0.1 * tol)

    def _evaluate(self, x: Vector) -> tuple[float, Vector | None]:
        """Call `fun`. A gradient that comes with the value may be the user's own buffer."""
        self._call.spend()
        returned, slopes = self._call(self.spec.fun, x), None
        if self.spec.jac is True:
            self.njev += returned is not UNDEFINED
            complaint = "With jac=True, fun must return the value and the gradient."
            returned, slopes = read_pair(returned, complaint)
            slopes = read_vector(slopes, self._n, "jac")
        value = float(returned) if isinstance(returned, float) else self._unusual_value(returned)
        if self._call.nfev == 1:
            self.first_value = value
        return value, slopes

    def _unusual_value(self, returned: Any) -> float:
        if isinstance(returned, tuple) and len(returned) == 2:
            raise ValueError("fun returned a pair. If it includes the gradient, pass jac=True.")
        if self.differences is not None and getattr(returned, "dtype", None) == np.float32:
            self.differences.precision = float(np.finfo(np.float32).eps)
        return float(read_vector(returned, 1, "fun")[0])

    def _differentiate(self, x: Vector, value: float) -> Vector:
        slopes = UNDEFINED
        if math.isfinite(value):
            if self.differences is not None:
                slopes = self.differences(x, np.array([value]))
            self.njev += 1
            if callable(self.spec.jac):
                slopes = self._call(self.spec.jac, x)
        return read_vector(slopes, self._n, "jac")

    def once(self, x: Vector) -> tuple[float, Vector]:
        """Return the value and the gradient, keeping no copy of either."""
        value, slopes = self._evaluate(x)
        slopes = self._differentiate(x, value) if slopes is None else slopes
        return value, np.ascontiguousarray(slopes)

    def value(self, at: ObjectiveAtPoint) -> float:
        if at.value is None:
            at.value, slopes = self._evaluate(at.x)
            at.gradient = None if slopes is None else slopes.copy()
        return at.value

    def gradient(self, at: ObjectiveAtPoint) -> Vector:
        value = self.value(at)
        if at.gradient is None:
            at.gradient = self._differentiate(at.x, value).copy()
        return at.gradient

    def _second_order(self, function: Callable[..., Any] | None, x: Vector, *more: Vector) -> Any:
        assert function is not None
        self.nhev += 1
        return self._call(function, x, *more)

    def product(self, x: Vector, v: Vector) -> Vector:
        """Return the Hessian times v, by `hessp`. It may be the user's own buffer."""
        return read_vector(self._second_order(self.spec.hessp, x, v.copy()), self._n, "hessp")

    def hessian(self, x: Vector) -> Any:
        """Return the Hessian, by `hess` or column by column from `hessp`."""
        if self.spec.hess is not None:
            return read_matrix(self._second_order(self.spec.hess, x), (self._n, self._n), "hess")
        matrix = np.eye(self._n)
        for row in matrix:
            self._call.check_time(" while calling hessp")
            row[:] = self.product(x, row)
        return matrix

    def has_matrix(self, x: Vector) -> bool:
        """Tell whether the Hessian comes as a matrix, and not only by its products."""
        if self.spec.hess is None:
            return False
        return not isinstance(self._second_order(self.spec.hess, x), LinearOperator)
