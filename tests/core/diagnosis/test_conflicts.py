"""An infeasible model's message names limits that conflict, and a relaxation that is enough."""

import math
import re

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from cgbackend import minimize
from cgbackend._constrained.multistart import Multistart
from cgbackend_casadi import solve_opti
from failing_models import failure, model, names


def conflict(m):
    solution = failure(m, "infeasible")
    return solution.diagnosis["conflict"], solution.message


def test_a_linear_conflict_among_bystanders():
    m = model(
        {"x": (0, 0, 4), "y": (0, 0, 5), "z": 1},
        lambda m: m.x + m.z**2,
        demand=lambda m: m.x + m.y >= 12,
        spare=lambda m: m.z + m.x <= 30,
        curved=lambda m: m.z**2 + m.y >= 1,
    )
    assert conflict(m)[1] == (
        "These cannot all hold: demand, x <= 4 and y <= 5.\n"
        "Lowering the lower limit of demand by 3, from 12 to 9, makes the model feasible."
    )


@pytest.mark.parametrize("seed", range(15))
def test_random_linear_conflicts_are_irreducible_and_the_relaxation_is_the_least(seed):
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(14, 4)), random.uniform(0.5, 1, 14)
    b[0] = -20  # one mistake
    result = minimize(
        lambda x: x @ x,
        np.zeros(4),
        jac=lambda x: 2 * x,
        bounds=[(-3, 3)] * 4,
        constraints=LinearConstraint(A, -np.inf, b),
    )
    found = result.diagnosis["conflict"]
    G, h = np.vstack([A, np.eye(4), -np.eye(4)]), np.append(b, np.full(8, 3.0))

    def place(member):
        return member["index"] + (14 + 4 * (member["side"] == "lower")) * (
            member["kind"] == "bound"
        )

    def feasible(rows, h):
        return linprog(np.zeros(4), G[rows], h[rows], bounds=(None, None)).status == 0

    rows = list(map(place, found["members"]))
    assert not feasible(rows, h)
    assert all(feasible([r for r in rows if r != dropped], h) for dropped in rows)
    move = np.eye(22)[place(found["relaxation"])] * found["relaxation"]["by"]
    assert found["relaxation"]["makes_feasible"]
    assert feasible(np.arange(22), h + 1.001 * move) and not feasible(
        np.arange(22), h + 0.999 * move
    )


def test_a_curved_conflict_drops_what_only_its_tangents_need():
    m = model(
        {"x": (2, 2, None), "y": 0, "z": 0},
        lambda m: m.x + m.z**2,
        disc=lambda m: m.x**2 + m.y**2 <= 1,
        one=lambda m: m.y + m.z == 0.5,
        other=lambda m: m.y - m.z == 0.5,
    )
    found, _ = conflict(m)
    assert names(found["members"]) == {"disc", "x"} and found["relaxation"]["name"] == "x"
    assert found["relaxation"]["by"] == pytest.approx(2 - math.sqrt(0.75), abs=1e-6)


def test_one_row_that_cannot_hold():
    m = model(
        {"x": 1, "y": 1},
        lambda m: m.x + m.y**2,
        square=lambda m: m.x**2 <= -1,
        line=lambda m: m.x + m.y >= 1,
    )
    found, message = conflict(m)
    assert message.startswith("square cannot hold") and found["relaxation"]["by"] == pytest.approx(
        1
    )


def test_limits_that_cross_before_the_solve():
    m = model(
        {"x": 0, "y": 1},
        lambda m: m.y**2,
        low=lambda m: 2 * m.x >= 8,
        high=lambda m: m.x <= 3,
        loose=lambda m: m.x >= 1,
    )
    found, message = conflict(m)
    assert names(found["members"]) == {"low", "high"} and "high by 1, from 3 to 4" in message
    m.x.bounds = 2, 1
    assert "x >= 2 and x <= 1" in conflict(m)[1]


def test_one_of_two_conflicts_is_not_said_to_be_the_cure():
    m = model(
        dict.fromkeys("wxyz", (0, 0, 1)),
        lambda m: m.x,
        a=lambda m: m.x + m.y >= 3,
        b=lambda m: m.z + m.w >= 4,
    )
    found, message = conflict(m)
    assert names(found["members"]) in ({"a", "x", "y"}, {"b", "z", "w"})
    assert message.endswith("ends this conflict.") and not found["relaxation"]["makes_feasible"]


def test_a_relaxation_that_is_not_enough_needs_no_proof_of_that(monkeypatch):
    searches, search = [], Multistart.feasible_point
    monkeypatch.setattr(Multistart, "feasible_point", lambda *a: searches.append(a) or search(*a))
    m = model(
        {"x": 5, "y": 1},
        lambda m: m.x,
        a=lambda m: m.x**2 + m.y**2 <= 1,
        b=lambda m: (m.x - 3) ** 2 + m.y**2 <= 1,
        c=lambda m: (m.x - 1) ** 2 + (m.y - 3) ** 2 <= 1,
    )
    assert not conflict(m)[0]["relaxation"]["makes_feasible"] and len(searches) == 1


