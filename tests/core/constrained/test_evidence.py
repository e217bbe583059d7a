"""What a constrained solve needs before it says infeasible or unbounded, and what it returns."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from cgbackend import minimize
from cgbackend._constrained import multistart, solver
from cgbackend._constrained.evidence import conflict
from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.evidence.runaway import RunawayWatch
from cgbackend_casadi import nlpsol
from constrained_models import INF, heated_cube, solve


def test_linear_rows_are_infeasible_by_a_certificate_and_nothing_else_is_tried():
    x = ca.SX.sym("x", 3)
    result = solve(x, ca.sumsqr(x), x - ca.vertcat(x[1:], x[0]), lbg=1e-3, ubg=INF)
    assert result.status == "infeasible" and "Starting again" not in result.log


def test_rows_that_meet_only_far_away_are_not_infeasible():
    x = ca.SX.sym("x", 2)
    result = solve(x, 0, [x[0] - x[1], (1 + 1e-9) * x[1] - x[0]], lbg=1, ubg=INF)
    assert result.status != "infeasible"


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
def test_two_discs_conflict_in_any_units(unit):
    x = ca.SX.sym("x", 2)
    discs = [unit * (ca.sumsqr(x - centre) - 1) for centre in (0, 3)]
    assert solve(x, x[0], discs, x0=[5, 1], lbg=-INF).status == "infeasible"


def test_scattered_starts_end_soon_where_all_lead_to_one_point(monkeypatch):
    x, starts = ca.SX.sym("x", 2), []
    shaken = multistart.shaken_start
    monkeypatch.setattr(multistart, "shaken_start", lambda *a: starts.append(a) or shaken(*a))
    discs = [ca.sumsqr(x - centre) - 1 for centre in (0, 3)]
    assert solve(x, x[0], discs, x0=[5, 1], lbg=-INF).status == "infeasible" and len(starts) == 4


@pytest.mark.parametrize(("size", "weight"), [(1, 1), (1e-9, 1), (1, 1e-9), (1e9, 1e9)])
def test_a_ray_is_found_in_any_units(size, weight):
    x = ca.SX.sym("x", 2)
    a, b = ca.vertsplit(x / size)
    result = solve(x, -weight * (a + b), (a - b) ** 2 - 1, x0=[size, 2 * size], lbg=-INF)
    assert result.status == "unbounded" and result.nit < 150


@pytest.mark.parametrize("steps", range(5, 200, 24))
def test_a_limit_returns_the_least_violated_point(steps):
    discs = [
        NonlinearConstraint(lambda x, c=c: (x - c) @ (x - c), -INF, 1, lambda x, c=c: 2 * (x - c))
        for c in np.array([[0.0, 0], [3, 0]])
    ]
    limit = {"max_iter": steps}
    result = minimize(
        lambda x: (x @ x, 2 * x), [30, 70], jac=True, constraints=discs, options=limit
    )
    leeway = 2 if result.status == "infeasible" else 1
    assert result.residuals.feasibility <= leeway * min(row.feasibility for row in result.history)


@pytest.mark.parametrize("steps", range(1, 6))
def test_a_limit_returns_the_lowest_feasible_point(steps):
    x = ca.SX.sym("x", 2)
    result = solve(x, x[0] + x[1], ca.sum1(x) - 1e-3, {"max_iter": steps}, x0=1e-2, lbx=0, ubg=INF)
    assert result.f == pytest.approx(min(result.stats["iterations"]["obj"]))


def test_a_loop_of_short_solves_for_ipopt_leaves_a_feasible_start():
    x = ca.SX.sym("x", 2)
    problem = {"x": x, "f": ca.sumsqr(x - ca.DM([0, 2])), "g": ca.sumsqr(x)}
    solver = nlpsol("S", "ntt_prp", problem, {"ipopt": {"max_iter": 2}, "print_time": False})
    last = {"x": [1, 0], "lam_g": 0}
    for _ in range(20):
        last = solver(x0=last["x"], lam_g0=last["lam_g"], lbg=1, ubg=1)
    assert last["x"].full().ravel() == pytest.approx([0, 1], abs=1e-7)


def test_a_stall_on_a_wrong_gradient_says_so():
    row = {"type": "eq", "fun": lambda x: x[0] - x[1]}
    result = minimize(lambda x: x @ x, [2.0, 0], jac=lambda x: 1 - 2 * x, constraints=row)
    assert result.status == "stalled" and "check the gradient" in result.message


def _after_a_solve(monkeypatch, kind):
    """Return the first object of this kind that is made for a flat valley along x[0] = x[1]."""
    made, x, construct = [], ca.SX.sym("x", 3), kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *args: made.append(args[0]) or construct(*args))
    assert solve(x, (x[0] - x[1]) ** 2, x[0] - x[1] + x[2], x0=[1, 2, 0], lbg=-1, ubg=1).success
    return made[0]


@np.errstate(invalid="ignore")
def test_a_point_inside_its_limits_is_a_solution_only_near_its_expected_size(monkeypatch):
    accuracy = _after_a_solve(monkeypatch, Accuracy)
    near, far = (accuracy._tracker.visit(np.array([size, size, 0])) for size in (1e3, 1e9))
    assert accuracy.holds_inside(near, np.zeros(1)) is not None
    assert accuracy.holds_inside(far, np.zeros(1)) is None


def test_long_looks_for_a_ray_leave_the_engine_its_steps(monkeypatch):
    watch = _after_a_solve(monkeypatch, RunawayWatch)
    run, looks = watch._tracker.run, []
    plunged = watch._tracker.visit(np.array([1e8, 1e8, 0]))._replace(fun=-1e9)

    def look(at, nit):
        looks.append(nit)
        run.nit += 200

    monkeypatch.setattr(watch, "_follow", look)
    for _ in range(300):
        run.nit += 1
        watch(plunged)
    assert len(looks) == 2


@pytest.mark.parametrize("weights", ["the engine's", "the simplex method's"])
def test_a_mesh_that_cannot_be_heated_enough_is_proved_infeasible(weights, monkeypatch):
    if weights == "the engine's":
        monkeypatch.delattr(conflict, "_simplex")
    else:
        plain = conflict.examine_linear_rows
        monkeypatch.setattr(solver, "examine_linear_rows", lambda *a: plain(*a[:3], 0 * a[3]))
    n = 9**3
    limits = {"lbx": [1] * n + [-10] * n, "ubx": [INF] * n + [10] * n}
    result = solve(*heated_cube(9), **limits)
    assert result.status == "infeasible" and result.nit < 100
