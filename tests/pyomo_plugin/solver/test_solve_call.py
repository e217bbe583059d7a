"""The keywords of solve(), its outcomes, and what it leaves in the results and the model."""

import gc
import io
import json
import logging
import pickle
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

import cgbackend
from cgbackend._rules import registry as _registry
from cgbackend_pyomo._translate import walk as _walk
from pyomo_models import (
    one_variable,
    outcome,
    projection,
    rosenbrock,
    solve,
    solve_optimally,
    state,
)


def test_results_and_model_after_a_solve():
    m = projection()
    results = solve_optimally(m)
    solver = results.solver
    assert outcome(results) == ("ok", "optimal")
    assert (solver.id, solver.error_rc, solver.cgbackend_status) == (0, 0, "converged")
    assert isinstance(solver.message, str)
    assert 0 < solver.setup_time < solver.time
    assert solver.iterations > 0
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (2, 1)
    assert (len(results.solution), len(m.solutions)) == (0, 1)
    assert (m.x.value, m.y.value, m.dual[m.c]) == pytest.approx((2, -1, -2))
    assert type(m.x.value) is float

    m.solutions.store_to(results)
    assert results.solution(0).variable["x"]["Value"] == m.x.value
    assert results.solution(0).constraint["c"]["Dual"] == m.dual[m.c]
    m.x.value = 9
    m.solutions.select(0)
    assert m.x.value == pytest.approx(2)


@pytest.mark.parametrize("name", cgbackend.methods())
def test_every_method_is_in_both_factories(name):
    for factory in (pyo.SolverFactory, NewFactory):
        m = one_variable(lambda x: pyo.exp(x) + pyo.exp(-3 * x), initialize=1)
        solver = factory(name)
        assert solver.name == name
        assert solver.available()
        assert pyo.check_optimal_termination(solver.solve(m))
        assert m.x.value == pytest.approx(np.log(3) / 4)


@pytest.fixture
def scratch_registries(monkeypatch):
    monkeypatch.setattr(_registry, "_methods", dict(_registry._methods))
    for factory in (pyo.SolverFactory, NewFactory):
        monkeypatch.setattr(factory, "_cls", dict(factory._cls))
        monkeypatch.setattr(factory, "_doc", dict(factory._doc))


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_a_rule_registered_later_is_a_solver(factory, scratch_registries):
    calls = []
    cgbackend.register_rule("own_rule", lambda p: calls.append(p) or (-1, p.gy / p.g0g0, 0))
    assert pyo.check_optimal_termination(factory("own_rule").solve(rosenbrock()))
    assert calls


def test_a_rule_does_not_displace_another_solver(scratch_registries):
    original = pyo.SolverFactory.get_class("glpk")
    with pytest.warns(UserWarning, match="already has a solver called 'glpk'"):
        cgbackend.register_rule("glpk", lambda p: (-1, 0, 0))
    assert pyo.SolverFactory.get_class("glpk") is original


def test_solver_object():
    with pyo.SolverFactory("ntt_prp", solver_io="nl", options={"tol": 1e-7}) as solver:
        assert solver.options.tol == solver.options["tol"] == 1e-7
        assert solver.options.max_iter is None
        assert solver.has_capability("quadratic_constraint")
        assert not solver.has_capability("integer")
        assert not solver.warm_start_capable()
        assert solver.problem_format() == "nl"
        assert ".".join(map(str, solver.version())).startswith(cgbackend._version.VERSION)


def test_options_of_a_call_do_not_stay():
    solver = pyo.SolverFactory("ntt_prp")
    solver.set_options("max_iter=2")
    assert solver.solve(rosenbrock(), options={"max_iter": "4"}).solver.iterations == 4
    assert solver.solve(rosenbrock(), options_string="OF_max_iter=3").solver.iterations == 3
    assert solver.solve(rosenbrock(), timelimit=0).solver.cgbackend_status == "time_limit"
    assert solver.solve(rosenbrock()).solver.iterations == 2
    assert dict(solver.options) == {"max_iter": 2}


def test_ipopts_options_are_mapped_or_ignored_with_one_warning():
    options = {"max_cpu_time": 60, "constr_viol_tol": 1e-8, "linear_solver": "ma27"}
    options |= {"halt_on_ampl_error": "yes", "mu_strategy": "adaptive"}
    with pytest.warns(UserWarning, match="linear_solver") as caught:
        solve_optimally(projection(), options=options)
    assert len(caught) == 1


@pytest.mark.parametrize("error", [ApplicationError, ValueError])
def test_a_misspelt_option_is_an_error(error):
    with pytest.raises(error, match="max_iter"):
        solve(rosenbrock(), options={"max_itre": 3})