def test_the_member_to_relax_is_in_every_conflict():
    m = model(
        dict.fromkeys("xyz", (0, None, 1)),
        lambda m: m.x**2,
        big=lambda m: 10 * (m.x + m.y) >= 40,
        cap=lambda m: m.x + m.y + 0.1 * m.z <= 2,
        floor=lambda m: m.z + 0.01 * m.x >= 0,
    )
    assert conflict(m)[0]["relaxation"]["name"] == "big"


def chain(steps, mistake):
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(range(steps + 1), initialize=0.0), pyo.Var(range(steps), bounds=(0, 1))
    m.x[0].fix(0.0)
    m.x[steps].fix(steps - 1.5)
    m.step = pyo.Constraint(range(steps), rule=lambda m, k: m.x[k + 1] == m.x[k] + m.u[k])
    m.f = pyo.Objective(expr=sum(u**2 for u in m.u.values()))
    mistake(m)
    return m


@pytest.mark.parametrize("steps", [100, 1600])
def test_a_long_conflict_puts_the_odd_member_first(steps):
    def flipped(m):
        m.step[70] = m.x[71] == m.x[70] - m.u[70] - 1

    found, message = conflict(chain(steps, flipped))
    assert found["count"] == 2 * steps and found["members"][0]["name"] == "step[70]"
    assert len(set(re.findall(r"\w+\[[\d*]+\]", message))) <= 10 and "u[*]" in message
    found, _ = conflict(chain(steps, lambda m: setattr(m.u[33], "bounds", (-5, -2))))
    assert found["relaxation"]["name"] == "u[33]" and found["relaxation"]["by"] == pytest.approx(
        1.5, 1e-4
    )


def test_a_small_conflict_in_a_large_model():
    found, _ = conflict(
        chain(
            400,
            lambda m: m.add_component("jump", pyo.Constraint(expr=m.x[301] - m.x[300] >= 1.25)),
        )
    )
    assert names(found["members"]) == {"jump", "step[300]", "u[300]"}


def test_a_sum_that_many_rows_share_is_not_named():
    n, m = 1500, pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, 1), initialize=0.5)
    m.mean = pyo.Expression(expr=sum(m.x.values()) / n)
    m.near = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] - m.mean <= (-2 if i == 7 else 2))
    m.f = pyo.Objective(expr=sum(v**2 for v in m.x.values()))
    found, message = conflict(m)
    assert found["members"][0]["name"] in ("near[7]", "x[7]") and "near[7]" in message
    assert "sum" not in message and all(member["index"] < n for member in found["members"])


def test_the_users_code_is_never_called_outside_the_bounds():
    def disc(x):
        seen.append(x[0])
        return x @ x

    seen = []
    result = minimize(
        lambda x: x[1],
        [2.0, 1.0],
        jac=lambda x: np.array([0.0, 1.0]),
        bounds=[(2, 3), (None, None)],
        constraints=NonlinearConstraint(disc, -np.inf, 1, jac=lambda x: 2 * x[None]),
    )
    found = result.diagnosis["conflict"]
    assert names(found["members"]) == {"constraint[0]", "x[0]"} and min(seen) >= 2
    assert found["relaxation"]["by"] == pytest.approx(3, 1e-5)


def test_opti_names_source_lines_and_makes_few_of_them(monkeypatch):
    steps, opti, made = 400, casadi.Opti(), []
    x, u = opti.variable(steps + 1), opti.variable(steps)
    opti.subject_to(casadi.diff(x) == u / steps)
    opti.subject_to(u <= 1)
    opti.subject_to(x[0] == 0)
    opti.subject_to(x[-1] >= 2)
    lookup = casadi.OptiAdvanced.g_lookup
    monkeypatch.setattr(casadi.OptiAdvanced, "g_lookup", lambda *a: made.append(1) or lookup(*a))
    with pytest.raises(RuntimeError, match=r"x\[-1\] >= 2\)\) by 1, from 2 to 1") as caught:
        solve_opti(opti)
    assert str(caught.value).count("opti.subject_to(u <= 1)") <= 2 and 0 < len(made) < steps


def test_a_bound_that_holds_a_variable_with_no_slope_is_part_of_the_conflict():
    m = model({"x": (0, 0, 1), "y": (0, 0, 0)}, lambda m: m.x, c=lambda m: m.x + m.y**2 >= 2)
    assert names(conflict(m)[0]["members"]) == {"c", "x", "y"}
