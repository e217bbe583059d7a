"""General constraints: their forms, multipliers, warm starts and verdicts."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, linprog

from cgbackend import minimize
from core.formulas import RULES, SEARCHES
from core.problems import HS71, Convex, bowl, bowl_gradient

INF = np.inf


def nearest(constraints, x0=(0, 0), **arguments):
    """Find the feasible point nearest to (1, ..., 1)."""
    return minimize(bowl, x0, jac=bowl_gradient, constraints=constraints, **arguments)


def check_hs71(result):
    assert result.status == "converged"
    assert_allclose(result.x, [1, 4.74299963, 3.82114998, 1.37940829], atol=1e-7)
    assert_allclose(result.multipliers, [-0.55229366, 0.16146857], atol=1e-7)
    assert_allclose(result.bound_multipliers, [-1.08787123, 0, 0, 0], rtol=1e-7)


@pytest.mark.parametrize("name", RULES)
def test_hs71_with_every_rule(name):
    check_hs71(minimize(**HS71, method=name))


@pytest.mark.parametrize("kind", SEARCHES)
def test_hs71_with_every_search(kind):
    check_hs71(minimize(**HS71, options={"line_search": kind}))


@pytest.mark.parametrize("name", ["ntt_prp", "vls", "hz"])
@pytest.mark.parametrize("chosen", ["none", "diagonal", "lbfgs", "hessian", lambda x, v: v / x])
def test_hs71_with_every_preconditioner(chosen, name):
    check_hs71(minimize(**HS71, method=name, options={"preconditioner": chosen}))


def test_hs71_with_no_derivatives():
    rows = [NonlinearConstraint(row.fun, row.lb, row.ub) for row in HS71["constraints"]]
    check_hs71(minimize(**{**HS71, "jac": None, "constraints": rows}))


# Each is x + 2y <= 1, with the multiplier that its way of writing gives.
FORMS = {
    "dict": ({"type": "ineq", "fun": lambda x: 1 - x[0] - 2 * x[1]}, -0.8),
    "dict with jac and args": (
        {
            "type": "INEQ",
            "fun": lambda x, a, b: b - x[0] - a * x[1],
            "jac": lambda x, a, b: [-1, -a],
            "args": [2, 1],
        },
        -0.8,
    ),
    "one bare arg": ({"type": "eq", "fun": lambda x, b: x @ [1, 2] - b, "args": 1}, 0.8),
    "linear": (LinearConstraint([1, 2], ub=1), 0.8),
    "linear range": (LinearConstraint([[-1, -2]], -1, 7), -0.8),
    "sparse": (LinearConstraint(sp.csr_array([[1, 2]]), -1e20, 1), 0.8),
    "nonlinear": (NonlinearConstraint(lambda x: x @ [1, 2], -INF, 1), 0.8),
    "sparse jac and hess": (
        NonlinearConstraint(
            lambda x: [x @ [1, 2]],
            None,
            [1],
            jac=lambda x: sp.coo_matrix([[1, 2]]),
            hess=lambda x, v: sp.csr_matrix((2, 2)),
        ),
        0.8,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    row, multiplier = FORMS[form]
    for constraints in row, [row], iter([row]):
        result = nearest(constraints, hess=lambda x: 2 * np.eye(2))
        assert result.status == "converged"
        assert_allclose([*result.x, *result.multipliers], [0.6, 0.2, multiplier], atol=1e-8)


def test_rows_come_back_in_the_order_given():
    rows = [
        {"type": "ineq", "fun": lambda x: [5 - x[0], 0.5 - x[1]]},
        {"type": "eq", "fun": lambda x: np.empty(0)},
        NonlinearConstraint(np.sum, -INF, INF),
        LinearConstraint([[4, 0, 0], [0, 0, 0]], [8, -1], INF),
    ]
    result = nearest(rows, [0, 0, 0])
    assert result.success
    assert_allclose(result.constraints, [3, 0, 3.5, 8, 0], atol=1e-8)
    assert_allclose(result.multipliers, [0, -1, 0, -0.5, 0], rtol=1e-7)
    assert_allclose(result.jac, [2, -1, 0], atol=1e-7)


def planted(seed):
    """Return a convex problem built around a solution, and that solution's x and multipliers."""
    convex, random = Convex(10, 100, seed), np.random.default_rng(seed)
    best, matrix = convex.solution, random.normal(size=(7, 10))
    # Linear rows: two equalities, a range at each end, an inactive one. Then two balls.
    y = np.array([1.5, -0.7, 2.0, -0.3, 0.0, 0.9, 0.0])
    lower = matrix[:5] @ best - [0, 0, 1, 0, 1]
    upper = matrix[:5] @ best + [0, 0, 0, 1, 1]
    z = np.r_[-1.2, 0.4, np.zeros(8)]
    centres, pull = best - matrix[5:], matrix.T @ y + z

    def balls(x):
        return np.sum((x - centres) ** 2, axis=1) / 2

    problem = {
        "fun": lambda x: convex.fun(x) - pull @ x,
        "x0": convex.x0,
        "jac": lambda x: convex.jac(x) - pull,
        "bounds": [(best[0], None), (None, best[1])] + [(-9, 9)] * 8,
        "constraints": [
            LinearConstraint(matrix[:5], lower, upper),
            NonlinearConstraint(balls, -INF, np.add(balls(best), [0, 1]), lambda x: x - centres),
        ],
    }
    return problem, best, y, z


