"""LDL' factorisations of a symmetric matrix whose diagonal changes more often than the rest."""

from typing import Protocol

import feral
import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.lapack import dsytrf, dsytrs

from cgbackend._linalg.fill import Fill, fill_of, predict_fill
from cgbackend._linalg.kernels import largest
from cgbackend._problem.problem import Indices, Vector

ALWAYS_DENSE = 80
_NEVER_DENSE = 6000
# Of a dense block's columns. Delayed without limit, small pivots make one factor take minutes.
_MOST_DELAYED = 0.5


class Factor(Protocol):
    """What a KKT system needs of a factorisation."""

    #: The estimated work of `factorize`, in the units of `HessianCost`, and its stored entries.
    work: float
    entries: float
    #: Whether small pivots are avoided; if not, a solve needs iterative refinement.
    pivots: bool

    def load(self, values: Vector) -> None: ...

    def multiply(self, v: Vector) -> Vector:
        """Return the matrix times v."""

    def factorize(self, diagonal: Vector) -> int | None:
        """Factor the matrix plus a diagonal. Returns its negative eigenvalues' count, or None."""

    def solve(self, v: Vector) -> Vector: ...


def dense_work(size: float) -> float:
    return 1e4 + 5 * size**2 + size**3 / 30


def analyse(rows: Indices, columns: Indices, size: int) -> Factor:
    """Choose a factorisation for a matrix with these entries, each pair given once."""
    if size <= ALWAYS_DENSE:
        return DenseFactor(rows, columns, size)
    sparse = SparseFactor(rows, columns, size)
    if size <= _NEVER_DENSE and dense_work(size) < sparse.work:
        return DenseFactor(rows, columns, size)
    return sparse


def count_negative(pivots: Vector) -> int | None:
    """Return None if a pivot is 0 or not finite."""
    negative = int(np.count_nonzero(pivots < 0))
    regular = negative + np.count_nonzero(pivots > 0) == len(pivots) and largest(pivots) < np.inf
    return negative if regular else None


def count_negative_in_blocks(ldl: Vector, order: Indices) -> int:
    """Read LAPACK's factor. A 2 x 2 pivot has one eigenvalue of each sign."""
    size, single = len(order), order > 0
    negative = np.count_nonzero(ldl.diagonal()[single] < 0)
    return int(negative + (size - np.count_nonzero(single)) // 2)


class DenseFactor:
    """Bunch and Kaufman's factorisation, from LAPACK."""

    pivots = True

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self._positions = rows * size + columns, columns * size + rows
        self._size = size
        self.work, self.entries = dense_work(size), float(size * size)

    def load(self, values: Vector) -> None:
        flat = np.zeros(self._size**2)
        flat[self._positions[0]] = flat[self._positions[1]] = values
        self._matrix = flat.reshape(self._size, self._size)

    def multiply(self, v: Vector) -> Vector:
        return self._matrix.dot(v)

    def factorize(self, diagonal: Vector) -> int | None:
        size, matrix = self._size, self._matrix.copy()
        matrix.ravel()[:: size + 1] += diagonal
        self._ldl, self._order, info = dsytrf(matrix.T, 1, 32 * size, 1)
        return None if info else count_negative_in_blocks(self._ldl, self._order)

    def solve(self, v: Vector) -> Vector:
        return dsytrs(self._ldl, self._order, v, 1)[0]


class SparseFactor:
    """QDLDL, with a fixed minimum-degree order and no pivoting."""

    pivots = False

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        numbers = np.arange(1.0, len(rows) + 1)
        # Each stored entry holds the place of its value, counted from 1. QDLDL needs a whole
        # diagonal, whose missing entries have the place after the last.
        missing = np.ones(size, bool)
        missing[rows[rows == columns]] = False
        added = missing.nonzero()[0]
        places = (
            np.append(np.minimum(rows, columns), added).astype(np.int32),
            np.append(np.maximum(rows, columns), added).astype(np.int32),
        )
        numbers = np.append(numbers, np.full(len(added), len(rows) + 1.0))
        self.upper = sp.csc_array((numbers, places), (size, size))
        self._diagonal = self.upper.indptr[1:].astype(np.intp) - 1
        #: Both triangles, in CSR format, for products.
        self._whole = self.upper.maximum(self.upper.T).T
        self._places = [matrix.data.astype(np.intp) - 1 for matrix in (self.upper, self._whole)]
        self._values = np.zeros(len(rows) + 1)
        self._solver: qdldl.Solver | None = None
        self.work, self.entries = self._predicted()

    def _predicted(self) -> Fill:
        return predict_fill(self._whole)

    def load(self, values: Vector) -> None:
        self._values[:-1] = values
        for matrix, places in zip((self.upper, self._whole), self._places, strict=True):
            self._values.take(places, out=matrix.data, mode="clip")
        self._own_diagonal = self.upper.data[self._diagonal]

    def multiply(self, v: Vector) -> Vector:
        return self._whole @ v

    def shift(self, diagonal: Vector) -> None:
        """Make `upper` the matrix plus this diagonal."""
        self.upper.data[self._diagonal] = self._own_diagonal + diagonal

    def factorize(self, diagonal: Vector) -> int | None:
        self.shift(diagonal)
        if self._solver is None:
            try:
                self._solver = first = qdldl.Solver(self.upper, upper=True)
            except RuntimeError:  # a zero pivot
                return None
            lower, pivots, _ = first.factors()
            self.work, self.entries = fill_of(np.diff(lower.indptr).astype(float))
        else:
            self._solver.update(self.upper, upper=True)
            pivots = self._solver.factors()[1]
        return count_negative(pivots)

    def solve(self, v: Vector) -> Vector:
        assert self._solver is not None
        return self._solver.solve(v)


class PivotingFactor:
    """FERAL's multifrontal factorisation, with Bunch and Kaufman's pivots."""

    pivots = True

    def __init__(self, plain: SparseFactor) -> None:
        self.plain, self.work, self.entries = plain, plain.work, plain.entries
        self.multiply = plain.multiply
        upper = plain.upper
        places = sp.csc_array((np.arange(1, upper.nnz + 1), upper.indices, upper.indptr))
        lower = places.T.tocsc()
        self._order = lower.data - 1
        indices = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        self._matrix = feral.CscMatrix(upper.shape[0], *indices, np.ones(upper.nnz))
        self._solver = feral.Solver(
            parallel=False, ordering="amf", cascade_break_ratio=_MOST_DELAYED
        )

    def load(self, values: Vector) -> None:
        self.plain.load(values)

    def factorize(self, diagonal: Vector) -> int | None:
        self.plain.shift(diagonal)
        data = self.plain.upper.data[self._order]
        if not np.isfinite(data).all():
            return None
        self._matrix.set_values(data)
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return None
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return None
        return int(inertia.n_neg)

    def solve(self, v: Vector) -> Vector:
        return self._solver.solve(v)
