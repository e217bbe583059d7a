"""preset="paper" is the published algorithm, judged from the iterates alone."""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from cgbackend import minimize
from core.formulas import PARAMETERS, RULES, direction, meets
from core.problems import Convex, Quadratic, Spy, trace

WU = "wolfe", {"delta": 0.01, "sigma": 0.86}, 1e-6, None
SUN_LIU = "wolfe", {"delta": 0.1, "sigma": 0.5}, 1e-5, 1000
#: The rule's constants, then the search, its constants, the tolerance and the iteration limit.
PUBLISHED = {
    "ntt_prp": ({"gamma1": 2, "gamma2": 5, "gamma3": 3}, *WU),
    "ttprp": ({}, *WU),
    "mprp": (
        {"c1": 0.3, "c2": 0.5},
        "mwwp",
        {"delta": 0.1, "delta1": 0.05, "sigma": 0.9},
        1e-5,
        1000,
    ),
    "stcg": ({}, "armijo", {"delta": 1e-4}, 1e-6, 2000),
    "tmprp1": ({"mu": 1e-4}, *SUN_LIU),
    "tmprp1_plus": ({"mu": 1e-4}, *SUN_LIU),
    "tmprp2": ({"mu": 1e-4}, *SUN_LIU),
    "tmprp3": ({"mu": 1e-4, "t": 2}, *SUN_LIU),
    "vls": ({"u": 0.5}, "general_wolfe", {"delta": 0.01, "sigma1": 0.1, "sigma2": 0.1}, 1e-6, 9999),
}
START = [-1.2, 1, -1, 0.5, 2, 0]


def restarts_needed(name, steps, jac, parameters, metric=1.0):
    """Check each direction against the formula, and count those where it gives no descent.

    With a diagonal `metric` M, the formula holds in the variables x / sqrt(M).
    """
    root = np.sqrt(metric)
    assert_allclose(steps[0].direction, -metric * jac(steps[0].x), rtol=1e-9, atol=1e-12)
    count, e0 = 0, 1.0
    for before, step in itertools.pairwise(steps):
        g, g0, d0 = root * jac(step.x), root * jac(before.x), before.direction / root
        s = before.length * d0
        expected = direction(name, g, g0, d0, s, e0, **parameters)
        e0 = s @ (g - g0) / (s @ s)
        if not g @ expected < 0:
            expected, count, e0 = -g, count + 1, 1.0
        assert_allclose(step.direction / root, expected, rtol=0, atol=1e-6 * norm(expected))
    return count


@pytest.mark.parametrize("name", PUBLISHED)
def test_directions_are_the_papers(name):
    result, steps = trace(rosen, rosen_der, START, name, preset="paper", max_iter=30)
    assert (len(steps), result.preconditioner, result.nhev) == (30, "none", 0)
    assert result.restarts == restarts_needed(name, steps, rosen_der, PUBLISHED[name][0])
    assert result.restarts == 0 or name == "stcg"


@pytest.mark.parametrize("name", [name for name in PUBLISHED if name != "stcg"])
def test_steps_meet_the_papers_search(name):
    _, kind, constants, *_ = PUBLISHED[name]
    _, steps = trace(rosen, rosen_der, START, name, preset="paper", max_iter=60)
    assert len(steps) >= 30
    for x, length, d, new_x in steps:
        found = rosen(new_x) - rosen(x), rosen_der(x) @ d, rosen_der(new_x) @ d, d @ d
        assert meets(kind, length, *found, slack=1e-6, **constants)


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_preset_is_no_stricter_than_the_paper(name):
    """Spelling out the paper's constants changes nothing."""
    parameters, kind, constants, *_ = PUBLISHED[name]
    preset = {"preset": "paper", "max_iter": 60}
    spelt = {**preset, "line_search": kind, **parameters, **constants}
    first, second = (trace(rosen, rosen_der, START, name, **given)[0] for given in (preset, spelt))
    assert first.history == second.history


