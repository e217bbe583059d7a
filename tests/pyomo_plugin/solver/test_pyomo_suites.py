"""Pyomo's own solver tests, run from the installed Pyomo.

Their lists of solvers are fixed, so the test bodies are called directly.
"""

import inspect
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.tests.solvers import test_solvers as suite
from pyomo.solvers.tests.models.base import all_models

import cgbackend_pyomo  # noqa: F401

NAME = "ntt_prp"
NEW_STYLE = [
    (case, inspect.getclosurevars(test).nonlocals["func"])
    for case in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface)
    for name, test in vars(case).items()
    if name.endswith("_ipopt") and "presolve" not in name and "external" not in name
]
CONTINUOUS = {"linear", "quadratic_objective", "quadratic_constraint"}
LEGACY = [name for name in all_models() if all_models(name).capabilities <= CONTINUOUS]


def test_the_suites_were_found():
    assert len(NEW_STYLE) >= 49
    assert len(LEGACY) >= 39


@pytest.mark.parametrize("case, body", NEW_STYLE, ids=lambda item: item.__name__)
def test_new_style(case, body, monkeypatch):
    solver = NewFactory.get_class(NAME)
    # Two tests add this suffix to the name, and duals are checked only for the listed solvers.
    monkeypatch.setitem(pyo.SolverFactory._cls, f"{NAME}_v2", pyo.SolverFactory.get_class(NAME))
    monkeypatch.setattr(suite, "dual_solvers", [(NAME, solver)])
    if body.__name__ == "test_results_infeasible":
        monkeypatch.setattr(suite, "Ipopt", solver)  # lets a local solver say locallyInfeasible
    body(case(), NAME, solver, *[None] * (body.__code__.co_argcount - 3))


@pytest.mark.parametrize("name", LEGACY)
def test_legacy(name, shared):
    case = all_models(name)()
    case.generate_model(["dual"])
    case.warmstart_model()
    _, results = case.solve(NAME, None, {}, {}, False, False)
    case.post_solve_test_validation(suite.unittest.TestCase(), results)
    expected = next((word for word in ("infeasible", "unbounded") if word in name), "optimal")
    assert results.solver.termination_condition == expected
    if expected != "optimal":
        return  # these models have no solution, and Pyomo keeps no baseline for them
    if isinstance(case.model, pyo.Block):
        case.model.solutions.load_from(results)
    else:
        case.model.load_solution(results.solution(0))
    case.results_file = shared / "pyomo-baselines" / Path(case.results_file).name
    valid, reason = case.validate_current_solution(suffixes=case.test_suffixes, exclude_suffixes={})
    assert valid, reason
