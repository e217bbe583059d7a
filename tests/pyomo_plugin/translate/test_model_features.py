"""What a model may hold, what is refused, and the input that people really write."""

import math
from fractions import Fraction
from functools import reduce

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.common.errors import InfeasibleConstraintException, InvalidValueError
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.core.expr.numeric_expr import ProductExpression, UnaryFunctionExpression
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from cgbackend_casadi.terms import _layers as _terms_layers
from cgbackend_pyomo._translate import walk as _walk
from pyomo_models import one_variable, outcome, projection, solve, solve_optimally, state


@pytest.mark.parametrize("start", [(0, 7, 0), (None, None, None)])
@pytest.mark.parametrize(
    "mention",
    [
        lambda m: 0,
        lambda m: 0 * m.b,
        lambda m: 0 * pyo.log(m.b),
        lambda m: m.zero * m.b,
        lambda m: m.b * m.held,
        lambda m: m.b - m.b,
    ],
)
def test_an_unused_variable_keeps_its_value_and_is_stale(start, mention):
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Var(initialize=value) for value in start)
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.held = pyo.Var()
    m.held.fix(0)
    m.f = pyo.Objective(expr=(m.a - 1) ** 2 + (m.c + 2) ** 2 + mention(m))
    m.no_limits = pyo.Constraint(expr=(-math.inf, m.b + m.a, 1e20))
    solve_optimally(m)
    assert (m.a.value, m.c.value) == pytest.approx((1, -2))
    assert m.b.value == start[1]
    assert [v.stale for v in (m.a, m.b, m.c, m.held)] == [False, True, False, True]


@pytest.mark.parametrize(
    "objective, declaration, answer",
    [
        (lambda x: x - pyo.log(x), {"domain": pyo.NonNegativeReals}, 1),
        (lambda x: 100 * x - pyo.log(x), {"initialize": 0.5}, 0.01),
        (lambda x: 10 * x - pyo.log(x), {"initialize": 0.9, "bounds": (0, 1)}, 0.1),
        (lambda x: (x + 1) ** 2, {"domain": pyo.PositiveReals, "bounds": (-5, None)}, 0),
        (lambda x: (x - 3) ** 2, {"domain": pyo.UnitInterval}, 1),
        (lambda x: (x - 3) ** 2, {"domain": pyo.RangeSet(-1, 2, 0)}, 2),
        (lambda x: (x - 3) ** 2, {"bounds": (-math.inf, 1e20)}, 3),
        (lambda x: (x - 3) ** 2, {"bounds": (np.int64(0), np.float32(2)), "initialize": 1}, 2),
        (lambda x: pyo.Expr_if(x >= 1, x - 2 * pyo.log(x), 2 - x), {"initialize": -4}, 2),
        (lambda x: abs(x - 9) + (x - pyo.floor(pyo.ceil(x) / 100)) ** 2, {"initialize": 5}, 0.5),
    ],
)
def test_one_variable(objective, declaration, answer):
    m = one_variable(objective, **declaration)
    solve_optimally(m)
    assert m.x.value == pytest.approx(answer, abs=1e-7)


def test_the_best_point_at_a_kink_is_kept():
    m = one_variable(lambda x: abs(x - 1 / 3), initialize=2)
    results = solve(m)
    assert m.x.value == pytest.approx(1 / 3)
    assert m.x.value == 1 / 3 or outcome(results) == ("warning", "minStepLength")


def test_a_gradient_undefined_at_the_start_names_the_variables():
    m = pyo.ConcreteModel()
    m.east, m.north = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.f = pyo.Objective(expr=pyo.sqrt(m.east**2 + m.north**2) + (m.east - 2) ** 2 + m.north**2)
    with pytest.raises(ValueError, match="east"):
        solve(m)
    m.east.value = m.north.value = 1
    solve_optimally(m)
    assert (m.east.value, pyo.value(m.f)) == pytest.approx((1.5, 1.75))


def test_a_deep_expression():
    def objective(x):
        e = x
        for _ in range(5000):
            e = 0.999 * e + 0.001 * x
        return (e - 2) ** 2

    m = one_variable(objective, initialize=0)
    solve_optimally(m)
    assert m.x.value == pytest.approx(2)