@pytest.mark.parametrize("seed", range(12))
def test_multipliers_have_8_digits_and_are_exactly_0_when_inactive(seed):
    problem, best, y, z = planted(seed)
    result = minimize(**problem)
    assert result.status == "converged"
    assert_allclose(result.x, best, rtol=0, atol=1e-8)
    assert_allclose(result.multipliers, y, rtol=1e-8)
    assert_allclose(result.bound_multipliers, z, rtol=1e-8)
    assert max(result.residuals) <= 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_at_the_solution_stays_there(seed):
    problem, best, y, _ = planted(seed)
    result = minimize(**{**problem, "x0": best}, options={"multipliers": y})
    assert result.status == "converged" and result.nit <= 1
    assert_allclose(result.multipliers, y, rtol=1e-8)


def test_a_warm_start_nearby_saves_work():
    problem, best, y, _ = planted(0)
    problem |= {"x0": best + 1e-4, "options": {"preconditioner": "none", "tol": 1e-6}}
    cold = minimize(**problem)
    problem["options"]["multipliers"] = y
    warm = minimize(**problem)
    assert warm.success and warm.nit < cold.nit
    problem["options"]["warm_start_init_point"] = "no"
    assert minimize(**problem).history == cold.history


@pytest.mark.parametrize("multipliers", [[1e30, -1e30], [50, -50], [np.nan, 0]])
def test_a_misleading_warm_start_does_no_harm(multipliers):
    check_hs71(minimize(**HS71, options={"multipliers": multipliers}))


def test_one_variable_rows_act_as_bounds_and_keep_their_multipliers():
    rows = LinearConstraint([[2, 0], [1, 0], [0, -4]], [6, 1, -2], INF)
    result = minimize(
        lambda x: x @ x - 2 * x[1],
        [0, 0],
        jac=lambda x: 2 * x - [0, 2],
        bounds=[(0, None), (None, 0.25)],
        constraints=rows,
    )
    assert (result.status, list(result.x)) == ("converged", [3, 0.25])
    assert (list(result.multipliers), list(result.bound_multipliers)) == ([-3, 0, 0], [0, 1.5])


def test_square_system_with_no_objective():
    system = {"type": "eq", "fun": lambda x: [x @ x - 4, np.exp(x[0]) + x[1] - 1]}
    result = minimize(lambda x: 0.0, [1, -1], jac=np.zeros_like, constraints=system)
    assert result.status == "converged"
    assert np.abs(system["fun"](result.x)).max() <= 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_linear_programs_agree_with_highs(seed):
    random = np.random.default_rng(seed)
    matrix, right, cost = random.uniform(0, 1, (6, 9)), random.uniform(1, 2, 6), -random.random(9)
    expected = linprog(cost, matrix, right)
    result = minimize(
        lambda x: (cost @ x, cost),
        np.zeros(9),
        jac=True,
        bounds=[(0, None)],
        constraints=LinearConstraint(matrix, ub=right),
    )
    assert result.status == "converged"
    assert_allclose(result.x, expected.x, atol=1e-7)
    assert_allclose(result.multipliers, -expected.ineqlin.marginals, atol=1e-7)
    assert_array_equal(result.multipliers == 0, expected.ineqlin.marginals == 0)


def test_redundant_rows():
    matrix = np.array([[1, 1], [1, 1], [2, 2], [-3, -3]])
    result = nearest(LinearConstraint(matrix, [1, 1, 2, -3], [1, 1, 2, INF]))
    assert result.status == "converged"
    assert_allclose([*result.x, *(result.multipliers @ matrix)], [0.5, 0.5, 1, 1], atol=1e-8)


