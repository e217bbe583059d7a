"""Without rows, a success needs little left to gain, whatever the units."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, rosen, rosen_der, rosen_hess

import cgbackend_pyomo  # noqa: F401
from cgbackend import minimize
from cgbackend._problem.point import Point
from cgbackend._verdict.evidence import Evidence
from cgbackend._verdict.probes import Prober
from cgbackend.backend import Functions, Problem, resolve_options, solve
from cgbackend_casadi import nlpsol
from core.problems import Quadratic

FORMS = ["hessian", "gradient", "differences"]


def solve_in_units(functions, x0, form, weight=1.0, units=1.0, bounds=None, **options):
    """Multiply the objective by `weight` and the variables by `units`. Also return x as it was."""
    fun, jac, hess = functions
    units = np.broadcast_to(units, len(x0))
    result = minimize(
        lambda x: weight * fun(x / units),
        x0 * units,
        jac=None if form == "differences" else lambda x: weight * jac(x / units) / units,
        hess=(lambda x: weight * hess(x / units) / np.outer(units, units))
        if form == "hessian"
        else None,
        bounds=None if bounds is None else np.outer(units, bounds),
        options=options,
    )
    return result, result.x / units


ROSEN = rosen, rosen_der, rosen_hess


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("x0", [[-1.2, 1], [0, 0]])
@pytest.mark.parametrize(
    ("weight", "units", "bounds"),
    [
        (1e-12, 1, None),
        (1e-30, 1, (-5, 5)),
        (1e10, 1, None),
        (1, 1e10, None),
        (1, 1e-10, (-5, 5)),
        (1e-10, [1e-10, 1e10], None),
        (1e10, [1e10, 1e-10], (-5, np.inf)),
    ],
)
def test_the_answer_does_not_depend_on_the_units(weight, units, bounds, x0, form):
    result, x = solve_in_units(ROSEN, x0, form, weight, units, bounds)
    assert result.success
    assert_allclose(x, 1, rtol=1e-5)


@pytest.mark.parametrize("preconditioner", ["none", "diagonal", "lbfgs", "hessian"])
def test_a_tiny_objective_with_each_preconditioner(preconditioner):
    result, x = solve_in_units(ROSEN, [-1.2, 1], "hessian", 1e-12, preconditioner=preconditioner)
    assert (result.status, result.preconditioner) == ("converged", preconditioner)
    assert_allclose(x, 1, rtol=1e-5)


@pytest.mark.parametrize("preset", ["paper", "plain"])
def test_the_papers_stop_is_kept(preset):
    result, x = solve_in_units(ROSEN, [-1.2, 1], "gradient", 1e-12, preset=preset)
    assert (result.status, result.nfev, list(x)) == ("converged", 1, [-1.2, 1])


def test_without_the_means_to_go_on_there_is_no_success():
    result, _ = solve_in_units(ROSEN, [-1.2, 1], "gradient", 1e-12, max_iter=0)
    assert result.status == "iteration_limit"
    result, x = solve_in_units(
        ROSEN, [-1.2, 1], "gradient", 1, [1e12, 1], preconditioner="none", max_iter=300
    )
    assert result.success == np.allclose(x, 1, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_peak_is_fitted_in_mixed_units_from_a_centre_of_zero(unit):
    """A first move in the wrong units would shift the peak away from all the data."""
    t, units = np.linspace(-3, 3, 15), np.array([1e4, 1e-4, unit])
    p = ca.SX.sym("p", 3)
    height, width, centre = ca.vertsplit(p / units)
    errors = height * ca.exp(-width * (t - centre) ** 2) - 2 * np.exp(-0.7 * (t - 0.3) ** 2)
    options = {"ntt_prp": {"hessian_approximation": "limited-memory"}, "print_time": False}
    solver = nlpsol("S", "ntt_prp", {"x": p, "f": 1e-6 * ca.sumsqr(errors)}, options)
    assert_allclose(solver(x0=units * [1, 1, 0])["x"].full().ravel() / units, [2, 0.7, 0.3], 1e-5)


def test_a_huge_objective_ends_at_the_level_of_rounding():
    def ring(x):
        gap = x[::2] ** 2 + x[1::2] ** 2 - 1
        slopes = 400 * np.repeat(gap, 2) * x + np.tile([1, 0], 100)
        return 1e10 * np.sum(x[::2] + 100 * gap**2), 1e10 * slopes

    result = minimize(ring, np.tile([1.1, 0.1], 100), jac=True)
    assert result.success and np.abs(result.jac).max() < 1e-1


def test_a_chain_of_variables_at_zero_each_in_its_own_units():
    """Slopes reach the middle only as traces, far below the scales on which the variables act."""
    units = 10 ** np.random.default_rng(0).uniform(-10, 10, 120)
    x = ca.SX.sym("x", 120)
    f = 1e-5 * ca.sumsqr(ca.diff(ca.vertcat(1, x / units, 1)))
    options = {"ntt_prp": {"hessian_approximation": "limited-memory"}, "print_time": False}
    solver = nlpsol("S", "ntt_prp", {"x": x, "f": f}, options)
    assert_allclose(solver(x0=0)["x"].full().ravel() / units, 1, rtol=1e-4)
    assert solver.stats()["success"]


def arrhenius(k, energy, exp):
    kelvin = np.linspace(300, 380, 12)
    seen = 1 / (1 + 5e9 * np.exp(-7600 / kelvin)) + np.random.default_rng(1).normal(0, 0.005, 12)
    return [1 / (1 + k * exp(-energy / t)) - c for t, c in zip(kelvin, seen, strict=True)]


@pytest.mark.parametrize("route", ["pyomo", "no hessian", "differences"])
def test_a_large_variable_with_a_small_slope_is_moved(route):
    best = least_squares(lambda p: arrhenius(np.exp(p[0]), p[1], np.exp), [22, 7600], xtol=1e-14)
    if route == "differences":
        result = minimize(lambda p: np.sum(np.square(arrhenius(*p, np.exp))), [1e8, 6000])
        success, k = result.success, result.x[0]
    else:
        m = pyo.ConcreteModel()
        m.k, m.e = pyo.Var(initialize=1e8), pyo.Var(initialize=6000)
        m.f = pyo.Objective(expr=sum(r**2 for r in arrhenius(m.k, m.e, pyo.exp)))
        options = {} if route == "pyomo" else {"hessian_approximation": "limited-memory"}
        results = pyo.SolverFactory("ntt_prp").solve(m, options=options)
        success, k = pyo.check_optimal_termination(results), m.k.value
    assert success and k == pytest.approx(np.exp(best.x[0]), rel=1e-4)


@pytest.mark.parametrize("form", ["gradient", "differences"])
@pytest.mark.parametrize("units", [[4e-8, 1.5e-6], [7e-11, 4e-10], [1e-3, 3e-6]])
def test_the_first_step_does_not_throw_a_small_variable_onto_a_plateau(units, form):
    """At five times the energy every rate is 0, which fits better than the start does."""
    kelvin = np.linspace(300, 380, 12)
    seen = 1e6 * np.exp(-5000 / kelvin)

    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] / kelvin) - seen) ** 2)

    def slopes(p):
        return np.array([misfit(p + 1e-30j * e).imag for e in np.eye(2)]) / 1e-30

    result, x = solve_in_units((misfit, slopes, None), [7e6, 4300], form, 1, units)
    assert result.success and "probe" not in result.steps
    assert_allclose(x, [1e6, 5000], rtol=1e-3)


def test_a_plateau_at_a_few_times_the_start_is_no_minimum():
    def dip(x):
        depth = np.exp(-(((x - 1.2) / 0.05) ** 2))
        wall = np.maximum(1.1 - x, 0)
        return np.sum(20 * wall**2 - depth), -40 * wall + 800 * (x - 1.2) * depth

    result = minimize(dip, [1.0], jac=True, options={"first_step": "unit"})
    assert result.success and result.x == pytest.approx([1.2])


@pytest.mark.parametrize("n", [2, 30, 3000])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_one_faint_term_among_ordinary_ones(n, start):
    weights = np.r_[1e-12, np.linspace(1, 5, n - 1)]
    result = minimize(
        lambda x: (weights @ (x - 5) ** 2, 2 * weights * (x - 5)), np.full(n, start), jac=True
    )
    assert result.success
    assert_allclose(result.x, 5, rtol=1e-5)


@pytest.mark.parametrize("n", [5, 40, 300])
@pytest.mark.parametrize("form", ["hessian", "gradient"])
def test_coupled_variables_each_in_its_own_units(n, form):
    bowl = Quadratic(n, 1e3)
    units = 10 ** np.random.default_rng(n).uniform(-10, 10, n)
    functions = bowl.fun, bowl.jac, lambda _: bowl.matrix
    result, x = solve_in_units(functions, bowl.x0, form, 1e-7, units)
    assert result.success
    assert_allclose(x, bowl.solution, atol=1e-4)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_small_slopes_on_a_fine_mesh_add_up(start):
    """-u'' = 1 as an energy. From 0, every slope is within the tolerance at the start."""
    n = 20_000
    u, t = ca.MX.sym("u", n), np.arange(1, n + 1) / (n + 1)
    energy = ca.sumsqr(ca.diff(ca.vertcat(0, u, 0))) / 2 - ca.sum1(u) / (n + 1) ** 2
    solver = nlpsol("S", "ntt_prp", {"x": u, "f": energy}, {"print_time": False})
    assert_allclose(solver(x0=start)["x"].full().ravel(), t * (1 - t) / 2, atol=1e-6)
    assert solver.stats()["success"]


def test_a_flat_valley_is_seen_without_a_hessian():
    n = 400
    matrix = (
        sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr") * 1e-4
    )
    answer = 1 + np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) + np.arange(n) / n

    def energy(x):
        slopes = matrix @ (x - answer)
        return (x - answer) @ slopes / 2, slopes

    result = minimize(energy, np.ones(n), jac=True)
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_far_start_does_not_make_the_rest_look_small(form):
    functions = (
        lambda x: np.cosh(x - 3).sum(),
        lambda x: np.sinh(x - 3),
        lambda x: np.diag(np.cosh(x - 3)),
    )
    result, x = solve_in_units(functions, [60.0, -40.0], form, 1e-12)
    assert result.success
    assert_allclose(x, 3, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("weight", [1, 1e-10])
@pytest.mark.parametrize(("power", "centre"), [(4, 0), (4, 2), (8, 0)])
def test_a_singular_minimum_ends_promptly(power, centre, weight, form):
    functions = (
        lambda x: ((x - centre) ** power).sum(),
        lambda x: power * (x - centre) ** (power - 1),
        lambda x: np.diag(power * (power - 1) * (x - centre) ** (power - 2)),
    )
    result, x = solve_in_units(functions, [1.0, -0.7, 0.4], form, weight)
    assert result.status == "converged" and result.nit <= (30 if weight == 1 else 60)
    assert functions[0](x) < 1e-9


@pytest.mark.parametrize("form", FORMS)
def test_a_value_that_levels_out_is_followed_only_while_that_gains(form):
    functions = lambda x: np.exp(-x).sum(), lambda x: -np.exp(-x), lambda x: np.diag(np.exp(-x))
    result, _ = solve_in_units(functions, [0.0, 1.0], form)
    assert result.status == "converged" and result.nit <= 100 and result.fun < 1e-9


@pytest.mark.parametrize("n", [2, 5000])
def test_a_start_at_the_answer_costs_a_few_probes(n):
    slopes = np.linspace(1, 2, n)
    result = minimize(
        lambda x: (np.sum(np.exp(x) - slopes * x), np.exp(x) - slopes), np.log(slopes), jac=True
    )
    assert (result.status, result.nit) == ("converged", 0) and result.nfev <= 8


def test_an_ordinary_large_problem_pays_one_probe_and_no_hessian():
    x = ca.MX.sym("x", 5000)
    f = ca.sum1(ca.exp(x) - ca.linspace(2, 3, 5000) * x)
    solver = nlpsol("S", "ntt_prp", {"x": x, "f": f}, {"print_time": False})
    solver(x0=0)
    stats = solver.stats()
    assert stats["success"] and not stats.get("n_call_nlp_hess_l")
    slopes = np.linspace(2, 3, 5000)
    result = minimize(
        lambda x: (np.sum(np.exp(x) - slopes * x), np.exp(x) - slopes), np.zeros(5000), jac=True
    )
    assert result.nfev <= result.history[-1].nfev + 2


@pytest.mark.parametrize(("weight", "unit"), [(1, 1), (1e9, 1), (1, 1e-9)])
def test_a_fit_is_as_good_as_differences_can_show(weight, unit):
    t = np.linspace(0, 4, 30)
    seen = 3 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.1, 30)
    best = least_squares(lambda p: p[0] * np.exp(-p[1] * t) - seen, [1, 1], xtol=1e-15, ftol=1e-15)
    functions = lambda p: np.sum((p[0] * np.exp(-p[1] * t) - seen) ** 2), None, None
    result, x = solve_in_units(functions, [1.0, 1.0], "differences", weight, [1, unit])
    assert result.success
    assert_allclose(x, best.x, rtol=1e-6)


def valley(size, weight):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=size), pyo.Var(initialize=0)
    x, y = m.x / size, m.y / size
    m.f = pyo.Objective(expr=weight * (100 * (y - x**2) ** 2 + (3 - x) ** 2))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 1 / size), (m.y, 1 / size), (m.f, 1 / weight)])
    return m


@pytest.mark.parametrize(("size", "weight"), [(1e10, 1), (1, 1e-10), (1e-8, 1e8)])
def test_scaling_factors_in_both_pyomo_interfaces(size, weight):
    from pyomo.contrib.solver.common.factory import SolverFactory

    m = valley(size, weight)
    pyo.SolverFactory("ntt_prp").solve(m, options={"nlp_scaling_method": "user-scaling"})
    assert m.x.value == pytest.approx(3 * size, rel=1e-7)
    m = valley(size, weight)
    SolverFactory("ntt_prp").solve(m)
    assert m.x.value == pytest.approx(3 * size, rel=1e-7)


@pytest.mark.parametrize("preset", ["tuned", "paper"])
def test_the_scaled_slopes_must_meet_the_tolerance(preset):
    """The minimum is singular, so the tolerance alone decides how near the solve goes."""

    class Quartic(Functions):
        def objective(self, x, gradient):
            gradient[:] = [4, 12] * (x - 1) ** 3
            return [1, 3] @ (x - 1) ** 4

    problem = Problem(Quartic(), np.array([3.0, -2.0]), variable_scale=np.array([1e-12, 1e-11]))
    options = {"nlp_scaling_method": "user-scaling", "preset": preset, "tol": 1e-6}
    result = solve(problem, resolve_options("ntt_prp", {**options, "himmelblau": False}))
    assert result.status == "converged"
    assert np.abs(result.jac / problem.variable_scale).max() <= 1e-6


@pytest.mark.parametrize("amplitude", [1e-9, 1e-12, 1e-13])
@pytest.mark.parametrize("exact", [True, False])
def test_a_fit_goes_on_once_its_amplitude_has_all_but_vanished(amplitude, exact):
    times = np.linspace(0, 5, 8)

    def misfit(x):
        decay = np.exp(-x[1] * times)
        errors = x[0] * decay - amplitude * np.exp(-0.4 * times)
        slopes = 2 * np.array([errors @ decay, -x[0] * errors @ (times * decay)])
        return (errors @ errors, slopes) if exact else errors @ errors

    for start in ([1, 1], *np.random.default_rng(0).uniform(0.5, 2, (10, 2))):
        result = minimize(misfit, start, jac=exact or None)
        assert result.success and result.x == pytest.approx([amplitude, 0.4], rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("x", "step", "doubted"), [(1.5, 1e-9, True), (2 + 1e-9, 0.5, True), (2 + 1e-9, 1e-9, False)]
)
def test_a_variable_is_in_doubt_if_the_probes_or_the_newton_step_say_so(x, step, doubted):
    def at(x):
        return Point(x, float((x[0] - 2) ** 2), 2 * (x - 2))

    evidence = Evidence(Prober(at, None), at(np.array([x])), at(np.zeros(1)), None, 1e-8, None)
    evidence.add_step(np.array([step]))
    assert evidence.doubts(np.array([True]), 0.01) == doubted


@pytest.mark.parametrize("other", [1, 2, 3, 4])
def test_a_product_of_two_variables_at_zero_is_left_among_many(other):
    x = ca.SX.sym("x", 1200)
    rest = ca.vertcat(x[1:other], x[other + 1 :])
    f = (x[0] * x[other] - 1) ** 2 + ca.dot(np.arange(1, 1199), (rest - 1) ** 2)
    solver = nlpsol("S", "ntt_prp", {"x": x, "f": f}, {"print_time": False})
    assert float(solver()["f"]) == pytest.approx(0, abs=1e-9)


def test_a_small_objective_without_a_hessian_still_gives_a_sharp_x():
    def error(seed):
        random = np.random.default_rng(seed)
        best, bends, start = random.normal(size=(3, 6))

        def fun(x):
            first = x[0] - best[0]
            walls = x[1:] - best[1:] - bends[1:] * first**2
            slopes = np.append(2 * first - 280 * first * (walls @ bends[1:]), 140 * walls)
            return 1e-6 * (0.5 + first**2 + 70 * walls @ walls), 1e-6 * slopes

        result = minimize(fun, start, jac=True)
        assert result.success
        return np.abs(result.x - best).max()

    assert max(map(error, range(60))) < 2e-6