@pytest.mark.parametrize("module, limit", [(_terms_layers, "MAX_LEVELS"), (_walk, "MAX_DEPTH")])
def test_too_deep_an_expression_is_refused(module, limit, monkeypatch):
    monkeypatch.setattr(module, limit, 50)
    m = one_variable(lambda x: reduce(lambda e, _: pyo.sin(e), range(60), x), initialize=1)
    with pytest.raises(ValueError, match="nested more than 50 "):
        solve(m)
    assert m.x.value == 1


def test_references_count_once():
    m = projection()
    m.part = pyo.Block([1, 2], rule=lambda b, k: setattr(b, "c", pyo.Constraint(expr=m.x <= k)))
    m.rows, m.parts = pyo.Reference(m.part[:].c), pyo.Reference(m.part[:])
    m.same = pyo.Reference([m.x])
    assert solve_optimally(m).problem.number_of_constraints == 3
    assert (m.x.value, m.dual[m.part[1].c]) == pytest.approx((1, -4))


def test_an_integer_variable_is_refused_unless_fixed():
    m = pyo.ConcreteModel()
    m.k, m.x = pyo.Var(domain=pyo.Integers, initialize=0), pyo.Var(initialize=0)
    m.f = pyo.Objective(expr=(m.k - 2.4) ** 2 + (m.x - m.k) ** 2)
    with pytest.raises(ValueError, match=r"'k' is integer"):
        solve(m)
    m.k.fix(2)
    solve_optimally(m)
    assert (m.x.value, pyo.value(m.f)) == pytest.approx((2, 0.16))


def test_no_objective_and_more_equalities_than_variables():
    m = projection()
    m.f.deactivate()
    m.more = pyo.Constraint([1, 2], rule=lambda m, k: k * m.x**3 == 8 * k)
    m.x.value = 1
    solve_optimally(m)
    assert (m.x.value, m.y.value) == pytest.approx((2, -1))


@pytest.mark.parametrize("held, condition", [(1, "optimal"), (3, "infeasible")])
def test_a_constraint_without_free_variables(held, condition):
    m = projection()
    m.z = pyo.Var()
    m.z.fix(held)
    m.limit = pyo.Constraint(expr=m.z <= 2)
    m.always = pyo.Constraint(expr=pyo.Constraint.Feasible)
    assert outcome(solve(m))[1] == condition


def test_blocks():
    m = pyo.ConcreteModel()
    m.outside = pyo.Var()
    m.off, m.part = pyo.Block(), pyo.Block()
    m.off.x = pyo.Var()
    m.off.c = pyo.Constraint(expr=m.off.x >= 9)
    m.off.f = pyo.Objective(expr=m.off.x)
    m.off.deactivate()
    m.part.f = pyo.Objective(expr=(m.outside - 1) ** 2 + (m.off.x - 2) ** 2)
    m.c = pyo.Constraint(expr=m.outside >= 5)
    solve_optimally(m)
    assert (m.outside.value, m.off.x.value) == pytest.approx((5, 2))
    results = solve_optimally(m.part, load_solutions=False)
    m.part.solutions.load_from(results)
    assert m.outside.value == pytest.approx(1)
    solve_optimally(m.part)
    assert len(m.clone().part.solutions) == 1


def test_harmless_components():
    m = one_variable(lambda x: -x, bounds=(-2, 2))
    m.y = pyo.Var()
    m.flag = pyo.BooleanVar()
    m.port = Port(initialize={"x": m.x})
    m.curve = pyo.Piecewise(m.y, m.x, pw_pts=[-2, 1, 2], f_rule=[4, 1, 4], pw_constr_type="LB")
    m.f.expr = m.y
    solve_optimally(m)
    assert (m.x.value, m.y.value) == pytest.approx((1, 1))


def test_units():
    pytest.importorskip("pint")
    metre = pyo.units.m
    m = one_variable(lambda x: (x - 3 * metre) ** 2, units=metre, bounds=(0, 250 * pyo.units.cm))
    solve_optimally(m)
    assert m.x.value == pytest.approx(2.5)