@pytest.mark.parametrize("hess", [None, lambda x: sp.diags_array(1 / x)])
def test_a_dense_row(hess):
    energy = np.linspace(0, 3, 5000)
    result = minimize(
        lambda x: (x @ (np.log(x) + energy - 1), np.log(x) + energy),
        np.ones(5000),
        jac=True,
        hess=hess,
        bounds=[(0, None)],
        constraints=LinearConstraint(np.ones(5000), 100, 100),
    )
    assert result.status == "converged"
    assert_allclose(result.x, 100 * np.exp(-energy) / np.exp(-energy).sum(), rtol=1e-7)


def test_a_vector_constraint_that_is_undefined_on_a_bound():
    row = {"type": "ineq", "fun": lambda x: [math.log(x[0]) - 1, x[1]]}
    result = nearest(row, bounds=[(0, 5)] * 2)
    assert result.success
    assert_allclose(result.x, [math.e, 1], atol=1e-7)


def test_an_undefined_constraint_is_named():
    result = nearest(NonlinearConstraint(lambda x: np.log(x), 0, 1), [1, -1])
    assert result.status == "invalid_start" and "constraint[1]" in result.message


def test_keep_feasible_is_not_silently_ignored():
    with pytest.warns(OptimizeWarning, match="keep_feasible"):
        assert nearest(LinearConstraint([1, 2], ub=1, keep_feasible=True)).success


def disc(centre):
    return NonlinearConstraint(
        lambda x: np.sum((x - centre) ** 2), -INF, 1, lambda x: 2 * (x - centre)
    )


INFEASIBLE = {
    "parallel rows": LinearConstraint([[1, 1], [1, 1]], [3, -INF], [INF, 1]),
    "a narrow gap": LinearConstraint([[1, 1], [1, 1]], [1 + 1e-5, -INF], [INF, 1]),
    "rows in one variable": LinearConstraint([[1, 0], [2, 0]], [3, -INF], [INF, 1]),
    "crossed limits": NonlinearConstraint(np.sum, 2, 1),
    "separate discs": [disc([0, 0]), disc([3, 0])],
    "no real root": {"type": "eq", "fun": lambda x: x @ x + 1, "jac": lambda x: 2 * x},
}


@pytest.mark.parametrize("case", INFEASIBLE)
def test_infeasible(case):
    result = nearest(INFEASIBLE[case], [0.3, 0.7])
    assert (result.status, result.success) == ("infeasible", False)
    assert "constraint[" in result.message


def test_infeasible_ends_where_the_violation_is_least():
    result = nearest(INFEASIBLE["no real root"], [0.3, 0.7])
    assert_allclose([*result.x, result.residuals.feasibility], [0, 0, 1], atol=1e-4)


def linear(cost, constraints, x0=(0.5, 0.5), **arguments):
    return minimize(lambda x: (x @ cost, cost), x0, jac=True, constraints=constraints, **arguments)


@pytest.mark.parametrize(
    "row",
    [
        LinearConstraint([1, -1], 0, 0),
        LinearConstraint([1, -2], ub=1),
        NonlinearConstraint(lambda x: x[0] * x[1], 1, INF, lambda x: x[::-1]),
    ],
)
def test_unbounded_along_feasible_points(row):
    result = linear([-1.0, -1.0], row)
    assert result.status == "unbounded" and result.fun < -1e9
    assert result.residuals.feasibility <= 1e-12 * np.abs(result.x).max()


def test_an_infeasible_problem_with_a_free_descent_is_not_unbounded():
    rows = LinearConstraint([[1, -1], [1, -1]], [3, -INF], [INF, 1])
    assert linear([-1.0, -1.0], rows).status == "infeasible"


def test_an_unbounded_subproblem_is_not_an_unbounded_problem():
    result = minimize(
        lambda x: (-np.sum(x**4), -4 * x**3),
        [3, 2],
        jac=True,
        constraints=LinearConstraint([[1, 1], [1, -1]], [2, 0], [2, 0]),
    )
    assert result.status == "converged"
    assert_allclose([*result.x, *result.multipliers], [1, 1, 4, 0], atol=1e-7)


def test_a_distant_feasible_set_is_not_infeasible():
    result = linear([1.0, 0.0], disc([1e5, -1e5]))
    assert result.success
    assert_allclose(result.x, [1e5 - 1, -1e5], rtol=0, atol=1e-5)


def test_a_minimum_without_multipliers_is_no_false_verdict():
    result = linear([1.0, 1.0], [disc([0, 0]), disc([2, 0])])  # they touch at (1, 0)
    assert result.status in ("converged", "acceptable", "stalled")
    assert_allclose(result.x, [1, 0], atol=1e-3)