@pytest.mark.parametrize("keyword", ["warmstart", "tol"])
def test_unknown_keywords_are_refused(keyword):
    with pytest.raises(ValueError, match=keyword):
        solve(rosenbrock(), **{keyword: True})


def test_file_keywords_are_accepted_and_nothing_is_printed(capsys, caplog, tmp_path):
    solve_optimally(
        rosenbrock(),
        symbolic_solver_labels=True,
        keepfiles=True,
        solnfile=str(tmp_path / "a.sol"),
        file_determinism=20,
        export_defined_variables=False,
        options={"print_level": 5},
    )
    assert (*capsys.readouterr(), caplog.text) == ("", "", "")


def test_tee_logfile_and_timing(capsys, tmp_path):
    log = tmp_path / "solve.log"
    results = solve(rosenbrock(), tee=True, logfile=log, report_timing=True)
    printed = capsys.readouterr().out
    assert printed.startswith(log.read_text())
    assert len(log.read_text().splitlines()) > results.solver.iterations
    assert "seconds required for solver" in printed
    solve(rosenbrock(), tee=True, options={"print_level": 0})
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("limit", [{"max_iter": 3}, {"max_eval": 10}, {"max_cpu_time": 0}])
def test_a_limit_loads_the_point_with_a_warning(limit, caplog):
    m = rosenbrock()
    before = pyo.value(m.f)
    assert outcome(solve(m, options=limit)) == ("warning", "maxIterations")
    assert "warning status" in caplog.text
    assert len(m.solutions) == 1
    assert pyo.value(m.f) < before or "max_cpu_time" in limit


def test_a_time_limit_during_set_up_leaves_the_model_alone(monkeypatch):
    monkeypatch.setattr(_walk, "_BETWEEN_CHECKS", 0)  # as if the model were large
    m = projection()
    before = state(m)
    results = solve(m, timelimit=0)
    assert outcome(results) == ("warning", "maxIterations")
    assert "while translating" in results.solver.message
    assert state(m) == before
    results = NewFactory("ntt_prp").solve(
        m, time_limit=0, raise_exception_on_nonoptimal_result=False
    )
    assert results.termination_condition is TerminationCondition.maxTimeLimit
    assert (results.solution_status, m.x.value) == (SolutionStatus.noSolution, 0)
    solve_optimally(m)


def test_infeasible_is_loaded():
    m = one_variable(lambda x: x**2, initialize=3)
    m.c = pyo.Constraint(expr=m.x**2 <= -1)
    assert outcome(solve(m)) == ("warning", "infeasible")
    assert m.x.value == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("bounds, condition", [(None, "unbounded"), ((2, 1), "infeasible")])
def test_unbounded_and_crossed_bounds_load_nothing(bounds, condition):
    m = one_variable(lambda x: x, bounds=bounds)
    assert outcome(solve(m)) == ("warning", condition)
    assert m.x.value is None


def test_an_undefined_start_is_an_error():
    m = one_variable(lambda x: x - pyo.log(x), initialize=-1)
    results = solve(m, load_solutions=False)
    assert outcome(results) == ("error", "internalSolverError")
    assert results.solver.iterations == 0
    with pytest.raises(ValueError, match="Cannot load a SolverResults object with bad status: err"):
        solve(m)
    assert m.x.value == -1


@pytest.mark.parametrize("options", [{}, {"max_iter": 1}])
def test_loading_later(options):
    m, loaded = projection(), projection()
    solve(loaded, options=options)
    before = state(m)
    results = solve(m, load_solutions=False, options=options)
    assert (state(m), len(m.dual), len(m.solutions)) == (before, 0, 0)
    m.solutions.load_from(results)
    assert (m.x.value, m.dual[m.c]) == (loaded.x.value, loaded.dual[loaded.c])
    assert not m.x.stale


def test_suffixes_keyword():
    m = projection()
    del m.dual
    results = solve(m, load_solutions=False, suffixes=["dual"])
    assert list(results.solution(0).constraint.values()) == [{"Dual": pytest.approx(-2)}]


def failing_on_call(number, error):
    calls = []

    def square(a):
        calls.append(a)
        if len(calls) == number:
            raise error
        return a * a

    m = rosenbrock()
    m.square = pyo.ExternalFunction(square, lambda a, _: [2 * a[0]])
    m.f.expr = 100 * (m.y - m.square(m.x)) ** 2 + (1 - m.x) ** 2
    return m, calls


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
@pytest.mark.parametrize("error", [KeyboardInterrupt, LookupError])
def test_a_fault_leaves_the_model_alone_and_the_solver_usable(factory, error):
    m, calls = failing_on_call(10, error)
    before, solver = state(m), factory("ntt_prp")
    with pytest.raises(error):
        solver.solve(m)
    assert (state(m), len(calls)) == (before, 10)
    assert pyo.check_optimal_termination(solver.solve(m))
    assert m.x.value == pytest.approx(1)


