import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import rosen_hess
from scipy.sparse.linalg import aslinearoperator, splu

from cgbackend import OptionError, minimize
from core.formulas import RULES
from core.problems import Quadratic, Spy, bowl, bowl_gradient, solve_rosenbrock


class Membrane:
    """A loaded string on a hardening bed. The condition number grows as n^2."""

    def __init__(self, n):
        self.matrix = (
            sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc") * n
        )
        self.load, self.n = np.linspace(0, 30, n) ** 2 / n, n

    def fun(self, x):
        pull = self.matrix @ x
        return x @ (pull / 2 - self.load + x**3 / (4 * self.n)), pull - self.load + x**3 / self.n

    def hess(self, x):
        return self.matrix + sp.diags_array(3 * x**2 / self.n)

    def solve(self, method="ntt_prp", hess=None, **options):
        options = {"tol": 1e-6, **options}
        return minimize(self.fun, np.zeros(self.n), (), method, True, hess, options=options)


@pytest.mark.parametrize("name", RULES)
def test_the_hessian_and_a_callable_cure_ill_conditioning(name):
    problem = Membrane(500)
    factor = splu(problem.matrix)
    for reported, chosen in ("hessian", "hessian"), ("callable", lambda x, v: factor.solve(v)):
        result = problem.solve(name, problem.hess, preconditioner=chosen)
        assert (result.status, result.preconditioner) == ("converged", reported)
        assert result.nit <= 100  # plain CG needs at least 500
        assert np.abs(problem.fun(result.x)[1]).max() <= 1e-6


@pytest.mark.parametrize("name", RULES)
def test_diagonal_cures_unequal_scales(name):
    weights = np.geomspace(1, 1e8, 200)
    result = minimize(
        lambda x: (weights @ np.cosh(x), weights * np.sinh(x)),
        np.linspace(-1, 1, 200),
        method=name,
        jac=True,
        options={"preconditioner": "diagonal", "tol": 1e-6},
    )
    assert (result.status, result.preconditioner) == ("converged", "diagonal")
    assert result.nit <= 60


@pytest.mark.parametrize("name", ["ntt_prp", "mprp", "stcg", "tmprp3", "vls", "hz", "fr"])
def test_lbfgs_cures_a_loss_of_conjugacy(name):
    problem = Quadratic(15, 1e8)
    plain, result = (
        minimize(
            problem.fun,
            problem.x0,
            method=name,
            jac=problem.jac,
            options={"preconditioner": chosen, "tol": 1e-6, "max_iter": 1000},
        )
        for chosen in ("none", "lbfgs")
    )
    assert (result.status, result.preconditioner, result.nhev) == ("converged", "lbfgs", 0)
    assert result.nit < plain.nit


def test_auto_builds_no_hessian_for_an_easy_problem():
    hess = Spy(lambda x: sp.diags_array(np.cosh(x)))
    result = minimize(
        lambda x: np.sum(np.cosh(x)), np.linspace(-1, 1, 5000), jac=np.sinh, hess=hess
    )
    assert (result.status, result.preconditioner, hess.points) == ("converged", "none", [])


def test_auto_escalates_when_progress_is_slow_and_says_so(capsys):
    problem = Membrane(3000)
    hess = Spy(problem.hess)
    result = problem.solve(hess=hess, print_level=5)
    assert (result.status, result.preconditioner) == ("converged", "hessian")
    assert result.nit < 300 and result.nhev == len(hess.points)
    log = capsys.readouterr().out
    assert log.index("Preconditioner: none") < log.index("Preconditioner: hessian")


def test_limited_memory_never_asks_for_the_hessian():
    hess = Spy(rosen_hess)
    result = solve_rosenbrock(hess=hess, options={"hessian_approximation": "limited-memory"})
    assert result.success and not hess.points and not result.nhev


@pytest.mark.parametrize("form", [np.ndarray.tolist, sp.csr_array, sp.coo_array, aslinearoperator])
def test_forms_of_the_hessian(form):
    options = {"preconditioner": "hessian"}
    result = solve_rosenbrock(hess=lambda x: form(rosen_hess(x)), options=options)
    assert result.success
    assert result.nit == solve_rosenbrock(hess=rosen_hess, options=options).nit


@pytest.mark.parametrize("factor", [-1.0, 0.0, 1e-6, np.nan])
def test_a_wrong_hessian_costs_only_time(factor):
    options = {"preconditioner": "hessian"}
    result = solve_rosenbrock(hess=lambda x: factor * rosen_hess(x), options=options)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="positive definite"):
        solve_rosenbrock(options={"preconditioner": lambda x, v: -v})
    with pytest.raises(ValueError, match="1 values, not 2"):
        solve_rosenbrock(options={"preconditioner": lambda x, v: v[:1]})
    with pytest.raises(OptionError, match=r"function of \(x, v\)"):
        solve_rosenbrock(options={"preconditioner": aslinearoperator(np.eye(2))})
    with pytest.raises(OptionError, match="needs a Hessian"):
        minimize(bowl, np.zeros(5000), jac=bowl_gradient, options={"preconditioner": "hessian"})


def test_a_factor_that_would_outlast_the_time_limit_is_not_begun():
    n, random = 40_000, np.random.default_rng(0)
    rows = sp.csr_array((np.ones(6 * n), (np.arange(6 * n) // 6, random.integers(n, size=6 * n))))
    matrix = rows.T @ rows + sp.eye_array(rows.shape[1])
    result = minimize(
        lambda x: (x @ (matrix @ x) / 2, matrix @ x),
        np.ones(rows.shape[1]),
        jac=True,
        hess=lambda _: matrix,
        options={"preconditioner": "hessian", "max_wall_time": 60},
    )
    assert result.status == "time_limit" and "Factoring the Hessian would" in result.message
