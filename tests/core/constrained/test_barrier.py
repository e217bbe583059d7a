"""The barrier method, and each way in which it changes course."""

import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cgbackend_pyomo  # noqa: F401
from benchmarks.speed import field_models, trajectory_models
from benchmarks.speed.power_flow import power_flow
from cgbackend._constrained.barrier.penalty import PenaltyEngine
from cgbackend._constrained.outcome import End, EngineOutcome
from constrained_models import INF, hs71, solve, solve_opti


def test_a_step_costs_about_one_hessian_and_the_log_shows_mu():
    model, inputs = hs71()
    result = solve(*model, **inputs)
    assert result.f == pytest.approx(17.0140172892, abs=1e-8) and result.nit <= 10
    assert result.stats["n_call_nlp_hess_l"] <= result.nit + 2
    assert "Engine: barrier method" in result.log and "evals        mu" in result.log
    assert result.x[0] == 1 and not result.lam_x[1:].any()
    assert_array_equal(solve(*model, **inputs).x, result.x)


def test_the_example_of_waechter_and_biegler_is_solved_by_restoration():
    x = ca.SX.sym("x", 3)
    rows = [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]
    result = solve(x, x[0], rows, x0=[-2, 3, 1], lbx=[-INF, 0, 0])
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-8)


def test_a_full_step_along_a_curved_row_is_corrected_not_cut():
    """Powell's example of the Maratos effect."""
    x = ca.SX.sym("x", 2)
    circle = ca.sumsqr(x) - 1
    result = solve(x, 2 * circle - x[0], circle, x0=[math.cos(0.5), math.sin(0.5)])
    assert_allclose(result.x, [1, 0], atol=1e-8)
    assert set(result.stats["iterations"]["alpha_pr"][1:]) == {1.0}


def test_negative_curvature_is_shifted_away():
    x = ca.SX.sym("x", 2)
    result = solve(x, ca.cos(x[0]) + ca.cos(x[1]), x[0] - x[1], x0=0.1)
    assert result.f == pytest.approx(-2) and "saddle" not in result.log


def test_a_saddle_beside_an_idle_row_is_left():
    x = ca.SX.sym("x", 2)
    f = (x[0] ** 2 - 1) ** 2 + x[1] ** 2
    result = solve(x, f, [x[1] + x[0] ** 2], x0=[0, 1], lbg=-INF, ubg=100)
    assert result.f == pytest.approx(0, abs=1e-12) and "Leaving a saddle" in result.log


def test_a_maximum_of_the_violation_is_left():
    x = ca.SX.sym("x", 2)
    result = solve(x, ca.sumsqr(x) + x[0] ** 2, ca.sumsqr(x) - 1, x0=0)
    assert result.f == pytest.approx(1) and "Starting again" not in result.log


def test_pooling_leaves_a_start_at_which_nothing_flows():
    impurity, limit = ca.DM([(1, 3), (3, 1), (3.5, 3.5)]), ca.DM([(2, 2.4), (2.6, 2.2)])
    feed, sold, quality = ca.SX.sym("x", 3, 2), ca.SX.sym("y", 2, 2), ca.SX.sym("q", 2, 2)
    out, bought = ca.sum2(sold), ca.sum1(sold).T
    equal = [ca.sum1(feed).T - out, ca.vec(feed.T @ impurity - quality * out)]
    at_most = [bought - 100, ca.vec(sold.T @ quality - limit * bought)]
    profit = ca.dot(ca.DM([15, 14]), bought) - ca.dot(ca.DM([12, 11, 7]), ca.sum2(feed))
    limits = {"lbx": [0] * 10 + [0.5] * 4, "ubx": [INF] * 10 + [4] * 4, "lbg": [0] * 6 + [-INF] * 6}
    result = solve(ca.veccat(feed, sold, quality), -profit, equal + at_most, **limits)
    assert result.success and result.f == pytest.approx(-780)


def test_a_trace_amount_beside_an_infinite_slope_is_a_solution():
    n = ca.SX.sym("n", 3)
    result = solve(n, ca.dot(n, ca.DM([0, 1, 200]) + ca.log(n)), ca.sum1(n) - 1, x0=1, lbx=0)
    assert result.success and result.f == pytest.approx(-math.log(1 + 1 / math.e))


def test_rows_without_an_interior_are_softened():
    x = ca.SX.sym("x", 4)
    f = ca.sumsqr(x - ca.DM([1, 2, 2, 1]))
    result = solve(x, f, [x[0] * x[1], x[2] * x[3], x[0] + x[3]], x0=1, lbx=0)
    assert result.success and result.f == pytest.approx(2)


