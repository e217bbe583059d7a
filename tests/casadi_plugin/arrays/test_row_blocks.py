"""Products with ranges of a sparse matrix's rows, against dense products."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import random_array

from cgbackend_casadi._arrays.row_blocks import RowBlocks

ROWS = slice(3, 7)


def build_blocks(density):
    matrix = random_array((20, 1000), density=density, format="csr", rng=0)
    return matrix, RowBlocks(matrix.data, matrix.indices, matrix.indptr, 1000)


@pytest.mark.parametrize("density", [0.0, 0.005, 0.5])  # no, scattered and contiguous columns
def test_products_match_the_dense_rows(density):
    matrix, blocks = build_blocks(density)
    dense, vector, weights = matrix.toarray()[ROWS], np.arange(1000.0), np.arange(1.0, 5)
    out = np.ones(1000)
    blocks.add_transposed(ROWS, weights, out)
    assert_allclose(out, 1 + weights @ dense)
    assert_allclose(blocks.multiply(ROWS, vector), dense @ vector)


def test_block_shares_memory_with_the_matrix():
    matrix, blocks = build_blocks(0.5)
    blocks.multiply(ROWS, np.ones(1000))
    assert np.shares_memory(blocks._blocks[ROWS].data, matrix.data)
    assert np.shares_memory(blocks._blocks[ROWS].indices, matrix.indices)
