"""The translated functions against Pyomo's own evaluation and against finite differences."""

import math
import random
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numvalue import NumericConstant
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from cgbackend_pyomo._translate import bulk as _bulk
from cgbackend_pyomo._translate import nodes as _nodes
from cgbackend_pyomo._translate import walk as _walk
from cgbackend_pyomo._translate.bulk import by_type
from cgbackend_pyomo._translate.translation import translate


def positive(e):
    return 1.5 + pyo.sin(e)


def within_one(e):
    return 0.8 * pyo.tanh(e)


def mutable_sum(terms):
    with numeric.mutable_expression() as total:
        for term in terms:
            total += term
    return total


class Generator:
    """Random expressions whose operands stay inside every function's domain."""

    def __init__(self, seed, smooth, sharing):
        self.random = random.Random(seed)
        self.sharing, self.made = sharing, []
        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(6), initialize=lambda *_: self.number())
        m.x[5].fix()
        m.z = pyo.Var(initialize=self.number())
        m.p = pyo.Param(range(2), mutable=True, initialize=lambda *_: self.number())
        m.q = pyo.Param(mutable=True, initialize=self.number())
        m.named = pyo.Expression(pyo.Any)
        m.scaled_sine = pyo.ExternalFunction(
            lambda a, label, b: len(label) * a * math.sin(b),
            lambda v, fixed: [len(v[1]) * math.sin(v[2]), 0, len(v[1]) * v[0] * math.cos(v[2])],
        )
        self.builders = self.smooth_builders() + ([] if smooth else self.other_builders())

    def number(self):
        return self.random.uniform(-1.5, 1.5)

    def datum(self):
        m = self.model
        number = self.number()
        return self.random.choice(
            [
                *(number, 2, np.float64(number), np.int32(3), NumericConstant(number)),
                *(m.p[0], m.p[1], m.q, pmo.parameter(number), pmo.functional_value(lambda: number)),
            ]
        )

    def variable(self):
        return self.random.choice([*self.model.x.values(), self.model.z])

    def name(self, e):
        return self.model.named.add(len(self.model.named), e)

    def smooth_builders(self):
        return [
            lambda e: e() + e(),
            lambda e: e() - e(),
            lambda e: sum(e() for _ in range(self.random.randrange(1, 5))),
            lambda e: mutable_sum([e(), e(), e()]),
            lambda e: -e(),
            lambda e: e() * e(),
            lambda e: self.number() * e(),
            lambda e: e() * self.number(),
            lambda e: (lambda same: same * same)(e()),
            lambda e: e() / positive(e()),
            lambda e: e() / self.random.choice([3, -0.7]),
            lambda e: within_one(e()) ** self.random.choice([2, 3, 4.0]),
            lambda e: positive(e()) ** self.random.choice([-1, 0.5, -1.7]),
            lambda e: positive(e()) ** within_one(e()),
            lambda e: 2 ** within_one(e()),
            lambda e: self.name(e()),
            lambda e: self.random.choice([pyo.sin, pyo.cos, pyo.atan, pyo.asinh])(e()),
            lambda e: self.random.choice([pyo.exp, pyo.sinh, pyo.cosh, pyo.tan])(within_one(e())),
            lambda e: self.random.choice([pyo.asin, pyo.acos, pyo.atanh])(within_one(e())),
            lambda e: self.random.choice([pyo.log, pyo.log10, pyo.sqrt])(positive(e())),
            lambda e: pyo.acosh(1 + positive(e())),
        ]

    def other_builders(self):
        def extreme(e, plain, without_variables):
            args = tuple(e() for _ in range(self.random.randrange(1, 6)))
            return (plain if any(map(pyo.is_potentially_variable, args)) else without_variables)(
                args
            )

        return [
            lambda e: abs(e()),
            lambda e: self.random.choice([pyo.floor, pyo.ceil])(e() + self.number()),
            lambda e: extreme(e, numeric.MaxExpression, numeric.NPV_MaxExpression),
            lambda e: extreme(e, numeric.MinExpression, numeric.NPV_MinExpression),
            lambda e: pyo.Expr_if(self.condition(e), e(), e()),
            lambda e: pyo.Expr_if(self.condition(e), e(), e()),
            lambda e: numeric.NPV_Expr_ifExpression(
                (self.model.q >= 0, self.datum(), self.datum())
            ),
            lambda e: self.model.scaled_sine(e(), "ab", e()),
            lambda e: pmo.expression(e()),
            lambda e: pmo.data_expression(self.datum()),
        ]

    def condition(self, e):
        def less():
            strict = self.random.random() < 0.5
            return relational.InequalityExpression((e() + self.number(), e()), strict)

        held, other = self.model.x[5], self.random.choice([self.model.x[5].value, 0.25])
        return self.random.choice(
            [
                less,
                less,
                lambda: relational.RangedExpression((-0.51, e(), 0.77), (True, False)),
                lambda: held == other,
                lambda: relational.NotEqualExpression((held, other)),
                lambda: pyo.land(less(), less(), less()),
                lambda: pyo.lor(less(), pyo.lnot(less())),
            ]
        )()

    def expression(self, depth, variables=True):
        if variables and self.made and self.random.random() < self.sharing:
            return self.random.choice(self.made)
        if depth == 0 or self.random.random() < 0.1:
            if not variables or self.random.random() < 0.25:
                return self.datum()
            return self.random.choice([1, self.number(), self.model.q]) * self.variable()
        variables = variables and self.random.random() < 0.85
        made = self.random.choice(self.builders)(lambda: self.expression(depth - 1, variables))
        if depth <= 2:
            self.made.append(made)
        return made

    def build(self):
        m = self.model
        sense = self.random.choice([pyo.minimize, pyo.maximize])
        m.f = pyo.Objective(expr=m.z**2 + sum(self.expression(4) for _ in range(3)), sense=sense)
        m.rows = pyo.ConstraintList()
        for _ in range(5):
            body = self.expression(3) + self.number() * self.variable()
            other = self.random.choice([self.datum(), self.expression(2)])
            m.rows.add(
                self.random.choice([body == other, body <= other, other <= body, (-1, body, m.q)])
            )
        return m


