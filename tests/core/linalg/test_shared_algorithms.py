"""The Lanczos iteration, quasi-Newton updates and active-set update, against known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import BFGS

from cgbackend._linalg.active_set import update_active_set
from cgbackend._linalg.lanczos import estimate_eigenpair
from cgbackend._linalg.quasi_newton import (
    accumulate_updates,
    compute_bfgs_update,
    compute_damped_bfgs_update,
)


def build_matrix(diagonal, term):
    return np.diag(diagonal) + term.vectors.T @ np.diag(term.weights) @ term.vectors


@pytest.mark.parametrize("largest", [False, True])
def test_lanczos_finds_an_extreme_eigenpair(largest):
    matrix = np.random.default_rng(0).normal(size=(12, 12))
    matrix += matrix.T
    pair = estimate_eigenpair(matrix.dot, np.ones(12), 50, largest=largest)
    assert pair.value == pytest.approx(np.linalg.eigvalsh(matrix)[-1 if largest else 0])
    assert_allclose([pair.image, matrix @ pair.vector], [pair.value * pair.vector] * 2, atol=1e-10)


def test_lanczos_stops_in_an_invariant_subspace():
    eigenvalues = np.array([1.0, 2.0, 2.0, 9.0])
    pair = estimate_eigenpair(lambda v: eigenvalues * v, np.array([1.0, 1, 1, 0]), 4, largest=True)
    assert pair.value == pytest.approx(2)


def test_lanczos_rejects_a_zero_start_or_undefined_product():
    assert estimate_eigenpair(np.negative, np.zeros(3), 3, largest=True) is None
    assert estimate_eigenpair(lambda v: v * np.nan, np.ones(3), 3, largest=True) is None


def test_unrolled_updates_match_scipy_bfgs():
    steps = np.random.default_rng(0).normal(size=(4, 6))
    pairs = [(s, np.arange(1, 7) * s) for s in steps]
    expected = BFGS(init_scale=2.0)
    expected.initialize(6, "hess")
    for s, y in pairs:
        expected.update(s, y)
    term = accumulate_updates(np.full(6, 2.0), pairs, compute_bfgs_update, memory=5)
    assert_allclose(build_matrix(np.full(6, 2.0), term), expected.get_matrix(), atol=1e-12)


def test_damping_replaces_negative_curvature():
    s = np.array([1.0, 0.0])
    term = compute_damped_bfgs_update(s, -3 * s, product=s)
    assert_allclose(build_matrix(np.ones(2), term), np.diag([0.2, 1]))


def test_active_set_update_adds_violated_bounds_and_drops_wrong_signs():
    lower, upper = np.zeros(7), np.array([1.0, 1, 1, 1, 1, 1, 0])
    active_set = np.array([0, 0, 0, 1, 1, -1, 1], np.int8)
    values = np.array([-1, 2, 1 + 1e-12, 1, 1, 0, 0])
    multipliers = np.array([0, 0, 0, -1, -1e-12, -1, -1])
    updated = update_active_set(active_set, values, multipliers, (lower, upper), 1e-9, 1e-9)
    assert_array_equal(updated, [-1, 1, 0, 0, 1, -1, 1])
