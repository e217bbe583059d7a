"""Gives a sequence of matrices one pattern, so that the core can reuse its analysis of it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cgbackend._problem.problem import Indices, Triplets

# Entries that keep moving, as between near neighbours, would fill the union in the end.
_MOST_GROWTH, _FEW_ENTRIES = 3, 10_000


def triplets(matrix: Any, first_row: int = 0) -> Triplets:
    """Return the entries of a dense or CSR matrix, ordered by row and then by column."""
    if sp.issparse(matrix):
        matrix.sum_duplicates()
        entries = matrix.tocoo()
        return Triplets(entries.row + first_row, entries.col, entries.data)
    rows, columns = np.nonzero(matrix)
    return Triplets(rows + first_row, columns, matrix[rows, columns])


class GrowingPattern:
    """The union of the positions seen so far. An entry that is 0 by chance keeps its place."""

    def __init__(self, width: int) -> None:
        self._width = max(width, 1)
        self._adopt(np.empty(0, np.intp))

    def _adopt(self, positions: Indices) -> None:
        self._positions = positions
        self._rows, self._columns = np.divmod(positions, self._width)

    def __call__(self, entries: Triplets) -> Triplets:
        """Return the same matrix on this pattern. The entries must be in `triplets`' order."""
        positions = entries.rows.astype(np.intp) * self._width + entries.columns
        if np.array_equal(positions, self._positions):
            return Triplets(self._rows, self._columns, entries.values.copy())
        if len(new := np.setdiff1d(positions, self._positions, assume_unique=True)):
            union = np.sort(np.concatenate([self._positions, new]))
            crowded = len(union) > _MOST_GROWTH * len(positions) + _FEW_ENTRIES
            self._adopt(positions if crowded else union)
        values = np.zeros(len(self._positions))
        values[np.searchsorted(self._positions, positions)] = entries.values
        return Triplets(self._rows, self._columns, values)
