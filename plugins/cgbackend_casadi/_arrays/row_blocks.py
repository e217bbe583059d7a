"""Products with contiguous ranges of the rows of a sparse matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from cgbackend.backend import Indices, Mask, Vector

_MAX_COLUMNS_PER_ENTRY = 8  # up to this, adding a contiguous range is faster than indexing


class RowBlocks:
    """A CSR matrix A. The sparse array for each range of rows is built on first use."""

    def __init__(
        self, data: Vector, indices: NDArray[Any], indptr: NDArray[Any], column_count: int
    ) -> None:
        self._data, self._indices, self._indptr = data, indices, indptr
        self._column_count = column_count
        self._blocks: dict[slice, csr_array] = {}
        self._transposed_blocks: dict[slice, tuple[csc_array, slice | Indices]] = {}

    def _slice_rows(self, rows: slice) -> tuple[Vector, NDArray[Any], NDArray[Any]]:
        indptr = self._indptr[rows.start : rows.stop + 1]
        entries = slice(indptr[0], indptr[-1])
        # scipy copies a small slice of a large array, but not one that a memoryview hides.
        data, indices = (np.asarray(v[entries].data) for v in (self._data, self._indices))
        return data, indices, indptr - indptr[0]

    def _build_transposed_block(self, rows: slice) -> tuple[csc_array, slice | Indices]:
        """Return A[rows, columns].T and `columns`, which covers the nonzero columns.

        With all columns, a sweep over the levels of a deep model would take quadratic time.
        """
        data, indices, indptr = self._slice_rows(rows)
        start, stop = (int(indices.min()), int(indices.max()) + 1) if indices.size else (0, 0)
        columns: slice | Indices
        if stop - start <= _MAX_COLUMNS_PER_ENTRY * indices.size:
            columns, indices, column_count = slice(start, stop), indices - start, stop - start
        else:
            used, indices = np.unique(indices, return_inverse=True)
            columns, column_count = used.astype(np.intp), used.size
        return csc_array((data, indices, indptr), (column_count, indptr.size - 1)), columns

    def multiply(self, rows: slice, vector: Vector) -> Vector:
        """Return A[rows] @ vector."""
        if (block := self._blocks.get(rows)) is None:
            shape = rows.stop - rows.start, self._column_count
            block = self._blocks[rows] = csr_array(self._slice_rows(rows), shape)
        return block @ vector

    def add_transposed(self, rows: slice, weights: Vector | Mask, out: Vector) -> None:
        """Add A[rows].T @ weights to `out`."""
        if rows not in self._transposed_blocks:
            self._transposed_blocks[rows] = self._build_transposed_block(rows)
        block, columns = self._transposed_blocks[rows]
        out[columns] += block @ weights
