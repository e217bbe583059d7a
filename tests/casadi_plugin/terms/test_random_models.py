"""Every back end against CasADi's own derivatives and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cgbackend_casadi.terms import _patterns
from cgbackend_casadi.terms._operations import FIXED_POWERS, OPERATIONS
from terms_expressions import Twin, dense, dense_hessian, evaluate_by

POSITIVE = {"log", "log10", "sqrt", "pow", "powc", "div", "acosh", "atan2"}
WITHIN_ONE = {"asin", "acos", "atanh", "tan", "exp", "sinh", "cosh"}
CASES = [(op, None) for op in OPERATIONS if op != "powc"]
CASES += [("powc", c) for c in (*FIXED_POWERS, 1.7, -2.5, 7.0)]


def random_form(rng, pool):
    picks = rng.integers(len(pool), size=rng.integers(1, 4))
    if rng.random() < 0.3:
        return [(1.0, pool[picks[0]])]
    return [*((rng.normal(), pool[k]) for k in picks), rng.normal()]


def random_node(twin, rng, pool, op, constant):
    operands = [random_form(rng, pool) for _ in range(OPERATIONS[op].arity)]
    if op in POSITIVE | WITHIN_ONE:
        shift = 1.8 if op in POSITIVE else 0.0
        operands = [[(0.7, twin.apply("sin", form)), shift] for form in operands]
    if op == "if_else":
        operands[0] = twin.apply("lt", operands[0], 0.1)
    return twin.apply("atan", twin.apply(op, *operands, constant=constant))


@pytest.mark.parametrize("route", ["listed terms", "sparse product", "graph"])
@pytest.mark.parametrize("seed", range(len(CASES)))
def test_derivatives(seed, route, monkeypatch):
    evaluate_by(route, monkeypatch)
    if route == "sparse product":
        monkeypatch.setattr(_patterns, "_ListedTriangle", _patterns._MultipliedTriangle)
    rng = np.random.default_rng(seed)
    twin = Twin(7)
    pool = list(twin.inputs)
    for k in [seed, seed, *rng.choice(len(CASES), size=10)]:
        pool.append(random_node(twin, rng, pool, *CASES[k]))
    objective = [(1.0, pool[7]), (-2.0, pool[-1]), *random_form(rng, pool)]
    model = twin.compile(objective, [pool[8], *(random_form(rng, pool) for _ in range(3))])
    values, free, seeds = rng.normal(size=7), rng.permutation(7)[:5], rng.normal(size=5)
    functions, x = model.bind(values, free), rng.normal(size=5)
    values[free] = x
    outputs, jacobian, hessian = twin.reference(values, free, seeds)

    gradient = np.empty(5)
    assert functions.objective(x, gradient) == pytest.approx(outputs[0])
    assert_allclose(gradient, jacobian[0], atol=1e-11)
    assert_allclose(np.append(*functions.values(x)), outputs, atol=1e-11)
    functions.gradient(x, seeds[0], seeds[1:], gradient)
    assert_allclose(gradient, seeds @ jacobian, atol=1e-11)
    assert (functions.gradient_terms(x, seeds[0], seeds[1:]) >= np.abs(gradient) - 1e-11).all()
    assert_allclose(dense(functions.jacobian(x), (4, 5)), jacobian[1:], atol=1e-11)
    computed = functions.hessian(x, seeds[0], seeds[1:])
    assert_allclose(dense_hessian(computed, 5), hessian, atol=1e-10)
    step = 1e-6 * rng.normal(size=5)
    change = np.append(*functions.values(x + step)) - np.append(*functions.values(x - step))
    assert_allclose(change / 2, jacobian @ step, atol=1e-11)
