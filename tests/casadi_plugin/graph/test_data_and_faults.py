"""What a graph's parameters switch off, what makes it undefined, and what it is too slow for."""

import math
import shutil
import subprocess
import sys
from time import monotonic

import casadi as ca
import numpy as np
import pytest
from scipy.sparse import csc_array, diags_array

from cgbackend import Status
from cgbackend.backend import Problem, solve
from cgbackend_casadi import nlpsol
from cgbackend_casadi._graph.bound import BoundGraph
from cgbackend_casadi._graph.graph import Graph
from terms_expressions import dense, dense_hessian

QUIET = {"print_time": False}
FORMS = [(ca.SX, None), (ca.MX, None), (ca.MX, False)]


def called(formula, x):
    u = ca.SX.sym("u", x.shape)
    return ca.Function("inner", [u], [2 * u, formula(u)], {"never_inline": True})(x)[1]


def mapped(formula, x):
    u = ca.SX.sym("u")
    return ca.Function("body", [u], [formula(u)]).map(x.numel())(x.T).T


# At x = (-1, 0, 2): the expression, then what is reported.
FAULTS = [
    (lambda x: x[2] * ca.exp(ca.sqrt(x[0] - x[1])), "sqrt", (-1,), (0, 1), False),
    (lambda x: ca.sum1(ca.log(x**2)), "log", (0,), (1,), False),
    (lambda x: x[0] / (x[2] - 2), "division", (-1, 0), (2,), False),
    (lambda x: 1 / x[1], "division", (1, 0), (1,), False),
    (lambda x: x[0] ** 1.5, "power", (-1, 1.5), (0,), False),
    (lambda x: x[2] + math.inf, "data", (math.inf,), (), False),
    (lambda x: ca.if_else(x[0] >= 0, ca.log(x[0]), ca.asin(x[2])), "asin", (2,), (2,), False),
    (lambda x: called(lambda u: u[0] + ca.log(u[2]), x[::-1] - 1), "log", (-2,), (0,), False),
    (lambda x: ca.dot(mapped(ca.acos, x), x), "acos", (2,), (2,), False),
    (lambda x: x[0] * ca.sqrt(x[1] ** 2 + (x[2] - 2) ** 2), "sqrt", (0,), (1, 2), True),
    (lambda x: called(lambda u: ca.sqrt(u[1]) * u[0], x), "sqrt", (0,), (1,), True),
]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("case", FAULTS)
def test_the_undefined_operation_is_found(case, kind):
    x, at = kind.sym("x", 3), np.array([-1.0, 0, 2])
    rows = BoundGraph(Graph(x, kind(0, 1), x[0], ca.vertcat(x[1], case[0](x)), False), [])
    assert rows.undefined_operation(at) == (1, *case[1:])
    assert rows.undefined_operation(at, np.array([True, False])) is None
    objective = BoundGraph(Graph(x, kind(0, 1), case[0](x), kind(0, 1), False), [])
    assert objective.undefined_operation(at) == (None, *case[1:])


@pytest.mark.parametrize(("kind", "expand"), FORMS)
def test_a_zero_factor_switches_its_term_off(kind, expand):
    x, p = kind.sym("x", 2), kind.sym("p")
    f, g = ca.sumsqr(x + 4) + (1 - p) * ca.log(x[0]), x[0] * x[1] + (p - 1) * ca.sqrt(x[1])
    options = QUIET if expand is None else {**QUIET, "expand": expand}
    solver = nlpsol("S", "ntt_prp", {"x": x, "p": p, "f": f, "g": g}, options)
    found = solver(x0=-1, p=1, ubg=9)
    assert solver.stats()["success"]
    np.testing.assert_allclose(found["x"], -3, rtol=1e-6)


def test_each_call_switches_off_its_own_terms():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    f = ca.sumsqr(x - ca.vertcat(-1, -2) * (1 - p)) - ca.dot(p, ca.log(x))
    solver = nlpsol("S", "ntt_prp", {"x": x, "p": p, "f": f}, QUIET)
    root = math.sqrt(0.5)
    np.testing.assert_allclose(solver(x0=[1, -1], p=[1, 0])["x"].T, [[root, -2]], rtol=1e-5)
    np.testing.assert_allclose(solver(x0=[-3, 1], p=[0, 1])["x"].T, [[-1, root]], rtol=1e-5)


def test_an_infinite_parameter_lifts_its_row():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    g = ca.vertcat(x[0] ** 2 - p, p * (x[0] - 2), ca.log(x[1]), x[0] + p)
    functions = BoundGraph(Graph(x, p, x[0], g), [math.inf])
    _, upper = functions.row_limits(np.array([1.0, 0]), np.full(4, -np.inf), np.zeros(4))
    assert upper.tolist() == [math.inf, 0, 0, 0]


