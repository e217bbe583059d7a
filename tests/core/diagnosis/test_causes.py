"""Undefined operations, runaways, singular equations, kinks, scales, and limits on the work."""

from dataclasses import replace
from time import monotonic

import numpy as np
import pyomo.environ as pyo
import pytest

from cgbackend import Status, minimize
from cgbackend._diagnosis.explain import explain
from cgbackend.backend import resolve_options, solve
from cgbackend_pyomo import read_model
from failing_models import failure, model, names


def stalled_at_start(m, deadline=np.inf, status=Status.STALLED, said="Stalled. Guess.", **options):
    """Diagnose the start as if a solve had stalled there, whatever the solver can really do."""
    problem = read_model(m).problem
    solution = solve(problem, resolve_options("ntt_prp", {"max_iter": 0}))
    solution = replace(solution, x=problem.x0, status=status, nit=50, message=said)
    found = explain(problem, solution, resolve_options("ntt_prp", options), deadline, solve)
    assert "error" not in found.diagnosis and found.x is solution.x
    return replace(found, nfev=found.nfev - solution.nfev)


@pytest.mark.parametrize(
    ("row", "text"),
    [
        (
            lambda m: pyo.log(m.x - 2 * m.y) >= 1,
            "is undefined at the starting point: it has log(-1)",
        ),
        (lambda m: m.z / (m.x - m.y) >= 1, "it has the division 3 / 0"),
        (lambda m: (m.x - 3 * m.y) ** 1.5 >= m.z, "it has the power (-2) ** 1.5"),
        (lambda m: pyo.sqrt(m.x - m.y) >= m.z, "has no finite derivative"),
    ],
)
def test_an_undefined_start(row, text):
    m = model({"x": 1, "y": 1, "z": 3}, lambda m: m.z**2, fine=lambda m: m.x * m.z >= 1, bad=row)
    solution = failure(m, "invalid_start")
    assert solution.message.startswith("bad ") and text in solution.message
    assert "where x = 1 and y = 1." in solution.message
    assert names(solution.diagnosis["undefined"]["variables"]) == {"x", "y"}


def test_what_is_undefined_only_on_a_bound_is_not_blamed():
    m = model(
        {"x": (0, 0, 1), "y": -1}, lambda m: m.x * pyo.log(m.x), bad=lambda m: pyo.sqrt(m.y) <= m.x
    )
    assert failure(m, "invalid_start").diagnosis["undefined"]["operation"] == "sqrt"


def test_an_undefined_start_never_forms_the_dense_jacobian_of_a_shared_sum():
    n, m = 1500, pyo.ConcreteModel()
    m.x = pyo.Var(range(n), initialize=0.5)
    m.mean = pyo.Expression(expr=sum(m.x.values()) / n)
    m.near = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] - m.mean <= 1)
    m.f = pyo.Objective(expr=pyo.log(m.mean - 1))
    problem = read_model(m).problem
    problem.functions.jacobian = None
    solution = solve(problem)
    assert "log(-0.5)" in solution.message and "error" not in solution.diagnosis


def test_plain_functions_show_the_variable_too():
    result = minimize(lambda x: np.sqrt(x).sum(), [1.0, -1.0, 1.0], jac=lambda x: 0.5 / np.sqrt(x))
    assert "The objective is nan" in result.message and "One cause is x[1] = -1." in result.message


def test_the_edge_of_a_domain_and_a_pole():
    m = model({"x": 2, "y": 1}, lambda m: m.x + m.y**2, root=lambda m: pyo.sqrt(m.x - 1) + m.y <= 5)
    found = failure(m).diagnosis["undefined"]
    assert (found["at"], found["constraint"], found["operation"]) == ("nearby", "root", "sqrt")
    m = model({"x": 1 + 3e-12}, lambda m: -1 / (m.x - 1))
    assert "division 1 / 0, where x = 1." in stalled_at_start(m).message


def test_a_bound_on_the_edge_of_a_domain_is_blamed_only_for_a_stall():
    m = model({"x": (1e-9, 0, 1)}, lambda m: pyo.log(m.x))
    assert "log(0)" in stalled_at_start(m).message
    assert "undefined" not in stalled_at_start(m, status=Status.ITERATION_LIMIT).diagnosis


