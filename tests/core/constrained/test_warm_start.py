"""Solves that start from the answer to a nearby problem."""

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from cgbackend._linalg import newton_system
from constrained_models import call, solver_for

N = 100


def tracker():
    """Follow a wave of height p, with limited speed."""
    x, p = ca.SX.sym("x", N), ca.SX.sym("p")
    f = ca.sum1(ca.cosh(x - p * np.sin(np.arange(N) / 7)))
    return solver_for(x, f, ca.sinh(ca.diff(x)), p)


def follow(solver, p, last=None):
    warm = {} if last is None else {"x0": last.x, "lam_g0": last.lam_g}
    return call(solver, p=p, lbg=-0.1, ubg=0.1, ubx=0.9, **warm)


def test_a_small_change_takes_a_few_newton_steps():
    solver = tracker()
    result = follow(solver, 1.01, follow(solver, 1))
    assert set(result.steps) == {"newton"} and result.nit <= 3
    assert_allclose(result.x, follow(solver, 1.01).x, atol=1e-7)


def test_the_last_step_needs_no_new_hessian():
    solver = tracker()
    last = follow(solver, 1)
    results = [follow(solver, 1 + change, last) for change in (1e-3, 3e-3, 0.03, 0.1)]
    assert sum(r.stats["n_call_nlp_hess_l"] for r in results) < sum(r.nit for r in results)


def test_a_large_change_still_gives_the_answer():
    solver = tracker()
    assert_allclose(follow(solver, -3, follow(solver, 1)).x, follow(solver, -3).x, atol=1e-7)


def test_a_second_solve_reuses_the_ordering_and_takes_the_same_steps(monkeypatch):
    solver = tracker()
    first = follow(solver, 1)
    monkeypatch.delattr(newton_system, "analyse")
    assert_array_equal(follow(solver, 1).x, first.x)
