"""The sparse products of `cgbackend.helpers`, against dense products."""

import numpy as np
from numpy.testing import assert_array_equal
from scipy.sparse import csc_array, csr_array

from cgbackend.helpers import csc_matvec, csr_matvec

MATRIX = np.array([[1.0, 0, 2], [0, 3, 4], [5, 0, 0]])


def test_csr_matvec_adds_the_product_of_a_row_slice():
    matrix, v, out = csr_array(MATRIX), np.array([1.0, 10, 100]), np.ones(2)
    csr_matvec(2, 3, matrix.indptr[1:], matrix.indices, matrix.data, v, out)
    assert_array_equal(out, 1 + MATRIX[1:] @ v)


def test_csc_matvec_adds_the_product_of_a_column_slice():
    matrix, v, out = csc_array(MATRIX), np.array([1.0, 10]), np.ones(3)
    csc_matvec(3, 2, matrix.indptr[1:], matrix.indices, matrix.data, v, out)
    assert_array_equal(out, 1 + MATRIX[:, 1:] @ v)
