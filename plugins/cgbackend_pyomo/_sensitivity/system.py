"""A symmetric system [[H, A'], [A, -D]] that may be singular, factored once for many solves."""

import feral
import numpy as np
import scipy.sparse as sp

from cgbackend.backend import Hessian, Vector

# Added to the equilibrated diagonal, so that dependent rows and flat directions can be factored.
# Refinement removes its effect wherever the true system has a solution.
_SHIFT = 1e-13
#: Negative curvature smaller than this may be rounding.
_FLAT = 1e-9
_REFINEMENTS = 30
_EQUILIBRATIONS = 6
_ROUNDING = 1e-15
_SOLVED = 1e-7


class Curvature:
    """A Hessian as sparse matrices: H + V' diag(weights) V."""

    def __init__(self, matrix: sp.csr_array, outer: sp.csr_array, weights: Vector) -> None:
        self.matrix, self.outer, self.weights = matrix, outer, weights

    @classmethod
    def of(cls, hessian: Hessian, size: int) -> Curvature:
        (rows, columns, values), outer, weights = hessian
        half = sp.csr_array(
            (np.where(rows == columns, 0.5, 1.0) * values, (rows, columns)), (size, size)
        )
        if outer is None or weights is None:
            return cls(half + half.T, sp.csr_array((0, size)), np.empty(0))
        factor = sp.csr_array((outer.values, (outer.rows, outer.columns)), (len(weights), size))
        return cls(half + half.T, factor, weights)

    @classmethod
    def diagonal(cls, entries: Vector) -> Curvature:
        return cls(sp.diags_array(entries).tocsr(), sp.csr_array((0, len(entries))), np.empty(0))

    def leading(self, size: int) -> Curvature:
        return Curvature(self.matrix[:size, :size], self.outer[:, :size], self.weights)

    def times(self, v: Vector) -> Vector:
        """Multiply by a vector, or by the columns of a matrix."""
        return self.matrix @ v + self.outer.T @ (sp.diags_array(self.weights) @ (self.outer @ v))

    def sizes(self) -> Curvature:
        return Curvature(abs(self.matrix), abs(self.outer), np.abs(self.weights))


class SaddleSystem:
    """The unknowns are a step, then a multiplier for each row of A."""

    def __init__(self, curvature: Curvature, rows: sp.csr_array, d: Vector | None = None) -> None:
        count, n = rows.shape
        #: The number of unknowns. The low-rank part of H adds more, which callers never see.
        self.size = n + count
        signs = np.where(curvature.weights < 0, -1.0, 1.0)
        border = sp.vstack(
            [rows, sp.diags_array(np.abs(curvature.weights) ** 0.5) @ curvature.outer]
        )
        corner = sp.diags_array(-np.append(np.zeros(count) if d is None else d, signs))
        matrix = sp.block_array([[curvature.matrix, border.T], [border, corner]], format="csr")
        #: The unit of each unknown in which the matrix is balanced.
        self.scale = _equilibrate(matrix)
        self._matrix = matrix
        self._counts = n, count, len(signs)
        self._negatives = count + np.count_nonzero(signs > 0)
        self._solver = self._factor(_SHIFT)

    def _factor(self, shift: float) -> feral.Solver:
        shifts = sp.diags_array(np.repeat([shift, -_SHIFT, 0.0], self._counts))
        solver = feral.Solver(parallel=False, scaling="none", pivot_threshold=0.01)
        solver.factor(feral.from_scipy(sp.tril(self._matrix + shifts, format="csc")))
        return solver

    def is_convex(self) -> bool:
        """Tell from the inertia whether H has no negative curvature in the null space of A."""
        return bool(
            self._solver.num_negative_eigenvalues <= self._negatives
            or self._factor(_FLAT).num_negative_eigenvalues <= self._negatives
        )

    def solve(self, right: Vector) -> tuple[Vector, bool]:
        """Solve for each column. The flag is False if one of them has no solution."""
        scale = self.scale[:, None]
        scaled = np.zeros((len(scale), right.shape[1]))
        scaled[: self.size] = right * scale[: self.size]
        sizes = np.abs(scaled).max(axis=0, initial=1e-300)
        v, residual, error = np.zeros_like(scaled), scaled, 1.0
        for _ in range(_REFINEMENTS):
            v += self._solver.solve(residual)
            residual = scaled - self._matrix @ v
            before, error = error, float((np.abs(residual) / sizes).max())
            if error < _ROUNDING or not error < 0.7 * before:
                break
        return (v * scale)[: self.size], error <= _SOLVED


def _equilibrate(matrix: sp.csr_array) -> Vector:
    """Scale symmetrically, in place, until each row's largest entry is near 1."""
    size = matrix.shape[0]
    rows, scale = np.repeat(np.arange(size), np.diff(matrix.indptr)), np.ones(size)
    for _ in range(_EQUILIBRATIONS):
        largest = np.zeros(size)
        np.maximum.at(largest, rows, np.abs(matrix.data))
        factors = np.where(largest > 0, largest, 1.0) ** -0.5
        matrix.data *= factors[rows] * factors[matrix.indices]
        scale *= factors
    return scale
