"""What the core's requests cost in calls of the user's functions."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

from cgbackend._scipy.arguments import ObjectiveSpec, read_constraints
from cgbackend._scipy.callables import Callables
from cgbackend._scipy.pattern import GrowingPattern, triplets
from cgbackend.backend import resolve_options
from core.problems import Spy

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the core does in a solve
X = np.array([0.5, 2.0])


def functions(fun, jac, hess=None, constraints=()):
    options = resolve_options("ntt_prp", {})
    return Callables(
        ObjectiveSpec(fun, jac, hess), read_constraints(constraints, 2), X, (None, None), options
    )


def dense(entries, shape):
    return sp.coo_array((entries.values, entries[:2]), shape).toarray()


@pytest.mark.parametrize("constraints", [(), NonlinearConstraint(np.prod, 0, 1)])
@pytest.mark.parametrize("jac", [rosen_der, None, True])
def test_a_value_costs_one_call_which_the_gradient_does_not_repeat(jac, constraints):
    fun = Spy((lambda x: (rosen(x), rosen_der(x))) if jac is True else rosen)
    given, gradient = functions(fun, jac, None, constraints), np.empty(2)
    assert given.separate_gradient == (jac is not True)
    assert given.values(X)[0] == rosen(X)
    assert (given.call.nfev, given.fun.njev) == (1, jac is True)
    assert given.objective(X, gradient) == rosen(X)
    assert_allclose(gradient, rosen_der(X), rtol=1e-6)
    given.gradient(X, 2.0, np.zeros(len(given.blocks)), gradient)
    assert_allclose(gradient, 2 * rosen_der(X), rtol=1e-6)
    assert given.fun.njev == 1 and sum(np.array_equal(x, X) for x in fun.points) == 1


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_derivatives_keep_their_pattern_where_an_entry_is_zero_by_chance(form):
    jac = Spy(lambda x: form([2 * x]))
    row = NonlinearConstraint(lambda x: x @ x, 0, 1, jac, lambda x, v: form(2 * v[0] * np.eye(2)))
    given, y = functions(rosen, rosen_der, lambda x: form(rosen_hess(x)), row), np.ones(1)
    first = given.jacobian(X), given.hessian(X, 1.0, y).triangle
    first[0].values.fill(np.nan)
    assert_array_equal(given.jacobian(X).values, 2 * X)
    assert len(jac.points) == 1
    x = np.array([0.0, 1.0])
    second = given.jacobian(x), given.hessian(x, 1.0, y).triangle
    assert all(
        a.rows is b.rows and a.columns is b.columns for a, b in zip(first, second, strict=True)
    )
    assert_array_equal(dense(second[0], (1, 2)), [2 * x])
    assert_array_equal(dense(second[1], (2, 2)), np.triu(rosen_hess(x) + 2 * np.eye(2)))


def test_entries_that_keep_moving_do_not_fill_the_pattern():
    pattern = GrowingPattern(200)
    for seed in range(60):
        matrix = sp.random_array((200, 200), density=0.02, format="csr", rng=seed)
        entries = pattern(triplets(matrix))
        assert_array_equal(dense(entries, matrix.shape), matrix.toarray())
        assert len(entries.values) < 13_000
