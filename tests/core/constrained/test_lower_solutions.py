"""A solution is not reported while a saddle, a ridge or an earlier iterate shows a lower one."""

import math

import casadi as ca
import numpy as np
import pytest

from cgbackend import minimize
from cgbackend._constrained.evidence.lower import LowerSearch
from constrained_models import INF, solve

x, y = ca.vertsplit(XY := ca.SX.sym("x", 2))
CIRCLE = {"type": "eq", "fun": lambda v: v @ v - 1}


@pytest.mark.parametrize(
    ("f", "least"), [(ca.cos(x) + ca.cos(y), -2), ((x**2 - 1) ** 2 + y**2, 0.75)]
)
def test_a_maximum_is_not_taken_for_a_constant_objective(f, least):
    result = solve(XY, f, x - y)
    assert result.success and result.f == pytest.approx(least)


def test_no_corrector_turns_the_way_from_a_maximum_uphill():
    v = ca.SX.sym("v", 5)
    result = solve(v, -ca.sumsqr(v), ca.sum1(v) - 1, x0=0.2, lbx=0)
    assert result.f == pytest.approx(-1) and "Starting again" not in result.log


@pytest.mark.parametrize("options", [{}, {"preconditioner": "none"}])
@pytest.mark.parametrize("limits", [{}, {"lbg": -INF, "ubg": 9}])
def test_a_ridge_at_the_start_is_left(limits, options):
    result = solve(XY, (ca.fabs(x - y) - 2) ** 2 + (x + y) ** 2, x + y, options, **limits)
    assert result.success and result.f == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("f", "row", "least"),
    [
        (x**3 + y**2, x + y - 9, -1),
        (y, -y - x**4, -1),
        (x**4 + y**4 - ca.fabs(x * y), x + y - 9, -1 / 8),
    ],
)
def test_a_start_that_is_flat_to_second_order_is_left(f, row, least):
    result = solve(XY, f, row, lbx=-1, ubx=1, lbg=-INF)
    assert result.success and result.f == pytest.approx(least)


@pytest.mark.parametrize("height", [0, 5])
def test_a_maximum_that_only_the_last_multipliers_show_is_left(height):
    result = solve(XY, x**2 + (y - 2) ** 2, y - x**2, x0=[0, height])
    assert result.success and result.f == pytest.approx(1.75)


def test_a_variable_that_a_row_holds_still_is_not_probed(monkeypatch):
    monkeypatch.setattr(LowerSearch, "_response", lambda *_: pytest.fail("probed"))
    assert solve(XY, x + y, x**2 + y**2 - 2, x0=-1).f == pytest.approx(-2)


def test_a_smooth_minimum_at_the_start_takes_no_step():
    result = solve(XY, x**2 + y**2, x + y)
    assert result.success and not result.nit


@pytest.mark.parametrize("start", [0.5, 0.2])
def test_a_symmetric_saddle_is_left_without_derivatives(start):
    row = {"type": "eq", "fun": lambda v: v.sum() - 1}
    result = minimize(np.prod, [start] * 2, bounds=[(0, None)] * 2, constraints=row)
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)


def test_one_concave_variable_among_many_is_found():
    weights, row = np.arange(1, 41), np.r_[np.ones(40), 0]
    result = minimize(
        lambda v: weights @ (v[:40] - 1) ** 2 + (v[40] ** 2 - 1) ** 2,
        np.zeros(41),
        jac=lambda v: np.r_[2 * weights * (v[:40] - 1), 4 * v[40] * (v[40] ** 2 - 1)],
        constraints={"type": "eq", "fun": lambda v: row @ v - 40, "jac": lambda v: row},
    )
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)


def test_a_limit_during_the_search_leaves_a_solution_that_nothing_refutes():
    def top_or_bottom(**options):
        return minimize(lambda v: v[1], [0.0, 1.0], constraints=CIRCLE, options=options)

    whole = top_or_bottom()
    cut = top_or_bottom(max_iter=whole.nit // 2)
    assert whole.fun == pytest.approx(-1) and cut.success and cut.fun == pytest.approx(1)


def test_a_limit_during_the_search_returns_the_lower_feasible_point():
    def well(**options):
        row = {"type": "ineq", "fun": lambda v: 50 - v @ v}
        return minimize(
            lambda v: (v[0] ** 2 - 1) ** 2 + (v[1] - 1) ** 2,
            [0, 0],
            constraints=row,
            options=options,
        )

    cut = well(max_iter=well().nit - 3)
    assert cut.status == "iteration_limit" and cut.fun < 0.1


def test_a_solve_that_ends_above_its_feasible_start_goes_on_from_there():
    """The barrier pushes x out of a narrow dip beside its bound."""
    f = (x - 1) ** 2 / 10 - ca.exp(-((x / 0.003) ** 2)) + (y - 1) ** 2
    result = solve(XY, f, x + y, x0=[0.001, 1], lbx=0, lbg=-INF, ubg=9)
    assert result.success and result.f == pytest.approx(-0.9, abs=1e-5)
    assert "earlier point" in result.log


@pytest.mark.parametrize(
    ("f", "g", "least"),
    [(-ca.exp(x), x + y**2 - 30, -math.exp(30)), (-(x**3) * y, x**2 + 3 * y**2 - 4e10, -3e20)],
)
def test_an_objective_that_grows_steep_is_scaled_again(f, g, least):
    result = solve(XY, f, g, x0=1, lbx=0, lbg=-INF)
    assert result.success and result.f == pytest.approx(least) and result.nit < 200
    assert "far steeper" in result.log and "Starting again" not in result.log


def test_a_square_system_has_no_way_down_to_look_for():
    result = solve(XY, x**3, [y * ca.sin(x), y**3 - 1], x0=[0, 2])
    assert result.success and "Starting again" not in result.log
