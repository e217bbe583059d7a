"""Data switch terms, branches and rows off, as they do in the .nl file that Ipopt is given."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import InvalidValueError

from cgbackend_pyomo._translate.translation import Translation
from pyomo_models import solve_optimally
from terms_expressions import dense


def model():
    m = pyo.ConcreteModel()
    m.x, m.idle = pyo.Var(initialize=1), pyo.Var(bounds=(5, 9))
    m.b, m.unset = pyo.Var(domain=pyo.Binary), pyo.Var()
    m.b.fix(1), m.unset.fix()
    m.t, m.on = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.missing, m.empty = pyo.Param(initialize=math.nan, mutable=True), pyo.Param(mutable=True)
    m.cap = pyo.Param(initialize=math.inf, mutable=True)
    m.weight = pyo.Expression(expr=m.t - m.b)
    return m


ZEROS = {
    "fixed binary": lambda m: 1 - m.b,
    "homotopy": lambda m: 1 - m.t,
    "named": lambda m: m.weight,
    "function": lambda m: pyo.log(m.t) + pyo.sin(m.on),
    "deep": lambda m: ((((m.on * m.t) * m.t) * m.t) * m.t) / m.t * m.b,
    "with a variable": lambda m: m.on * m.idle + (1 - m.b) * m.x,
    "choice": lambda m: pyo.Expr_if(m.b >= 1, 0, m.x),
    "infinite": lambda m: 1 / m.cap,
}


@pytest.mark.parametrize("zero", ZEROS)
@pytest.mark.parametrize(
    "term",
    [
        lambda zero, m: zero * pyo.log(m.x),
        lambda zero, m: pyo.sqrt(m.x * m.idle) * zero,
        lambda zero, m: zero / pyo.sqrt(m.x),
        lambda zero, m: pyo.log(m.x) ** zero,
        lambda zero, m: zero * (m.missing + m.unset * m.cap * m.x),
    ],
)
def test_any_zero_factor_switches_its_term_off(zero, term):
    m = model()
    m.f = pyo.Objective(expr=(m.x + 4) ** 2 + term(ZEROS[zero](m), m))
    solve_optimally(m)
    assert m.x.value == pytest.approx(-4)
    assert m.idle.value is None


@pytest.mark.parametrize(
    "branch",
    [
        lambda m: m.missing * m.idle,
        lambda m: m.empty * m.idle,
        lambda m: math.nan * m.idle,
        lambda m: m.unset + m.idle,
    ],
)
def test_a_dead_branch_is_not_read_until_it_is_taken(branch):
    m = model()
    m.c = pyo.Constraint(expr=pyo.Expr_if(m.on >= 1, branch(m), m.x) <= 1)
    m.f = pyo.Objective(expr=(m.x - 4) ** 2)
    solve_optimally(m)
    assert m.x.value == pytest.approx(1)
    assert m.idle.value is None
    m.on = 1
    with pytest.raises(InvalidValueError, match=r"'(missing|empty|c|unset)'"):
        solve_optimally(m)


@pytest.mark.parametrize(
    "row",
    [
        lambda m: m.x - m.cap <= 0,
        lambda m: m.x**3 <= 8 + (m.cap - 2) + m.on * m.idle,
        lambda m: m.t * (m.cap - m.x) / m.t >= 0,
        lambda m: pyo.log(3 - m.x) + m.cap >= 2,
    ],
)
def test_an_infinite_param_lifts_a_row(row):
    m = model()
    m.c, m.f = pyo.Constraint(expr=row(m)), pyo.Objective(expr=(m.x - 4) ** 2)
    m.other = pyo.Constraint(expr=m.x <= 3.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for cap, x in ((math.inf, 3.5), (2, 2)):
        m.cap, m.x.value = cap, 1
        solve_optimally(m)
        assert m.x.value == pytest.approx(x)
        assert m.dual[m.other] == pytest.approx(-1 if x == 3.5 else 0, abs=1e-6)


@pytest.mark.parametrize(
    ("row", "x"),
    [
        (lambda x: x - 1e30 <= 0, 3e10),
        (lambda x: x**2 <= 1e20, 3e10),
        (lambda x: x**2 - 1e20 <= 0, 1e10),
        (lambda x: x**2 == 1e20, 1e10),
        (lambda x: -(x**2) == -1e20, 1e10),
    ],
)
def test_a_huge_number_lifts_the_rows_that_it_does_for_ipopt(row, x):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=2e10)
    m.c, m.f = pyo.Constraint(expr=row(m.x)), pyo.Objective(expr=(m.x / 1e10 - 3) ** 2)
    solve_optimally(m)
    assert m.x.value == pytest.approx(x)


@pytest.mark.parametrize("cap", [math.inf, 1e30])
def test_an_infinite_slope_lifts_no_row(cap):
    m = model()
    m.cap = cap
    m.c = pyo.Constraint(expr=m.cap * (m.x - 2) <= 0)
    m.d = pyo.Constraint(expr=1e20 * m.x - 2e20 <= 0)
    assert Translation(m).constraints == [m.c, m.d]


def test_chosen_inputs_have_derivatives_even_at_zero():
    m = model()
    m.x.value = 2
    m.c = pyo.Constraint(expr=m.on * m.x**2 + 3 * m.b <= m.t)
    translation = Translation(m, inputs=[m.on, m.cap, m.b])
    problem = translation.problem()
    assert problem.x0.tolist() == [2, 0, math.inf, 1]
    jacobian = dense(problem.functions.jacobian(problem.x0), (1, 4))
    np.testing.assert_array_equal(jacobian, [[0, 4, 0, 3]])
    (lower,), (upper,) = translation.row_limit_expressions()
    assert lower is None and upper is m.t


def test_a_row_knows_the_sizes_of_its_constant_terms():
    m = model()
    m.big = pyo.Param(initialize=1e8, mutable=True)
    m.c = pyo.Constraint(expr=m.big + m.b - (1e8 + 1) * m.t + m.x == 0)
    m.d = pyo.Constraint(expr=pyo.sin(m.big * m.x - m.big) == 0)
    problem = Translation(m).problem()
    assert problem.functions.row_terms(problem.x0) == pytest.approx([2e8, 3e8], rel=0.5)
