"""Each search's inequalities on the step that it returns, alone and inside a solve."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from cgbackend import minimize
from cgbackend._cg.line_search import Conditions, Sample, search
from core.formulas import RULES, SEARCHES, meets
from core.problems import Convex, Quadratic, solve_rosenbrock, trace

# phi and phi'. The first three have the shapes of Moré and Thuente's tests.
LINES = {
    "hump": lambda a: (-a / (a * a + 2), (a * a - 2) / (a * a + 2) ** 2),
    "quintic": lambda a: (
        (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
        5 * (a + 0.004) ** 4 - 8 * (a + 0.004) ** 3,
    ),
    "ripples": lambda a: ((a - 1) ** 2 + math.sin(40 * a) / 50, 2 * a - 2 + 0.8 * math.cos(40 * a)),
    "wall": lambda a: (math.exp(min(a, 300)) - 30 * a, math.exp(min(a, 300)) - 30),
    "distant": lambda a: ((a / 1e6 - 1) ** 2, 2e-6 * (a / 1e6 - 1)),
    "barrier": lambda a: (-5 * a - math.log(1 - a), 1 / (1 - a) - 5) if a < 1 else (math.nan,) * 2,
}
CONSTANTS = {
    "strong_wolfe": {"delta": 1e-3, "sigma": 0.05},
    "wolfe": {"delta": 0.3, "sigma": 0.4},
    "general_wolfe": {"delta": 0.01, "sigma1": 0.3, "sigma2": 0.02},
    "mwwp": {"delta": 0.3, "delta1": 0.2, "sigma": 0.6},
    "approximate_wolfe": {"delta": 0.1, "sigma": 0.9},
    "armijo": {"delta": 0.4},
}


def run_search(kind, phi, first, noise=0.0, **settings):
    """Return the outcome, the origin and the steps tried."""
    constants, tried = CONSTANTS[kind], []
    sigma1 = constants.get("sigma1", constants.get("sigma", 0.9))
    sigma2 = constants.get("sigma2", sigma1 if kind == "strong_wolfe" else math.inf)
    conditions = Conditions(
        kind, constants["delta"], constants.get("delta1", 0.0), sigma1, sigma2, **settings
    )
    origin = Sample(0.0, *phi(0.0))

    def value(step):
        tried.append(step)
        return Sample(step, phi(step)[0], math.nan, step * origin.slope)

    line = SimpleNamespace(value=value, complete=lambda s: s._replace(slope=phi(s.step)[1]))
    return search(line, origin, value(first), conditions, 1.0, noise), origin, tried


@pytest.mark.parametrize("shape", LINES)
@pytest.mark.parametrize("kind", SEARCHES)
def test_the_returned_step_meets_the_inequalities(kind, shape):
    for first in np.geomspace(1e-4, 1e3, 15):
        outcome, origin, _ = run_search(kind, LINES[shape], float(first))
        step = outcome.sample.step
        value, slope = LINES[shape](step)
        assert outcome.accepted and step > 0
        assert meets(kind, step, value - origin.value, origin.slope, slope, 1.0, **CONSTANTS[kind])


@pytest.mark.parametrize("kind", SEARCHES)
def test_a_first_trial_is_taken_exactly_when_it_meets_them(kind):
    for phi, first in itertools.product(LINES.values(), np.linspace(0.013, 6, 150).tolist()):
        _, origin, tried = run_search(kind, phi, first)
        value, slope = phi(first)
        good = meets(kind, first, value - origin.value, origin.slope, slope, 1.0, **CONSTANTS[kind])
        assert (len(tried) == 1) == good


def test_armijo_backtracks_into_its_interval():
    _, _, tried = run_search("armijo", LINES["wall"], 200.0, p1=0.3, p2=0.4)
    ratios = np.divide(tried[1:], tried[:-1])
    assert len(ratios) >= 3 and 0.3 - 1e-12 <= ratios.min() <= ratios.max() <= 0.4 + 1e-12


def test_slopes_stand_in_for_a_decrease_that_rounding_hides():
    def phi(a):
        return 1e20 + (a - 1) ** 2, 2 * (a - 1)

    assert not run_search("wolfe", phi, 50.0)[0].accepted
    outcome, origin, _ = run_search("approximate_wolfe", phi, 50.0, noise=1e7)
    assert outcome.accepted
    assert 0.9 * origin.slope <= outcome.sample.slope <= (2 * 0.1 - 1) * origin.slope


def test_a_failed_search_returns_its_best_trial():
    def kink(a):
        return abs(a - 1 / 3), math.copysign(1, a - 1 / 3)

    outcome, _, tried = run_search("strong_wolfe", kink, 2.0, max_trials=8)
    assert not outcome.accepted and len(tried) == 8
    assert outcome.sample.value == min(kink(step)[0] for step in tried)


def test_the_last_trial_is_accepted_as_it_is_on_request():
    outcome, _, tried = run_search(
        "wolfe", lambda a: (-a, -1.0), 1.0, max_trials=10, accept_last_trial=True
    )
    assert outcome.accepted and len(tried) == 10 and outcome.sample.step == tried[-1]


@pytest.mark.parametrize("kind", SEARCHES)
def test_the_options_reach_every_step_of_a_solve(kind):
    options = {"line_search": kind, "preconditioner": "none", "interpolate": False, "tol": 1e-3}
    _, steps = trace(
        rosen, rosen_der, [-1.2, 1, -1, 0.5], "ntt_prp", max_iter=40, **options, **CONSTANTS[kind]
    )
    assert len(steps) >= 20
    for x, length, d, new_x in steps:
        found = rosen(new_x) - rosen(x), rosen_der(x) @ d, rosen_der(new_x) @ d, d @ d
        assert meets(kind, length, *found, slack=1e-6, **CONSTANTS[kind])


@pytest.mark.parametrize("kind", SEARCHES)
@pytest.mark.parametrize("name", RULES)
def test_any_rule_with_any_search(name, kind):
    problem = Convex(6, 10)
    options = {"line_search": kind, "preconditioner": "none", "max_iter": 2000}
    result = minimize(problem.fun, problem.x0, method=name, jac=problem.jac, options=options)
    assert result.status == "converged"
    assert np.abs(problem.jac(result.x)).max() <= 1e-8


@pytest.mark.parametrize("name", RULES)
def test_every_rule_follows_the_valley_without_a_preconditioner(name):
    result = solve_rosenbrock(method=name, options={"preconditioner": "none"})
    assert result.status == "converged"
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("kind", SEARCHES)
@pytest.mark.parametrize("name", ["stcg", "ntt_prp", "fr"])
def test_acceleration_is_exact_on_a_quadratic(name, kind):
    problem = Quadratic(8, 30)
    options = {"line_search": kind, "accelerate": True, "preconditioner": "none", "max_iter": 5}
    _, steps = trace(problem.fun, problem.jac, problem.x0, name, **options)
    assert len(steps) == 5
    for x, _, d, new_x in steps:
        assert abs(problem.jac(new_x) @ d) <= 1e-9 * abs(problem.jac(x) @ d)


def first_step(fun, jac, **options):
    options = {"line_search": "armijo", "accelerate": True, "max_iter": 1, **options}
    return minimize(fun, [0.5], jac=jac, options=options).x[0]


def test_acceleration_by_the_worked_example():
    # d = -1/8, and the step 1 is accepted: q = -1/64, phi' = -27/4096, theta = 64/37.
    assert first_step(lambda x: x[0] ** 4 / 4, lambda x: x**3) == pytest.approx(0.5 - 8 / 37)


def test_no_acceleration_where_the_slope_has_steepened():
    assert first_step(lambda x: np.cos(x[0]), lambda x: -np.sin(x)) == 0.5 + np.sin(0.5)
