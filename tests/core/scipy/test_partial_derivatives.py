"""Constrained problems for which only some derivatives are given, or none."""

import math

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.signal import lfilter

from cgbackend import minimize
from core.problems import Quadratic, Spy

each_jac = pytest.mark.parametrize("with_jac", [True, False])


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_constraint_without_a_jac_leaves_the_objective_exact(unit):
    """The distribution of most entropy with a given mean is geometric."""
    k, exact = np.arange(12), 0.5 ** np.arange(12) / (2 - 0.5**11)
    fun = Spy(lambda x: x / unit @ np.log(x / unit))
    result = minimize(
        fun,
        np.full(12, unit / 12),
        jac=lambda x: (np.log(x / unit) + 1) / unit,
        hess=lambda x: np.diag(1 / (x * unit)),
        bounds=[(0, unit)] * 12,
        constraints={"type": "eq", "fun": lambda x: [x.sum() / unit - 1, k @ (x / unit - exact)]},
    )
    assert result.success and result.nhev and len(fun.points) < 40
    assert_allclose(result.x / unit, exact, rtol=1e-5)


@each_jac
def test_the_objectives_hess_pays_though_a_constraint_has_none(with_jac):
    disc = {"type": "ineq", "fun": lambda x: 3 - x @ x, "jac": with_jac and (lambda x: -2 * x)}
    problem = {"fun": rosen, "x0": np.full(10, 0.1), "jac": rosen_der, "constraints": disc}
    result = minimize(**problem, hess=rosen_hess)
    peer = scipy.optimize.minimize(**{**problem, "constraints": {**disc, "jac": None}}, tol=1e-12)
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-8)
    assert result.njev < peer.njev / 2


@each_jac
def test_all_the_curvature_may_lie_in_a_constraint_without_a_hess(with_jac):
    matrix = Quadratic(25, 30).matrix
    row = {"type": "ineq", "fun": lambda x: 1 - x @ matrix @ x}
    row["jac"] = with_jac and (lambda x: -2 * matrix @ x)
    linear = {"jac": np.ones_like, "hess": lambda x: np.zeros((25, 25))}
    result = minimize(np.sum, np.linspace(-0.01, 0.02, 25), constraints=row, **linear)
    direction = np.linalg.solve(matrix, np.ones(25))
    assert result.success and result.nit < 150
    assert_allclose(result.x, -direction / math.sqrt(direction.sum()), atol=1e-6)


def test_a_concave_constraint_without_a_hess():
    """The least of a quadratic form on the sphere is its least eigenvalue."""
    matrix = Quadratic(20, 10).matrix
    result = minimize(
        lambda x: (x @ matrix @ x, 2 * matrix @ x),
        np.ones(20),
        jac=True,
        hess=lambda x: 2 * matrix,
        constraints={"type": "eq", "fun": lambda x: x @ x - 1},
    )
    assert result.success and result.fun == pytest.approx(1) and result.nit < 80


@pytest.mark.parametrize(("seed", "unit"), [(3, 1.0), (4, 1e-2), (5, 1e6)])
def test_a_likelihood_with_one_parameter_far_from_size_one(seed, unit):
    """GARCH(1, 1), whose first parameter is about 2e-6 times the unit squared."""
    random, y, h = np.random.default_rng(seed), np.zeros(400), 1e-4
    for t in range(400):
        y[t] = math.sqrt(h) * random.normal()
        h = 2e-6 + 0.09 * y[t] ** 2 + 0.89 * h
    y *= unit
    v = y.var()

    def cost(p):
        h = lfilter([1], [1, -p[2]], p[0] + p[1] * np.r_[v, y[:-1] ** 2], zi=[p[2] * v])[0]
        return 0.5 * (np.log(h) + y * y / h).sum()

    sizes, start, bounds = np.array([v, 1, 1]), [0.1, 0.1, 0.8], [(1e-8, 10), (0, 1), (0, 1)]
    row = {"type": "ineq", "fun": lambda p: 1 - p[1] - p[2]}
    peer = scipy.optimize.minimize(
        lambda p: cost(p * sizes), start, bounds=bounds, constraints=row, tol=1e-12
    )
    result = minimize(cost, start * sizes, bounds=bounds * sizes[:, None], constraints=row)
    assert result.success and result.fun < peer.fun + 1e-8 and result.nfev < 1500


@pytest.mark.parametrize(("seed", "n"), [(2, 50), (3, 30), (5, 30)])
def test_a_portfolio_costs_at_most_three_times_slsqps_calls(seed, n):
    random = np.random.default_rng(seed)
    loading = random.normal(0, 0.1, (n, 3))
    risk = loading @ loading.T + np.diag(random.uniform(0.01, 0.09, n))
    gain = random.uniform(0.02, 0.15, n)
    problem = {
        "fun": lambda w: -(gain @ w) / math.sqrt(w @ risk @ w),
        "x0": np.full(n, 1 / n),
        "bounds": [(0, 1)] * n,
        "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1},
    }
    peer, result = scipy.optimize.minimize(**problem), minimize(**problem)
    assert result.success and result.fun <= peer.fun + 1e-9 and result.nfev <= 3 * peer.nfev
