"""As many equations as free variables."""

import re

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import cgbackend_pyomo  # noqa: F401
from constrained_models import INF, flash, solve


def test_a_residual_within_tol_in_every_row_is_no_solution():
    n = 10_000
    u = ca.MX.sym("u", n)
    bend = 2 * u - ca.vertcat(0, u[:-1]) - ca.vertcat(u[1:], 0)
    result = solve(u, ca.sumsqr(u) / (n + 1), bend - (n + 1) ** -2, x0=0)
    assert result.success and result.f == pytest.approx(1 / 120, rel=1e-6)


def test_a_condition_number_of_1e11_takes_a_few_steps():
    n = 1000
    x = ca.MX.sym("x", n)
    w = ca.vertcat(-x[0], 0, x, 0, -x[-1])
    g = (w[:-4] - 4 * w[1:-3] + 6 * x - 4 * w[3:-1] + w[4:]) * (n + 1) ** 4 - 1
    result = solve(x, ca.sum1(x) / (n + 1), g)
    assert result.success and result.nit <= 10 and result.f == pytest.approx(1 / 120, abs=1e-5)


def test_the_objective_does_not_pull_rows_with_terms_of_1e10_away():
    stages, heat = 10, 33.72
    pressure, hot, work = (ca.SX.sym(name, stages) for name in "PTW")
    before = ca.vertcat(3e6, pressure[:-1])
    rows = [
        pressure - 1.5 * before,
        heat * ca.log(hot / 300) - 8.314 * ca.log(pressure / before),
        0.8 * work - 1e5 * (heat * hot - 9e4) + 1e5 * (heat * 300 - 9e4),
    ]
    start, lower = np.repeat([3e6, 300, 0], stages), np.repeat([5e4, 100, -INF], stages)
    result = solve(ca.vertcat(pressure, hot, work), 3 * ca.sum1(work), rows, x0=start, lbx=lower)
    assert result.success and set(result.steps) == {"newton"} and result.nit <= 10
    assert_allclose(result.x[-stages:], 1e5 * heat * 300 * (1.5 ** (8.314 / heat) - 1) / 0.8)


def test_a_step_that_overshoots_is_damped():
    x = ca.SX.sym("x")
    result = solve(x, 0, ca.atan(x - 1), x0=6)
    assert result.x == pytest.approx(1) and "least squares" not in result.log


@pytest.mark.parametrize("duty", [1e4, 6e4])
def test_least_squares_takes_over_from_a_poor_start(duty):
    model, inputs = flash(duty)
    result = solve(*model, {"tol": 1e-6}, **inputs)
    assert result.success and abs(result.g).max() < 1e-5
    assert "Engine: least squares" in result.log and result.nit <= 60


def test_a_singular_jacobian_at_the_start_is_no_obstacle():
    x = ca.SX.sym("x", 2)
    result = solve(x, 0, [x[0] + x[1] - 3, x[0] * x[1] - 2 + (x[0] - x[1]) ** 3 / 2], x0=[4, 4.0])
    assert result.success and abs(result.g).max() < 1e-8


def test_the_tiny_end_of_a_chain_gets_its_digits_too():
    x = ca.SX.sym("x", 30)
    result = solve(x, 0, x - 0.4 * ca.vertcat(1, x[:-1] / (1 + x[:-1])), x0=1, lbx=0)
    exact = [0.4]
    while len(exact) < 30:
        exact.append(0.4 * exact[-1] / (1 + exact[-1]))
    assert_allclose(result.x, exact, rtol=1e-6)


def test_a_root_a_hair_outside_a_bound_is_met_on_it():
    x = ca.SX.sym("x", 2)
    rows = [x[0] + x[1] - 1, 1e-3 * (x[0] - x[1] + 1 + 1e-6)]
    result = solve(x, 0, rows, x0=0.5, lbx=0)
    assert result.success and set(result.steps) == {"newton"} and result.x[0] < 1e-12


def test_a_log_mean_of_equal_differences_is_solved_accurately(capsys):
    """At the root the formula is 0/0, so rounding could excuse almost any residual."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=dict(enumerate([319, 301, 19, 18, 1e3])), bounds=(0, None))
    hot, cold, first, second, duty = m.x.values()
    rows = [
        duty == 6e4 * (first - second) / pyo.log(first / second),
        duty == 4172 * (320 - hot),
        duty == 4172 * (1 + 1e-14) * (cold - 300),
        first == 320 - cold,
        second == hot - 300,
    ]
    m.rows = pyo.Constraint(range(5), rule=lambda _, i: rows[i])
    pyo.assert_optimal_termination(pyo.SolverFactory("ntt_prp").solve(m, tee=True))
    assert duty.value == pytest.approx(20 / (1 / 6e4 + 1 / 4172), rel=1e-6)
    assert float(re.findall(r"violation\.+: (\S+)", capsys.readouterr().out)[0]) < 1e-5


def test_a_root_that_breaks_an_inequality_is_not_the_answer():
    x = ca.SX.sym("x")
    result = solve(x, 0, [(x - 1) * (x - 3), x**3], x0=1.5, lbg=[0, 8], ubg=[0, INF])
    assert result.success and result.x == pytest.approx(3)


def test_a_root_of_dependent_rows_is_not_taken_for_the_only_one():
    """Problem 55 of Hock and Schittkowski, whose six rows have rank five."""
    x = ca.SX.sym("x", 6)
    rows = [x[0] + 2 * x[1] + 5 * x[4] - 6, ca.sum1(x[:3]) - 3, ca.sum1(x[3:]) - 2]
    rows.append(x[:3] + x[3:] - ca.DM([1, 2, 2]))
    f = x[0] + 2 * x[1] + 4 * x[4] + ca.exp(x[0] * x[3])
    result = solve(x, f, rows, x0=[1, 2, 0, 0, 0, 2], lbx=0, ubx=[1, INF, INF, 1, INF, INF])
    assert result.success and min(abs(result.f - 19 / 3), abs(result.f - 20 / 3)) < 1e-7