@pytest.mark.parametrize(
    "three",
    [
        np.float32(3),
        np.int8(3),
        Fraction(3),
        np.array(3.0),
        np.array([3.0]),
        pd.Series([3], dtype="Int64")[0],
        pd.DataFrame({"a": [3.0]}).loc[0, "a"],
    ],
    ids=repr,
)
def test_numbers_of_other_types(three):
    m = one_variable(lambda x: (three * x - three) ** 2 + x**three / three, initialize=1)
    m.y = pyo.Var(bounds=(three, None))
    m.c = pyo.Constraint(expr=m.y <= m.x * three + three)
    m.f.expr += m.y
    solve_optimally(m)
    assert (m.x.value, m.y.value) == pytest.approx((math.sqrt(99) - 9, 3))


def test_an_external_function_given_as_fgh():
    m = one_variable(lambda x: x, initialize=3)
    m.bowl = pyo.ExternalFunction(fgh=lambda a, *_: (math.cosh(a[0]), [math.sinh(a[0])], None))
    m.f.expr = m.bowl(m.x - 1)
    solve_optimally(m)
    assert m.x.value == pytest.approx(1)


def test_a_kernel_block():
    b = pmo.block()
    b.x = pmo.variable_list(pmo.variable(lb=0) for _ in range(3))
    b.unused = pmo.variable()
    b.target = pmo.parameter(3)
    b.f = pmo.objective(sum((x - b.target) ** 2 for x in b.x))
    b.first = pmo.linear_constraint([b.x[0]], [2], ub=2)
    b.rest = pmo.matrix_constraint(np.array([[1.0, 1, 0]]), rhs=4, x=[b.x[1], b.x[2], b.unused])
    b.dual = pmo.suffix(direction=pmo.suffix.IMPORT)
    solve_optimally(b)
    assert [x.value for x in b.x] == pytest.approx([1, 2, 2])
    assert (b.dual[b.first], b.dual[b.rest[0]]) == pytest.approx((-2, -2))
    assert b.unused.value is None
    b.x[1].domain_type = pmo.IntegerSet
    with pytest.raises(ValueError, match=r"x\[1\]"):
        solve(b)


def add(component):
    return lambda m: m.add_component("culprit", component(m))


def use(component, expression=lambda m: m.culprit):
    def change(m):
        add(component)(m)
        m.f.expr += expression(m)

    return change


def fixed_at(value):
    def change(m):
        use(lambda m: pyo.Var(bounds=(0, 1)))(m)
        m.culprit.fix(value, skip_validation=True)

    return change


def sos(m):
    m.pair = pyo.Var([1, 2], bounds=(0, 1))
    return pyo.SOSConstraint(var=m.pair, sos=1)


def arc(m):
    m.a, m.b = Port(initialize={"v": m.x}), Port(initialize={"v": m.y})
    return Arc(source=m.a, destination=m.b)


def logical(m):
    m.flag = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=~m.flag)


def circular(m):
    use(lambda m: pyo.Expression(expr=m.x))(m)
    m.culprit.expr = pyo.sin(m.culprit)


def nonconvex_piecewise(m):
    m.x.bounds = 0, 2
    return pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2], f_rule=[0, 1, 0], pw_constr_type="EQ")


def unknown_function(m):
    return pyo.Expression(expr=UnaryFunctionExpression((m.x,), "erf", math.erf))