def test_an_unbounded_model_names_each_missing_side():
    m = model(
        {"x": 0, "y": (0, None, 0), "z": 5},
        lambda m: m.x - m.y - m.z**2,
        pyo.maximize,
        tie=lambda m: m.x + m.y == 1,
    )
    solution = failure(m, "unbounded")
    sides = {v["name"]: v["missing_bound"] for v in solution.diagnosis["runaway"]["variables"]}
    assert sides == {"x": "upper", "y": "lower"}
    assert "unbounded above" in solution.message and "wrong sign in tie" in solution.message


def test_a_variable_that_was_only_dragged_along_is_not_named():
    m = model({"x": 0, "y": 1}, lambda m: -m.x + m.y**2)
    problem = read_model(m).problem
    far = replace(solve(problem), x=np.array([1e20, 3e9]))
    found = explain(problem, far, resolve_options("ntt_prp", {}), np.inf, solve)
    assert names(found.diagnosis["runaway"]["variables"]) == {"x"}


def test_a_minimum_time_without_its_bound():
    n, m = 20, pyo.ConcreteModel()
    m.T = pyo.Var(initialize=1.0)
    m.x, m.v = pyo.Var(range(n + 1), initialize=0.0), pyo.Var(range(n + 1), initialize=0.0)
    m.u = pyo.Var(range(n), bounds=(-1, 1), initialize=0.0)
    m.move = pyo.Constraint(range(n), rule=lambda m, k: m.x[k + 1] == m.x[k] + m.T / n * m.v[k])
    m.push = pyo.Constraint(range(n), rule=lambda m, k: m.v[k + 1] == m.v[k] + m.T / n * m.u[k])
    m.x[0].fix(0), m.v[0].fix(0)
    m.f = pyo.Objective(expr=m.T)
    first = failure(m).diagnosis["runaway"]["variables"][0]
    assert (first["name"], first["missing_bound"]) == ("T", "lower")


def test_a_copied_equation_beside_a_runaway():
    m = model(
        dict.fromkeys("xyz", 0),
        lambda m: m.z + m.x**2,
        a=lambda m: m.x + m.y == 1,
        b=lambda m: 2 * m.x + 2 * m.y == 2,
    )
    assert "a and b have the same terms." in failure(m, "unbounded").message


def test_the_parts_of_a_singular_square_system():
    m = model(
        dict.fromkeys("xyz", 1.5),
        a=lambda m: m.x**2 == 1,
        b=lambda m: m.x**3 == 8,
        c=lambda m: m.x + m.y + m.z == 1,
    )
    found = failure(m)
    over, under = found.diagnosis["overdetermined"], found.diagnosis["underdetermined"]
    assert (names(over["constraints"]), names(over["variables"])) == ({"a", "b"}, {"x"})
    assert (names(under["constraints"]), names(under["variables"])) == ({"c"}, {"y", "z"})
    assert "under-determined part has 1 equation in 2 variables: y and z" in found.message


def test_rows_that_depend_on_each_other():
    rows = {
        "a": lambda m: m.x**2 + m.y == 2,
        "b": lambda m: m.y + m.z == 2,
        "d": lambda m: m.w * m.x == 1,
    }
    m = model(dict.fromkeys("wxyz", 1), lambda m: m.w, c=lambda m: 2 * m.x - m.z == 1, **rows)
    assert names(stalled_at_start(m).diagnosis["dependent"]) == {"a", "b", "c"}
    m.c.set_value(3 * m.x - m.z == 2)
    assert stalled_at_start(m).diagnosis == {}


def test_a_long_sound_chain_is_not_called_dependent():
    n, m = 3000, pyo.ConcreteModel()
    m.x = x = pyo.Var(range(n + 2), initialize=0.0)
    x[0].fix(), x[n + 1].fix()
    m.bend = pyo.Constraint(range(1, n + 1), rule=lambda m, k: x[k - 1] + x[k + 1] == 2 * x[k])
    m.f = pyo.Objective(expr=x[5])
    assert stalled_at_start(m).diagnosis == {}


def test_with_no_conflict_the_worst_rows_and_the_bounds_in_their_way():
    m = model({"x": (1, 0, 1), "y": (0, 0, 9)}, lambda m: m.y, far=lambda m: m.x + m.y >= 3)
    found = stalled_at_start(m)
    assert found.diagnosis["nearly_feasible"]
    assert found.message.endswith("Most violated: far by 2. Bounds in their way: those of x.")


def test_a_local_verdict_that_the_diagnosis_refutes_is_withdrawn():
    m = model({"x": 1, "y": 1}, lambda m: m.y, far=lambda m: m.x * m.y >= 3)
    found = stalled_at_start(m, status=Status.INFEASIBLE, said="No nearby point is more feasible.")
    assert found.status == "stalled" and found.message.startswith("Progress has ended.")


