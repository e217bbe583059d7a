"""Finite differences against analytic derivatives, in any units."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from cgbackend import minimize
from cgbackend._finite_differences.jacobian import Differences
from core.problems import Convex, Spy

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the core does in a solve
each_unit = pytest.mark.parametrize("unit", [1e-10, 1e-5, 1.0, 1e5, 1e10])

#: A function, its derivative, its lower bound, and points that a solve might visit in turn.
WALKS = {
    "through zero": (lambda t: np.exp(t) + 5, np.exp, -np.inf, [2, 0.1, 1e-9, 0, -1e-14, -3]),
    "from zero": (lambda t: np.exp(t) + 5, np.exp, -np.inf, [0, 1e-3, 1]),
    "from nearly zero": (lambda t: np.exp(t) + 5, np.exp, -np.inf, [1e-9, 1e-3, 1]),
    "from a bound": (lambda t: np.exp(t) + 5, np.exp, 0.0, [0, 1e-12, 1]),
    "cancelling": (lambda t: np.exp(t) - 1, np.exp, -np.inf, [1, 1e-4, 1e-8, 1e-12, 0]),
    "to a pole": (np.log, lambda t: 1 / t, 0.0, [2, 1e-2, 1e-4, 1e-9, 1e-20]),
    "to a pole with no bound": (np.log, lambda t: 1 / t, -np.inf, [2, 1e-9, 1e-20]),
    "straight to a pole": (
        lambda t: 1e6 * t - np.log(t),
        lambda t: 1e6 - 1 / t,
        0.0,
        [1, 1e-280, 1e-144, 1e-74],
    ),
    "in from afar": (lambda t: t**4 + t, lambda t: 4 * t**3 + 1, -np.inf, [1e7, 1e3, 1, 0]),
    "out and back": (np.arctan, lambda t: 1 / (1 + t * t), -np.inf, [1, 1e3, 1]),
}


def differences(function, lower=-np.inf, n=1, enough=0.0):
    spy = Spy(lambda x: np.atleast_1d(function(x)))
    of = Differences(spy, np.full(n, lower), np.full(n, np.inf), enough)
    return of, spy, lambda x: of(x, spy.function(x))


@each_unit
@pytest.mark.parametrize("walk", WALKS)
def test_slopes_are_right_in_any_units_and_within_the_error_claimed(walk, unit):
    function, slope, lower, points = WALKS[walk]
    of, spy, jacobian = differences(lambda x: function(x / unit), lower)
    for t in points:
        x = np.array([t * unit], float)
        assert jacobian(x).item() * unit == pytest.approx(slope(t), rel=1e-3), t
    assert of.error(x) == np.inf and of.sharpen(x)
    error = abs(jacobian(x).item() * unit - slope(t))
    assert error <= 3 * of.error(x).item() * unit <= 1e-7 * abs(slope(t))
    assert np.min(spy.points) >= lower


def test_a_tiny_variable_is_sampled_on_its_own_scale():
    fun = Spy(lambda x: x[0] * 1e9 - np.log(x[0]))
    minimize(fun, [3e-9], options={"max_iter": 0})
    assert_allclose(fun.points, 3e-9, rtol=0.03)


def test_a_huge_variable_at_zero_is_not_taken_to_have_no_effect():
    of, spy, jacobian = differences(lambda x: 1e5 + np.exp(x / 1e10))
    assert jacobian(np.zeros(1)) == 0 and np.abs(spy.points).max() < 0.03
    of.sharpen(np.zeros(1))
    assert jacobian(np.zeros(1)).item() * 1e10 == pytest.approx(1, rel=1e-4)


def test_a_tiny_variable_that_has_no_effect_at_first_keeps_its_scale():
    jacobian = differences(lambda x: 1 + x[0] * np.exp(-1e10 * x[1]), n=2)[2]
    assert jacobian(np.array([0, 1e-10]))[0, 1] == 0
    assert_allclose(jacobian(np.array([1, 1e-10])) * np.e, [[1, -1e10]], rtol=1e-7)


def test_a_row_whose_terms_cancel_sees_a_variable_near_zero():
    jacobian = differences(lambda x: x.sum() - 1, n=3)[2]
    assert_allclose(jacobian(np.array([0.5, 0.5, 1e-15])), 1, rtol=1e-6)


def test_a_longer_step_does_not_reach_over_a_kink():
    jacobian = differences(lambda x: 1 + max(x[0] - 1, 0))[2]
    assert jacobian(np.array([0.999])) == 0


def test_far_from_the_end_a_slope_costs_one_call_and_near_it_is_as_good_as_two():
    problem = Convex(20, 10)
    _, spy, jacobian = differences(problem.fun, n=20)
    x = problem.solution + 5
    jacobian(x)
    assert len(spy.points) == 40
    assert_allclose(jacobian(x + 0.5)[0], problem.jac(x + 0.5), rtol=1e-5)
    assert len(spy.points) == 60
    x = x + 0.5 + 1e-7
    assert_allclose(jacobian(x)[0], problem.jac(x), rtol=1e-8)


def test_differences_sharpen_themselves_before_their_error_outweighs_the_slope():
    of, _, jacobian = differences(rosen, n=2)
    x = np.array([1 + 1e-7, 1 + 2e-7])
    assert np.abs(jacobian(x) - rosen_der(x)).max() > 1e-8
    x = (x + 1) / 2
    assert np.abs(jacobian(x) - rosen_der(x)).max() < 1e-11
    assert of.sharpen(x), "the solver must hear that its slopes are out of date"
    assert not of.sharpen(x)


def test_a_sharpened_slope_costs_two_calls_where_x_has_hardly_moved():
    of, spy, jacobian = differences(np.exp, enough=1e-11)
    of.sharpen(np.ones(1))
    for t, calls in (1 + 1e-6, 2), (1.1, 4), (1.1 + 1e-6, 2):
        spy.points.clear()
        error = abs(jacobian(np.array([t])).item() - np.exp(t))
        assert len(spy.points) == calls
        assert error <= of.error(np.array([t])).item() < 1e-10


def test_sharpened_steps_are_not_used_where_the_variable_has_another_size():
    of, _, jacobian = differences(np.log, 0.0)
    of.sharpen(np.ones(1))
    assert jacobian(np.array([1e-7])).item() == pytest.approx(1e7, rel=1e-6)
    assert of.error(np.array([1e-7])) == np.inf and of.error(np.ones(1)) < 1e-10


def test_no_differences_of_differences_unless_they_are_asked_for():
    result = minimize(rosen, np.zeros(12))
    assert result.success and result.nhev == 0
    assert_allclose(result.x, 1, atol=1e-7)
    assert result.nfev < 1.5 * scipy.optimize.minimize(rosen, np.zeros(12), jac="3-point").nfev
    assert minimize(rosen, np.zeros(3), options={"preconditioner": "hessian"}).nhev


@pytest.mark.parametrize("digits", [2, 3, 5])
@pytest.mark.parametrize("start", [[-1.2, 1], [0.5, -1.8], [1.7, 0.3]])
def test_rounded_values_are_differenced_with_long_steps(start, digits):
    result = minimize(lambda x: round(rosen(x), digits), start, options={"max_eval": 1500})
    assert not result.success or rosen(result.x) < 10.0**-digits


def test_a_step_left_from_a_far_start_does_not_pass_over_ripples():
    result = minimize(lambda x: x[0] ** 2 + 10 * np.sin(x[0]), [1e8])
    assert result.success and abs(2 * result.x[0] + 10 * np.cos(result.x[0])) < 1e-7


@pytest.mark.parametrize("unit", [1e-5, 1.0])
def test_terms_that_cancel_at_a_minimum_at_zero(unit):
    def fun(x):
        t = x / unit
        return np.sum(np.exp(t) - 1 - t) + (t[0] - t[1]) ** 2

    result = minimize(fun, np.array([1, -2, 0.5]) * unit, options={"max_eval": 3000})
    assert result.success and np.abs(result.x).max() < 1e-6 * unit


@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e10])
def test_a_fit_as_good_as_differences_can_show_is_a_success(unit):
    """The sum of squares is 2e6, so that no difference shows a slope of `tol`."""
    t = np.linspace(0, 5, 200)
    data = 1e4 * np.exp(-1.3 * t) + 500 + np.random.default_rng(0).normal(0, 100, 200)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - data

    start = np.array([5e3, 1, 100])
    result = minimize(lambda x: np.sum(residuals(x / unit) ** 2), start * unit)
    assert result.success and (unit != 1 or result.nfev < 1000)
    peer = scipy.optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14)
    assert_allclose(result.x / unit, peer.x, rtol=1e-6)


@pytest.mark.parametrize("trials", [1e7, 1e9])
def test_a_pole_just_behind_a_bound_is_not_taken_for_noise(trials):
    def unlikelihood(p):
        return -trials * np.log(p[0]) - np.log(1 - p[0])

    result = minimize(unlikelihood, [0.9], bounds=[(1e-12, 1 - 1e-12)])
    assert result.success and 1 - result.x[0] == pytest.approx(1 / trials, rel=1e-4)
