"""Problems on which a careless test of success, infeasibility or unboundedness goes wrong."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen
from scipy.sparse.linalg import aslinearoperator

from cgbackend import minimize
from cgbackend._linalg.fill import column_counts


def square(x):
    return x @ x, 2 * x


@pytest.mark.parametrize("start", [1e9, 1e12, 1e17])
def test_a_far_start_does_not_blur_a_row_in_one_variable(start):
    import casadi

    from cgbackend_casadi import nlpsol

    x = casadi.SX.sym("x")
    solver = nlpsol("S", "ntt_prp", {"x": x, "f": x**2, "g": x - 0.3})
    assert float(solver(x0=start, lbg=0)["x"]) == pytest.approx(0.3, abs=1e-12)
    assert solver.stats()["success"]


def test_a_huge_multiplier_excuses_no_slope():
    row = NonlinearConstraint(
        lambda x: (x.sum() - 1) ** 2, 0, 0, lambda x: np.full(2, 2 * (x.sum() - 1))
    )
    result = minimize(
        lambda x: (x[0] ** 2 + 2 * x[1] ** 2, [2, 4] * x),
        [0.9, 0.1],
        jac=True,
        constraints=row,
        options={"multipliers": [1e16]},
    )
    assert not result.success or np.allclose(result.x, [2 / 3, 1 / 3], atol=1e-3)


def valley(x):
    gap = x[1] - x[0]
    return gap**2 - x[0], np.array([-1 - 2 * gap, 2 * gap])


def test_a_valley_is_unbounded_unless_it_is_boxed():
    assert minimize(valley, [0, 0], jac=True).status == "unbounded"
    boxed = minimize(valley, [0, 0], jac=True, bounds=[(-1e18, 1e18)] * 2, options={"maxiter": 500})
    assert boxed.status != "unbounded"


def test_a_variable_that_runs_off_while_the_objective_levels_out_is_not_unbounded():
    result = minimize(lambda x: (1 / x[0], -(x**-2)), [1.0], jac=True, bounds=[(0.5, None)], tol=0)
    assert result.status != "unbounded"


def test_conflicting_rows_along_a_falling_ray_are_infeasible():
    rows = LinearConstraint([[1, -1], [1, -1]], [0, 1], [0, 2])
    result = minimize(lambda x: (x.sum(), np.ones(2)), [0, 0], jac=True, constraints=rows)
    assert result.status == "infeasible"


def test_a_saturated_row_is_not_infeasible():
    row = NonlinearConstraint(
        lambda x: np.tanh(x.sum()), 0, 0, lambda x: [1 - np.tanh(x.sum()) ** 2] * 2
    )
    result = minimize(lambda x: square(x - [20, 0]), [20, 0], jac=True, constraints=row)
    assert result.success and result.x == pytest.approx([10, -10])


@pytest.mark.parametrize(
    ("limits", "answer"),
    [
        ({"bounds": [(0, None)] * 2, "constraints": LinearConstraint([2, 1], ub=100)}, [25, 50]),
        ({"bounds": [(0, 3)] * 2}, [3, 3]),
    ],
)
def test_a_start_on_bounds_without_slope_is_left(limits, answer):
    result = minimize(lambda x: (-x.prod(), -x[::-1]), [0, 0], jac=True, **limits)
    assert result.success and result.x == pytest.approx(answer)


def test_a_reversed_gradient_gives_no_success_at_a_vertex():
    rows = LinearConstraint([[1, -2], [-1, -2], [-1, 2]], [-2, -6, -2])
    centre = np.array([1, 2.5])
    result = minimize(
        lambda x: square(x - centre)[0], [3, 1], jac=lambda x: 2 * (centre - x), constraints=rows
    )
    assert not result.success


@pytest.mark.parametrize("fun", [lambda x: (1e12 + rosen(x)) - 1e12, lambda x: round(rosen(x), 3)])
def test_rounded_values_are_not_taken_for_a_minimum(fun):
    result = minimize(fun, [-1.2, 1])
    assert not result.success or rosen(result.x) < 1e-2


def test_a_flat_region_is_no_minimum_if_the_way_there_rose():
    t = np.arange(8.0, 26.0)
    data = 1.5 * t ** (0.4 + 0.1 * np.log(t))

    def misfit(u):
        power = t ** (u[1] + u[2] * np.log(t))
        errors = u[0] * power - data
        slopes = np.array([power, u[0] * power * np.log(t), u[0] * power * np.log(t) ** 2])
        return errors @ errors, 2 * slopes @ errors

    for start in (30, 100, 300):
        values = [row.fun for row in minimize(misfit, [start, 0, 0], jac=True).history]
        assert np.diff(values).max() <= 1e-9 * values[-1] + 1e-12


def test_a_symmetric_start_does_not_end_at_a_saddle():
    result = minimize(
        lambda x: (
            (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
            np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]]),
        ),
        [0, 1],
        jac=True,
        hess=lambda x: np.diag([12 * x[0] ** 2 - 4, 2]),
    )
    assert result.success and np.abs(result.x) == pytest.approx([1, 0], abs=1e-8)


def test_scaling_a_tiny_objective_tightens_the_tolerance():
    def tiny(x):
        return 1e-10 * ((x - 1) ** 2).sum(), 2e-10 * (x - 1)

    result = minimize(tiny, [5.0], jac=True, options={"obj_scaling_factor": 1e10})
    assert result.success and result.x == pytest.approx([1])


def test_a_minimum_is_reached_from_so_far_that_the_value_seems_constant():
    result = minimize(lambda x: square(x - 3e21), [0], jac=True)
    assert result.success and result.x == pytest.approx([3e21])


def test_cg_goes_on_where_a_long_sum_makes_the_value_noisy():
    n = 3000
    matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    result = minimize(
        lambda x: (0.5 * x @ (matrix @ x) - x.sum(), matrix @ x - 1),
        np.zeros(n),
        jac=True,
        tol=1e-6,
    )
    assert result.status == "converged"


def test_a_row_that_is_flat_wherever_it_was_seen_is_not_called_infeasible():
    def bell(x):
        return np.exp(-square(x - 8)[0])

    row = NonlinearConstraint(bell, 0.5, np.inf, lambda x: -2 * (x - 8) * bell(x))
    assert minimize(square, [0, 0], jac=True, constraints=row).status != "infeasible"


@pytest.mark.parametrize("row", [(np.exp, np.exp), (np.square, lambda x: 2 * x)])
def test_a_row_that_flattens_short_of_its_limit_is_infeasible(row):
    constraint = NonlinearConstraint(row[0], -1, -1, row[1])
    assert minimize(square, [0], jac=True, constraints=constraint).status == "infeasible"


def test_a_large_hessian_operator_is_never_made_dense():
    n = 200_000
    matrix = sp.diags_array([-1.0, 2.001, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    result = minimize(
        lambda x: (0.5 * x @ (matrix @ x) - x.sum(), matrix @ x - 1),
        np.zeros(n),
        jac=True,
        hess=lambda x: aslinearoperator(matrix),
        options={"max_iter": 150},
    )
    assert result.status == "iteration_limit" and result.nhev == 1


@pytest.mark.parametrize("seed", range(5))
def test_predicted_fill_is_that_of_a_dense_cholesky_factor(seed):
    random = np.random.default_rng(seed)
    half = random.random((60, 60)) * (random.random((60, 60)) < 0.03)
    matrix, order = half + half.T + 10 * np.eye(60), random.permutation(60)
    counts = np.count_nonzero(np.linalg.cholesky(matrix[order][:, order]), axis=0) - 1
    assert np.array_equal(column_counts(sp.csr_array(matrix), np.argsort(order)), counts)