REFUSALS = {
    "binary": (use(lambda m: pyo.Var(domain=pyo.Binary)), ValueError),
    "explicit set": (use(lambda m: pyo.Var(domain=[0.5, 2, 7])), ValueError),
    "sos": (add(sos), ValueError),
    "nonconvex piecewise": (add(nonconvex_piecewise), ValueError),
    "second objective": (add(lambda m: pyo.Objective(expr=m.x)), ValueError),
    "disjunction": (add(lambda m: Disjunction(expr=[[m.x <= 0], [m.y <= 0]])), ValueError),
    "arc": (add(arc), ValueError),
    "logical": (add(logical), ValueError),
    "complementarity": (
        add(lambda m: Complementarity(expr=complements(m.x >= 0, m.y >= 0))),
        ValueError,
    ),
    "piecewise function": (
        use(
            lambda m: PiecewiseLinearFunction(points=[0, 1, 2], function=lambda v: v * v),
            lambda m: m.culprit(m.x),
        ),
        ValueError,
    ),
    "unknown function": (use(unknown_function), ValueError),
    "empty expression": (use(lambda m: pyo.Expression()), ValueError),
    "circular expression": (circular, ValueError),
    "variable range": (add(lambda m: pyo.Constraint(expr=(m.x, m.y, 5))), ValueError),
    "param without value": (use(lambda m: pyo.Param(mutable=True)), ValueError),
    "indexed param without value": (
        use(lambda m: pyo.Param([1], mutable=True), lambda m: m.culprit[1]),
        ValueError,
    ),
    "text param": (
        use(lambda m: pyo.Param(mutable=True, initialize="high", within=pyo.Any)),
        InvalidValueError,
    ),
    "nan param": (use(lambda m: pyo.Param(mutable=True, initialize=math.nan)), InvalidValueError),
    "undefined limit": (
        use(
            lambda m: pyo.Param(mutable=True, initialize=0), lambda m: m.x.setub(1 / m.culprit) or 0
        ),
        InvalidValueError,
    ),
    "nan start": (use(lambda m: pyo.Var(initialize=math.nan)), ValueError),
    "nan data": (add(lambda m: pyo.Constraint(expr=math.nan * m.x <= 1)), InvalidValueError),
    "complex data": (
        add(lambda m: pyo.Constraint(expr=ProductExpression((1j, m.x)) <= 1)),
        ValueError,
    ),
    "nan bound": (use(lambda m: pyo.Var(bounds=(math.nan, None))), ValueError),
    "nan limit": (add(lambda m: pyo.Constraint(expr=m.x <= math.nan)), ValueError),
    "fixed at none": (fixed_at(None), InvalidValueError),
    "fixed outside": (fixed_at(2), InfeasibleConstraintException),
    "no gradient": (
        use(lambda m: pyo.ExternalFunction(math.cos), lambda m: m.culprit(m.x)),
        RuntimeError,
    ),
}


@pytest.mark.parametrize("change, error", REFUSALS.values(), ids=REFUSALS)
def test_a_refusal_names_the_cause_and_leaves_the_model_alone(change, error):
    m = projection()
    change(m)
    before = [(v.value, v.stale) for v in m.component_data_objects(pyo.Var)]
    with pytest.raises(error, match="culprit"):
        solve(m)
    assert [(v.value, v.stale) for v in m.component_data_objects(pyo.Var)] == before


def test_nothing_to_solve():
    m = one_variable(lambda x: x**2)
    m.x.fix(1)
    before = state(m)
    for model in (m, pyo.ConcreteModel()):
        with pytest.raises(ValueError, match="No variables"):
            solve(model)
    assert state(m) == before
    with pytest.raises(RuntimeError, match="unconstructed"):
        solve(pyo.AbstractModel())
    with pytest.raises(TypeError, match="Pyomo model"):
        solve(42)


def test_var_subclass_that_overrides_bounds():
    class CappedVar(pyo.ScalarVar):
        bounds = property(lambda self: (None, 1.0))

    m = pyo.ConcreteModel()
    m.x, m.y = CappedVar(), pyo.Var(bounds=(0, 2))
    m.f = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 3) ** 2)
    solve_optimally(m)
    assert (m.x.value, m.y.value) == pytest.approx((1, 2))


def test_kernel_variable_subclass_that_overrides_a_bound():
    class CappedVariable(pmo.variable):
        ub = property(lambda self: 1.0, pmo.variable.ub.fset)

    m = pmo.block()
    m.x, m.y = CappedVariable(), pmo.variable(ub=2)
    m.f = pmo.objective((m.x - 3) ** 2 + (m.y - 3) ** 2)
    solve_optimally(m)
    assert (m.x.value, m.y.value) == pytest.approx((1, 2))
