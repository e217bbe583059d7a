"""Minima at or beside a bound where the slope is infinite."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

import cgbackend_pyomo  # noqa: F401
from cgbackend import minimize
from cgbackend_casadi import nlpsol


def through_casadi(formula, x0, lower, upper, hessian="exact"):
    x = ca.SX.sym("x", len(x0))
    options = {"ntt_prp": {"hessian_approximation": hessian, "max_eval": 3000}, "print_time": False}
    solver = nlpsol("S", "ntt_prp", {"x": x, "f": formula(x)}, options)
    result, stats = solver(x0=x0, lbx=lower, ubx=upper), solver.stats()
    assert stats["success"], stats["message"]
    return result["x"].full().ravel(), result["lam_x"].full().ravel()


@pytest.fixture(params=["exact", "limited-memory"])
def hessian(request):
    return request.param


@pytest.mark.parametrize("weight", [1, 1e-9, 1e9])
@pytest.mark.parametrize("lower", [0, 1e-200])
@pytest.mark.parametrize(
    "costs", [[0, 1, 200], [20], [5, 12, 18, 30], np.linspace(-2, 120, 60)], ids=len
)
def test_trace_amounts(costs, lower, weight, hessian):
    costs = np.array(costs, dtype=float)
    x, _ = through_casadi(
        lambda x: weight * ca.dot(x, costs + ca.log(x)), np.ones(len(costs)), lower, np.inf, hessian
    )
    assert_allclose(x, np.exp(-1 - costs), rtol=1e-5)


def test_trace_amounts_that_are_coupled(hessian):
    costs = np.array([0, 1, 9, 25, 60, 200.0])
    x, _ = through_casadi(
        lambda x: ca.dot(x, costs + ca.log(x)) + 10 * (ca.sum1(x) - 1) ** 2,
        np.zeros(6),
        0,
        np.inf,
        hessian,
    )
    assert_allclose(np.log(x) + 1 + costs, 20 * (1 - x.sum()), atol=1e-7)


def test_a_minimum_nearer_the_bound_than_any_float(hessian):
    def formula(x):
        rest = 1 - x[1:3]
        return (
            x[0] * (ca.log(x[0]) + 2000)
            + ca.dot(rest, ca.log(rest) + np.array([60, 27]))
            + (x[3] - 0.5) ** 2
        )

    x, multipliers = through_casadi(formula, np.full(4, 0.3), 0, 1, hessian)
    assert 0 < x[0] < 1e-100 and x[3] == pytest.approx(0.5)
    assert_allclose(1 - x[1:3], [0, np.exp(-28)], atol=3e-16)
    assert multipliers[0] < 0 < multipliers[1]


@pytest.mark.parametrize(
    ("formula", "answer"),
    [
        (lambda x: ca.sqrt(x[0]) + (x[1] - 2) ** 2, [0, 2]),
        (lambda x: x[0] ** 0.1 + (x[1] - 2 + x[0]) ** 2, [0, 2]),
        (lambda x: -x[0] * ca.log(x[0]) + 3 * x[0] + (x[1] - 2) ** 2, [0, 2]),
        (lambda x: ca.sqrt(x[0] * x[1]) + (x[1] - 2) ** 2, [0, 2]),
        (lambda x: ca.norm_2(x) + ca.sum1(x), [0, 0]),
        (lambda x: 1e9 * x[0] - ca.sqrt(x[0]) + (x[1] - 2) ** 2, [2.5e-19, 2]),
        (lambda x: 1e12 * x[0] - ca.log(x[0]) + (x[1] - 2) ** 2, [1e-12, 2]),
    ],
)
def test_roots_and_logarithms(formula, answer, hessian):
    x, _ = through_casadi(formula, [0.7, 1.0], 0, 5, hessian)
    assert_allclose(x, answer, rtol=1e-6, atol=1e-25)


@pytest.mark.parametrize("exact", [True, False])
def test_a_value_at_the_bound_without_a_slope(exact):
    costs = np.array([1.0, 40.0])
    result = minimize(
        lambda x: xlogy(x, x).sum() + costs @ x,
        [0.5, 0.5],
        jac=(lambda x: np.log(x) + 1 + costs) if exact else None,
        bounds=[(0, 1)] * 2,
    )
    assert result.success and result.fun == pytest.approx(-np.exp(-2), abs=1e-12)


def test_pyomo_can_evaluate_the_answer():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(3), bounds=(0, None), initialize=1)
    m.f = pyo.Objective(expr=sum(m.n[i] * (g + pyo.log(m.n[i])) for i, g in enumerate((0, 1, 900))))
    assert pyo.check_optimal_termination(pyo.SolverFactory("ntt_prp").solve(m))
    assert pyo.value(m.f) == pytest.approx(-np.exp(-1) - np.exp(-2))


@pytest.mark.parametrize("shape", [(np.log, lambda x: 1 / x), (lambda x: -1 / x, lambda x: x**-2)])
def test_a_fall_without_end_at_a_bound_is_no_success(shape):
    assert not minimize(shape[0], [0.5], jac=shape[1], bounds=[(0, 1)]).success


def test_a_row_that_became_the_bound_gets_the_multiplier():
    x = ca.SX.sym("x")
    problem = {"x": x, "f": x * (ca.log(x) + 2000), "g": 2 * x}
    result = nlpsol("S", "ntt_prp", problem, {"print_time": False})(x0=1, lbg=0)
    assert float(result["lam_x"]) == 0 and float(result["lam_g"]) < -500
