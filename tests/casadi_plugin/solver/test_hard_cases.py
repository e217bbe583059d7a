"""Small problems of the kinds that trip solvers up, with analytic answers."""

import casadi as ca
import numpy as np
import pytest

from casadi_problems import assert_close, ours, rosenbrock

Z = ca.SX.sym("z", 2)
X, Y = Z[0], Z[1]


@pytest.mark.parametrize(
    ("f", "inputs", "best"),
    [
        (ca.exp(X) + ca.exp(-3 * X), {"x0": [1, 0]}, [np.log(3) / 4, 0]),
        (100 * X - ca.log(X), {"x0": [0.5, 0]}, [0.01, 0]),
        (ca.norm_2(Z) + (X - 2) ** 2 + Y**2, {"x0": 1}, [1.5, 0]),
        (10 * X - ca.log(X), {"x0": [0.9, 0], "lbx": 0, "ubx": 1}, [0.1, 0]),
        ((X - Y) ** 2 + Y**2, {"lbx": [-9, 3], "ubx": [9, 3]}, [3, 3]),
        ((X - 1) ** 2, {"x0": [0, 7]}, [1, 7]),
    ],
    ids=["overshoot", "NaN trial", "cone", "singular bound", "equal bounds", "absent variable"],
)
def test_solved(f, inputs, best):
    solver = ours({"x": Z, "f": f})
    assert_close(solver(**inputs)["x"], best)
    assert solver.stats()["success"]


@pytest.mark.parametrize("start", [[0, 0], [0, 1], [5, -5]])
def test_corners(start):
    found = ours({"x": Z, "f": 2 * X - Y})(x0=start, lbx=0, ubx=1)
    assert [found[name].nonzeros() for name in ("x", "f", "lam_x")] == [[0, 1], [-1], [-2, 1]]


def test_a_finite_value_with_a_nan_gradient_names_the_variable():
    with pytest.warns(RuntimeWarning, match=r"x\[0\]"):
        ours({"x": Z, "f": ca.norm_2(Z) + (X - 2) ** 2})()


def test_a_large_constant_does_not_pass_for_convergence():
    problem = rosenbrock()
    solver = ours({**problem, "f": 1e12 + problem["f"]})
    found = solver(x0=[-1.2, 1])
    assert not solver.stats()["success"] or np.allclose(found["x"].full(), 1)


@pytest.mark.parametrize("scale", [1e12, 1e-12])
def test_a_badly_scaled_constraint(scale):
    found = ours({"x": Z, "f": ca.sumsqr(Z), "g": scale * (X + Y - 2)})(lbg=0, ubg=0)
    assert_close(ca.vertcat(found["x"], found["lam_g"] * scale), [1, 1, -2], 7)


def test_a_bound_written_as_a_row_reports_in_lam_g():
    found = ours({"x": Z, "f": ca.sumsqr(Z), "g": X})(lbg=3)
    assert_close(ca.vertcat(found["x"], found["lam_x"], found["lam_g"]), [3, 0, 0, 0, -6])


def test_a_row_with_a_jump_is_not_taken_for_a_bound():
    solver = ours({"x": Z, "f": ca.sumsqr(Z - 9), "g": X + ca.floor(X)})
    found = solver(ubg=4.5)["x"]
    assert not solver.stats()["success"] or found[0] + ca.floor(found[0]) <= 4.5 + 1e-8


def test_a_deep_expression():
    x = chain = ca.MX.sym("x")
    for _ in range(5000):
        chain = 0.999 * chain + 0.001 * x
    assert_close(ours({"x": x, "f": (chain - 2) ** 2})()["x"], 2)


def test_parameters_are_never_stale():
    x, p = ca.MX.sym("x", 100), ca.MX.sym("p")
    solver = ours({"x": x, "p": p, "f": ca.sumsqr(x - p)})
    for value in range(1, 101):
        assert_close(solver(p=value)["x"], np.full(100, value))
