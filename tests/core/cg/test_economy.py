"""What spares the descent evaluations and passes over memory."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from cgbackend import minimize
from cgbackend._cg.line_search import Conditions, Sample, search
from cgbackend._linalg.kernels import difference, max_norm
from cgbackend._precondition.lbfgs import Lbfgs
from core.problems import Convex


def scaled_squares(weights):
    return lambda x: (0.5 * float(np.sum(weights * x * x)), weights * x)


def test_a_quadratic_with_two_curvatures_takes_two_steps_at_any_size():
    weights = np.tile([1.0, 100.0], 50_000)
    assert minimize(scaled_squares(weights), np.ones(len(weights)), jac=True, tol=1e-6).nit == 2


def test_a_trial_just_short_of_a_parabolas_minimum_still_gives_an_exact_step():
    weights = np.linspace(1, 4, 8)
    options = {"preconditioner": "none", "tol": 1e-9}
    result = minimize(scaled_squares(weights), np.full(8, 0.15), jac=True, options=options)
    assert (result.status, result.nit) == ("converged", 8)


def test_a_parabolas_minimum_far_beyond_the_trial_is_not_evaluated():
    weights = np.tile([1.0, 10.0, 100.0], 100)
    result = minimize(scaled_squares(weights), np.ones(len(weights)), jac=True, tol=1e-6)
    assert result.success and [row.nfev for row in result.history[:4]] == [1, 2, 3, 4]


def test_within_bounds_a_quadratic_still_takes_about_one_evaluation_a_step():
    weights = np.linspace(1, 100, 200)
    settings = {"bounds": [(-10, 10)] * 200, "tol": 1e-6, "options": {"preconditioner": "none"}}
    result = minimize(scaled_squares(weights), np.ones(200), jac=True, **settings)
    assert result.success and result.nfev < 1.22 * result.nit and result.nfev < 115


def test_steps_beyond_their_trials_do_not_magnify_rounding_unseen():
    weights, seen = np.geomspace(1, 1e4, 12), []

    def fun(x):  # the constant hides every misfit
        return 1e6 + 0.5 * np.sum(weights * x * x), weights * x

    options = {"preconditioner": "none", "tol": 1e-6}
    result = minimize(fun, np.ones(12), jac=True, options=options, callback=seen.append)
    slopes = [np.abs(weights * x).max() for x in seen]
    assert [row.stationarity for row in result.history[1:]] == pytest.approx(slopes, rel=1e-4)


def test_a_trial_that_meets_the_tolerance_is_the_last_point():
    weights = np.linspace(1, 1.001, 200)
    result = minimize(scaled_squares(weights), np.full(200, 0.1), jac=True, tol=1e-6)
    # An interpolated point would have to be evaluated, as the verdict's one probe is.
    assert result.success and result.nfev == result.history[-1].nfev + 1


def test_a_flat_trial_beyond_the_minimum_must_still_be_lower():
    def well(x):  # the first trial, at 1.1, is on the plateau
        u = (x - 1.01) / 0.01
        return -np.exp(-u @ u), 200 * u * np.exp(-u @ u)

    result = minimize(well, [1.0], jac=True)
    assert result.success and result.history[1].fun < result.history[0].fun


def test_an_interpolated_gradient_that_is_mostly_error_is_evaluated():
    def fun(x):
        return np.sum(x**2 / 2 + 1e-6 * x**4 / 4), x + 1e-6 * x**3

    seen = []
    result = minimize(fun, np.full(200, 0.1), jac=True, tol=1e-20, callback=seen.append)
    slope = np.abs(fun(seen[0])[1]).max()
    assert result.history[1].stationarity == pytest.approx(slope, rel=1e-2, abs=0)


def trials_along(phi, first, noise=1e-300, tuned=True):
    """Search the line phi(step) = (value, slope). Return the outcome and the count of trials."""
    tried = []

    def value(step):
        tried.append(step)
        return Sample(step, *phi(step), phi(0.0)[1] * step)

    line = SimpleNamespace(value=value, complete=lambda trial: trial)
    conditions = Conditions("strong_wolfe", 1e-4, 0.0, 0.1, 0.1, tuned=tuned)
    origin = Sample(0.0, *phi(0.0))
    return search(line, origin, value(first), conditions, 1.0, noise), len(tried)


@pytest.mark.parametrize("first", [0.8, 1.0, 1.5])
def test_one_trial_shows_where_an_exponential_has_flattened(first):
    outcome, count = trials_along(lambda t: (math.exp(-t), -math.exp(-t)), first)
    assert outcome.accepted and count == 2


@pytest.mark.parametrize("first", [0.01, 200.0])
def test_values_that_rounding_makes_equal_leave_the_search_to_the_slopes(first):
    outcome, count = trials_along(lambda t: (0.0, 1e-12 * (t - 1)), first)
    assert outcome.accepted and outcome.sample.step == pytest.approx(1) and count == 2


def test_a_search_gives_up_between_two_neighbouring_points():
    outcome, count = trials_along(lambda t: (0.0, -1.0 if t < 0.7 else 2.0), 1.0)
    assert not outcome.accepted and count < 10


def quartics(x):
    """Powell's singular function, many times over."""
    a, b, c, d = x.reshape(-1, 4).T
    p, q, r, s = a + 10 * b, c - d, b - 2 * c, a - d
    slopes = 2 * p + 40 * s**3, 20 * p + 4 * r**3, 10 * q - 8 * r**3, -10 * q - 40 * s**3
    return np.sum(p**2 + 5 * q**2 + r**4 + 10 * s**4), np.column_stack(slopes).ravel()


