"""Ipopt on a Pyomo model: the executable if there is one, and else the one in CasADi's wheel."""

import math
import shutil
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import casadi
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.repn.plugins.nl_writer import NLWriter

from cgbackend.stand_in import IpoptCall
from cgbackend_bench.harness import Subject
from cgbackend_cli._run.casadi_ipopt import PeerAnswer, solve_in_casadi, without_side_effects
from cgbackend_cli._run.journal import Ending

_REAL_SOLVE = Ipopt.solve
_AS_WRITTEN = {"linear_presolve": False, "scale_model": False}  # as Pyomo's `ipopt` writes it


def solve_model(call: IpoptCall) -> PeerAnswer:
    if isinstance(call.problem, Path):
        return _solve_file(call.problem, call)
    writer = _AS_WRITTEN | dict(call.interface)
    with LoggingIntercept(module="pyomo"):  # the writer warns of every suffix that it skips
        if program := shutil.which("ipopt"):
            return _solve_by_executable(program, call, writer)
        return _solve_through_file(call, writer | {"linear_presolve": False})


def _run(program: str, model: Any, options: dict[str, Any], writer: dict[str, Any]) -> Any:
    quietly = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    ipopt = Ipopt(executable=program)
    return _REAL_SOLVE(ipopt, model, solver_options=options, writer_config=writer, **quietly)


@cache
def _has_linear_solver(program: str, name: str) -> bool:
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.f = pyo.Objective(expr=(model.x - 1) ** 2)
    return _run(program, model, {"linear_solver": name}, {}).solution_status.name == "optimal"


def _solve_by_executable(program: str, call: IpoptCall, writer: dict[str, Any]) -> PeerAnswer:
    options = without_side_effects(call.options)
    if not _has_linear_solver(program, options.get("linear_solver", "mumps")):
        options.pop("linear_solver", None)
    started = time.perf_counter()
    results = _run(program, call.problem, options, writer)
    solved = results.solution_status.name == "optimal"
    point = {id(v): x for v, x in results.solution_loader.get_vars().items()} if solved else None
    seconds = time.perf_counter() - started
    objective = math.nan if results.incumbent_objective is None else results.incumbent_objective
    if getattr(results.extra_info, "return_code", 0):
        raise RuntimeError(results.solver_log)
    status = "optimal" if solved else results.termination_condition.name
    status = "failed" if status == "error" else status  # it did run
    return PeerAnswer(Ending(status, solved, objective, seconds, "the ipopt executable"), point)


def _solve_through_file(call: IpoptCall, writer: dict[str, Any]) -> PeerAnswer:
    """CasADi's reader drops suffixes, so the writer applies any scaling factors."""
    options = dict(call.options)
    if options.get("nlp_scaling_method") == "user-scaling":
        writer["scale_model"], options["nlp_scaling_method"] = True, "none"
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "model.nl")
        with path.open("w", newline="") as file:
            written = NLWriter().write(call.problem, file, **writer)
        ending, x = _solve_file(path, call._replace(options=options))
    objective = ending.objective if written.objectives else math.nan
    if written.scaling is not None:
        x = x / written.scaling.variables
        objective /= written.scaling.objectives[0] if written.objectives else 1
    assert x is not None
    point = dict(zip(map(id, written.variables), x, strict=True))
    return PeerAnswer(ending._replace(objective=objective), point)


def _solve_file(path: Path, call: IpoptCall) -> PeerAnswer:
    subject = Subject(path)
    nlp, none = subject.nlp, casadi.SX.sym("p", 0)
    problem = casadi.Function("nlp", [nlp.x, none], [nlp.f, nlp.g], ["x", "p"], ["f", "g"])
    options = {k: v for k, v in call.options.items() if k != "halt_on_ampl_error"}
    ending, x = solve_in_casadi(problem, options, {}, nlp.inputs)
    sign = -1 if subject.maximize else 1
    return PeerAnswer(ending._replace(objective=sign * ending.objective), x)
