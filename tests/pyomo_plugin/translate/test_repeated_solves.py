"""A translation is reused exactly when it still holds, and never outlives its model."""

import copy
import gc
import pickle
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.core.expr.numeric_expr import nonlinear_expression

from cgbackend_pyomo._translate import translation as _translate
from pyomo_models import one_variable, projection, solve, solve_optimally


@pytest.fixture
def walks(monkeypatch):
    calls, walk = [], _translate.walk
    monkeypatch.setattr(_translate, "walk", lambda *args: calls.append(1) or walk(*args))
    return calls


def usual_model():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(4), initialize=dict(enumerate([3, 0, -9, np.inf])), mutable=True)
    m.x = pyo.Var(range(3), bounds=(m.p[2], None))
    m.spare = pyo.Var(bounds=(-1, 1))
    m.inner = pyo.Expression(expr=m.x[0] - m.p[0])
    m.outer = pyo.Expression(expr=m.inner**2)
    m.f = pyo.Objective(expr=m.outer + (m.x[1] - 2) ** 2 + (m.x[2] + 1) ** 2 + m.p[1] * m.spare)
    m.c = pyo.Constraint(expr=m.x[0] + m.x[1] <= 2 + m.p[1])
    m.loose = pyo.Constraint(expr=m.x[2] <= m.p[3])
    m.part = pyo.Block()
    m.part.rows = pyo.ConstraintList()
    m.part.rows.add(m.x[2] >= m.x[1])
    return m


def kernel_model():
    m = pmo.block()
    m.x = pmo.variable_list(pmo.variable() for _ in range(3))
    m.p = pmo.parameter(3)
    m.data = pmo.data_expression(2)
    m.function = pmo.functional_value(lambda: 1)
    m.inner = pmo.expression(m.x[0] - m.p)
    m.f = pmo.objective(m.inner**2 + (m.x[1] - m.data) ** 2 + (m.x[2] - m.function) ** 2)
    m.c = pmo.constraint(m.x[0] + m.x[1] <= 2)
    m.linear = pmo.linear_constraint([m.x[2]], [1.5], ub=0)
    m.matrix = pmo.matrix_constraint(np.array([[1.0, -1.0]]), ub=0, x=[m.x[0], m.x[1]])
    return m


def answer(m):
    solve_optimally(m)
    return np.array([v.value for v in m.component_data_objects(pyo.Var)], float)


def add_to_objective(m):
    m.f.expr += m.x[0]


def add_to_expression(m):
    m.inner += 1


def replace_objective(m):
    del m.f
    m.f = pyo.Objective(expr=sum((x - 5) ** 2 for x in m.x.values()))


NUMBERS = [
    (usual_model, lambda m: m.p[0].set_value(5)),
    (usual_model, lambda m: m.p[1].set_value(1)),  # brings a variable into use
    (usual_model, lambda m: m.p[2].set_value(0.9)),
    (usual_model, lambda m: m.x[0].setub(0.5)),
    (usual_model, lambda m: m.x[1].fix(-2)),
    (usual_model, lambda m: setattr(m.x[0], "domain", pyo.NonPositiveReals)),
    (kernel_model, lambda m: setattr(m.p, "value", -4)),
    (kernel_model, lambda m: setattr(m.function, "fn", lambda: -2)),
    (kernel_model, lambda m: setattr(m.c, "ub", 1)),
    (kernel_model, lambda m: setattr(m.matrix, "ub", -1)),
    (kernel_model, lambda m: setattr(m.x[2], "ub", -1)),
]
STRUCTURE = [
    (usual_model, lambda m: m.f.set_value(m.outer + m.x[1] ** 2 + m.x[2] ** 2)),
    (usual_model, add_to_objective),
    (usual_model, add_to_expression),
    (usual_model, replace_objective),
    (usual_model, lambda m: m.inner.set_value(m.x[0] + 1)),
    (usual_model, lambda m: m.c.set_value(m.x[0] - m.x[1] <= -1)),
    (usual_model, lambda m: m.c.deactivate()),
    (usual_model, lambda m: m.part.deactivate()),
    (usual_model, lambda m: m.del_component(m.c)),
    (usual_model, lambda m: m.part.rows.add(m.x[0] <= 0)),
    (usual_model, lambda m: m.p[3].set_value(-1)),  # gives a constraint its first limit
    (kernel_model, lambda m: setattr(m.inner, "expr", m.x[0] + 1)),
    (kernel_model, lambda m: setattr(m.data, "expr", 7)),
    (kernel_model, lambda m: setattr(m.c, "body", m.x[0] + 3 * m.x[1])),
    (kernel_model, lambda m: setattr(m.linear, "terms", [(m.x[2], -1.5)])),
    (kernel_model, lambda m: setattr(m.matrix, "x", [m.x[1], m.x[0]])),
    (kernel_model, lambda m: m.c.deactivate()),
]


@pytest.mark.parametrize(
    "build, change, translations",
    [(*case, 1) for case in NUMBERS] + [(*case, 2) for case in STRUCTURE],
)
def test_a_change_gives_the_answer_of_a_fresh_model(build, change, translations, walks):
    m, fresh = build(), build()
    before = answer(m)
    change(m)
    after = answer(m)
    assert len(walks) == translations
    change(fresh)
    np.testing.assert_allclose(after, answer(fresh), atol=1e-6)
    assert not np.allclose(after, before, atol=1e-3, equal_nan=True)


