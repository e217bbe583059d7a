"""Linear systems with a Hessian plus a diagonal.

The Hessian's low-rank part V' W V borders the matrix, so that a long sum does not fill it.
"""

import math

import numpy as np

from cgbackend._linalg.factor import Factor, analyse
from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.problem import Hessian, Indices, Vector

#: A diagonal entry of this size takes its variable out of the system.
OUT = 1e120


class HessianSystem:
    """Holds the matrix and its factor, whose ordering lasts as long as the pattern."""

    def __init__(self) -> None:
        self._pattern: list[Indices] = []
        self._shape = (0, 0)
        self.factor: Factor
        #: The relative residual of the latest solve.
        self.error = 0.0

    def analyse(self, hessian: Hessian, n: int) -> None:
        """Prepare for the Hessian's pattern, if it is new. Nothing large is stored yet."""
        triangle, outer, weights = hessian
        parts = [triangle] if outer is None else [triangle, outer]
        pattern = [indices for part in parts for indices in part[:2]]
        shape = n, 0 if weights is None else len(weights)
        same = shape == self._shape and len(pattern) == len(self._pattern)
        if same and all(
            new is old or np.array_equal(new, old)
            for new, old in zip(pattern, self._pattern, strict=True)
        ):
            return
        rows = np.concatenate([part.rows + at for part, at in zip(parts, (0, n), strict=False)])
        columns = np.concatenate([part.columns for part in parts])
        self.factor = analyse(rows.astype(np.intp), columns.astype(np.intp), sum(shape))
        self._pattern, self._shape, self._zeros = pattern, shape, np.zeros(shape[1])
        self._on_diagonal = np.flatnonzero(triangle.rows == triangle.columns)
        self._diagonal_rows = triangle.rows[self._on_diagonal]

    def load(self, hessian: Hessian, n: int) -> None:
        self.analyse(hessian, n)
        triangle, outer, weights = hessian
        parts = [triangle.values]
        self._signs = np.empty(0)
        if outer is not None and weights is not None:
            weights = np.where(np.isfinite(weights), weights, 0.0)
            parts.append(outer.values * np.sqrt(np.abs(weights))[outer.rows])
            self._signs = np.where(weights < 0, -1.0, 1.0)
        values = np.concatenate(parts)
        # A second derivative may be infinite where the first is not, as x^1.5 has at 0.
        if not math.isfinite(dot(values, values)):
            values[~np.isfinite(values)] = 0.0
        self.factor.load(values)
        self._negatives = np.count_nonzero(self._signs > 0)
        self._values = values
        self.diagonal = np.zeros(self._shape[0])
        self.diagonal[self._diagonal_rows] = values[self._on_diagonal]

    def size(self, units: Vector) -> float:
        """Return the size of the Hessian's largest term, with the variables in these units."""
        rows, columns = self._pattern[:2]
        size = largest(self._values[: len(rows)] * units[rows] * units[columns])
        if len(self._pattern) > 2 and len(columns := self._pattern[3]):
            size = max(size, largest(self._values[-len(columns) :] * units[columns]) ** 2)
        return size

    def multiply(self, p: Vector) -> Vector:
        n, k = self._shape
        v = np.concatenate((p, self._zeros))
        product = self.factor.multiply(v)
        if k:
            v[n:] = self._signs * product[n:]
            product = self.factor.multiply(v)
        return product[:n]

    def factorize(self, diagonal: Vector) -> bool:
        """Return whether the Hessian plus this diagonal is positive definite."""
        self._added = np.concatenate((diagonal, -self._signs))
        return self.factor.factorize(self._added) == self._negatives

    def solve(self, right: Vector) -> Vector:
        n, k = self._shape
        right = np.concatenate((right, self._zeros))
        v = self.factor.solve(right)
        self.error = 0.0
        if k and not self.factor.pivots:
            v = self._refine(v, right)
        return v[:n]

    def _refine(self, v: Vector, right: Vector) -> Vector:
        best, self.error = v, np.inf
        size = largest(right) or 1.0
        for _ in range(5):
            product = self.factor.multiply(v)
            residual = right - product - self._added * v
            residual[np.abs(self._added) >= OUT] = 0.0
            error = float(np.abs(residual).max()) / size
            stalled = not error < 0.3 * self.error
            if error < self.error:
                best, self.error = v, error
            if stalled or error < 1e-10:
                break
            v = v + self.factor.solve(residual)
        return best