def test_far_from_a_quadratic_auto_soon_takes_plain_lbfgs_steps():
    result = minimize(quartics, np.tile([3.0, -1, 0, 1], 1000), jac=True, tol=1e-6)
    assert result.success and result.steps["rule"] < 20 < result.steps["lbfgs"]
    assert {row.beta for row in result.history if row.kind == "lbfgs"} == {0}


def test_a_search_ends_where_rounding_makes_its_steps_equal():
    def phi(step):
        x = math.floor(step)
        return (x - 2.4) ** 2, 2 * (x - 2.4)

    outcome, count = trials_along(phi, 7.0, noise=1e-13, tuned=False)
    assert outcome.accepted and math.floor(outcome.sample.step) == 2 and count < 7


def test_a_long_x_that_the_user_keeps_or_spoils_does_no_harm():
    weights, kept = np.linspace(1, 2, 20_000), []

    def fun(x):
        answer = scaled_squares(weights)(x)
        if len(kept) < 3:
            kept.append((x[5:9], x[5:9].copy()))
        else:
            x[:] = np.nan
        return answer

    assert minimize(fun, np.ones(len(weights)), jac=True).success
    assert all((view == copy).all() for view, copy in kept)


def test_blocked_kernels_agree_with_numpy():
    g0, g = np.random.default_rng(0).normal(size=(2, 25_001))
    g[-1] = -9
    y = g - g0
    assert difference(g0, g) == pytest.approx((g @ g, g @ y, y @ y, 9)) and (g0 == y).all()
    assert max_norm(g) == 9 and math.isnan(max_norm(np.append(g, np.nan)))


def test_an_lbfgs_step_leaves_alone_the_variables_that_bounds_hold():
    for seed in range(5):
        problem = Convex(12, 100, seed)
        bounds = [
            (x + 0.3, None) if k % 2 else (None, None) for k, x in enumerate(problem.solution)
        ]
        options = {"preconditioner": "lbfgs", "powell_restart": 0}
        result = minimize(problem.fun, problem.x0, jac=problem.jac, bounds=bounds, options=options)
        assert result.success and not result.restarts and result.nfev < 2 * result.nit


def test_lbfgs_rescales_the_one_variable_that_all_others_depend_on(monkeypatch):
    def arrow(x):
        q = x * x
        sums, line = q[:-3] + 2 * q[1:-2] + 3 * q[2:-1] + 5 * q[-1], 3 - 4 * x[:-3]
        weights = np.append(np.convolve(sums, [1, 2, 3]), 5 * sums.sum())
        return line @ line + sums @ sums, 4 * x * weights - 8 * np.append(line, np.zeros(3))

    def evaluations():
        # One count swings by a fifth with rounding.
        results = [minimize(arrow, np.ones(n), jac=True, tol=1e-6) for n in (5000, 10_000, 20_000)]
        assert all(result.success and result.preconditioner == "lbfgs" for result in results)
        return np.mean([result.nfev for result in results])

    rescaled = evaluations()
    monkeypatch.setattr(Lbfgs, "_soften", lambda *_: 0.0)
    assert rescaled < 0.7 * evaluations()


@pytest.mark.parametrize("stride", [1, 2])
def test_only_an_accepted_trials_gradient_is_copied_from_the_users_buffer(stride, monkeypatch):
    buffer, copied, copyto = np.empty(20 * stride)[::stride], [], np.copyto

    def reusing(x):
        buffer[:] = rosen_der(x)
        return rosen(x), buffer

    def noting(out, v, **more):
        copied.append(np.shares_memory(v, buffer))
        copyto(out, v, **more)

    settings = {"x0": np.zeros(20), "jac": True, "options": {"preconditioner": "none"}}
    expected = minimize(lambda x: (rosen(x), rosen_der(x)), **settings)
    monkeypatch.setattr(np, "copyto", noting)
    result = minimize(reusing, **settings)
    assert result.success and (result.x == expected.x).all() and result.nit == expected.nit
    assert sum(copied) < (result.nit + result.nfev) / 2
