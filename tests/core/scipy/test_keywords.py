"""The arguments that scipy's and cyipopt's callers pass: `kwargs`, `hessp` and a dict's keys."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess, rosen_hess_prod

from cgbackend import minimize, scipy_method
from core.problems import Quadratic, bowl, bowl_gradient

NEWTON = {"preconditioner": "hessian"}


def counted(function):
    def call(*args, **kwargs):
        call.count += 1
        return function(*args, **kwargs)

    call.count = 0
    return call


@pytest.mark.parametrize("second", ["hess", "hessp"])
def test_args_and_kwargs_reach_the_objective_and_its_derivatives(second):
    given = {
        "hess": counted(lambda x, w, *, centre: 2 * w * np.eye(len(centre))),
        "hessp": counted(lambda x, p, w, *, centre: 2 * w * p),
    }[second]
    result = minimize(
        lambda x, w, *, centre: w * np.sum((x - centre) ** 2),
        [0, 0],
        args=(5,),
        kwargs={"centre": [2, 3]},
        jac=lambda x, w, *, centre: 2 * w * (x - centre),
        options=NEWTON,
        **{second: given},
    )
    assert_allclose(result.x, [2, 3])
    assert result.nhev == given.count > 0


def test_a_constraint_gets_its_own_kwargs_and_not_the_objectives():
    row = {"type": "ineq", "fun": lambda x, a=1: x[0] - a, "kwargs": {"a": 3}}
    result = minimize(lambda x, b: x @ x + b, [5.0], kwargs={"b": 1}, constraints=row)
    assert result.success and result.x == pytest.approx([3]) and result.fun == pytest.approx(10)


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_a_constraint_that_returns_its_jacobian_and_has_a_hess(form):
    fun = counted(lambda x, r, *, w: ([w * (x @ x - r)], form([2 * w * x])))
    hess = counted(lambda x, v, r, *, w: form(2 * w * v[0] * np.eye(2)))
    row = {"type": "eq", "fun": fun, "jac": True, "hess": hess, "args": [2], "kwargs": {"w": 4}}
    linear = {"jac": np.ones_like, "hess": lambda x: np.zeros((2, 2))}
    result = minimize(np.sum, [-2.0, 0.5], constraints=row, **linear)
    assert result.success and hess.count
    assert_allclose([*result.x, *result.multipliers], [-1, -1, 1 / 8], atol=1e-7)
    assert fun.count <= result.nfev + 1  # one more, for the number of rows


@pytest.mark.parametrize(("key", "hint"), [("jacc", "Did you mean 'jac'"), (7, "ignored.$")])
def test_an_unknown_key_of_a_constraint_gets_a_warning(key, hint):
    row = {"type": "ineq", "fun": lambda x: x[0] - 3, key: np.ones_like}
    with pytest.warns(OptimizeWarning, match=rf"constraints\[0\].*{key!r}.*{hint}") as caught:
        assert minimize(bowl, [5.0], constraints=row).x == pytest.approx([3])
    assert caught[0].filename == __file__


def test_hessp_passes_through_scipy_and_yields_to_hess():
    problem = {"fun": rosen, "x0": np.zeros(6), "jac": rosen_der, "options": NEWTON}
    by_products = scipy.optimize.minimize(**problem, hessp=rosen_hess_prod, method=scipy_method())
    whole = minimize(**problem, hess=rosen_hess, hessp=lambda x, p: pytest.fail("hessp was called"))
    assert by_products.history[1].fun == pytest.approx(whole.history[1].fun)
    assert_allclose([by_products.x, whole.x], 1)


def test_hessp_saves_gradients_by_default():
    hard = Quadratic(50, 1e6)
    result = minimize(hard.fun, hard.x0, jac=hard.jac, hessp=lambda x, p: hard.matrix @ p)
    assert_allclose(result.x, hard.solution, atol=1e-7)
    assert result.njev < minimize(hard.fun, hard.x0, jac=hard.jac).njev / 3


def test_a_warning_says_where_hessp_cannot_be_used():
    row = {"type": "eq", "fun": np.sum, "jac": np.ones_like}
    given = {"jac": bowl_gradient, "hessp": lambda x, p: 2 * p, "options": {"max_iter": 0}}
    with pytest.warns(OptimizeWarning, match="hessp is unused"):
        minimize(bowl, np.zeros(2001), constraints=row, **given)
