"""A long sum that many rows share gets a hidden variable, which the caller never sees."""

from dataclasses import replace
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from cgbackend._problem.hidden import HiddenVariables, with_hidden
from cgbackend.backend import Problem, resolve_options, solve
from cgbackend_ampl import read_nl
from cgbackend_casadi._graph.bound import BoundGraph
from cgbackend_casadi._graph.graph import Graph
from cgbackend_pyomo import read_model

N = 400
TARGET = 1.5 * np.arange(N) / N


def from_casadi(kind, mean, expand=None):
    x = kind.sym("x", N)
    graph = Graph(x, kind(0, 1), ca.sumsqr(x - TARGET), x - mean(x), expand)
    return Problem(
        BoundGraph(graph, []), np.zeros(N), row_lower=np.full(N, -np.inf), row_upper=np.full(N, 0.3)
    )


def called(x):
    u = ca.MX.sym("u", N)
    return ca.Function("spread", [u], [ca.repmat(ca.sum1(u) / N, N)])(x)


def model(named=True):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N), initialize=0)
    mean = sum(m.x.values()) / N
    if named:
        mean = m.mean = pyo.Expression(expr=mean)
    m.c = pyo.Constraint(range(N), rule=lambda _, i: m.x[i] - mean <= 0.3)
    m.f = pyo.Objective(expr=sum((m.x[i] - TARGET[i]) ** 2 for i in range(N)))
    return m


def from_nl(folder):
    """Pyomo writes the sum out in every row."""
    model().write(str(folder / "model.nl"))
    return read_nl(folder / "model.nl").problem()


PROBLEMS = {
    "named": lambda _: read_model(model()).problem,
    "object": lambda _: read_model(model(named=False)).problem,
    "nl": from_nl,
    "MX": lambda _: from_casadi(ca.MX, lambda x: ca.sum1(x) / N),
    "MX loop": lambda _: from_casadi(
        ca.MX, lambda x: ca.vcat([sum(ca.vertsplit(x / N))] * N), False
    ),
    "MX call": lambda _: from_casadi(ca.MX, called),
    "SX": lambda _: from_casadi(ca.SX, lambda x: ca.sum1(x) / N),
}


@pytest.mark.parametrize("form", PROBLEMS)
def test_the_jacobian_stays_sparse(form, tmp_path):
    functions, x = PROBLEMS[form](tmp_path).functions, np.sin(np.arange(N))
    hidden = functions.shared_sums()
    z = np.append(x, hidden.values(x))
    assert z.size == N + 1 and hidden.functions.jacobian(z).values.size < 6 * N
    f, rows = hidden.functions.values(z)
    assert f == pytest.approx(np.sum((x - TARGET) ** 2))
    np.testing.assert_allclose(rows, np.append(x - x.mean(), 0), atol=1e-12)


def test_a_dense_jacobian_that_shares_nothing_is_left_alone():
    x, matrix = ca.MX.sym("x", N), ca.DM(np.random.default_rng(0).random((N, N)))
    assert BoundGraph(Graph(x, ca.MX(0, 1), x[0], matrix @ x), []).shared_sums() is None


def test_results_callbacks_and_the_log_show_the_model_as_given():
    problem, seen, log = PROBLEMS["named"](None), [], []
    options = resolve_options("ntt_prp", {"print_level": 5})
    found = solve(problem, options, seen.append, log.append)
    assert found.success and f"{N} variables, {N} constraints" in "".join(log)
    for point in (*seen, found):
        assert point.x.size == point.multipliers.size == point.bound_multipliers.size == N
        np.testing.assert_allclose(point.constraints, point.x - point.x.mean(), atol=1e-13)
    assert found.constraints.max() == pytest.approx(0.3)
    np.testing.assert_allclose(found.jac, 2 * (found.x - TARGET), atol=1e-13)
    np.testing.assert_allclose(found.jac, found.multipliers.mean() - found.multipliers, atol=1e-7)
    problem.x0, problem.multipliers = found.x, found.multipliers
    assert with_hidden(problem).multipliers[N:] == pytest.approx([-found.multipliers.sum()])
    assert solve(problem).nit < found.nit


def test_a_sum_that_divides_starts_inside_the_bounds():
    x = ca.MX.sym("x", N)
    functions = BoundGraph(Graph(x, ca.MX(0, 1), ca.sumsqr(x - TARGET), N * x / ca.sum1(x)), [])
    limits = np.full(N, -np.inf), np.full(N, 1.5)
    found = solve(Problem(functions, np.zeros(N), np.zeros(N), None, *limits))
    assert found.success and found.constraints.max() == pytest.approx(1.5)


def test_a_row_that_magnifies_the_error_in_its_sum_gets_a_closer_solve():
    x = ca.MX.sym("x", N)
    functions = BoundGraph(Graph(x, ca.MX(0, 1), x[0], x - 1e4 * ca.sum1(x)), [])
    problem = Problem(functions, np.zeros(N), row_lower=np.zeros(N), row_upper=np.zeros(N))
    options, tolerances = resolve_options("ntt_prp", {}), []
    run = SimpleNamespace(options=options)

    def attempt(solved):
        """Miss the sum by just less than the tolerance."""
        tolerances.append(tol := run.options.feasibility_tol)
        found = solve(
            replace(
                problem,
                functions=solved.functions,
                x0=np.zeros(N + 1),
                row_lower=solved.row_lower,
                row_upper=solved.row_upper,
            )
        )
        found.x[0] = tol / 2
        return found

    found = HiddenVariables(problem).solve(attempt, run)
    assert len(tolerances) == 2 and run.options is options
    assert found.success and found.residuals.feasibility <= options.tol


def test_a_failure_names_no_hidden_row():
    m = model()
    m.floor = pyo.Constraint(expr=m.x[7] - m.mean >= 1)
    message = str(pyo.SolverFactory("ntt_prp").solve(m, load_solutions=False).solver.message)
    assert "c[7]" in message and "floor" in message and "sum" not in message