def test_a_change_of_sense():
    m = one_variable(lambda x: x, bounds=(1, 2))
    assert answer(m) == [1]
    m.f.sense = pyo.maximize
    assert answer(m) == [2]


def test_a_sum_that_grows_in_place():
    m = one_variable(lambda x: x)
    with nonlinear_expression() as total:
        total += m.x**2
        total += -2 * m.x
        m.f.expr = total
        assert answer(m) == pytest.approx([1])
        total += -2 * m.x
    assert answer(m) == pytest.approx([2])


def test_later_refusals_are_not_missed():
    m = projection()
    solve(m)
    m.x.domain = pyo.Integers
    with pytest.raises(ValueError, match="'x' is integer"):
        solve(m)


@pytest.mark.parametrize(
    "duplicate", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_is_independent(duplicate, walks):
    m = projection()
    solve(m)
    other = duplicate(m)
    other.solutions.select(0)
    other.p = 5
    assert answer(other) == pytest.approx([3, -2])
    assert m.x.value == pytest.approx(2)
    solve(m)
    assert len(walks) == 2


def test_a_pickled_model_does_not_need_this_package():
    m = projection()
    solve(m)
    assert b"cgbackend_pyomo" not in pickle.dumps(m)


def test_a_solved_model_can_be_collected():
    def solved(solver):
        m = usual_model()
        m.rule = pyo.Constraint(rule=lambda _: m.x[0] <= 9)  # refers back to the model
        m.cosh = pyo.ExternalFunction(lambda a: m and np.cosh(a), lambda a, _: [np.sinh(a[0])])
        m.f.expr += m.cosh(m.x[0])
        return weakref.ref(m), solver.solve(m)

    solver = pyo.SolverFactory("ntt_prp")
    reference, results = solved(solver)
    gc.collect()
    assert reference() is None
    assert pyo.check_optimal_termination(results)


def test_memory_is_flat_over_a_thousand_solves(walks):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(mutable=True)
    m.x = pyo.Var(range(100), initialize=0)
    m.f = pyo.Objective(expr=sum((x - m.p) ** 2 for x in m.x.values()))

    def sweep(values):
        for p in values:
            m.p = p
            solve(m)
            assert m.x[0].value == m.x[99].value == pytest.approx(p)
        gc.collect()
        # CPython's bounded method cache keeps the names that scipy builds for getattr.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return sys.getallocatedblocks()

    settled = sweep(range(1, 101))
    assert sweep(range(101, 1001)) - settled < 300  # one object a solve would be 900
    assert (len(walks), len(m.solutions), len(m.solutions.symbol_map)) == (1, 1, 0)


def test_one_solver_serves_many_threads():
    solver = pyo.SolverFactory("ntt_prp")
    models = [projection(target) for target in range(2, 18)]

    def run(k):
        return solver.solve(models[k], options={"max_iter": 0} if k % 2 else {})

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(run, range(len(models))))
    assert [pyo.check_optimal_termination(r) for r in results] == [True, False] * 8
    for m in models[::2]:
        assert (m.x.value, m.dual[m.c]) == pytest.approx(((m.p.value + 1) / 2, 1 - m.p.value))


@pytest.mark.parametrize("fixed_variable", [False, True])
@pytest.mark.parametrize(
    "term, slope",
    [
        (lambda w, x: -2 * w * pyo.log(x), lambda x: -2 / x),
        (lambda w, x: w / x, lambda x: -1 / x**2),
        (lambda w, x: x**-2 * w, lambda x: -2 / x**3),
        (lambda w, x: w * x * pyo.log(x), lambda x: pyo.log(x) + 1),
    ],
)
def test_a_zero_weight_removes_a_term_and_its_domain(term, slope, fixed_variable):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.w = pyo.Var() if fixed_variable else pyo.Param(mutable=True)
    m.cost = pyo.Objective(expr=(m.x + 1) ** 2 + term(m.w, m.x))
    for weight in (0, 1, 0):
        m.x.value, m.w.value = 1.0, weight
        if fixed_variable:
            m.w.fix()
        pyo.assert_optimal_termination(pyo.SolverFactory("ntt_prp").solve(m))
        x = m.x.value
        assert 2 * (x + 1) + (slope(x) if weight else 0) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_bound_multipliers_come_back_as_a_warm_start(sign):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    sense = pyo.minimize if sign > 0 else pyo.maximize
    m.f = pyo.Objective(expr=sign * (2 * m.x[0] - 3 * m.x[1]), sense=sense)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    pyo.SolverFactory("ntt_prp").solve(m)
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.ipopt_zU_in.update(m.ipopt_zU_out)
    assert _translate.translate(m).problem().bound_multipliers == pytest.approx([-2, 3])


def test_the_core_keeps_its_memory_while_the_same_variables_are_free():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize=1)
    m.f = pyo.Objective(expr=m.x[0] ** 2 + m.x[1] ** 2)
    first = _translate.translate(m).problem().memory
    assert _translate.translate(m).problem().memory is first
    m.x[0].fix()
    assert _translate.translate(m).problem().memory is not first
