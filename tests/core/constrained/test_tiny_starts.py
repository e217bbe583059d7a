"""A tiny entry in x0, such as the rounding error of a previous solve, is not a variable's scale."""

import casadi
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, lsq_linear

from cgbackend import minimize
from cgbackend._constrained.scaled import units
from cgbackend_casadi import nlpsol

X, Y = casadi.SX.sym("x"), casadi.SX.sym("y")
TINY_VALUES = [1e-8, 1e-17, 1e-30, 1e-120, 1e-300]


def build_solver(problem):
    return nlpsol("S", "ntt_prp", problem, {"print_time": False})


def solve_qp(tiny):
    """min (x-3)^2 + (y-4)^2 subject to x + y <= 1, which is 18 at (0, 1)."""
    solver = build_solver({"x": casadi.vertcat(X, Y), "f": (X - 3) ** 2 + (Y - 4) ** 2, "g": X + Y})
    return float(solver(x0=[1, tiny], ubg=1)["f"]), 18, solver.stats()


def solve_lp(tiny):
    """min -x - 2y on a triangle, which is -8 at (0, 4)."""
    solver = build_solver({"x": casadi.vertcat(X, Y), "f": -X - 2 * Y, "g": X + Y})
    return float(solver(x0=tiny, lbx=0, ubg=4)["f"]), -8, solver.stats()


def solve_square_system(tiny):
    """x + x^3 = 2 and y = x, which hold at (1, 1)."""
    solver = build_solver({"x": casadi.vertcat(X, Y), "g": casadi.vertcat(X + X**3 - 2, Y - X)})
    return float(solver(x0=[tiny, 3 * tiny], lbg=0, ubg=0)["x"][1]), 1, solver.stats()


def solve_with_tiny_data(tiny):
    """min (x-3)^2 + (y-4)^2 subject to x - y = tiny, which is 0.5 at (3.5, 3.5)."""
    solver = build_solver({"x": casadi.vertcat(X, Y), "f": (X - 3) ** 2 + (Y - 4) ** 2, "g": X - Y})
    return float(solver(x0=tiny, lbg=tiny, ubg=tiny)["f"]), 0.5, solver.stats()


@pytest.mark.parametrize("tiny", TINY_VALUES)
@pytest.mark.parametrize("solve", [solve_qp, solve_lp, solve_square_system, solve_with_tiny_data])
def test_tiny_start_reaches_the_solution(solve, tiny):
    actual, expected, stats = solve(tiny)
    assert stats["success"]
    assert actual == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("tiny", TINY_VALUES)
@pytest.mark.parametrize("solve", [solve_qp, solve_lp])
def test_underestimated_scale_gives_no_false_status(solve, tiny, monkeypatch):
    monkeypatch.setattr(units, "_zero_negligible_entries", lambda _, at: at)
    monkeypatch.setattr(units, "_contradicts_objective", lambda *_: False)
    actual, expected, stats = solve(tiny)
    assert stats["return_status"] != "Diverging_Iterates"
    assert not stats["success"] or actual == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("with_multipliers", [False, True])
def test_controller_follows_a_set_point_through_zero(with_multipliers):
    n = 8
    x, v, u, p = (casadi.SX.sym("z", size) for size in (n + 1, n + 1, n, 1))
    dynamics = casadi.vertcat(x[0], v[0], x[1:] - x[:-1] - 0.5 * v[:-1], v[1:] - v[:-1] - 0.5 * u)
    cost = casadi.sumsqr(x - p) + 0.1 * casadi.sumsqr(u)
    solver = build_solver({"x": casadi.vertcat(x, v, u), "p": p, "f": cost, "g": dynamics})
    upper = np.r_[np.full(2 * n + 2, np.inf), np.ones(n)]
    response = 0.25 * np.maximum(np.subtract.outer(range(n + 1), range(n)) - 1, 0)
    matrix, start = np.vstack([response, 0.1**0.5 * np.eye(n)]), {"x0": 1}
    for set_point in (2, 0, 3, 0, 0, -1):
        result = solver(p=set_point, lbg=0, ubg=0, lbx=-upper, ubx=upper, **start)
        target = np.r_[np.full(n + 1, set_point), np.zeros(n)]
        expected = 2 * lsq_linear(matrix, target, (-1, 1), "bvls").cost
        assert solver.stats()["success"]
        assert float(result["f"]) == pytest.approx(expected, abs=1e-5)
        start = {"x0": result["x"]}
        if with_multipliers:
            start |= {"lam_g0": result["lam_g"], "lam_x0": result["lam_x"]}


@pytest.mark.parametrize("n", [6, 10])
def test_settled_controller_follows_a_new_set_point(n):
    x, u, p = (casadi.SX.sym("z", size) for size in (n + 1, n, 2))
    dynamics = casadi.vertcat(x[0] - p[0], x[1:] - 0.9 * x[:-1] - u)
    cost = casadi.sumsqr(x - p[1]) + 0.1 * casadi.sumsqr(u)
    solver = build_solver({"x": casadi.vertcat(x, u), "p": p, "f": cost, "g": dynamics})
    state, x0 = 1.0, 0
    for set_point in [0] * 26 + [1]:
        result = solver(x0=x0, p=[state, set_point], lbg=0, ubg=0)
        state, x0 = float(result["x"][1]), result["x"]
    response = np.tril(0.9 ** np.subtract.outer(range(n), range(n)))
    matrix, target = np.vstack([response, 0.1**0.5 * np.eye(n)]), np.r_[np.ones(n), np.zeros(n)]
    assert solver.stats()["success"]
    assert float(result["f"]) == pytest.approx(1 + np.linalg.lstsq(matrix, target)[1][0], abs=1e-5)


@pytest.mark.parametrize("underestimated", [False, True])
@pytest.mark.parametrize("bound", [1e-25, 1e-100])
def test_tiny_bound_without_derivatives_gives_no_false_success(bound, underestimated, monkeypatch):
    if underestimated:
        monkeypatch.setattr(units, "_contradicts_objective", lambda *_: False)
    result = minimize(
        lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2,
        [1, bound],
        bounds=[(bound, None)] * 2,
        constraints=LinearConstraint([[1, 1]], ub=5),
        options={"max_iter": 200},
    )
    assert result.success or underestimated
    assert not result.success or result.fun == pytest.approx(2)
