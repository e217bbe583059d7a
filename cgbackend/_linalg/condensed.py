"""The factor of a Newton system with few variables and many rows, which couple them all.

The rows are eliminated first, as a minimum-degree order would have it. What is left is
H + J' D^-1 J (Nocedal and Wright 2006, equation (19.15)), which is dense. LAPACK factors it several
times sooner than a sparse code does, and no order has to be found.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cgbackend._linalg.factor import DenseFactor, SparseFactor
from cgbackend._linalg.fill import Fill
from cgbackend._problem.problem import Indices, Vector


@dataclass(frozen=True)
class CondensedConstants:
    """When a system is condensed."""

    #: With fewer rows, the whole system's dense factor is cheap, and it pivots.
    least_rows: int = 500
    rows_for_each_variable: int = 4
    #: The share of the pairs of variables that must have a row in common.
    least_density: float = 0.5
    #: The longest rows, so many for each variable, do not count. Ordered last, they fill little.
    border_share: float = 0.25
    #: Each pair of entries in one row is stored.
    most_pairs: float = 5e6
    pair_work: float = 4.0


CONSTANTS = CondensedConstants()


class _Pairs(NamedTuple):
    """Each pair of the Jacobian's entries that share a row, as places in the system's values."""

    first: Indices
    second: Indices
    #: Where each row's pairs begin, and the place of each in the dense matrix's lower triangle.
    pointers: Indices
    places: Indices


def _in_triangle(row: Indices, column: Indices) -> Indices:
    high = np.maximum(row, column)
    return high * (high + 1) // 2 + np.minimum(row, column)


def condense(rows: Indices, columns: Indices, n: int, size: int) -> CondensedFactor | None:
    """Return this factor if it suits a system whose first n rows and columns are the variables'."""
    if size - n < max(CONSTANTS.least_rows, CONSTANTS.rows_for_each_variable * n):
        return None
    entries = (rows >= n).nonzero()[0]
    counts = np.bincount(rows[entries] - n, minlength=size - n)
    is_short = np.ones(size - n, bool)
    is_short[np.argsort(-counts, kind="stable")[: int(CONSTANTS.border_share * n)]] = False
    each, enough = counts * (counts + 1) // 2, CONSTANTS.least_density * n * (n + 1) / 2
    if not 0 < enough <= each[is_short].sum() or each.sum() > CONSTANTS.most_pairs:
        return None
    entries = entries[np.argsort(rows[entries], kind="stable")]
    # Each entry pairs with itself, and with those before it in its row.
    begins = np.repeat(np.cumsum(counts) - counts, counts)
    partners = np.arange(1, len(entries) + 1) - begins
    skipped = np.repeat(np.cumsum(partners) - partners - begins, partners)
    first, second = np.repeat(entries, partners), entries[np.arange(len(skipped)) - skipped]
    places = _in_triangle(columns[first], columns[second])
    if np.count_nonzero(np.bincount(places[np.repeat(is_short, each)])) < enough:
        return None
    pairs = _Pairs(first, second, np.append(0, np.cumsum(each)), places)
    return CondensedFactor(rows, columns, n, pairs, entries, counts)


class CondensedFactor(SparseFactor):
    """Like its parent, it divides by the rows' diagonal entries however small they are."""

    def __init__(
        self,
        rows: Indices,
        columns: Indices,
        n: int,
        pairs: _Pairs,
        entries: Indices,
        counts: Indices,
    ) -> None:
        """`entries` are the Jacobian's, row by row, and `counts` says how many each row has."""
        self._n, self._pairs, self._of_jacobian = n, pairs, entries
        m, pointers = len(counts), np.append(0, np.cumsum(counts))
        self._jacobian = sp.csr_array((np.zeros(len(entries)), columns[entries], pointers), (m, n))
        self._jacobian_transpose = self._jacobian.T
        #: Column i is the lower triangle of the outer product of the Jacobian's row i with itself.
        self._outer_products = sp.csc_array(
            (np.zeros(len(pairs.places)), pairs.places, pairs.pointers), (n * (n + 1) // 2, m)
        )
        self._of_hessian = (rows < n).nonzero()[0]
        self._hessian_places = _in_triangle(rows[self._of_hessian], columns[self._of_hessian])
        self._dense = DenseFactor(*np.tril_indices(n), n)
        super().__init__(rows, columns, n + m)

    def _predicted(self) -> Fill:
        work = self._dense.work + CONSTANTS.pair_work * len(self._pairs.places)
        return Fill(work, self._dense.entries / 2 + len(self._of_jacobian))

    def load(self, values: Vector) -> None:
        super().load(values)
        self._outer_products.data = values.take(self._pairs.first) * values.take(self._pairs.second)
        self._jacobian.data = self._jacobian_transpose.data = values.take(self._of_jacobian)
        self._hessian = np.zeros(self._n * (self._n + 1) // 2)
        self._hessian[self._hessian_places] = values.take(self._of_hessian)

    def factorize(self, diagonal: Vector) -> int | None:
        n = self._n
        self._weights = weights = -1 / diagonal[n:]
        triangle = self._hessian + self._outer_products @ weights
        if not np.isfinite(triangle).all():
            return None
        self._dense.load(triangle)
        negative = self._dense.factorize(diagonal[:n])
        return None if negative is None else negative + int(np.count_nonzero(weights > 0))

    def solve(self, v: Vector) -> Vector:
        for_x, for_y = v[: self._n], v[self._n :]
        x = self._dense.solve(for_x + self._jacobian_transpose @ (self._weights * for_y))
        return np.concatenate((x, self._weights * (self._jacobian @ x - for_y)))