def test_kinks_and_jumps():
    m = model({"x": 2, "y": 1}, lambda m: abs(m.x - 1.3) + (m.y - 2) ** 2 + 0.1 * m.x)
    assert "The objective has a kink at x = 1.3," in failure(m, "stalled").message
    m = model({"x": 1.3, "t": 0}, lambda m: m.t + 0.1 * m.x, size=lambda m: abs(m.x - 1.3) <= m.t)
    assert stalled_at_start(m).message.startswith("Stalled.\nsize has a kink at x = 1.3,")
    m = model({"x": 1}, lambda m: pyo.Expr_if(m.x <= 1, 5, 0) + m.x**2)
    assert stalled_at_start(m).diagnosis["kink"]["jumps"]
    m = model({"x": 0, "y": 3}, lambda m: 1e3 * m.x**4 + pyo.exp(m.y) + pyo.sin(50 * m.x))
    assert stalled_at_start(m).message == "Stalled. Guess."


def test_a_kink_under_finite_differences():
    result = minimize(lambda x: abs(x[1] - 1.3) + 0.1 * x[1] + x[0] ** 2, [1.0, 0.0])
    assert names(result.diagnosis["kink"]["variables"]) == {"x[1]"}


def test_the_worst_scales_come_with_factors():
    m = model(
        {"gap": 2e-9, "force": 1e8, "zero": 0, "z": 1},
        lambda m: (1e9 * m.gap - 3) ** 2 + m.force / 1e8 + m.zero**2,
        huge=lambda m: 1e12 * m.z**2 <= 2e12,
        fine=lambda m: m.force / 1e8 + m.zero + m.z <= 5,
    )
    found = stalled_at_start(m)
    factors = {e["name"]: e["factor"] for part in found.diagnosis["scaling"].values() for e in part}
    assert factors == pytest.approx({"gap": 1e9, "force": 1e-8, "huge": 1e-12}, rel=1e-9, abs=0)
    assert "multiply gap by 1e+09 and force by 1e-08." in found.message


def test_the_limits_on_time_and_evaluations_hold():
    m = model({"x": 1.3}, lambda m: abs(m.x - 1.3) + 0.1 * m.x)
    assert "kink" in stalled_at_start(m).diagnosis
    late = stalled_at_start(m, deadline=monotonic())
    assert late.diagnosis == {} and late.nfev == 0
    assert stalled_at_start(m, max_eval=5).nfev < 5


def test_a_short_run_a_stop_and_a_success_cost_nothing_more():
    def run(**keywords):
        return minimize(lambda x: (x**4).sum(), [1.0, 2.0], jac=lambda x: 4 * x**3, **keywords)

    short = run(options={"max_iter": 2})
    assert short.diagnosis == {} and short.nfev == short.history[-1].nfev
    assert run().diagnosis is None and run(callback=lambda x: True).diagnosis is None


def test_an_error_in_the_users_code_does_not_lose_the_result():
    def kinked(x):
        if len(calls) == allowed:
            raise RuntimeError("no licence")
        calls.append(x)
        return abs(x[0] - 1.3) + 0.1 * x[0], np.sign(x - 1.3) + 0.1

    calls, allowed = [], None
    whole = minimize(kinked, [2.0], jac=True)
    calls, allowed = [], whole.nfev - 1
    result = minimize(kinked, [2.0], jac=True)
    assert result.status == "stalled" and result.x == whole.x
    assert result.diagnosis == {"error": "RuntimeError: no licence"}


def test_a_tiny_coefficient_makes_no_conflict():
    m = model({"x": 0, "y": (1, 0, 1)}, lambda m: m.y, c=lambda m: 1e-10 * m.x + m.y >= 1 + 1e-5)
    assert "conflict" not in stalled_at_start(m).diagnosis


def test_ctrl_c_in_the_diagnosis_keeps_the_result():
    def interrupt(*_):
        raise KeyboardInterrupt

    problem = read_model(model({"x": 1.3}, lambda m: abs(m.x - 1.3) + 0.1 * m.x)).problem
    solution = solve(problem)
    problem.functions.values = interrupt
    with pytest.raises(KeyboardInterrupt) as caught:
        explain(problem, solution, resolve_options("ntt_prp", {}), np.inf, solve)
    assert caught.value.result is solution
