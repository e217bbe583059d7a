import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

from cgbackend import minimize
from core.formulas import RULES, SEARCHES
from core.problems import Convex, Spy, bowl, bowl_gradient

PRECONDITIONERS = ["auto", "none", "diagonal", "lbfgs", "scaled_lbfgs", "hessian"]


def solve_planted(seed, **arguments):
    """Solve a convex problem built around known active bounds and multipliers, and check them."""
    problem, random = Convex(12, 100, seed), np.random.default_rng(seed)
    best, side = problem.solution, np.arange(12) % 3 - 1
    multipliers = side * random.uniform(0.1, 3, 12)
    lower = np.where(side < 0, best, best - random.choice([0.3, np.inf], 12))
    upper = np.where(side > 0, best, best + random.choice([0.3, np.inf], 12))
    fun = Spy(lambda x: problem.fun(x) - multipliers @ x)
    jac = Spy(lambda x: problem.jac(x) - multipliers)
    result = minimize(fun, problem.x0, jac=jac, bounds=np.c_[lower, upper], **arguments)
    assert result.status == "converged"
    assert all((lower <= x).all() and (x <= upper).all() for x in fun.points + jac.points)
    assert_array_equal(result.x[side != 0], best[side != 0])
    assert_allclose(result.x, best, rtol=0, atol=1e-7)
    assert_allclose(result.bound_multipliers, multipliers, rtol=1e-5)  # exact where 0


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("name", RULES)
def test_planted_solution_with_every_rule(name, preconditioner):
    solve_planted(RULES.index(name), method=name, options={"preconditioner": preconditioner})


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("kind", SEARCHES)
def test_planted_solution_with_every_search(kind, accelerate):
    solve_planted(0, options={"line_search": kind, "accelerate": accelerate})


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("derivatives", [0, 1, 2])
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_nothing_is_evaluated_outside_the_box(preconditioner, derivatives, constrained):
    lower, upper = np.array([-2, 0.3, 0.1, 0.2, 1 / 3]), np.array([0.7, 2, 0.1, 0.2 + 1e-7, 5])
    spies = fun, jac, hess, row = [Spy(f) for f in (rosen, rosen_der, rosen_hess, np.linalg.norm)]
    result = minimize(
        fun,
        [-5, 5, 0, 1, 1 / 3],
        jac=jac if derivatives else None,
        hess=hess if derivatives == 2 else None,
        bounds=np.c_[lower, upper],
        constraints=[NonlinearConstraint(row, 0, 0.7)] if constrained else [],
        options={"preconditioner": preconditioner, "tol": 1e-5},
    )
    points = np.array([x for spy in spies for x in spy.points])
    assert result.success
    assert (lower <= points).all() and (points <= upper).all()


@pytest.mark.parametrize("x0", [0.0, 0.4, 0.7])
def test_many_variables_are_fixed_and_freed_at_once(x0):
    target = np.random.default_rng(0).uniform(-1, 2, 5000)
    result = minimize(
        lambda x: (np.sum((x - target) ** 2), 2 * (x - target)),
        np.full(5000, x0),
        jac=True,
        bounds=[(0, 0.7)],
    )
    outside = (target < 0) | (target > 0.7)
    assert result.status == "converged" and result.nit <= 10
    assert_array_equal(result.x[outside], np.clip(target, 0, 0.7)[outside])


def test_an_infinite_slope_at_an_active_bound():
    result = minimize(
        lambda x: (np.sqrt(x[0]) + bowl(x[1]), [0.5 / np.sqrt(x[0]), bowl_gradient(x[1])]),
        [1, 3],
        jac=True,
        bounds=[(0, None), (None, None)],
    )
    assert result.success and result.x[0] == 0 and result.x[1] == pytest.approx(1)


def test_leaves_a_corner_where_the_slope_is_zero():
    result = minimize(lambda x: -x[0] * x[1], [0, 0], jac=lambda x: -x[::-1], bounds=[(0, 2)] * 2)
    assert result.success and list(result.x) == [2, 2]


def test_bounds_an_ulp_apart_need_no_gradient():
    result = minimize(bowl, [0, 0], bounds=[(0.3, 0.1 + 0.2), (None, None)])
    assert result.success
    assert_allclose(result.x, [0.3, 1])


def test_a_fixed_variable_has_its_multiplier():
    result = minimize(bowl, [0, 0, 0], jac=bowl_gradient, bounds=[(3, 3), (-1, -1), (0, 9)])
    assert list(result.bound_multipliers) == [-4, 4, 0]
