"""Small problems that trip up other solvers, and traps for a false success."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from cgbackend import minimize
from core.formulas import RULES
from core.problems import Spy, bowl, bowl_gradient


@pytest.fixture(params=["gradient", "differences"])
def given(request):
    """Passes a derivative on, or withholds it."""
    return lambda derivative: derivative if request.param == "gradient" else None


@pytest.mark.parametrize("preconditioner", ["auto", "none"])
@pytest.mark.parametrize("name", RULES)
def test_precision_loss_near_the_optimum(name, preconditioner):
    i = np.arange(1.0, 21)
    result = minimize(
        lambda x: np.sum(np.exp(x) - i * x),
        np.zeros(20),
        method=name,
        jac=lambda x: np.exp(x) - i,
        options={"tol": 1e-10, "preconditioner": preconditioner},
    )
    assert result.status == "converged"
    assert np.abs(np.exp(result.x) - i).max() <= 1e-10
    assert result.fun == pytest.approx(-319.602179750485, abs=1e-11)


@pytest.mark.parametrize("name", RULES)
def test_uphill_direction_after_an_overshoot(name):
    def fun(x):
        return np.exp(x) + np.exp(-3 * x), np.exp(x) - 3 * np.exp(-3 * x)

    result = minimize(fun, [1], method=name, jac=True)
    assert result.status == "converged"
    assert result.x[0] == pytest.approx(math.log(3) / 4, abs=1e-8)


@pytest.mark.parametrize("left", [1, 2])
def test_the_best_point_is_kept_at_a_kink(left, given):
    result = minimize(
        lambda x: max(x[0] - 1 / 3, left * (1 / 3 - x[0])),
        [2],
        jac=given(lambda x: 1 if x[0] > 1 / 3 else -left),
    )
    assert result.status == "stalled"
    assert result.x[0] == pytest.approx(1 / 3, abs=1e-5)


def test_wrong_gradient():
    result = minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [3, 1], jac=lambda x: [2, 0] - 2 * x)
    assert (result.status, list(result.x), result.fun) == ("stalled", [3, 1], 5)
    assert "check the gradient" in result.message


@pytest.mark.parametrize("log", [np.log, math.log, np.ma.log])
def test_undefined_at_a_trial_point(log, given):
    fun = Spy(lambda x: 100 * x[0] - log(x[0]))
    result = minimize(fun, [0.5], jac=given(lambda x: 100 - 1 / x))
    assert min(fun.points)[0] <= 0
    assert result.success
    assert (result.x[0], result.fun) == pytest.approx((0.01, 5.605170186))


def test_a_complex_power_and_an_overflow_are_undefined_too():
    result = minimize(lambda x: 100 * x[0] - 2 * float(x[0]) ** 0.5, [0.5])
    assert result.success and result.x[0] == pytest.approx(1e-4)
    result = minimize(lambda x: math.exp(x[0] - 5e3) - x[0], [0.0])
    assert result.success and result.x[0] == pytest.approx(5e3)


@pytest.mark.parametrize("log", [np.log, math.log])
def test_undefined_at_the_start(log, given):
    result = minimize(lambda x: x[0] - log(x[0]), [-1], jac=given(lambda x: 1 - 1 / x))
    assert (result.status, result.nit, list(result.x)) == ("invalid_start", 0, [-1])
    assert ("raised ValueError" in result.message) == (log is math.log)


def test_finite_value_with_an_undefined_gradient():
    def fun(x):
        return np.hypot(*x) + (x[0] - 2) ** 2 + x[1] ** 2, x / np.hypot(*x) + 2 * (x - [2, 0])

    result = minimize(fun, [0, 0], jac=True)
    assert result.status == "invalid_start" and "x[0], x[1]" in result.message
    result = minimize(fun, [1, 1], jac=True)
    assert result.success
    assert_allclose([*result.x, result.fun], [1.5, 0, 1.75], atol=1e-8)


@pytest.mark.parametrize("offset", [1e12, 1e20])
def test_no_success_because_the_value_hardly_changes(offset, given):
    result = minimize(lambda x: offset + rosen(x), [-1.2, 1], jac=given(rosen_der))
    assert result.status == ("converged" if given(True) else "stalled")
    assert not result.success or np.abs(rosen_der(result.x)).max() <= 1e-8


@pytest.mark.parametrize("scale", [1e12, 1e-12])
def test_badly_scaled_constraint(scale, given):
    row = {
        "type": "eq",
        "fun": lambda x: scale * (x.sum() - 2),
        "jac": given(lambda x: [scale] * 2),
    }
    result = minimize(lambda x: x @ x, [0, 0], jac=given(lambda x: 2 * x), constraints=row)
    assert result.success
    assert_allclose([*result.x, result.fun, result.multipliers[0] * scale], [1, 1, 2, -2], 1e-7)
    assert result.residuals.feasibility == abs(row["fun"](result.x))


@pytest.mark.parametrize("x0", [[0, 0], [1, 0]])
def test_start_at_a_stationary_point(x0, given):
    result = minimize(
        lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
        x0,
        jac=given(lambda x: [4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]]),
    )
    assert result.status == "converged"
    assert_allclose(np.abs(result.x), [1, 0], atol=1e-8)
    assert (result.nit == 0) == ("already stationary" in result.message) == (x0 == [1, 0])


def test_start_where_the_constraint_has_no_slope(given):
    circle = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": given(lambda x: 2 * x)}
    result = minimize(
        lambda x: x**2 @ [1, 2], [0, 0], jac=given(lambda x: x * [2, 4]), constraints=circle
    )
    assert result.success
    assert_allclose([*np.abs(result.x), result.fun], [1, 0, 1], atol=1e-7)


@pytest.mark.parametrize("x0", [0.9, 0.0])
@pytest.mark.parametrize("log", [np.log, math.log])
def test_singular_at_a_bound(log, x0, given):
    result = minimize(
        lambda x: 10 * x[0] - log(x[0]), [x0], jac=given(lambda x: 10 - 1 / x), bounds=[(0, 1)]
    )
    assert result.success
    assert (result.x[0], result.fun) == pytest.approx((0.1, 3.302585093))


@pytest.mark.parametrize("x0", [[0, 0], [0, 1], [5, -5]])
@pytest.mark.filterwarnings("error")
def test_corner(x0, given):
    result = minimize(lambda x: x @ [2, -1], x0, jac=given(lambda x: [2, -1]), bounds=[(0, 1)] * 2)
    assert (result.status, list(result.x), result.fun) == ("converged", [0, 1], -1)
    assert_allclose(result.bound_multipliers, [-2, 1])


def test_equal_bounds(given):
    def solve(x_bounds, constraints=()):
        return minimize(
            lambda x: (x[0] - x[1]) ** 2 + x[1] ** 2,
            [0, 0],
            jac=given(lambda x: [2 * (x[0] - x[1]), 4 * x[1] - 2 * x[0]]),
            bounds=[x_bounds, (3, 3)],
            constraints=constraints,
        )

    result = solve((None, None))
    assert result.success and result.x[1] == 3
    assert (result.x[0], result.fun) == pytest.approx((3, 9))
    result = solve((1, 1))
    assert (result.status, result.nit, result.fun) == ("converged", 0, 13)
    for row in LinearConstraint([[1, 1]], ub=2), NonlinearConstraint(np.sum, -np.inf, 2):
        result = solve((1, 1), row)
        assert result.status == "infeasible" and "constraint[0]" in result.message


def test_a_variable_absent_from_the_objective_stays(given):
    result = minimize(
        lambda x: (x[0] - 1) ** 2 + (x[2] + 2) ** 2,
        [0, 7, 0],
        jac=given(lambda x: [2 * x[0] - 2, 0, 2 * x[2] + 4]),
    )
    assert result.success and result.x[1] == 7
    assert_allclose(result.x, [1, 7, -2])


UNBOUNDED = {
    "linear": (lambda x: x[0], lambda x: [1.0]),
    "cubic": (lambda x: -(x[0] ** 3), lambda x: -3 * x**2),
    "exponential": (lambda x: -np.exp(x[0]), lambda x: -np.exp(x)),
    "root": (lambda x: -np.sqrt(x[0]), lambda x: -0.5 / np.sqrt(x)),
}


@pytest.mark.parametrize("shape", UNBOUNDED)
def test_unbounded(shape, given):
    fun, jac = UNBOUNDED[shape]
    result = minimize(fun, [1.0], jac=given(jac))
    assert result.status == "unbounded" and "x[0]" in result.message
    assert result.fun == fun(result.x) < -1e9


def test_a_distant_minimum_is_not_unbounded():
    result = minimize(lambda x: bowl(x / 1e15) * 1e15, [0, 1], jac=lambda x: 2e-15 * x - 2)
    assert result.success
    assert_allclose(result.x, 1e15, rtol=1e-6)


def test_the_edge_of_the_domain_is_no_minimum(given):
    result = minimize(
        lambda x: bowl(x) if x[0] < 0.5 else math.nan, [0.0], jac=given(bowl_gradient)
    )
    assert result.status == "stalled"
    assert 0.49 < result.x[0] < 0.5


def test_a_jump_is_no_minimum(given):
    result = minimize(lambda x: bowl(x) + 10 * (x[0] > 0.5), [0.0], jac=given(bowl_gradient))
    assert not result.success or result.x[0] == pytest.approx(1)


def test_the_tolerance_is_not_relative_to_the_start():
    result = minimize(lambda x: np.sum(np.cosh(x)), [60.0, -40.0], jac=np.sinh)
    assert result.status == "converged" and np.abs(result.x).max() <= 1e-8


def test_acceptable_where_no_float_meets_the_tolerance():
    arguments = {
        "fun": lambda x: 1e12 * (x[0] ** 2 - 2) ** 2,
        "x0": [1.0],
        "jac": lambda x: 4e12 * x * (x**2 - 2),
    }
    result = minimize(**arguments)
    assert (result.status, result.success) == ("acceptable", True)
    assert result.x[0] == pytest.approx(math.sqrt(2), rel=4e-15)
    assert minimize(**arguments, options={"acceptable_tol": 0}).status == "stalled"
    assert minimize(**arguments, options={"dual_inf_tol": 1e-6}).status == "stalled"


def test_noise_in_the_gradient_is_no_success():
    random = np.random.default_rng(0)
    result = minimize(
        bowl,
        np.zeros(30),
        jac=lambda x: bowl_gradient(x) + random.normal(0, 1e-2, 30),
        options={"max_iter": 200},
    )
    assert result.status in ("stalled", "iteration_limit")


DECEPTIVE = {
    "narrow peak": (
        lambda x: -np.exp(-((1e7 * x[0] - 1) ** 2)),
        lambda x: 2e7 * (1e7 * x[0] - 1) * np.exp(-((1e7 * x[0] - 1) ** 2)),
        0.0,
    ),
    "fast wave": (lambda x: np.sin(x[0]), lambda x: np.cos(x[0]), 1e9),
    "ridge": (lambda x: x[0] ** 2 - abs(x[0]), lambda x: 2 * x[0] - math.copysign(1, x[0]), 0.0),
    "single precision": (lambda x: np.float32(1e6 + bowl(x)), lambda x: 2 * x[0] - 2, 0.5),
}


@pytest.mark.parametrize("shape", DECEPTIVE)
def test_differences_that_vanish_by_accident_are_no_success(shape):
    fun, slope, x0 = DECEPTIVE[shape]
    result = minimize(fun, [x0])
    assert not result.success or abs(slope(result.x)) <= 1e-6


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_differences_meet_the_tolerance_in_the_true_gradient(scale):
    result = minimize(lambda x: scale * rosen(x) + 1, [-1.2, 1, 0.5, 2])
    assert result.status == "converged"
    assert scale * np.abs(rosen_der(result.x)).max() <= 1e-8


@pytest.mark.parametrize("start", [1, 1.015, 1.018, 1.019, 1.029, 1.04])
def test_powells_badly_scaled_function_without_a_gradient(start):
    def fun(x):
        return (1e4 * x[0] * x[1] - 1) ** 2 + (np.exp(-x).sum() - 1.0001) ** 2

    result = minimize(fun, [0, start], options={"max_eval": 20_000})
    assert result.success
    assert_allclose(result.x, [1.098e-5, 9.106], rtol=1e-3)
