"""A solver keeps its buffers between calls, which must not show in any answer."""

import casadi as ca
from numpy.testing import assert_array_equal

from cgbackend_casadi._graph.buffers import Kernel
from constrained_models import call, solver_for


def projection():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 3)
    return solver_for(x, ca.sumsqr(x - p), ca.sumsqr(x) - 1, p)


def test_an_answer_does_not_depend_on_earlier_calls():
    used = projection()
    first = used(x0=1, p=[1, 2, 2], lbg=0, ubg=0)
    again, fresh = (call(solver, x0=1, p=[3, 0, 4]) for solver in (used, projection()))
    assert_array_equal(again.x, fresh.x)
    assert again.stats["n_call_nlp_jac_g"] == fresh.stats["n_call_nlp_jac_g"]
    assert ca.norm_inf(first["x"] - ca.DM([1, 2, 2]) / 3) < 1e-8


def test_a_second_call_makes_no_buffers(monkeypatch):
    solver = projection()
    call(solver, x0=1, p=[1, 2, 2])
    monkeypatch.setattr(Kernel, "__init__", None)
    assert call(solver, x0=1, p=[3, 0, 4]).success
