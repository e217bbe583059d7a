"""Truncated Newton steps, from `hessp` or from a sparse Hessian that is dear to factor."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

from cgbackend import minimize
from cgbackend.backend import resolve_options, solve
from cgbackend_pyomo import read_model

N = 3000
MATRIX = sp.diags_array([-1.0, 2.0001, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
ANSWER = np.sin(np.arange(N) / 200)
LOAD = MATRIX @ ANSWER + 1e-3 * ANSWER**3
CHAIN = {
    "fun": lambda x: x @ (MATRIX @ x / 2 - LOAD) + 1e-3 * np.sum(x**4) / 4,
    "jac": lambda x: MATRIX @ x - LOAD + 1e-3 * x**3,
    "x0": np.zeros(N),
}


def chain_product(x, p):
    return MATRIX @ p + 3e-3 * x**2 * p


@pytest.mark.parametrize("preconditioner", ["auto", "hessian"])
def test_products_take_the_place_of_most_gradients(preconditioner):
    result = minimize(**CHAIN, hessp=chain_product, options={"preconditioner": preconditioner})
    assert result.success and result.preconditioner == "hessp" and result.steps["newton"]
    assert_allclose(result.x, ANSWER, atol=1e-4)
    assert result.njev < minimize(**CHAIN).njev / 5
    peer = scipy.optimize.minimize(**CHAIN, hessp=chain_product, method="trust-ncg", tol=1e-8)
    assert result.nhev < 3 * peer.nhev


def test_products_are_left_alone_when_the_hessian_is_to_be_approximated():
    options = {"hessian_approximation": "limited-memory"}
    assert minimize(**CHAIN, hessp=chain_product, options=options).nhev == 0


def test_bounds_hold():
    bounds = Bounds(-0.5, np.inf)
    result = minimize(**CHAIN, hessp=chain_product, bounds=bounds)
    assert result.success and result.preconditioner == "hessp" and result.x.min() == -0.5
    assert result.fun == pytest.approx(minimize(**CHAIN, bounds=bounds).fun, rel=1e-9)


@pytest.mark.parametrize("product", [lambda x, p: (3 * x**2 - 1) * p, lambda x, p: np.nan * p])
def test_negative_or_undefined_curvature_still_gives_a_step_downhill(product):
    start = np.linspace(0.1, 0.5, N)
    result = minimize(
        lambda x: (np.sum(x**4 / 4 - x**2 / 2), x**3 - x),
        start,
        jac=True,
        hessp=product,
        options={"preconditioner": "hessian"},
    )
    assert result.success
    assert_allclose(np.abs(result.x), 1)


def membrane(side, long_sum):
    """A loaded membrane under a ceiling, and perhaps a charge for its mean height."""
    m = pyo.ConcreteModel()
    m.v = v = pyo.Var(range(side), range(side), bounds=(None, 0.04), initialize=0.0)
    for i, j in v:
        if {i, j} & {0, side - 1}:
            v[i, j].fix(0)
    energy = sum(
        (v[i + 1, j] - v[i, j]) ** 2 + (v[i, j + 1] - v[i, j]) ** 2 - 2 * v[i, j] / side**2
        for i in range(side - 1)
        for j in range(side - 1)
    )
    m.f = pyo.Objective(expr=energy + long_sum * (sum(v.values()) / side**2) ** 2)
    return read_model(m).problem


@pytest.mark.parametrize("long_sum", [0, 5])
def test_within_bounds_a_hessian_that_is_dear_to_factor_is_multiplied(long_sum):
    problem = membrane(70, long_sum)
    result, plain = (
        solve(problem, resolve_options("ntt_prp", {"hessian_approximation": kind}))
        for kind in ("exact", "limited-memory")
    )
    assert result.success and result.preconditioner == "hessp" and result.x.max() == 0.04
    assert_allclose(result.x, plain.x, atol=1e-6)
    assert result.nfev < plain.nfev / 3
    if not long_sum:  # the Hessian is seen to be constant
        assert result.nhev < result.steps["newton"]


def test_a_dense_hessian_of_the_users_is_not_multiplied():
    n = 1200
    dense = MATRIX[:n, :n].toarray() + 1e-9
    result = minimize(
        lambda x: (x @ (MATRIX[:n, :n] @ x) / 2 - x.sum() / n, MATRIX[:n, :n] @ x - 1 / n),
        np.zeros(n),
        jac=True,
        hess=lambda _: dense,
        bounds=Bounds(0, 5),
        options={"max_iter": 2000},
    )
    assert result.success and result.preconditioner != "hessp"