def test_stcg_backtracks_from_one_and_then_accelerates():
    problem = Convex(6, 30)
    fun = Spy(problem.fun)
    result, steps = trace(fun, problem.jac, problem.x0, "stcg", preset="paper", max_iter=10)
    counts = [record.nfev for record in result.history]
    for (x, length, d, _), begin, end in zip(steps, counts[:-1], counts[1:], strict=True):
        *trials, last = [(point - x) @ d / (d @ d) for point in fun.points[begin:end]]
        q, a = problem.jac(x) @ d, trials[-1]
        enough = [problem.fun(x + t * d) <= problem.fun(x) + 1e-4 * t * q for t in trials]
        assert trials[0] == pytest.approx(1) and enough == [False] * (len(trials) - 1) + [True]
        assert last == pytest.approx(length)
        assert length == pytest.approx(a * -q / (problem.jac(x + a * d) @ d - q))


@pytest.mark.parametrize("name", PUBLISHED)
def test_stops_at_the_first_iterate_within_the_papers_2_norm(name):
    problem, tol = Convex(60, 10), PUBLISHED[name][3]
    options = {"preset": "paper", "himmelblau": False}
    result, steps = trace(problem.fun, problem.jac, problem.x0, name, **options)
    assert result.status == "converged"
    assert norm(problem.jac(result.x)) <= tol < min(norm(problem.jac(step.x)) for step in steps)


@pytest.mark.parametrize("name", ["mprp", "stcg", "tmprp1"])
def test_stops_at_the_papers_iteration_limit(name):
    problem = Quadratic(100, 1e9)
    options = {"preset": "paper"}
    result = minimize(problem.fun, problem.x0, method=name, jac=problem.jac, options=options)
    assert (result.status, result.nit) == ("iteration_limit", PUBLISHED[name][4])


@pytest.mark.parametrize("offset", [0.0, 100.0])
@pytest.mark.parametrize("name", ["ntt_prp", "ttprp"])
def test_himmelblau_stops_at_the_first_small_change_and_is_no_success(name, offset):
    problem = Convex(20, 100)
    result, _ = trace(
        lambda x: problem.fun(x) + offset, problem.jac, problem.x0, name, preset="paper"
    )
    values = np.array([record.fun for record in result.history])
    changes = np.abs(np.diff(values)) / np.where(np.abs(values[:-1]) > 1e-5, np.abs(values[:-1]), 1)
    assert (result.status, result.success) == ("small_change", False)
    assert changes[-1] < 1e-5 <= changes[:-1].min()


def test_wu_takes_the_tenth_trial_even_if_it_is_higher():
    options = {"preset": "paper", "max_iter": 1}
    result = minimize(lambda x: x[0], [0.0], jac=lambda x: [-1.0], options=options)
    assert result.history[1].nfev == 1 + 10 and result.fun > 0


@pytest.mark.parametrize("kind", ["strong_wolfe", "wolfe"])
@pytest.mark.parametrize("name", RULES)
def test_every_rule_runs_unchanged_and_its_restarts_are_counted(name, kind):
    options = {"preset": "paper", "line_search": kind, "accelerate": False, **PARAMETERS[name]}
    result, steps = trace(rosen, rosen_der, START, name, max_iter=20, himmelblau=False, **options)
    assert len(steps) == 20
    assert result.restarts == restarts_needed(name, steps, rosen_der, PARAMETERS[name]) <= 8


@pytest.mark.parametrize("name", RULES)
def test_a_preconditioned_rule_is_the_rule_in_scaled_variables(name):
    metric = np.geomspace(0.2, 5, len(START))
    options = {"preconditioner": lambda x, v: metric * v, "powell_restart": np.inf}
    result, steps = trace(
        rosen, rosen_der, START, name, max_iter=15, interpolate=False, **options, **PARAMETERS[name]
    )
    assert len(steps) == 15
    assert result.restarts == restarts_needed(name, steps, rosen_der, PARAMETERS[name], metric)


def test_powell_restarts_where_successive_gradients_are_far_from_orthogonal():
    options = {"preset": "paper", "powell_restart": 0.2, "max_iter": 30}
    _, steps = trace(rosen, rosen_der, START, "fr", **options)
    gradients = [rosen_der(step.x) for step in steps]
    due = [abs(g @ g0) >= 0.2 * g @ g for g0, g in itertools.pairwise(gradients)]
    done = [np.allclose(step.direction, -g) for step, g in zip(steps, gradients, strict=True)]
    assert done[1:] == due and 0 < sum(due) < len(due)
