"""Strided batches, long sums, deep chains and many shapes, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from cgbackend_casadi.terms._builder import Terms
from cgbackend_casadi.terms._functions import LayeredFunctions
from cgbackend_casadi.terms._scalar_graph import GraphFunctions
from terms_expressions import Twin, dense_hessian, hessian_times

NONE = np.empty(0)


def forms_of(terms, *parts, constant=0.0):
    forms = terms.forms(len(parts[0][1]))
    for factor, nodes in parts:
        terms.add(forms, nodes, factor)
    terms.add_constants(forms, constant)
    return forms


def total(terms, *parts):
    form = terms.forms(1)
    for factor, nodes in parts:
        terms.add(form, nodes, factor)
    return form


def square(terms, *parts, constant=0.0):
    return terms.apply("powc", forms_of(terms, *parts, constant=constant), constant=2)


@pytest.mark.parametrize("shuffled", [False, True])
def test_chained_rosenbrock(shuffled):
    n, rng, terms = 9000, np.random.default_rng(0), Terms()
    nodes = terms.inputs(n)
    if shuffled:
        nodes = rng.permutation(nodes)
    valley = square(terms, (1.0, nodes[1:]), (-1.0, square(terms, (1.0, nodes[:-1]))))
    offset = square(terms, (-1.0, nodes[:-1]), constant=1.0)
    objective = total(terms, (100.0, valley), (1.0, offset))
    functions = terms.compile(objective[0], []).bind(np.zeros(n), nodes)
    assert isinstance(functions, LayeredFunctions)
    gradient, patterns = np.empty(n), []
    for x in (rng.normal(size=n), np.zeros(n)):  # at 0 some entries of the Hessian vanish
        assert functions.objective(x, gradient) == pytest.approx(rosen(x), rel=1e-13)
        assert_allclose(gradient, rosen_der(x), atol=1e-10)
        hessian, v = functions.hessian(x, 1.0, NONE), rng.normal(size=n)
        assert_allclose(hessian_times(hessian, v), rosen_hess_prod(x, v), atol=1e-9)
        patterns.append(hessian.triangle.rows)
    assert patterns[0] is patterns[1]
    assert patterns[0].size == 2 * n - 1 <= functions.hessian_cost().entries < 6 * n


@pytest.mark.parametrize("seed", range(12))
def test_strided_forms(seed):
    """Overlapping slices, with each kind of coefficient and constant that has its own path."""
    count, rng, terms = 600, np.random.default_rng(seed), Terms()
    x, nodes = rng.normal(size=2000), terms.inputs(2000)
    kinds = [1.0, -1.0, 2.5, rng.normal(size=count)]
    step = rng.integers(1, 4)
    parts = [(kinds[rng.integers(4)], nodes[k::step][:count]) for k in range(rng.integers(1, 4))]
    constant = [0.0, 0.5, rng.normal(size=count)][seed % 3]
    weights = rng.normal(size=count)
    sines = terms.apply("sin", forms_of(terms, *parts, constant=constant))
    functions = terms.compile(total(terms, (weights, sines))[0], []).bind(x, nodes)
    u, expected = constant + sum(factor * x[at] for factor, at in parts), np.zeros(2000)
    for factor, at in parts:
        expected[at] += factor * weights * np.cos(u)
    gradient = np.empty(2000)
    assert functions.objective(x, gradient) == pytest.approx(weights @ np.sin(u))
    assert_allclose(gradient, expected, atol=1e-13)


def test_long_sums_stay_sparse():
    n, rng, terms = 5000, np.random.default_rng(1), Terms()
    nodes, (x, a, b, c, v) = terms.inputs(n), rng.normal(size=(5, n))
    b, c = b * 1e8, c * 1e-8
    product = terms.apply("mul", total(terms, (b, nodes)), total(terms, (c, nodes)))
    arrow = terms.apply("mul", total(terms, (1.0, nodes[:1])), total(terms, (a, nodes)))
    sine = terms.apply("sin", total(terms, (1.0, square(terms, (1.0, nodes)))))
    objective = total(terms, (1.0, product), (1.0, arrow), (1.0, sine))
    functions = terms.compile(objective[0], []).bind(x, nodes)
    hessian, s = functions.hessian(x, 1.0, NONE), x @ x
    expected = b * (c @ v) + c * (b @ v) + a * v[0] + 2 * np.cos(s) * v
    expected -= 4 * np.sin(s) * x * (x @ v)
    expected[0] += a @ v
    assert_allclose(hessian_times(hessian, v), expected, atol=1e-7)
    entries = hessian.triangle.values.size + hessian.outer.values.size
    assert entries <= functions.hessian_cost().entries <= 8 * n


def test_cost_of_a_dense_hessian_is_known_without_building_it():
    n, terms = 20_000, Terms()
    nodes = terms.inputs(n)
    mean = terms.apply("identity", total(terms, (1 / n, nodes)))
    objective = total(terms, (1.0, square(terms, (1.0, nodes), (-1.0, mean))))
    functions = terms.compile(objective[0], []).bind(np.zeros(n), nodes)
    assert functions.hessian_cost().entries >= n * n / 2


def test_deep_chain_of_shared_expressions():
    """Each link uses the last one twice, so a walk of the tree would take 2^depth steps."""
    depth, terms = 1500, Terms()
    x, forms = terms.inputs(1), terms.forms(depth)
    links = terms.apply("identity", forms)
    for _ in range(2):
        terms.add(forms, np.append(x, links[:-1]), 0.4995)
    terms.add(forms, x, 0.001)
    objective = total(terms, (1.0, square(terms, (1.0, links[-1:]), constant=-2.0)))
    functions, gradient = terms.compile(objective[0], []).bind([0.0], [0]), np.empty(1)
    assert isinstance(functions, GraphFunctions)
    assert functions.objective(np.array([5.0]), gradient) == pytest.approx(9)
    assert gradient[0] == pytest.approx(6)
    assert dense_hessian(functions.hessian(np.ones(1), 1.0, NONE), 1)[0, 0] == pytest.approx(2)


def test_thousands_of_shapes_share_a_few_batches():
    rng, twin = np.random.default_rng(2), Twin(50)
    parts = []
    for _ in range(1200):
        node = twin.inputs[rng.integers(50)]
        for op in rng.choice(["sin", "cos", "atan", "tanh"], rng.integers(1, 5)):
            others = [
                (rng.normal(), twin.inputs[k]) for k in rng.integers(50, size=rng.integers(4))
            ]
            node = twin.apply(str(op), [(1.0, node), *others])
        parts.append((1.0, node))
    x, model = rng.normal(size=50), twin.compile(parts)
    assert len(model._layers.groups) == 16
    outputs, jacobian, hessian = twin.reference(x, range(50), [1.0])
    functions, gradient = model.bind(x, range(50)), np.empty(50)
    assert functions.objective(x, gradient) == pytest.approx(outputs[0])
    assert_allclose(gradient, jacobian[0], atol=1e-11)
    assert_allclose(dense_hessian(functions.hessian(x, 1.0, NONE), 50), hessian, atol=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_form_written_term_by_term(seed):
    """Sums of c x_i (d x_j + e), with factors in either order and some shared with a row."""
    n, rng, terms = 80, np.random.default_rng(seed), Terms()
    nodes, x = terms.inputs(n), rng.normal(size=n)
    i, j = np.indices((n, n)).reshape(2, -1)
    weights, c, d, e = rng.normal(size=(4, n * n))
    e[rng.random(n * n) < 0.5] = 0
    lone, other = terms.forms(n * n), terms.forms(n * n)
    terms.add(lone, nodes[i], c)
    terms.add(other, nodes[j], d)
    terms.add_constants(other, e)
    swap = rng.random(n * n) < seed / 2
    products = terms.apply("mul", np.where(swap, other, lone), np.where(swap, lone, other))
    objective, row = total(terms, (weights, products)), total(terms, (1.0, products[::97]))
    functions = terms.compile(objective[0], row).bind(x, nodes)
    assert sum(group.size for group in functions._layers.groups) < 4 * n

    each = c * x[i] * (d * x[j] + e)
    value, rows = functions.values(x)
    assert_allclose([value, *rows], [weights @ each, each[::97].sum()])
    half, gradient = (weights * c * d).reshape(n, n), np.empty(n)
    functions.objective(x, gradient)
    assert_allclose(gradient, (half + half.T) @ x + np.bincount(i, weights * c * e))
    assert_allclose(hessian_times(functions.hessian(x, 1.0, np.zeros(1)), x), (half + half.T) @ x)


def test_cost_of_a_banded_hessian_allows_for_overlap():
    n, width, terms = 3000, 10, Terms()
    nodes = terms.inputs(n)
    window = [(1.0, nodes[k : n - width + k]) for k in range(width)]
    objective = total(terms, (1.0, square(terms, (1.0, square(terms, *window)), *window)))
    functions = terms.compile(objective[0], []).bind(np.ones(n), nodes)
    entries = functions.hessian(np.ones(n), 1.0, np.empty(0)).triangle.values.size
    assert entries <= functions.hessian_cost().entries <= width * n


def test_a_chain_of_functions_has_one_hessian_term():
    """The sum of log(1 + 2 exp(u)) over u = x_i - x_(i+1)."""
    n, terms = 600, Terms()
    nodes, x = terms.inputs(n), np.random.default_rng(0).normal(size=n)
    inner, outer = terms.forms(n - 1), terms.forms(n - 1)
    terms.add(inner, nodes[:-1], 1.0)
    terms.add(inner, nodes[1:], -1.0)
    terms.add(outer, terms.apply("exp", inner), 2.0)
    terms.add_constants(outer, 1.0)
    objective = total(terms, (1.0, terms.apply("log", outer)))
    functions = terms.compile(objective[0], []).bind(x, nodes)
    assert functions._structure.unfolded.sum() == n - 1
    share = 1 / (1 + np.exp(np.diff(x)) / 2)
    expected = -np.diff(share * (1 - share) * np.diff(x), prepend=0, append=0)
    assert_allclose(hessian_times(functions.hessian(x, 1.0, np.empty(0)), x), expected)


@pytest.mark.parametrize("elsewhere", ["nowhere", "operand", "row"])
def test_long_groups_with_one_coefficient_in_the_objective(elsewhere):
    n, rng, terms = 5000, np.random.default_rng(0), Terms()
    nodes, x = terms.inputs(n), rng.normal(size=n)
    squares, sines = square(terms, (1.0, nodes)), terms.apply("sin", forms_of(terms, (2.0, nodes)))
    slopes = np.concatenate([np.full(2100, 4.0), rng.normal(size=700), np.zeros(2200)])
    parts = [(3.0, squares), (-0.5, sines), (slopes, nodes)]
    expected, of_row = 6 * x - np.cos(2 * x) + slopes, np.zeros(n)
    if elsewhere == "operand":
        parts.append((1.0, terms.apply("exp", total(terms, (1.0, squares[-1:])))))
        expected[-1] += 2 * x[-1] * np.exp(x[-1] ** 2)
    row = total(terms, (1.0, (sines if elsewhere == "row" else nodes)[:1]))
    of_row[0] = 2 * np.cos(2 * x[0]) if elsewhere == "row" else 1.0
    functions = terms.compile(total(terms, *parts)[0], row).bind(x, nodes)
    assert isinstance(functions, LayeredFunctions)
    gradient = np.empty(n)
    for weight in (-2.5, 0.0, 1.0):
        functions.gradient(x, weight, np.array([7.0]), gradient)
        assert_allclose(gradient, weight * expected + 7 * of_row, atol=1e-12)
        functions.hessian(x, 1.0, np.ones(1))  # it leaves other adjoints behind
