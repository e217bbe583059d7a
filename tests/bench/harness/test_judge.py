import casadi
import numpy as np
import pytest

from cgbackend_bench.harness._judge import IndependentJudge, Outcome
from cgbackend_bench.harness._nlp import Nlp

X = casadi.SX.sym("x", 2)
BOWL = (X[0] - 1) ** 2 + (X[1] - 2) ** 2


def judge(f, g=None, **limits):
    graph = {"x": X, "f": f} if g is None else {"x": X, "f": f, "g": g}
    return IndependentJudge.of_graph(Nlp.build(graph, **limits))


def test_unconstrained_test_is_the_unscaled_gradient():
    steep = judge(1e12 + 1e4 * BOWL)
    assert steep.verdict([1, 2]).outcome == Outcome.SOLVED
    verdict = steep.verdict([1, 2 + 1e-9])
    assert verdict.outcome == Outcome.FAILED
    assert verdict.stationarity == pytest.approx(2e-5, rel=1e-5)
    assert steep.verdict([1, 2 + 1e-9], tol=1e-4).outcome == Outcome.SOLVED


def test_rounding_is_a_class_of_its_own_and_only_a_few_ulps_wide():
    steep = judge(1e14 * (X[0] ** 2 - 2) ** 2 + X[1] ** 2)
    assert steep.verdict([2**0.5, 0]).outcome == Outcome.ROUNDING
    assert steep.verdict([2**0.5 + 1e-13, 0]).outcome == Outcome.FAILED
    assert steep.verdict([2**0.5, 1e-5]).outcome == Outcome.FAILED


@pytest.mark.parametrize(
    ("point", "multiplier", "outcome"),
    [
        ([0, 1], 2, Outcome.SOLVED),
        ([0, 1], -2, Outcome.FAILED),  # the wrong sign
        ([0, 1], 0, Outcome.FAILED),
        ([1, 2], 0, Outcome.FAILED),  # stationary but infeasible
        ([-1, 0], 4, Outcome.FAILED),  # stationary, with a multiplier on a slack row
        ([0, np.nan], 2, Outcome.FAILED),
    ],
)
def test_a_row_and_its_multiplier(point, multiplier, outcome):
    assert judge(BOWL, X[0] + X[1], ubg=1).verdict(point, [multiplier]).outcome == outcome


def test_a_multiplier_cannot_lean_on_the_wrong_limit():
    for upper in (np.inf, 1e20, 7):
        assert judge(BOWL, X[0] + X[1], lbg=1, ubg=upper).verdict([0, 1], [2]).outcome == "failed"


def test_bounds_hold_only_a_gradient_that_pushes_outward():
    assert judge(BOWL, ubx=[0, 5]).verdict([0, 2]).outcome == Outcome.SOLVED
    assert judge(BOWL, lbx=[0, -5]).verdict([0, 2]).outcome == Outcome.FAILED
    assert judge(BOWL, lbx=[0, 0], ubx=[0, 5]).verdict([0, 2]).outcome == Outcome.SOLVED
    assert judge(BOWL, ubx=[0, 5]).verdict([0.01, 2]).feasibility == pytest.approx(0.01)


def test_a_large_force_on_a_bound_does_not_excuse_a_free_variable():
    assert judge(1e9 * X[0] + X[1] ** 2, lbx=[0, -9]).verdict([0, 1]).outcome == Outcome.FAILED


def test_ipopts_interior_point_passes_at_a_degenerate_bound():
    nlp = Nlp.build({"x": X, "f": BOWL, "g": X[1]}, ubx=[1, 9], ubg=2)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    result = casadi.nlpsol("ipopt", "ipopt", nlp.graph, options)(**nlp.inputs)
    assert float(result["x"][0]) < 1 - 1e-5
    assert (
        IndependentJudge.of_graph(nlp).verdict(result["x"], result["lam_g"]).outcome
        == Outcome.SOLVED
    )


def test_parameters_are_substituted_and_wrong_inputs_named():
    p = casadi.SX.sym("p")
    graph = {"x": X, "p": p, "f": casadi.sumsqr(X - p)}
    assert (
        IndependentJudge.of_graph(Nlp.build(graph, p=3)).verdict([3, 3]).outcome == Outcome.SOLVED
    )
    with pytest.raises(ValueError, match="lbx has 3 entries"):
        Nlp.build(graph, lbx=[0, 0, 0])
    with pytest.raises(ValueError, match="unknown input 'lower'"):
        Nlp.build(graph, lower=0)


def test_a_huge_multiplier_does_not_pass_a_slope_off_as_rounding():
    degenerate = judge(X[0] ** 2 + 2 * X[1] ** 2, (X[0] + X[1] - 1) ** 2, lbg=0, ubg=0)
    assert degenerate.verdict([0.9, 0.1], [1e16]).outcome == Outcome.FAILED
