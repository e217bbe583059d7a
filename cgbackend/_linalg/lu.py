"""The LU factor of a square Jacobian, with pivoting, after its rows and columns are scaled."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from cgbackend._linalg.kernels import largest, max_norm
from cgbackend._linalg.krylov import refine
from cgbackend._linalg.sums import sum_by
from cgbackend._problem.problem import Triplets, Vector

_MOST_DENSE = 120
_REFINEMENTS = 4


class SquareFactor:
    """Solves with J or its transpose, given a solve with diag(row_scale) J diag(sizes)."""

    def __init__(
        self, solve: Callable[[Vector, bool], Vector], row_scale: Vector, sizes: Vector
    ) -> None:
        self._solve, self.row_scale, self._sizes = solve, row_scale, sizes

    def solve(self, right: Vector) -> Vector:
        return self._solve(right * self.row_scale, False) * self._sizes

    def solve_transposed(self, right: Vector) -> Vector:
        return self._solve(right * self._sizes, True) * self.row_scale

    def condition(self) -> float:
        """Estimate the scaled matrix's condition number, by one step of inverse iteration."""
        v = self._solve(np.cos(np.arange(len(self._sizes)) ** 2.0), True)
        return max_norm(self._solve(v / max_norm(v), False))

    def refine_transposed(self, right: Vector, matrix: Triplets) -> Vector:
        """Solve with the transpose of `matrix`, which is near the one that was factored."""
        rows, columns, values = matrix

        def multiply(y: Vector) -> Vector:
            return sum_by(columns, values * y[rows], len(y))

        y, sizes = self.solve_transposed(right), self._sizes
        goal, left = np.finfo(float).eps * largest(right * sizes), (right - multiply(y)) * sizes
        return refine(multiply, self.solve_transposed, right, y, left, sizes, goal, _REFINEMENTS)[0]


def factor_square(matrix: Triplets, sizes: Vector) -> SquareFactor | None:
    """Factor a matrix whose variables have these sizes. None if it is singular."""
    rows, columns, values = matrix
    n, values = len(sizes), values * sizes[columns]
    norms = sum_by(rows, np.abs(values), n)
    if not (norms > 0).all():
        return None
    values = values / norms[rows]
    if n <= _MOST_DENSE or len(values) > n * n / 4:
        dense = np.zeros((n, n), order="F")
        dense[rows, columns] = values
        lu, pivots, info = dgetrf(dense, overwrite_a=True)
        if info:
            return None
        return SquareFactor(lambda v, back: dgetrs(lu, pivots, v, back)[0], 1 / norms, sizes)
    try:
        sparse = splu(sp.csc_array((values, (rows, columns)), (n, n)))
    except RuntimeError:
        return None
    return SquareFactor(lambda v, back: sparse.solve(v, "T" if back else "N"), 1 / norms, sizes)
