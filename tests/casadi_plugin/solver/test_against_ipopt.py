"""All six outputs against CasADi's Ipopt, to 8 digits."""

import casadi as ca
import numpy as np
import pytest

from casadi_problems import INF, assert_close, assert_same_outputs, bowl, ipopt, ours, rosenbrock

KINDS = [(ca.SX, None), (ca.MX, False)]


def compare(problem, expand=None, **inputs):
    solver, reference = ours(problem, expand=expand), ipopt(problem)
    found, expected = solver(**inputs), reference(**inputs)
    assert reference.stats()["success"]
    assert solver.stats()["success"], solver.stats()["message"]
    assert_same_outputs(found, expected)
    return found


@pytest.mark.parametrize(("kind", "expand"), KINDS)
@pytest.mark.parametrize(
    ("limits", "lam_x", "lam_g", "lam_p"),
    [
        ({}, 0, 0, 0),
        ({"lbg": -9, "ubg": 9, "lbx": -9, "ubx": 9}, 0, 0, 0),
        ({"ubg": 1}, 0, 2, -2),
        ({"lbg": 5}, 0, -2, 2),
        ({"lbg": 5, "ubg": 5}, 0, -2, 2),
        ({"ubx": [0, INF]}, 2, 0, -2),
        ({"lbx": [3, -INF]}, -4, 0, 4),
        ({"lbx": [3, -INF], "ubx": [3, INF], "ubg": 4}, -6, 2, 4),
    ],
)
def test_signs(kind, expand, limits, lam_x, lam_g, lam_p):
    found = compare(bowl(kind), expand, p=1, **limits)
    assert_close(
        ca.vertcat(found["lam_x"][0], found["lam_g"], found["lam_p"]), [lam_x, lam_g, lam_p]
    )
    assert found["lam_x"][1] == 0
    assert lam_g or found["lam_g"] == 0


@pytest.mark.parametrize(("kind", "expand"), KINDS)
@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"lbx": [0, 1.3]},
        {"ubx": [INF, 0.7]},
        {"lbg": [2.5, -INF]},
        {"ubg": [1.5, INF]},
        {"lbg": [-INF, 1], "ubg": [INF, 1]},
        {"ubg": [INF, 1], "lbx": [-INF, 0.8]},
    ],
)
def test_rosenbrock_with_limits(kind, expand, limits):
    problem = rosenbrock(kind)
    problem["g"] = ca.vertcat(ca.sum1(problem["x"]), ca.sumsqr(problem["x"]))
    compare(problem, expand, x0=[0.7, 0.7], **limits)


@pytest.mark.parametrize(("kind", "expand"), KINDS)
def test_hock_schittkowski_71_with_parameters(kind, expand):
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    f = x[0] * x[3] * ca.sum1(x[:3]) + p[0] * x[2]
    g = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x) - p[1])
    inputs = {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [25, 0], "ubg": [INF, 0]}
    found = compare({"x": x, "p": p, "f": f, "g": g}, expand, p=[1, 40], **inputs)
    assert_close(found["f"], 17.0140173)


@pytest.mark.parametrize("seed", range(12))
def test_random_convex_problems(seed):
    random, n, m = np.random.default_rng(seed), 8, 5
    x, p = ca.SX.sym("x", n), ca.SX.sym("p", n)
    f = ca.sumsqr(ca.DM(random.normal(size=(n + 2, n))) @ (x - p)) + ca.sum1(ca.exp(x))
    g = ca.vertcat(ca.DM(random.normal(size=(m, n))) @ x, ca.sumsqr(x), -3 * x[0] + p[0] / 9)
    limits = {"lbg": [0, 0.1, -0.3, -0.3, -INF, -INF, -1], "ubg": [0, 0.1, 0.3, INF, 0.3, 2, 1]}
    problem = {"x": x, "p": p, "f": f, "g": g}
    compare(problem, p=2 * random.normal(size=n), lbx=-0.7, ubx=0.8, **limits)


@pytest.mark.parametrize(
    ("hessian", "slope"),
    [([[0, 0], [0, 0]], [-1, -2]), ([[1, 0], [0, 0]], [-1, -3]), ([[2, 1], [1, -1]], [-3, -4])],
    ids=["linear", "singular", "indefinite"],
)
def test_quadratic_programs_without_strict_convexity(hessian, slope):
    x = ca.SX.sym("x", 2)
    f = ca.bilin(ca.DM(hessian), x, x) / 2 + ca.dot(ca.DM(slope), x)
    compare({"x": x, "f": f, "g": ca.DM([[1, 1], [-1, 3]]) @ x}, lbx=0, ubg=[3, 4])


def test_redundant_rows_share_one_multiplier():
    problem = bowl()
    problem["g"] *= ca.DM([1, 1, 2])
    found = ours(problem)(p=1, ubg=[1, 1, 2])
    assert_close(found["x"], ipopt(problem)(p=1, ubg=[1, 1, 2])["x"])
    assert_close(ca.dot(found["lam_g"], ca.DM([1, 1, 2])), 2)
    assert min(found["lam_g"].nonzeros()) >= 0


def test_limits_that_are_active_with_no_force():
    found = ours(bowl())(p=1, ubg=3, ubx=[1, INF])
    assert_close(ca.vertcat(found["x"], found["lam_x"], found["lam_g"]), [1, 2, 0, 0, 0])


def test_a_square_system():
    x = ca.SX.sym("x", 2)
    compare({"x": x, "g": ca.vertcat(ca.sumsqr(x), x[0] - x[1])}, x0=1, lbg=[5, 1], ubg=[5, 1])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("pattern", [ca.Sparsity.dense(2, 3), ca.Sparsity.lower(2)])
def test_rows_stay_rows_and_p_keeps_its_pattern(kind, pattern):
    x, p = kind.sym("x", 1, 2), kind.sym("p", pattern)
    problem = {"x": x, "p": p, "f": ca.sumsqr(x @ p - 1), "g": ca.horzcat(ca.sum2(x), x[0] * x[1])}
    compare(problem, p=ca.DM(pattern, list(range(1, pattern.nnz() + 1))), lbg=[2, -INF])


def test_a_large_vectorised_problem():
    x = ca.MX.sym("x", 5000)
    f = ca.sum1((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1]) + ca.sumsqr(x)
    compare({"x": x, "f": f}, x0=np.full(5000, 2.0), ubx=np.where(np.arange(5000) % 3, INF, 0.3))
