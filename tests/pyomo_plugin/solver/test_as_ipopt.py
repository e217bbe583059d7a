"""Every way to reach Pyomo's Ipopt, and what Ipopt's callers expect of it."""

import pickle
import subprocess
import warnings

import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.solvers.ipopt import Ipopt, LegacyIpoptSolver
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from cgbackend_pyomo import as_ipopt

NAMES = ("ipopt", "ipopt_v2", "appsi_ipopt")
pytestmark = pytest.mark.filterwarnings("ignore:.* ignores these")


def projection():
    """The answer is x = 0, y = 1, with the dual -2."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=3), pyo.Var()
    m.row = pyo.Constraint(expr=m.x + m.y <= 1)
    m.f = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.fixture
def no_ipopt(monkeypatch):
    def refuse(command, *arguments, **keywords):
        raise AssertionError(f"started {command}")

    monkeypatch.setattr(subprocess, "Popen", refuse)


@pytest.mark.parametrize("made", ["before", "inside", "inside and used later"])
@pytest.mark.parametrize("name", NAMES)
def test_each_name(name, made, no_ipopt):
    m, solver = projection(), pyo.SolverFactory(name)

    def check(solver):
        assert solver.available() and solver.version()
        solver.options["max_iter"] = 50
        pyo.assert_optimal_termination(solver.solve(m))
        assert (m.x.value, m.y.value, m.dual[m.row]) == pytest.approx((0, 1, -2), abs=1e-7)

    with as_ipopt():
        solver = solver if made == "before" else pyo.SolverFactory(name)
        if "later" not in made:
            check(solver)
    if "later" in made:
        check(solver)


@pytest.mark.parametrize("name", NAMES)
def test_loading_later(name, no_ipopt):
    m = projection()
    with as_ipopt():
        results = pyo.SolverFactory(name).solve(m, load_solutions=False)
    assert m.x.value == 3
    m.solutions.load_from(results)
    assert m.y.value == pytest.approx(1)


def test_the_classes_themselves_and_their_subclasses(no_ipopt):
    class Counting(IPOPT):
        calls = 0

        def solve(self, model):
            self.calls += 1
            return super().solve(model)

    with as_ipopt("hz"):
        mine, new = Counting(executable="/no/such/ipopt"), Ipopt()
        persistent = appsi.solvers.Ipopt()
    assert (mine.solve(projection()).solver.name, mine.calls) == ("hz", 1)
    assert pickle.loads(pickle.dumps(new)).solve(projection()).solver_name == "hz"
    m = projection()
    persistent.set_instance(m)
    assert persistent.solve(m).best_feasible_objective == pytest.approx(2)
    assert persistent.get_duals()[m.row] == pytest.approx(-2)
    m.x.setlb(7), m.y.setlb(7)
    with pytest.raises(RuntimeError, match="A feasible solution was not found"):
        persistent.solve(m)


def test_leaving_restores_the_classes():
    classes = IPOPT, Ipopt, LegacyIpoptSolver, appsi.solvers.Ipopt
    before = [dict(vars(kind)) for kind in classes]
    with as_ipopt(), as_ipopt("hz"):
        assert pyo.SolverFactory("ipopt").solve(projection()).solver.name == "hz"
    assert [dict(vars(kind)) for kind in classes] == before


def chain(n=300):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), initialize=0)
    links = sum((m.x[i + 1] - m.x[i]) ** 2 for i in range(n - 1))
    m.f = pyo.Objective(expr=(m.x[0] - 1) ** 2 + links)
    return m


def test_max_iter_counts_work_of_ipopts_size_only_when_addressed_to_ipopt():
    options = {"max_iter": 20, "preconditioner": "none"}
    limited = pyo.SolverFactory("ntt_prp").solve(chain(), options=options)
    assert (limited.solver.termination_condition, limited.solver.iterations) == (
        "maxIterations",
        20,
    )
    with as_ipopt():
        solver = pyo.SolverFactory("ipopt")
    results = solver.solve(chain(), options=options)
    assert results.solver.termination_condition == "optimal" and results.solver.iterations > 20
    assert solver.solve(chain(), options={"max_iter": 0}).solver.iterations == 0


def test_every_option_that_ipopt_lists_is_accepted_with_one_warning(ipopt_executable):
    listed = subprocess.check_output([ipopt_executable, "-="], text=True)
    options = {line.split()[0].upper(): 1 for line in listed.splitlines() if line.strip()}
    options |= {"HESSIAN_APPROXIMATION": "Exact", "NLP_SCALING_METHOD": "None", "TOL": "1d-8"}
    options |= {"MAXIT": 99, "MAX_ITER": 99, "MAX_WALL_TIME": 99, "MAX_CPU_TIME": 99}
    with as_ipopt(), warnings.catch_warnings(record=True, action="always") as caught:
        for name in NAMES:
            pyo.assert_optimal_termination(
                pyo.SolverFactory(name).solve(projection(), options=options)
            )
    assert ["delta" in str(warning.message).split(", ") for warning in caught] == [True]
    with as_ipopt(), pytest.raises(ApplicationError, match="max_itre"):
        pyo.SolverFactory("ipopt").solve(projection(), options={"max_itre": 5})


def test_results_carry_steps_and_diagnosis():
    m = projection()
    m.x.setlb(7), m.y.setlb(7)
    lenient = {"raise_exception_on_nonoptimal_result": False}
    with as_ipopt():
        wrapped = pyo.SolverFactory("ipopt_v2").solve(m).solver
    legacy = pyo.SolverFactory("ntt_prp").solve(m).solver
    extra = NewFactory("ntt_prp").solve(m, **lenient).extra_info
    for report in (wrapped, legacy):
        assert report.termination_condition == "infeasible" and "row" in report.message
        assert sum(report.steps.values()) == report.iterations
        assert report.diagnosis == extra.diagnosis
    assert type(extra.steps) is dict and sum(extra.steps.values()) == extra.iteration_count


def test_scaling_factors_apply_where_ipopts_writer_applies_them(monkeypatch):
    from cgbackend_pyomo._solver import run

    def spy(problem, options, solve=run.solve, **rest):
        seen.append(options.nlp_scaling_method == "user-scaling" and problem.row_scale[0] == 4)
        return solve(problem, options, **rest)

    monkeypatch.setattr(run, "solve", spy)
    m, seen = projection(), []
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.row] = 4
    NewFactory("ntt_prp").solve(m)
    NewFactory("ntt_prp").solve(m, writer_config={"scale_model": False})
    legacy = pyo.SolverFactory("ntt_prp")
    legacy.solve(m)
    legacy.config.writer_config["scale_model"] = True  # as IDAES's get_solver does
    pickle.loads(pickle.dumps(legacy)).solve(m)
    pyo.SolverFactory("ntt_prp", writer_config={"scale_model": True}).solve(m)
    assert seen == [True, False, False, True, True]
    assert m.dual[m.row] == pytest.approx(-2)


def test_select_none_keeps_the_solution_for_later():
    m = projection()
    pyo.SolverFactory("ntt_prp").solve(m, select=None)
    assert (m.x.value, len(m.solutions)) == (3, 1)
    m.solutions.select(0)
    assert (m.y.value, m.dual[m.row]) == pytest.approx((1, -2))


def test_a_nl_file(tmp_path):
    m, path = projection(), tmp_path / "model.nl"
    _, symbols = m.write(str(path))
    results = pyo.SolverFactory("hz").solve(str(path), suffixes=["dual"], options={"tol": 1e-9})
    assert (results.solver.name, results.solver.termination_condition) == ("hz", "optimal")
    results._smap_id = symbols
    m.solutions.load_from(results)
    assert (m.y.value, m.dual[m.row]) == pytest.approx((1, -2))
    assert list(tmp_path.iterdir()) == [path]
    path.write_text("not a model")
    with pytest.raises(ApplicationError, match=r"model\.nl"):
        pyo.SolverFactory("hz").solve(path)
