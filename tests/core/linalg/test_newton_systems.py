"""The linear systems of the constrained engines, against dense solves."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LaplacianNd

from cgbackend._linalg import iterative_system
from cgbackend._linalg.condensed import CondensedFactor
from cgbackend._linalg.factor import PivotingFactor, SparseFactor
from cgbackend._linalg.newton_system import OUT, Inertia, NewtonSystem
from cgbackend._problem.log import Log
from cgbackend._problem.problem import Hessian, Problem, Triplets
from cgbackend._problem.run import Run
from cgbackend.backend import resolve_options
from constrained_models import heated_cube, solve


def triplets(matrix):
    matrix = sp.coo_array(matrix)
    return Triplets(matrix.row.astype(np.intp), matrix.col.astype(np.intp), matrix.data)


def loaded(hessian, jacobian):
    options = resolve_options("ntt_prp", {"print_level": 0})
    log = Log(Problem(None, np.empty(0)), options, None)
    system = NewtonSystem(Run(options, log, None, 0.0, jacobian.shape[1]))
    system.load(
        Hessian(triplets(sp.tril(sp.coo_array(hessian)))), triplets(jacobian), *jacobian.shape[::-1]
    )
    return system


def banded(n, seed):
    random = np.random.default_rng(seed)
    hessian = np.diag(random.uniform(1, 2, n)) + 0.3 * (np.eye(n, k=1) + np.eye(n, k=-1))
    return hessian, np.eye(n // 2, n) + random.normal(size=(n // 2, 1)) * np.eye(n // 2, n, 3)


@pytest.mark.parametrize("n", [10, 300])
@pytest.mark.parametrize("size", [1, 1e-5])
def test_a_solve_is_accurate_whatever_the_rows_size(n, size):
    hessian, jacobian = banded(n, 0)
    jacobian, m = size * jacobian, n // 2
    system, right = (
        loaded(hessian, jacobian),
        np.cos(np.arange(n + m)) * np.repeat([0, size], [n, m]),
    )
    inertia = system.factorize(np.zeros(n), np.zeros(m))
    while (found := system.solve(right[:n], right[n:])) and not system.accurate:
        assert (inertia := system.factorize_better()) is Inertia.CONVEX
    matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]])
    assert inertia is Inertia.CONVEX
    assert_allclose(found[0], np.linalg.solve(matrix, right)[:n], atol=1e-4)


@pytest.mark.parametrize("n", [10, 300])
def test_only_curvature_along_the_rows_counts(n):
    hessian, jacobian = np.eye(n), np.eye(n // 2, n)
    hessian[0, 0] = -5
    zeros = np.zeros(n), np.zeros(n // 2)
    assert loaded(hessian, jacobian).factorize(*zeros) is Inertia.CONVEX
    without_first = np.where(np.arange(n // 2), 0, OUT)
    assert loaded(hessian, jacobian).factorize(zeros[0], without_first) is Inertia.NOT_CONVEX


@pytest.mark.parametrize(("shape", "in_blocks"), [((4096,), False), ((16, 16, 16), True)])
def test_a_factor_with_long_columns_is_made_in_dense_blocks(shape, in_blocks):
    hessian = -LaplacianNd(shape, boundary_conditions="dirichlet", dtype=float).tosparse()
    assert loaded(hessian, np.eye(1, 4096)).factor.pivots == in_blocks


def test_pivoting_lasts_for_one_matrix_and_then_for_three():
    hessian, jacobian = banded(300, 0)
    system, pivots = loaded(hessian, jacobian), []
    for _ in range(2):
        system.factorize(np.zeros(300), np.zeros(150))
        system.factorize_better()
        for _ in range(3):
            pivots.append(system.factor.pivots)
            system.load(
                Hessian(triplets(sp.tril(sp.coo_array(hessian)))), triplets(jacobian), 300, 150
            )
    assert pivots == [True, False, False, True, True, True]


def test_delayed_pivots_do_not_fill_the_factor():
    n = 500
    jacobian = sp.hstack(
        [sp.eye_array(n) - sp.eye_array(n, k=1), sp.coo_array(np.full((n, 3), 1e10))]
    )
    rows, columns, values = triplets(sp.vstack([sp.eye_array(n + 3), jacobian]))
    factor = PivotingFactor(SparseFactor(rows, columns, 2 * n + 3))
    factor.load(values)
    factor.factorize(np.repeat([0, -1e-2], [n + 3, n]))
    assert factor._solver.factor_nnz < 40 * n


@pytest.fixture
def dear_factors(monkeypatch):
    """A mesh on which factors are truly dear would take seconds."""
    constants = replace(iterative_system.CONSTANTS, dear_work=0, dear_solves=0, blocked_share=30)
    return lambda: monkeypatch.setattr(iterative_system, "CONSTANTS", constants)


@pytest.mark.parametrize("preconditioner", ["the diagonal", "an old factor"])
def test_cg_steps_stand_in_for_dear_factors(preconditioner, dear_factors):
    x, f, g = heated_cube(7)
    if preconditioner == "an old factor":
        f += ca.sumsqr(ca.diff(x)) / 100
    limits = {"ubx": [0.5] * 7**3 + [15] * 7**3}
    factored = solve(x, f, g, **limits)
    dear_factors()
    result = solve(x, f, g, **limits)
    assert result.success and result.f == pytest.approx(factored.f, rel=1e-8)
    assert result.log.count(f"CG steps, preconditioned by {preconditioner}") > result.nit / 2
    assert result.log.count("Factoring") < result.nit / 2 and "CG steps" not in factored.log


def tangled_squares(n, sign):
    """A QP whose Hessian joins far-apart variables, so that its factor fills up."""
    x, i = ca.SX.sym("x", n), np.arange(n)
    f = ca.sumsqr(x - np.cos(i)) + sign * ca.sumsqr(x[(7 * i + 1) % n] + x[(13 * i + 5) % n]) * 0.45
    return x, f, x[: n // 2] + 2 * x[1 : n // 2 + 1] - 1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_hessian_that_fills_the_factor_is_left_to_cg_while_it_is_convex(sign, dear_factors):
    model, limits = tangled_squares(600, sign), {"lbx": -1, "ubx": 1}
    factored = solve(*model, **limits)
    dear_factors()
    result = solve(*model, **limits)
    assert result.success and result.f == pytest.approx(factored.f, rel=1e-8 if sign > 0 else 1e-2)
    assert "preconditioned by a cheaper factor" in result.log
    assert ("Factoring" in result.log) == (sign < 0)


def test_the_finish_solves_once_where_its_damping_is_harmless(dear_factors):
    dear_factors()
    result = solve(*heated_cube(7), ubx=[0.5] * 7**3 + [15] * 7**3)
    assert result.steps["newton"] and result.log.count("CG steps,") <= result.nit + 2


def pairs_of_points(n, seed):
    """A Hessian, and a row for each pair of variables."""
    random, (first, second) = np.random.default_rng(seed), np.tril_indices(n, -1)
    jacobian, rows = np.zeros((len(first), n)), np.arange(len(first))
    jacobian[rows, first], jacobian[rows, second] = random.normal(size=(2, len(first)))
    return banded(n, seed)[0], jacobian


@pytest.mark.parametrize(("curvature", "inertia"), [(0, "CONVEX"), (-1e3, "NOT_CONVEX")])
def test_many_rows_that_couple_few_variables_are_eliminated_first(curvature, inertia):
    hessian, jacobian = pairs_of_points(40, 0)
    m, n = jacobian.shape
    jacobian[7] = 0
    dx, dy = np.full(n, float(curvature)), np.linspace(1, 100, m)
    dy[-5:], dx[3] = 0, OUT
    system, right = loaded(hessian, jacobian), np.cos(np.arange(n + m))
    assert isinstance(system.factor, CondensedFactor)
    assert system.factorize(dx, dy) is Inertia[inertia]
    if not curvature:
        matrix = np.block([[hessian + np.diag(dx), jacobian.T], [jacobian, -np.diag(dy)]])
        found = np.concatenate(system.solve(right[:n], right[n:]))
        assert system.accurate
        assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-4)


@pytest.mark.parametrize("dense_rows", [0, 3])
def test_many_rows_that_couple_only_neighbours_stay_sparse(dense_rows):
    hessian, jacobian = banded(100, 0)
    jacobian = np.vstack([*[jacobian] * 40, np.ones((dense_rows, 100))])
    assert not isinstance(loaded(hessian, jacobian).factor, CondensedFactor)


def test_cg_steps_are_tried_on_a_mesh_whose_factor_is_not_yet_dear():
    result = solve(*heated_cube(14), ubx=[0.5] * 14**3 + [15] * 14**3)
    assert result.success and "CG steps, preconditioned by the diagonal" in result.log
    assert "an old factor" not in result.log


@pytest.mark.parametrize(("shuffled", "kind"), [(False, "dia"), (True, "csr")])
def test_a_regular_matrix_is_multiplied_by_its_diagonals(shuffled, kind):
    matrix, v = np.eye(50, 100) + 2 * np.eye(50, 100, -3) + 3 * np.eye(50, 100, 50), np.arange(100)
    matrix = np.random.default_rng(0).permutation(matrix) if shuffled else matrix
    held = iterative_system._for_products(triplets(matrix), matrix.shape)
    assert held.format == kind
    assert_allclose(held @ v, matrix @ v)


def test_a_wide_dense_matrix_is_not_held_by_its_many_short_diagonals():
    matrix = np.ones((10, 500))
    assert iterative_system._for_products(triplets(matrix), matrix.shape).format == "csr"