def pyomo_values(translation):
    sign = -1 if translation.maximize else 1
    bodies = [pyo.value(constraint.body) for constraint in translation.constraints]
    return np.array([sign * pyo.value(translation.objective), *bodies], float)


def our_values(translation):
    """Return the objective above the constraints, and their Jacobian."""
    problem = translation.problem()
    functions, x = problem.functions, problem.x0
    jacobian = np.zeros((1 + len(translation.constraints), len(x)))
    objective = functions.objective(x, jacobian[0])
    rows, columns, entries = functions.jacobian(x)
    jacobian[1 + rows, columns] = entries
    return np.array([objective, *functions.values(x)[1]]), jacobian


def finite_differences(translation, step=1e-6):
    columns = []
    for variable in translation.variables:
        centre, sides = variable.value, []
        for shift in (step, -step):
            variable.set_value(centre + shift)
            sides.append(pyomo_values(translation))
        variable.set_value(centre)
        columns.append((sides[0] - sides[1]) / (2 * step))
    return np.array(columns).T


SEEDS = range(60)


def random_model(seed, smooth=False):
    return Generator(seed, smooth, sharing=0.15 * (seed % 2)).build()


@pytest.fixture
def small_batches(monkeypatch):
    """Send small models down the paths that large ones take."""
    monkeypatch.setattr(_bulk, "SHORT", 2)
    monkeypatch.setattr(_walk, "CHUNK", 2)
    monkeypatch.setattr(_walk, "STRETCH", 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_models_agree_with_pyomo_and_finite_differences(seed, request):
    if seed % 4 < 2:
        request.getfixturevalue("small_batches")
    m = random_model(seed)
    for _ in range(2):  # the second round reuses the translation
        translation = translate(m)
        values, jacobian = our_values(translation)
        np.testing.assert_allclose(values, pyomo_values(translation), rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(jacobian, finite_differences(translation), rtol=1e-5, atol=1e-6)
        limits = [(c.lb, c.ub) for c in translation.constraints]
        ours = np.stack([translation.row_lower, translation.row_upper], 1)
        np.testing.assert_equal(np.where(np.isinf(ours), np.nan, ours), np.array(limits, float))
        m.q.value += 0.3
        m.p[0].value -= 0.2
        m.x[0].fix()


def test_the_random_models_hold_every_type_of_node():
    types, names = set(), set()

    def note(node):
        types.add(type(node))
        if isinstance(node, numeric.UnaryFunctionExpression):
            names.add(node.getname())

    for seed in SEEDS:
        StreamBasedExpressionVisitor(enterNode=note).walk_expression(random_model(seed).f.expr)
    every = {
        cls
        for module in (numeric, relational)
        for name, cls in vars(module).items()
        if name.endswith("Expression") and not name.startswith("_") and isinstance(cls, type)
    }
    bases = {numeric.NumericExpression, relational.RelationalExpression}
    assert every - types <= {*bases, relational.TrivialRelationalExpression}
    assert names == _nodes.UNARY_FUNCTIONS


@pytest.mark.parametrize("seed", range(20))
def test_gradient_agrees_with_pyomos_differentiation(seed):
    generator = Generator(seed, smooth=True, sharing=0.1)
    # Pyomo has no derivatives for the hyperbolic functions, nor for the kernel's parameters.
    generator.builders = [
        *generator.builders[:11],
        lambda e: positive(e()) ** pyo.cos(e()),
        lambda e: pyo.log(positive(e())) + pyo.exp(pyo.atan(e())) + pyo.sqrt(positive(e())),
    ]
    generator.datum = lambda: generator.random.choice([generator.number(), generator.model.q])
    m = generator.build()
    m.f.sense = pyo.minimize
    translation = translate(m)
    exact = differentiate(m.f.expr, wrt_list=translation.variables, mode=Modes.reverse_numeric)
    np.testing.assert_allclose(our_values(translation)[1][0], exact, rtol=1e-9, atol=1e-11)


def chain(step, length, named):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.01)
    m.e = pyo.Expression(range(length))
    e = m.x
    for k in range(length):
        e = step(e, m.x, pyo.sin)
        if named:
            m.e[k] = e
            e = m.e[k]
    m.f = pyo.Objective(expr=e)
    return m


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    "step, length",
    [
        (lambda e, x, sin: 0.999 * e + 0.001 * x, 5000),
        (lambda e, x, sin: sin(e) * 1.001, 2000),
        (lambda e, x, sin: e * e + e, 60),
        (lambda e, x, sin: sin(e) * sin(1 + e) + x, 200),
        (lambda e, x, sin: e + 0.001 * sin(e), 700),  # running totals, which share one list
    ],
)
def test_deep_and_shared_chains(step, length, named):
    """Pyomo itself would take 2^length steps on some of these, so the reference is complex step."""
    x = e = 0.01 + 1e-30j
    for _ in range(length):
        e = step(e, x, np.sin)
    values, jacobian = our_values(translate(chain(step, length, named)))
    assert (values[0], jacobian[0, 0]) == pytest.approx((e.real, e.imag * 1e30), rel=1e-9)


