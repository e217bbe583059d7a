"""The LDL' factorizations, against numpy's eigenvalues and solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cgbackend._linalg.factor import DenseFactor, SparseFactor, count_negative


@pytest.mark.parametrize("pivot", [0.0, np.inf, -np.inf, np.nan])
def test_zero_or_nonfinite_pivot_has_no_inertia(pivot):
    assert count_negative(np.array([-1.0, 2.0, -3.0])) == 2
    assert count_negative(np.array([-1.0, pivot, -3.0])) is None


@pytest.mark.parametrize("n", [1, 2, 12])
def test_dense_factor_counts_negative_eigenvalues(n):
    # The small diagonal forces 2 x 2 pivots.
    matrix = np.random.default_rng(n).normal(size=(n, n)) * (1 - 0.9 * np.eye(n))
    matrix += matrix.T
    factor = DenseFactor(*np.triu_indices(n), n)
    factor.load(matrix[np.triu_indices(n)])
    assert factor.factorize(np.zeros(n)) == np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)


@pytest.mark.parametrize("seed", range(5))
def test_sparse_factor_accepts_new_values(seed):
    rng, n = np.random.default_rng(seed), 60
    rows, columns = np.triu(rng.random((n, n)) < 0.06).nonzero()
    factor, rhs = SparseFactor(rows, columns, n), rng.normal(size=n)
    for density in (0.0, 1.0, 0.5):  # explicit zeros in the first matrix must stay in the pattern
        upper, diagonal = np.zeros((n, n)), rng.choice([-9.0, 9.0], n)
        values = rng.normal(size=len(rows)) * (rng.random(len(rows)) < density)
        upper[rows, columns] = values
        matrix = upper + np.triu(upper, 1).T + np.diag(diagonal)
        factor.load(values)
        assert factor.factorize(diagonal) == np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)
        assert_allclose(factor.solve(rhs), np.linalg.solve(matrix, rhs), atol=1e-12)
        assert_allclose(factor.multiply(rhs) + diagonal * rhs, matrix @ rhs)
