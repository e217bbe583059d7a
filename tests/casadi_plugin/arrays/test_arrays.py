"""MX graphs run with numpy, against CasADi's own evaluation of them."""

import casadi as ca
import numpy as np
import pytest

from casadi_problems import assert_close, ours
from cgbackend_casadi._arrays.vectors import ArrayKernel, UntranslatableError, VectorProgram
from cgbackend_casadi._graph.graph import Graph

N = 12
DENSE = ca.DM(np.sin(np.arange(N * N)).reshape(N, N))
SPARSE = ca.triu(ca.sparsify(DENSE * (DENSE > 0.3)))


def grid(u):
    return ca.reshape(u, 3, 4)


def written(u, where, values):
    u = ca.MX(u)
    u[where] = values
    return u


def swapped(u):
    head, tail = ca.vertsplit(u, [0, 5, N])
    return ca.vertcat(tail, head)


#: Each maps two vectors of length N to a third.
OPERATIONS = [
    *(lambda u, v, k=k: (1 + ca.sin(u) / 9) ** k for k in (-3, -1, 0.5, 1.5, 3, 4, 7, 20)),
    *(lambda u, v, f=f: f(ca.tanh(u)) for f in (ca.exp, ca.cos, ca.atan, ca.erf, ca.fabs, ca.tan)),
    *(ca.plus, ca.minus, ca.times, ca.fmin, ca.fmax, ca.hypot),
    lambda u, v: u / (2 + v**2) - 1 / (1 + u**2),
    lambda u, v: 2 ** ca.sin(u) - 3,
    lambda u, v: ca.if_else(u > v, u, -v),
    lambda u, v: u[::-1] - u,
    lambda u, v: u[3] * v + ca.sum1(u) / N,
    lambda u, v: u[[0, 0, 5, 7, 7, 7, 1, 2, 11, 3, 4, 0]],
    lambda u, v: ca.vertcat(0, ca.diff(u)) + ca.vertcat(v[::2], u[1::2]),
    lambda u, v: swapped(u) * v,
    lambda u, v: written(u, slice(1, N), u[:-1]),
    lambda u, v: written(u, [7, 2, 3], v[:3]),
    lambda u, v: ca.vec(ca.vertcat(grid(u)[1:, :] - grid(u)[:-1, :], ca.sum1(grid(v)))),
    lambda u, v: ca.vec(ca.hcat([u[k : k + 4] for k in range(3)]).T),
    lambda u, v: u[[0, 1, 2, 3, 1, 2, 3, 4, 2, 3, 4, 5]],
    lambda u, v: ca.vec(grid(u) @ grid(v).T @ grid(u)) / N,
    lambda u, v: ca.repmat(ca.sum2(grid(u)), 4, 1),
    lambda u, v: ca.vec(ca.repmat(u[:3], 1, 4)),
    lambda u, v: DENSE @ u,
    lambda u, v: ca.densify(SPARSE @ u),
    lambda u, v: ca.densify(ca.diag(u) @ v),
    lambda u, v: u / ca.norm_2(1 + v**2) + ca.dot(u[::2], v[1::2]),
    lambda u, v: ca.bilin(SPARSE, u, v) + ca.logsumexp(u) * v,
]


@pytest.mark.parametrize("seed", range(4 * len(OPERATIONS)))
def test_random_graphs(seed):
    random = np.random.default_rng(seed)
    x, p = ca.vertcat(ca.MX.sym("a", 5), ca.MX.sym("b", N - 5)), ca.MX.sym("p", N)
    vectors = [x, p, x * p]
    for k in (*random.integers(len(OPERATIONS), size=5), seed % len(OPERATIONS)):
        u, v = (vectors[i] for i in random.integers(len(vectors), size=2))
        vectors.append(OPERATIONS[k](u, v))
    f = sum(ca.sum1(ca.sin(vector)) for vector in vectors[2:])
    outputs = [f, ca.vertcat(vectors[-1], x, 3), ca.MX(0, 1), ca.gradient(f, x)]
    function, inputs = ca.Function("F", [x, p], outputs), np.empty((2, N))
    run, found = VectorProgram(function).bind(list(inputs))
    for _ in range(2):  # nothing may be left over from the first run
        inputs[:] = given = random.uniform(-1, 1, (2, N))
        run()
        assert (inputs == given).all()
        for ours_, theirs in zip(found, function(*given), strict=True):
            size = np.abs(theirs.nonzeros()).max(initial=1)
            np.testing.assert_allclose(ours_, theirs.nonzeros(), rtol=0, atol=1e-11 * size)


def test_what_can_fail_is_left_to_casadi():
    x, none = ca.MX.sym("x", 50_000), ca.MX(0, 1)
    f = ca.sum1(100 * x - ca.log(x.attachAssert(x[0] > 0, "negative")))
    with pytest.raises(UntranslatableError):
        VectorProgram(Graph(x, none, f, none).objective)
    assert_close(ours({"x": x, "f": f})(x0=0.5)["x"], np.full(50_000, 0.01))


@pytest.mark.parametrize(("n", "with_numpy"), [(500, False), (50_000, True)])
def test_long_vectors_go_through_numpy(n, with_numpy):
    x, p = ca.MX.sym("x", n), ca.MX.sym("p")
    problem = {"x": x, "p": p, "f": ca.sum1(x * ca.log(p * x)), "g": ca.sum1(x)}
    graph = Graph(*problem.values())
    assert isinstance(graph.kernel(graph.values, np.ones(1)), ArrayKernel) == with_numpy
    solver = ours(problem)
    for value in (1, 2):
        found = solver(x0=0.5, p=value, lbx=1e-6, lbg=n, ubg=n)
        assert_close(found["x"], np.ones(n))
        assert_close(found["lam_g"], -1 - np.log(value))