@pytest.mark.parametrize(("kind", "expand"), FORMS)
def test_a_row_knows_the_sizes_of_its_terms(kind, expand):
    x, p = kind.sym("x"), kind.sym("p", 3)
    functions = BoundGraph(
        Graph(x, p, x, ca.vertcat(p[0] + p[1] - p[2], x - 5), expand), [1e8, 1e8, 2e8]
    )
    assert np.log10(functions.row_terms(np.array([5.0]))) == pytest.approx([8.6, 1], abs=0.5)


def test_a_switch_expands_nothing(monkeypatch):
    monkeypatch.setattr(ca.Function, "expand", lambda *_: pytest.fail("expanded"))
    x, p = ca.MX.sym("x", 3), ca.MX.sym("p")
    stepped = called(lambda u: u + ca.floor(u), x[1])
    g = ca.vertcat(ca.if_else(x > 1, x, 0)[0], stepped, x[2], ca.if_else(p > 0, x[0], x[1]))
    assert BoundGraph(Graph(x, p, p, g, False), [1]).linear_rows().tolist() == [
        False,
        False,
        True,
        True,
    ]


SPLINES = """
import casadi as ca, numpy as np
from cgbackend_casadi import nlpsol
grid, x = np.linspace(0, 4, 9), ca.MX.sym("x", 2)
line = ca.interpolant("line", "bspline", [grid], grid**2, {"degree": [1]})
sheet = ca.interpolant("sheet", "bspline", [grid, grid], np.tile(grid**2, 9), {"degree": [1, 3]})
given = ca.bspline(x[0], ca.DM(grid**2), [[0, *grid, 4]], [1], 1, {})
for table in (line(x[0]), sheet(x), given, line.map(2)(x.T)[0]):
    nlp = {"x": x, "f": (table - 3) ** 2 + (x[1] - 1) ** 2, "g": x[0] * x[1]}
    solver = nlpsol("S", "ntt_prp", nlp, {"print_time": False})
    f = float(solver(x0=[1.2, 1], lbx=0, ubx=4, ubg=1.5)["f"])
    assert solver.stats()["success"] and abs(f - 0.0152977) < 1e-6, f
"""


def test_linear_splines_do_not_abort_the_process():
    done = subprocess.run([sys.executable, "-c", SPLINES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("degree", [1, 3])
def test_the_hessian_of_a_spline(degree):
    grid, x = np.linspace(0, 4, 9), ca.MX.sym("x", 2)
    table = ca.interpolant("table", "bspline", [grid], 3 * grid, {"degree": [degree]})
    graph = Graph(x, ca.MX(0, 1), (table(x[0]) * x[1]) ** 2, ca.MX(0, 1))
    hessian = BoundGraph(graph, []).hessian(np.array([1.2, 1.0]), 1.0, np.empty(0))
    np.testing.assert_allclose(dense_hessian(hessian, 2), [[18, 43.2], [43.2, 25.92]], rtol=1e-5)


def test_a_build_that_would_pass_the_time_limit_is_not_begun():
    n = 100_000
    x, rng = ca.MX.sym("x", n), np.random.default_rng(0)
    scattered = csc_array(
        (np.ones(3 * n), (np.arange(3 * n) // 3, rng.integers(n, size=3 * n))), (n, n)
    )
    banded = diags_array([1.0] * 3, offsets=range(3), shape=(n, n), format="csc")
    slow, quick = (Graph(x, ca.MX(0, 1), x[0], ca.DM(a) @ ca.sin(x)) for a in (scattered, banded))
    assert not quick.overruns("jacobian", 0.5)
    functions = BoundGraph(slow, np.empty(0), monotonic(), 1)
    solution = solve(Problem(functions, np.zeros(n), row_lower=np.ones(n), row_upper=np.ones(n)))
    assert solution.status is Status.TIME_LIMIT and "Jacobian" in solution.message
    assert "jacobian" not in vars(slow)


@pytest.mark.parametrize("works", [True, False])
def test_jit(works, tmp_path, monkeypatch, recwarn):
    if works and not shutil.which("gcc"):
        pytest.skip("needs a C compiler")
    monkeypatch.chdir(tmp_path)
    x = ca.SX.sym("x", 2)
    jit = {"jit": True, "jit_options": {} if works else {"compiler": "false"}}
    graph = Graph(x, ca.SX(0, 1), ca.sumsqr(x), x[0] * x[1], jit=jit)
    graph.check()
    assert graph.compiled(graph.values).name().startswith("jit") == works
    assert ["jit failed" in str(warning.message) for warning in recwarn] == [True] * (not works)
    assert dense(BoundGraph(graph, []).jacobian(np.array([2.0, 3.0])), (1, 2)).tolist() == [[3, 2]]