def test_a_cost_in_its_own_variable_takes_the_steps_of_a_plain_objective():
    x, t = ca.SX.sym("x", 2), ca.SX.sym("t")
    f, disc = 1e4 * ((1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2), ca.sumsqr(x) - 9
    plain = solve(x, f, disc, x0=[-1.2, 1], lbg=-INF)
    carried = solve(ca.vertcat(x, t), t, [disc, t - f], x0=[-1.2, 1, 0], lbg=[-INF, 0])
    assert_allclose(carried.x, [1, 1, 0], atol=1e-6)
    assert carried.nit <= plain.nit + 5


def test_without_an_objective_the_first_feasible_point_will_do():
    x = ca.SX.sym("x", 3)
    result = solve(x, 0, x[0] + 2 * x[1] - x[2] - 1, x0=1, lbx=0)
    assert result.success and result.nit <= 2 and not result.lam_g.any()


def test_a_jammed_start_goes_to_the_penalty():
    result = solve_opti(trajectory_models.parking(60))
    assert result.success and result.nit < 100
    assert "augmented Lagrangian, since its steps are too short" in result.log


def test_a_jam_that_the_penalty_cannot_clear_goes_to_restoration(monkeypatch):
    monkeypatch.setattr(PenaltyEngine, "run", lambda _, at: EngineOutcome(End.STUCK, at, 0, "-"))
    result = solve_opti(trajectory_models.parking(60))
    assert result.success and "Restoration, since its steps are too short" in result.log


def test_restoration_clears_the_jam_of_a_grid_with_phase_shifters(shared):
    model = power_flow(shared / "pglib" / "pglib_opf_case1888_rte.m")
    results = pyo.SolverFactory("ntt_prp").solve(model, options={"max_iter": 150})
    assert pyo.check_optimal_termination(results)
    assert pyo.value(model.f) == pytest.approx(1402530.825, rel=1e-6)  # Ipopt's


def test_large_multipliers_neither_hurry_mu_nor_spoil_the_steps():
    results = pyo.SolverFactory("ntt_prp").solve(field_models.cam(1_600), options={"max_iter": 130})
    assert pyo.check_optimal_termination(results)


def test_thousands_of_equations_in_three_variables_are_not_pivoted():
    t, x = np.linspace(0, 1, 1500), ca.SX.sym("x", 3)
    result = solve(x, ca.sumsqr(x), x[0] + x[1] * t + x[2] * t * t - np.sin(40 * t))
    assert result.status == "infeasible" and "Pivoting" not in result.log


@pytest.mark.parametrize("name", ["double_pendulum", "cart_pole", "slalom"])
def test_a_trajectory_takes_at_most_twice_ipopts_steps(name):
    opti = trajectory_models.TRAJECTORIES[name](40)
    result = solve_opti(opti)
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    assert result.success and result.nit <= 2 * opti.solve().stats()["iter_count"]


@pytest.mark.parametrize("n", [10, 300])
def test_without_a_hessian_bfgs_stands_in(n):
    x, weights = ca.SX.sym("x", n), np.linspace(1, 3, n)
    options = {"hessian_approximation": "limited-memory"}
    result = solve(x, ca.dot(weights, x), ca.sumsqr(x) - 1, options, x0=0.1, lbg=-INF)
    assert result.success and not result.stats["n_call_nlp_hess_l"] and result.nit < 60
    assert_allclose(result.x, -weights / np.linalg.norm(weights), atol=1e-6)


def test_a_hanging_chain_is_not_thrown_upside_down_by_a_slight_shift():
    n = 200
    t, x = np.linspace(0, 1, n + 1), ca.SX.sym("x", 2 * n)
    u, y = x[: n + 1], ca.vertcat(1, x[n + 1 :], 3)
    piece = ca.sqrt(1 + u**2) * np.r_[0.5, np.ones(n - 1), 0.5] / n
    rows = [ca.diff(y) - (u[1:] + u[:-1]) / (2 * n), ca.sum1(piece) - 4]
    start = np.r_[8 * (t - 0.25), (8 * t * (t / 2 - 0.25) + 1)[1:-1]]
    result = solve(x, ca.dot(y, piece), rows, x0=start)
    assert result.f == pytest.approx(5.0689, abs=1e-4) and result.nit <= 20


def test_correctors_save_steps_on_a_grid(shared):
    model = power_flow(shared / "pglib" / "pglib_opf_case300_ieee.m")
    results = pyo.SolverFactory("ntt_prp").solve(model, options={"max_iter": 26})
    assert pyo.check_optimal_termination(results)


def test_the_second_order_corrector_saves_steps_where_factors_are_cheap():
    results = pyo.SolverFactory("ntt_prp").solve(field_models.heating(10), options={"max_iter": 12})
    assert pyo.check_optimal_termination(results)


def test_a_line_that_carries_nothing_does_not_restart_a_grid(shared):
    model = power_flow(shared / "pglib" / "pglib_opf_case1888_rte.m")
    results = pyo.SolverFactory("ntt_prp").solve(model, options={"max_iter": 130})
    assert pyo.check_optimal_termination(results)


def test_an_early_try_at_the_finish_does_not_pay_for_pivoting(capsys):
    results = pyo.SolverFactory("ntt_prp").solve(field_models.catalyst(5000), tee=True)
    assert pyo.check_optimal_termination(results) and "Pivoting" not in capsys.readouterr().out
