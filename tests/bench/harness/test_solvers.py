import os

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize

from bench_support import projection, write_nl
from cgbackend._options.options import resolve_options
from cgbackend_bench.harness._cases import Case, Subject, select
from cgbackend_bench.harness._counter import Counter
from cgbackend_bench.harness._peers import PEERS
from cgbackend_bench.harness._runner import Task, measure
from cgbackend_bench.harness._solvers import SolverSpec, parse_solvers
from cgbackend_bench.reports._papers import PAPERS, find_paper

ROSENBROCK = Case("andrei", "ext_rosenbrock", 10)


def run(spec, case=ROSENBROCK, time_limit=30.0):
    solver = SolverSpec.parse(spec)
    if solver.is_peer and not PEERS[solver.name].available:
        if solver.name.startswith("cyipopt") and os.environ.get("CI"):
            pytest.fail("CI must run cyipopt: see .ci/install-cyipopt")
        pytest.skip(f"needs {PEERS[solver.name].package}")
    return measure(Task(case, solver, 1e-6, time_limit), Subject.load(case))


@pytest.mark.parametrize(
    "spec", ["ntt_prp", "hz:via=separate", "ntt_prp:via=nlpsol", "ipopt:via=nlpsol", *PEERS]
)
def test_every_solver_solves_rosenbrock(spec):
    row = run(spec)
    assert row.solved and row.claimed
    assert row.objective == pytest.approx(0, abs=1e-10)
    assert 0 < row.iterations <= row.evaluations <= row.nf + row.ng


@pytest.mark.parametrize("spec", ["ntt_prp", "ipopt", "cyipopt", "cyipopt_lbfgs"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_constraints_and_the_sense_of_a_file(tmp_path, spec, sense):
    (case,) = select([str(write_nl(projection(sense), tmp_path / "m.nl"))])
    row = run(spec, case)
    assert row.solved and row.judged_by == "casadi"
    assert row.objective == pytest.approx(2 * sense, abs=1e-5)


def test_every_route_to_ipopt_takes_the_same_steps():
    graph, counted = run("ipopt:via=nlpsol"), run("ipopt")
    assert (graph.iterations, graph.nf, graph.ng) == (counted.iterations, counted.nf, counted.ng)
    assert run("cyipopt").iterations == graph.iterations != run("cyipopt_lbfgs").iterations


@pytest.mark.parametrize("spec", ["ntt_prp", "ipopt"])
def test_a_file_that_casadi_cannot_read_is_marked(tmp_path, spec):
    model = projection()
    model.f.expr += pyo.Expr_if(model.x >= 5, model.x * model.y, 0)
    (case,) = select([str(write_nl(model, tmp_path / "m.nl"))])
    row = run(spec, case)
    assert row.solved and row.judged_by == "cgbackend"
    assert row.objective == pytest.approx(2, abs=1e-5)


def test_comments_suffixes_and_line_ends_do_not_cost_the_judge_its_independence(tmp_path):
    model = projection()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.x] = 2
    path = write_nl(model, tmp_path / "m.nl")
    assert b"\nS" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    row = run("ipopt", *select([str(path)]))
    assert (row.judged_by, row.objective) == ("casadi", pytest.approx(2, abs=1e-5))


def test_a_peer_without_constraints_does_not_ignore_them(tmp_path):
    (case,) = select([str(write_nl(projection(), tmp_path / "m.nl"))])
    assert run("scipy_lbfgsb", case).status == "unsupported"


@pytest.mark.parametrize("spec", ["ntt_prp", "scipy_cg", "cg_descent"])
def test_the_time_limit_ends_a_run(spec):
    row = run(spec, time_limit=1e-9)
    assert (row.status, row.solved, row.claimed) == ("time_limit", False, False)


def test_a_loose_stop_is_a_false_success():
    assert run("scipy_lbfgsb:ftol=0.1").false_success


def test_counts_agree_with_scipys_own():
    subject = Subject.load(ROSENBROCK)
    counter = Counter(subject.objective)
    result = scipy.optimize.minimize(counter.value, subject.nlp.x0, jac=counter.gradient)
    assert (counter.nf, counter.ng) == (result.nfev, result.njev)


def test_a_value_and_a_gradient_at_one_point_are_one_evaluation():
    x = casadi.MX.sym("x", 2)
    counter = Counter(casadi.Function("f", [x], [casadi.sumsqr(x), 2 * x]))
    point = np.array([1.0, 2.0])
    assert counter.value(point) == 5
    assert counter.gradient(point).tolist() == [2, 4]
    point[0] = 3
    assert counter.gradient(point).tolist() == [6, 4]
    assert (counter.evaluations, counter.nf, counter.ng) == (2, 1, 2)


def test_specs():
    first, second, third = parse_solvers(
        ["hz,ntt_prp:preconditioner=none,max_iter=3,ipopt:mu_init=1.0"]
    )
    assert (first.name, third.options) == ("hz", (("mu_init", 1.0),))
    assert dict(second.options) == {"preconditioner": "none", "max_iter": 3}
    assert run(second.label).iterations == 3


def test_selection():
    assert len(select(["andrei"], [100, 200])) == 148
    assert len(select(["mgh"])) == 78
    assert {case.size for case in select(["dixmaan*"], [100])} == {99}


@pytest.mark.parametrize("name", PAPERS)
def test_rivals_run_under_the_papers_search_and_stop(name):
    paper = PAPERS[name]
    own, *rivals = (resolve_options(s.name, dict(s.options)) for s in paper.solvers())
    rivals = rivals[: len(paper.methods) - 1]
    assert find_paper(own.method) is paper
    for rival in rivals:
        for option in ("line_search", "delta", "max_iter", "himmelblau", "norm", "preconditioner"):
            assert getattr(rival, option) == getattr(own, option)
        assert not rival.accelerate
