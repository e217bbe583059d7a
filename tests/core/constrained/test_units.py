"""Constrained models whose start says nothing true of their sizes."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint
from scipy.sparse import csr_array

import cgbackend_pyomo  # noqa: F401
from benchmarks.speed import trajectory_models
from cgbackend import minimize
from constrained_models import INF, hs71, solve, solve_opti


def chain(n, ratio, start, lower=0.0):
    x = ca.SX.sym("x", n)
    return solve(x, ca.sum1(x), x[1:] - ratio * x[:-1], x0=start, lbx=[1] + [lower] * (n - 1))


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("lower", [0, -INF])
@pytest.mark.parametrize(("n", "ratio"), [(40, 1.8), (25, 3), (17, 0.25), (40, 0.55)])
def test_every_link_of_a_chain_is_right(n, ratio, start, lower):
    result = chain(n, ratio, start, lower)
    assert result.success
    assert_allclose(result.x, ratio ** np.arange(n), rtol=1e-5)


@pytest.mark.parametrize("start", [0, 1])
def test_an_objective_that_was_huge_at_the_start_is_scaled_again(start):
    x, end = ca.SX.sym("x", 26), 0.45**25
    result = solve(x, (x[-1] / end - 0.75) ** 2, x[1:] - 0.45 * x[:-1], x0=start, lbx=0)
    assert result.success and result.x[0] == pytest.approx(0.75, rel=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_other_units_give_the_same_answer(seed):
    (x, f, g), inputs = hs71()
    units, rows, (weight,) = (
        10 ** np.random.default_rng([seed, k]).uniform(-9, 9, k) for k in (4, 2, 1)
    )
    f, g = ca.Function("model", [x], [f, ca.vertcat(*g)])(x / units)
    scaled = {k: np.multiply(v, rows if k[-1] == "g" else units) for k, v in inputs.items()}
    result = solve(x, weight * f, rows * g, **scaled)
    assert result.success
    assert_allclose(result.x / units, [1, 4.7429996, 3.8211500, 1.3794083], rtol=1e-6)


def test_a_slope_that_vanishes_by_accident_does_not_set_the_units():
    x = ca.SX.sym("x", 9)
    angles, others = x[:3], x[3:]
    rows = [others[:3] - ca.cos(angles) - 1, others[3:] - others[:3] * ca.sin(angles)]
    start = [np.pi] * 3 + [0] * 6
    result = solve(x, ca.sumsqr(angles - 1) + ca.sumsqr(others), rows, x0=start, lbx=-5, ubx=5)
    assert result.success and result.nit <= 15 and "scaling" not in result.log


def test_a_slope_below_tol_on_a_tiny_objective_is_not_left_over():
    x = ca.SX.sym("x", 2)
    result = solve(x, 1e-9 * (1 + ca.sumsqr(x - 1)), x[0] + x[1], x0=[-3, 0], lbg=-INF, ubg=2)
    assert result.success and abs(result.x - 1).max() < 1e-5


@pytest.mark.parametrize("rounding", [1e-14, 1e-10, 3e-9])
def test_a_curved_row_of_fixed_variables_may_miss_by_its_rounding(rounding):
    x = ca.SX.sym("x", 4)
    rows = [x[0] * x[1] - 2, x[3] * ca.sin(x[2]) - 30 * np.sin(2) + rounding]
    bounds = {"lbx": [-INF, -INF, 2, 30], "ubx": [INF, INF, 2, 30]}
    result = solve(x, x[0] + 2 * x[1], rows, x0=[3, 2, 2, 30], **bounds)
    assert result.status == "converged" and result.f == pytest.approx(4)


@pytest.mark.parametrize("upper", [INF, [100, 100, INF, 100, 100]])
def test_a_bound_that_guards_against_zero_gives_no_size(upper):
    x = ca.SX.sym("x", 5)
    misfit = ca.sumsqr(x[1:] * x[:-1] - 1) + ca.sumsqr(x - 1)
    result = solve(x, misfit, x[2:] - x[1:-1] * x[:-2], lbx=1e-9, ubx=upper)
    assert result.success and result.nit <= 30
    assert_allclose(result.x, 1, rtol=1e-6)


def test_many_rows_that_nearly_hold_do_not_make_a_mesh_tiny():
    result = solve_opti(trajectory_models.parking(130))
    assert result.success and "in other units" not in result.log and result.nit < 250


def test_a_far_too_small_factor_does_not_hide_its_row():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.f = pyo.Objective(expr=(m.x + 4) ** 2 + (m.y - 2) ** 2)
    m.row = pyo.Constraint(expr=m.x + m.y <= -4)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.row] = 1e-12
    results = pyo.SolverFactory("ntt_prp").solve(m, options={"nlp_scaling_method": "user-scaling"})
    assert pyo.check_optimal_termination(results) and m.x.value == pytest.approx(-5)


@pytest.mark.parametrize("cap", [1, 0.01])
def test_a_fine_meshs_load_counts_though_each_row_is_within_tol_without_it(cap):
    u, h = ca.SX.sym("u", 5000), 1 / 5001
    bends = -ca.diff(ca.vertcat(0, u, 0), 2)
    result = solve(u, h * ca.sumsqr(u), bends - 0.1 * h**2, ubx=cap, ubg=INF)
    assert result.success == (cap > 0.1 / 8)
    assert not result.success or result.f == pytest.approx(0.01 / 120, rel=1e-3)


def test_the_only_row_may_be_one_of_fixed_variables():
    a, b, total = 123456789.1, 234567891.2, 358024680.3
    row = NonlinearConstraint(lambda x: x[0] + x[1], total, total, jac=lambda x: [[1, 1, 0]])
    bounds = [(a, a), (b, b), (None, None)]
    result = minimize(lambda x: (x[2] - 1) ** 2, [a, b, 0], bounds=bounds, constraints=row)
    assert result.success and result.x[2] == pytest.approx(1)


def test_a_row_of_fixed_variables_leaves_a_system_square():
    x = ca.SX.sym("x", 2)
    rows = [x[0] ** 2 - x[1], ca.exp(x[1]) - np.exp(2)]
    result = solve(x, 0, rows, x0=[1, 2], lbx=[0, 2], ubx=[INF, 2])
    assert result.x[0] == pytest.approx(2**0.5) and "free variables are as many" in result.log


def test_a_row_whose_sparse_jacobian_is_empty_only_at_the_start_still_counts():
    rows = NonlinearConstraint(
        lambda x: [x[0] ** 2, x[0] + x[1]],
        -INF,
        [1, 10],
        lambda x: csr_array([[2 * x[0], 0], [1, 1]]),
    )
    result = minimize(
        lambda x: (x[0] - 3) ** 2, [0, 1], bounds=[(None, None), (1, 1)], constraints=rows
    )
    assert result.success and result.x[0] == pytest.approx(1)
