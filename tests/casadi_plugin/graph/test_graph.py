"""The derivatives that a graph hands to the core, against CasADi's plain dense ones."""

import casadi as ca
import numpy as np
import pytest
from scipy import sparse

from cgbackend_casadi._graph.bound import BoundGraph
from cgbackend_casadi._graph.conversions import to_dm, to_numpy
from cgbackend_casadi._graph.graph import Graph

MODELS = {
    "chain": lambda x, p: (ca.sumsqr(x[1:] - p * x[:-1] ** 2), []),
    "arrow": lambda x, p: (ca.sum1((x[:-1] ** 2 + p * x[-1] ** 2) ** 2), []),
    "two arrows": lambda x, p: (ca.sum1(ca.sin(x * x[3] + p * x[0] ** 2)), []),
    "dense row and column": lambda x, p: (
        ca.sumsqr(x),
        [x[1:] * x[0] + p * x[:-1] ** 2, ca.sumsqr(x), x[2]],
    ),
    "function of a sum": lambda x, p: ((ca.sumsqr(x) - p) ** 2 + ca.sum1(ca.exp(x)), []),
    "sum inside a sum": lambda x, p: (ca.sumsqr(ca.sin(x) * ca.sum1(x) - p * x) ** 1.5, []),
    "sums in rows": lambda x, p: (
        ca.norm_2(x) * x[1],
        [ca.log(ca.sum1(ca.exp(x.T @ ca.diag(x)).T)), ca.sum1(x) * ca.sum2(x.T**3) * p],
    ),
    "constant": lambda x, p: (p, [p + 1]),
}


def build(kind, n, name):
    x, p = kind.sym("x", n), kind.sym("p")
    f, rows = MODELS[name](x, p)
    return x, p, f, ca.vertcat(kind(0, 1), *rows)


def dense(triplets, shape):
    rows, columns, values = triplets
    assert len(set(zip(rows, columns, strict=True))) == len(values)
    return sparse.coo_array((values, (rows, columns)), shape=shape).toarray()


def dense_hessian(hessian, n):
    triangle = dense(hessian.triangle, (n, n))
    matrix = triangle + np.triu(triangle, 1).T
    if hessian.outer is None:
        return matrix
    vectors = dense(hessian.outer, (hessian.weights.size, n))
    return matrix + vectors.T * hessian.weights @ vectors


@pytest.mark.parametrize(
    ("kind", "n", "name"),
    [(kind, 6, name) for kind in (ca.SX, ca.MX) for name in MODELS]
    + [(ca.MX, 420, name) for name in MODELS]
    + [(ca.SX, 420, name) for name in list(MODELS)[:4]],
)
def test_derivatives(kind, n, name):
    x, p, f, g = build(kind, n, name)
    random, m = np.random.default_rng(1), g.numel()
    point, multipliers = random.uniform(0.1, 1, n), random.normal(size=m)
    slope = ca.gradient(0.7 * f + ca.dot(ca.DM(multipliers), g), x)
    v = kind.sym("v", n)
    products = [ca.jtimes(slope, x, v), ca.jtimes(g, x, v) if m else g]
    reference = ca.Function("reference", [x, p, v], [f, g, ca.gradient(f, x), slope, *products])
    direction = random.normal(size=n)
    expected = [value.full().ravel() for value in reference(point, 1.5, direction)]

    functions = BoundGraph(Graph(x, p, f, g), [1.5])
    gradient, lagrangian = np.empty(n), np.empty(n)
    value = functions.objective(point, gradient)
    again, rows = functions.values(point)
    functions.gradient(point, 0.7, multipliers, lagrangian)
    hessian = dense_hessian(functions.hessian(point, 0.7, multipliers), n)
    jacobian = dense(functions.jacobian(point), (m, n))
    found = [value, rows, gradient, lagrangian, hessian @ direction, jacobian @ direction]
    assert again == pytest.approx(value, rel=1e-14)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12 * abs(theirs).max(initial=1))


@pytest.mark.parametrize("name", ["chain", "arrow", "function of a sum", "sum inside a sum"])
def test_large_hessians_stay_sparse_and_are_foreseen(name):
    n = 20_000
    functions = BoundGraph(Graph(*build(ca.MX, n, name)), [1.0])
    estimate = functions.hessian_cost().entries
    hessian = functions.hessian(np.ones(n), 1.0, np.empty(0))
    entries = hessian.triangle.values.size + (hessian.outer.values.size if hessian.outer else 0)
    assert entries <= 6 * n
    assert entries / 3 < estimate < entries * 3


def test_a_dense_hessian_is_foreseen_without_being_built():
    n = 20_000
    x = ca.SX.sym("x", n)
    cost = BoundGraph(Graph(x, ca.SX(0, 1), ca.sum1(x) ** 4, ca.SX(0, 1)), []).hessian_cost()
    assert cost.entries == pytest.approx(n * n / 2, rel=0.1)


def test_scalar_loops_are_expanded_and_vectors_are_not():
    x, none = ca.MX.sym("x", 300), ca.MX(0, 1)
    loop, vector = sum((x[i] - i) ** 4 for i in range(300)), ca.sum1((x - 1) ** 4)
    cases = [(loop, None, "SX"), (loop, False, "MX"), (vector, None, "MX"), (vector, True, "SX")]
    for f, expand, kind in cases:
        assert Graph(x, none, f, none, expand).objective.class_name() == f"{kind}Function"


def test_a_graph_that_cannot_be_expanded_is_kept():
    x, none = ca.MX.sym("x", 2), ca.MX(0, 1)
    f = ca.sumsqr(ca.solve(ca.diag(x) + 1, ca.DM([1, 2]), "lapacklu"))
    value, _ = BoundGraph(Graph(x, none, f, none), []).values(np.array([1.0, 2.0]))
    assert value == pytest.approx(np.sum(np.linalg.solve([[2, 1], [1, 3]], [1, 2]) ** 2))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("expand", [False, True])
def test_linear_rows(kind, expand):
    x, p = kind.sym("x", 2), kind.sym("p")
    affine = [ca.sin(p) * x[0] + 1, x[0] - x[1], ca.floor(p)]
    others = [x[0] * x[1], ca.fabs(x[0]), x[0] + ca.floor(x[0]), x[1] + (x[0] > 0), ca.sign(x[0])]
    others.append(ca.if_else(x[0] > 1, x[0], 2 * x[0]))
    marked = BoundGraph(Graph(x, p, p, ca.vertcat(*affine, *others), expand), [1.0]).linear_rows()
    assert marked.tolist() == [True] * len(affine) + [False] * len(others)


@pytest.mark.parametrize("size", [0, 3, 10_000])
def test_conversions(size):
    values = np.arange(2 * size)[::2]
    assert to_dm(values).nonzeros() == values.tolist()
    assert to_numpy(ca.diag(to_dm(values))).tolist() == values.tolist()
