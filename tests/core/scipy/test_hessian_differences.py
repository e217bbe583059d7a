"""The finite-difference Hessian, against analytic second derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen_der, rosen_hess

from cgbackend._finite_differences.hessian import approximate_hessian
from core.problems import Spy


@pytest.mark.parametrize("central", [False, True])
def test_samples_stay_within_bounds(central):
    x, gradient = np.array([0.0, 0.5, 1.0]), Spy(rosen_der)
    actual = approximate_hessian(gradient, x, rosen_der(x), np.full(3, 1e-7), 0, 1, central=central)
    assert_allclose(actual, rosen_hess(x), atol=1e-3)
    assert np.min(gradient.points) == 0 and np.max(gradient.points) == 1
    assert len(gradient.points) == 3 + central


def test_each_column_is_a_point_and_an_undefined_side_is_skipped():
    def compute_gradient(points):
        """Return the gradient of x^2 y, which is defined here only for x >= 1."""
        x, y = points
        return np.where(x >= 1, [2 * x * y, x * x], np.nan)

    points = np.array([[1.0, 2.0], [3.0, 5.0]])
    gradient, steps = compute_gradient(points), np.full((2, 2), 1e-6)
    actual = approximate_hessian(compute_gradient, points, gradient, steps, central=True)
    assert_allclose(actual.transpose(2, 0, 1), [[[6, 2], [2, 0]], [[10, 4], [4, 0]]], atol=1e-5)