@pytest.mark.parametrize("named", [False, True])
def test_a_shared_subexpression_is_evaluated_once(named):
    calls = []
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3.0)
    m.square = pyo.ExternalFunction(lambda a: calls.append(a) or a * a, lambda a, _: [2 * a[0]])
    m.e = pyo.Expression(expr=m.square(m.x) + 1)
    shared = m.e if named else m.e.expr
    m.f = pyo.Objective(expr=pyo.sin(pyo.sin(pyo.sin(shared))) + 2 * shared)
    problem = translate(m).problem()
    value = problem.functions.objective(problem.x0, np.empty(1))
    assert calls == [3.0]
    assert value == pytest.approx(pyo.value(m.f))


def test_a_large_model_keeps_its_variables_in_order():
    m = pyo.ConcreteModel()
    m.unused = pyo.Var(range(10))
    m.x = x = pyo.Var(range(12_000), initialize=lambda _, i: math.sin(i))
    m.f = pyo.Objective(expr=sum((x[i] * x[i - 1] - i) ** 2 for i in range(len(x) - 1, 0, -1)))
    translation = translate(m)
    assert _bulk.identical(translation.variables, list(x.values()))
    assert our_values(translation)[0] == pytest.approx(pyomo_values(translation), rel=1e-12)


def peak_over_kept(model):
    """Return the most memory that translation takes, over what it keeps."""
    translate(model.clone())  # for its imports
    tracemalloc.start()
    try:
        _, (kept, peak) = translate(model), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return peak / kept


