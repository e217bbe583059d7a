"""Without rows, a solve does not end at a saddle, a maximum or a ridge that its start lies on."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

import cgbackend_pyomo  # noqa: F401
from cgbackend import minimize


def solve(formula, x0, form, weight=1.0, unit=1.0, bounds=None, **options):
    x = ca.SX.sym("x", len(x0))
    f = weight * formula(x / unit)
    value, slopes = (ca.Function("f", [x], [part]) for part in (f, ca.gradient(f, x)))
    curvature = ca.Function("h", [x], [ca.hessian(f, x)[0]])
    return minimize(
        lambda x: float(value(x)),
        unit * np.array(x0, dtype=float),
        jac=None if form == "differences" else lambda x: slopes(x).full().ravel(),
        hess=(lambda x: curvature(x).sparse()) if form == "hessian" else None,
        bounds=bounds,
        options=options,
    )


#: Each has the least value 0.
TRAPS = {
    "saddle": (lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0, 1]),
    "maximum": (lambda x: (ca.sumsqr(x) - 1) ** 2, [0, 0, 0]),
    "flat maximum": (lambda x: (x[0] ** 4 - 1) ** 2 + (x[1] - 1) ** 2, [0, 0]),
    "inflection": (lambda x: (x[0] ** 3 + 1) ** 2, [0]),
    "product": (lambda x: (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2 / 10, [0, 0]),
    "equal variables": (
        lambda x: ((x[0] - x[1]) ** 2 - 1) ** 2 + 9 * (x[0] + x[1] - 1) ** 2,
        [2, 2],
    ),
    "kink": (lambda x: (ca.fabs(x[0]) - 3) ** 2 + (x[1] - 1) ** 2, [0, 0]),
    "kink away from 0": (lambda x: (ca.fabs(x[0] - 5) - 3) ** 2, [5]),
    "ridge": (lambda x: (ca.fabs(x[0] - x[1]) - 3) ** 2 + (x[0] + x[1] - 1) ** 2, [0, 0]),
    "tie": (lambda x: (ca.fmax(x[0], x[1]) - 2) ** 2 + (ca.fmin(x[0], x[1]) - 1) ** 2, [0, 0]),
}


@pytest.mark.parametrize("form", ["hessian", "gradient", "differences"])
@pytest.mark.parametrize("trap", TRAPS)
def test_the_trap_is_left(trap, form):
    result = solve(*TRAPS[trap], form)
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize(("weight", "unit"), [(1e-14, 1), (1, 1e9), (1e9, 1e-9)])
@pytest.mark.parametrize("trap", ["saddle", "maximum", "equal variables", "kink"])
def test_in_other_units(trap, weight, unit):
    result = solve(*TRAPS[trap], "gradient", weight, unit)
    assert result.success and result.fun < 1e-10 * weight


@pytest.mark.parametrize("form", ["hessian", "gradient"])
@pytest.mark.parametrize("n", [50, 2000])
def test_one_maximum_among_many_minima(n, form):
    def formula(x):
        return (x[0] ** 2 - 1) ** 2 + 50 * ca.sumsqr(x[1:-1]) + (x[-1] - 1) ** 2

    assert solve(formula, np.zeros(n), form).fun < 1e-12


def test_a_maximum_within_bounds_ends_in_a_corner():
    result = solve(lambda x: -ca.sumsqr(x), [0, 0], "gradient", bounds=[(-1, 1)] * 2)
    assert (result.status, result.fun) == ("converged", -2)


def test_a_saddle_of_an_unbounded_function():
    assert solve(lambda x: x[0] ** 2 - x[1] ** 2, [1, 0], "gradient").status == "unbounded"


def test_a_dip_that_a_step_went_over_is_found_from_the_plateau_beyond():
    """exp(-x) soon underflows, and the line search lands where it has."""
    kelvin = np.linspace(300, 400, 20)

    def misfit(p):
        rates = p[0] * ca.exp(-p[1] / kelvin)
        return ca.sumsqr(rates - 1e8 * np.exp(-6000 / kelvin))

    for start in ([5e7, 5400], [1e3, 1.0], [5e7, 100]):
        assert solve(misfit, start, "gradient", unit=1e-10).fun < 1e-10, start


def test_a_minimum_at_a_kink_is_kept():
    result = solve(lambda x: ca.fabs(x[0]) + (x[1] - 1) ** 2, [0, 0], "hessian")
    assert result.status == "converged" and result.x[0] == 0


def test_the_papers_method_stays_where_the_gradient_vanishes():
    assert solve(*TRAPS["maximum"], "gradient", preset="paper").nfev == 1


def test_pyomo_without_initial_values_starts_on_a_kink():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.f = pyo.Objective(expr=(abs(m.x) - 3) ** 2 + (m.y - 1) ** 2)
    assert pyo.check_optimal_termination(pyo.SolverFactory("ntt_prp").solve(m))
    assert pyo.value(m.f) < 1e-12