def test_the_last_point_is_recoverable_after_ctrl_c():
    m, _ = failing_on_call(10, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(m)
    assert not pyo.check_optimal_termination(caught.value.results)
    m.solutions.load_from(caught.value.results)
    assert pyo.value(m.f) == pytest.approx(caught.value.result.fun)
    assert pyo.value(m.f) < pyo.value(rosenbrock().f)


def test_ctrl_c_during_set_up_has_no_point():
    m = pmo.block()
    m.x = pmo.variable(value=1)
    m.p = pmo.functional_value(lambda: 0)
    m.f = pmo.objective((m.x - m.p) ** 2)
    m.p.fn = Mock(side_effect=[KeyboardInterrupt, 2])
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(m)
    assert (caught.value.result, caught.value.results, m.x.value) == (None, None, 1)
    solve_optimally(m)
    assert m.x.value == pytest.approx(2)


def test_ctrl_c_during_loading_does_not_leave_it_half_done(monkeypatch):
    m = projection()
    mark, pending = StaleFlagManager.mark_all_as_stale, [KeyboardInterrupt]

    def interrupted(delayed=False):
        if delayed and pending:  # between the values and the duals
            raise pending.pop()
        mark(delayed)

    monkeypatch.setattr(StaleFlagManager, "mark_all_as_stale", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(m)
    assert (m.x.value, m.y.value, m.dual[m.c]) == pytest.approx((2, -1, -2))


def test_no_global_state_changes():
    def snapshot():
        root = logging.getLogger()
        collector = gc.isenabled(), gc.get_threshold()
        return np.geterr(), sys.getrecursionlimit(), collector, root.level, list(root.handlers)

    with np.errstate(all="raise"):
        before = snapshot()
        solve_optimally(one_variable(lambda x: 100 * x - pyo.log(x), initialize=0.5))
        assert snapshot() == before


def test_new_style_limit_raises_and_loads_nothing_unless_asked():
    m, solver = rosenbrock(), NewFactory("ntt_prp", solver_options={"max_iter": 2})
    before = state(m)
    with pytest.raises(NoOptimalSolutionError, match="max_iter"):
        solver.solve(m)
    assert state(m) == before
    log = io.StringIO()
    results = solver.solve(m, raise_exception_on_nonoptimal_result=False, tee=log)
    assert results.termination_condition is TerminationCondition.iterationLimit
    assert results.solution_status is SolutionStatus.feasible
    assert results.extra_info.iteration_count == 2
    assert results.incumbent_objective == pytest.approx(pyo.value(m.f))
    assert results.solver_log == log.getvalue() != ""


def test_new_style_reports_a_variable_fixed_outside_its_bounds():
    m, solver = projection(), NewFactory("ntt_prp", raise_exception_on_nonoptimal_result=False)
    m.y.fix(2)
    m.y.setub(1)
    results = solver.solve(m, load_solutions=False)
    assert results.termination_condition is TerminationCondition.provenInfeasible
    with pytest.raises(NoSolutionError):
        solver.solve(m)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_solvers_results_and_solved_models_pickle(factory):
    solver, m = factory("hz"), projection()
    legacy = factory is pyo.SolverFactory
    (solver.options if legacy else solver.config.solver_options)["tol"] = 1e-9
    results = solver.solve(m)
    solver, results, m = pickle.loads(pickle.dumps((solver, results, m)))
    assert type(solver) is factory.get_class("hz")
    assert (solver.options if legacy else solver.config.solver_options)["tol"] == 1e-9
    assert pyo.check_optimal_termination(results)
    m.p = 5
    solver.solve(m)
    assert m.x.value == pytest.approx(3)


def test_pyomo_command(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "model = pyo.ConcreteModel()\n"
        "model.x = pyo.Var()\n"
        "model.f = pyo.Objective(expr=model.x**2)\n"
        "model.c = pyo.Constraint(expr=model.x >= 3)\n"
    )
    command = "from pyomo.scripting.pyomo_main import main_console_script as run; exit(run())"
    arguments = ["solve", "--solver=ntt_prp", "--solver-options=tol=1e-9", "--solver-suffix=dual"]
    arguments += ["--summary", "--keepfiles", "--save-results=out.json", "model.py"]
    done = subprocess.run(
        [sys.executable, "-c", command, *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    written = json.loads((tmp_path / "out.json").read_text())
    assert written["Solver"][0]["Cgbackend status"] == "converged"
    assert written["Solution"][1]["Variable"]["x"]["Value"] == pytest.approx(3)
    assert written["Solution"][1]["Constraint"]["c"]["Dual"] == pytest.approx(6)