def test_a_translation_needs_little_more_than_twice_the_memory_that_it_keeps():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(20_000), initialize=2.0)
    terms = ((x[i] ** 2 + x[i + 1] ** 2) ** 2 - 4 * x[i] + 3 for i in range(len(x) - 1))
    m.f = pyo.Objective(expr=sum(terms))
    assert peak_over_kept(m) < 2.25


def test_long_rows_and_products_without_a_common_factor_take_little_memory():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(10_000), initialize=2.0)
    m.c = pyo.Constraint(range(6), rule=lambda _, k: sum((i + k + 2) * x[i] for i in x) == 1)
    m.f = pyo.Objective(expr=sum(v * pyo.log(v) for v in x.values()))
    assert peak_over_kept(m) < 1.8
    translation = translate(m)
    assert our_values(translation)[0] == pytest.approx(pyomo_values(translation), rel=1e-12)


def test_numbering_survives_collisions_in_its_table():
    crowd = [object() for _ in range(20_000)]
    expected = random.Random(0).sample(crowd, 500)
    numbering = _bulk.Numbering(list(expected))
    numbers = numbering(crowd + crowd)
    assert _bulk.identical([numbering.items[i] for i in numbers], crowd + crowd)
    assert _bulk.identical(numbering.items[:500], expected)
    assert len(numbering.items) == len(crowd)


@pytest.mark.parametrize("pattern", [(int, str), (str, int, int), (int, float, int, str, float)])
@pytest.mark.parametrize("odd_one", [False, True])
def test_types_that_repeat_in_turn_are_sorted_out_in_order(pattern, odd_one):
    items = [pattern[k % len(pattern)](k) for k in range(203)]
    if odd_one:
        items[150] = None
    groups = list(by_type(items))
    assert [cls for cls, _, _ in groups] == list(dict.fromkeys(map(type, items)))
    for cls, alike, where in groups:
        places = [k for k, item in enumerate(items) if type(item) is cls]
        assert np.arange(len(items))[where].tolist() == places
        assert alike == [items[k] for k in places]


@pytest.mark.parametrize("between", ["rows", "long sums"])
def test_sharing_is_noticed_before_much_is_walked_twice(between, monkeypatch):
    m, n = pyo.ConcreteModel(), 4000
    m.x = pyo.Var(range(n), initialize=1.0)
    parts = [pyo.sin(x) for x in m.x.values()]
    m.c = pyo.ConstraintList()
    for i in range(1, n):
        m.c.add(m.x[i] == parts[i] + parts[i - 1] if between == "rows" else m.x[i] <= 2)
        if i == n // 2 and between == "long sums":
            m.c.add(sum(parts) == 1)
            m.f = pyo.Objective(expr=sum(part**2 for part in parts))
    walked, plain = [], _walk._Walk._functions
    monkeypatch.setattr(_walk._Walk, "_functions", lambda w, b: plain(w, b) or walked.extend(b[0]))
    translate(m)
    assert len(walked) == n
