"""What spares evaluations and memory where the variables are many."""

from types import SimpleNamespace

import numpy as np
import pytest

from cgbackend import minimize
from cgbackend._cg.path import Path
from cgbackend._cg.valley import Valley
from cgbackend._precondition.metrics import probe_rows


def sinquad(x):
    """A curved valley, along whose floor the objective falls as a fourth power."""
    first, inner, last = x[0], x[1:-1], x[-1]
    rows, end = np.sin(inner - last) - first**2 + inner**2, last**2 - first**2
    turn = np.cos(inner - last)
    head = 4 * (first - 1) ** 3 - 4 * first * (rows.sum() + end)
    slopes = head, 2 * rows * (turn + 2 * inner), 4 * end * last - 2 * rows @ turn
    return (first - 1) ** 4 + rows @ rows + end**2, np.hstack(slopes)


def test_a_restart_ends_the_slide_down_a_flat_valley_but_only_near_its_end(monkeypatch):
    def solves():
        return [minimize(sinquad, np.full(n, 0.1), jac=True, tol=1e-6) for n in (4000, 6000, 8000)]

    results = solves()
    assert all(result.success and result.fun < 1e-8 for result in results)
    monkeypatch.setattr(Valley, "is_time_to_land", lambda *_: False)
    assert sum(r.nfev for r in results) < 0.9 * sum(r.nfev for r in solves())


def test_lbfgs_takes_over_with_the_last_step_already_learnt():
    result = minimize(sinquad, np.full(2000, 0.1), jac=True, tol=1e-6)
    first = next(row for row in result.history if row.kind == "lbfgs")
    assert first.step > 0.01  # along -g it would be about 1 / n


def in_order(terms):
    """Add the terms up one by one, as a loop does."""
    return float(np.cumsum(terms)[-1])


def test_a_search_allows_for_the_rounding_of_a_long_sum(monkeypatch):
    def fun(x):
        own, shared = x[:-1] ** 2 - 2, x @ x - 0.5
        return in_order(own**2) + shared**2, 4 * x * (np.append(own, 0) + shared)

    def solve():
        sizes = range(20_000, 50_000, 5000)
        results = [minimize(fun, np.ones(n), jac=True, tol=1e-6) for n in sizes]
        assert all(result.success for result in results)
        return sum(result.nfev for result in results)

    allowing = solve()
    monkeypatch.setattr(Path, "blur", lambda *_: 0.0)
    assert allowing < 0.95 * solve()


def test_a_search_allows_for_the_error_of_an_interpolated_value(monkeypatch):
    def fun(x):  # Brown's badly scaled function
        p, q, r = x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2
        return p * p + q * q + r * r, 2 * np.array([p + r * x[1], q + r * x[0]])

    def solve():
        return sum(minimize(fun, [x, x], jac=True, tol=1e-6).nfev for x in np.linspace(1, 2, 9))

    allowing = solve()
    monkeypatch.setattr(Path, "doubt", 0.0)
    assert allowing < 0.9 * solve()


@pytest.mark.parametrize(("ratio", "calls"), [(1.5, 1), (100.0, 4)])
def test_one_direction_shows_that_many_rows_are_even(ratio, calls):
    weights, seen = np.geomspace(1, ratio, 5000), []

    def merit(x, gradient):
        seen.append(np.multiply(weights, x, out=gradient))
        return 0.0

    x = np.ones(len(weights))
    state = SimpleNamespace(x=x, box=None, scratch=x.copy(), gradient=weights, merit=merit)
    probe = probe_rows(state, 0, least_spread=0.05)
    assert len(seen) == calls and (probe is None) == (calls == 1)


def flat_minimum(n):
    """Every residual is a square, so the Hessian vanishes at the minimum, x = 0."""
    weights = np.linspace(0.1, 1, n) * n

    def fun(x):
        residuals = x @ x + weights * x * x
        return residuals @ residuals, 4 * (residuals.sum() + residuals * weights) * x

    return fun


@pytest.mark.parametrize(
    ("name", "without"), [("descent._LOOSE_SIGMA", 0.4), ("short_steps._LONGER", 1.0)]
)
def test_short_steps_to_a_flat_minimum_are_accepted_and_then_doubled(name, without, monkeypatch):
    def solves():
        starts = [np.full(n, size) for n in (5000, 20_000) for size in (1.0, 10.0)]
        return [minimize(flat_minimum(len(x)), x, jac=True, tol=1e-6) for x in starts]

    results = solves()
    assert all(result.success and result.fun < 1e-8 for result in results)
    monkeypatch.setattr(f"cgbackend._cg.{name}", without)
    assert sum(r.nfev for r in results) < 0.92 * sum(r.nfev for r in solves())


def test_lbfgs_that_was_asked_for_keeps_its_unit_steps():
    options = {"preconditioner": "lbfgs", "tol": 1e-6}
    result = minimize(flat_minimum(5000), np.ones(5000), jac=True, options=options)
    steps = [row.step for row in result.history[5:]]
    assert result.success and steps.count(1) > 20 and 2 not in steps


def test_lbfgs_under_auto_doubles_its_short_steps_too():
    options = {"sigma": 0.9, "tol": 1e-6}  # the rule's steps stay short, so L-BFGS takes over
    result = minimize(flat_minimum(500), np.full(500, 10.0), jac=True, options=options)
    assert result.success and 2 in [row.step for row in result.history if row.kind == "lbfgs"]
