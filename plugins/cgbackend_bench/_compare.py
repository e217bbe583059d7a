"""One problem, solved by one of our methods and by Ipopt, and judged by the same test."""

import math
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import casadi
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock
from pyomo.repn.plugins.nl_writer import NLWriter

from cgbackend.backend import resolve_options, solve
from cgbackend_bench.harness._attempt import Answer
from cgbackend_bench.harness._cases import Case, Subject
from cgbackend_bench.harness._nlp import Nlp, last_line
from cgbackend_bench.harness._peers import ipopt_options
from cgbackend_bench.harness._runner import Task, judged, measure, warm_up
from cgbackend_bench.harness._solvers import SolverSpec, own_options, take_relaxation
from cgbackend_bench.reports._markdown import columns, precise
from cgbackend_bench.reports._results import Row
from cgbackend_pyomo import read_model

_IPOPT = SolverSpec("ipopt (CasADi)", "ipopt", via="nlpsol")


@dataclass(frozen=True)
class Comparison:
    """Two runs, each with `status`, `verdict`, `objective`, `iterations`, `time` and the
    residuals `stationarity`, `feasibility` and `complementarity`. Print it for a table."""

    ours: Row
    ipopt: Row

    def __str__(self) -> str:
        runs = self.ours, self.ipopt
        lines: list[list[Any]] = [["", *(run.solver for run in runs)]]
        lines += [[name, *(getattr(run, name) for run in runs)] for name in ("status", "verdict")]
        lines.append(["objective", *(precise(run.objective) for run in runs)])
        for name in ("stationarity", "feasibility", "complementarity", "iterations", "time"):
            label = "time (s)" if name == "time" else name
            lines.append([label, *(getattr(run, name) for run in runs)])
        notes = [f"{run.solver}: {run.message}" for run in runs if run.message and not run.claimed]
        return "\n".join([columns(lines), *notes])


def compare(
    problem: Any,
    method: str = "ntt_prp",
    options: Mapping[str, Any] | None = None,
    *,
    tol: float | None = None,
    time_limit: float = math.inf,
    executable: bool = True,
    **inputs: ArrayLike,
) -> Comparison:
    """Solve a problem with `method` and with Ipopt, and judge both points independently.

    `problem` is a Pyomo model, the path of a .nl file, or a CasADi problem: the dict or Function
    that `nlpsol` takes, an NlpBuilder or an Opti. `inputs` are CasADi's x0, p, lbx, ubx, lbg and
    ubg. `options` go to `method` alone; `tol` and `time_limit` go to both solvers.

    A Pyomo model goes to the ipopt executable if there is one and `executable` is true. Everything
    else goes to the Ipopt in CasADi's wheel. The problem is left as it was.
    """
    resolve_options(method, own_options(tol, time_limit))
    options = dict(options or {})
    relax = isinstance(problem, str | os.PathLike) and take_relaxation(options)
    ours = SolverSpec(method, method).with_options(options)
    case = Case("", "")
    own_task, ipopt_task = Task(case, ours, tol, time_limit), Task(case, _IPOPT, tol, time_limit)
    is_model = isinstance(problem, BlockData | IBlock)
    if inputs and (is_model or isinstance(problem, str | os.PathLike)):
        raise ValueError(f"{', '.join(inputs)}: only a CasADi problem takes such inputs")
    if is_model:
        return _compare_model(problem, own_task, ipopt_task, executable)
    if isinstance(problem, str | os.PathLike):
        subject = Subject(Path(problem), relax)
    else:
        subject = Subject(_nlp_of(problem, inputs))
        own_task = replace(own_task, solver=replace(ours, via="nlpsol"))
    return Comparison(_warm_measure(own_task, subject), _warm_measure(ipopt_task, subject))


def _warm_measure(task: Task, subject: Subject) -> Row:
    warm_up(task.solver.name, task.solver.via)
    return measure(task, subject)


def _nlp_of(problem: Any, inputs: dict[str, Any]) -> Nlp:
    if isinstance(problem, casadi.NlpBuilder):
        return Nlp.of_builder(problem, **inputs)
    if isinstance(problem, casadi.Opti):
        known = problem.initial() + problem.value_parameters()
        symbols = {"x0": problem.x, "p": problem.p, "lbg": problem.lbg, "ubg": problem.ubg}
        values = {name: problem.value(s, known) for name, s in symbols.items() if s.numel()}
        graph = {name: getattr(problem, name) for name in "xpfg"}
        return Nlp.build(graph, **(values | inputs))
    if isinstance(problem, Mapping | casadi.Function):
        return Nlp.build(problem, **inputs)
    wanted = "a Pyomo model, a CasADi problem or the path of a .nl file"
    raise TypeError(f"compare takes {wanted}, not {type(problem).__name__}")


def _compare_model(model: Any, own_task: Task, ipopt_task: Task, executable: bool) -> Comparison:
    solver = own_task.solver
    options = own_options(own_task.tol, own_task.time_limit) | dict(solver.options)
    warm_up(solver.name, None)
    settings, started = resolve_options(solver.name, options), time.monotonic()
    found = read_model(model, user_scaling=settings.nlp_scaling_method == "user-scaling")
    if not found.variables:
        raise ValueError(
            "the model has no free variable in its objective or constraints, "
            "so there is nothing to compare"
        )
    solution = solve(found.problem, settings, write=lambda _: None, started=started)
    own_time = time.monotonic() - started

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        with path.open("w", newline="") as file:
            written = NLWriter().write(model, file, linear_presolve=False, scale_model=False)
        subject = Subject(path)

    def arranged(value_of: Callable[[Any], Any], dual_of: Callable[[Any], Any]) -> dict[str, Any]:
        """Order a point as the .nl file does. A variable that was left out keeps its start."""
        values = zip(map(value_of, written.variables), subject.inputs["x0"], strict=True)
        x = [start if value is None else value for value, start in values]
        return {"x": x, "multipliers": [dual_of(row) or 0.0 for row in written.constraints]}

    values = dict(zip(map(id, found.variables), solution.x, strict=True))
    duals = dict(zip(map(id, found.constraints), solution.multipliers, strict=True))
    point = arranged(lambda v: values.get(id(v)), lambda c: duals.get(id(c)))
    answer = Answer.of(solution)._replace(**point)
    ours = replace(judged(own_task.blank, subject, answer), time=own_time)

    if not (program := executable and shutil.which("ipopt")):
        return Comparison(ours, _warm_measure(ipopt_task, subject))
    fresh = [variable for variable in model.component_data_objects(pyo.Var) if not variable.stale]
    ipopt = Ipopt(executable=program)
    ipopt.version()  # runs the program once, and is remembered
    sign = 1.0 if subject.maximize else -1.0
    started = time.perf_counter()
    try:
        answer = _run_executable(ipopt, model, ipopt_task, arranged, sign)
        seconds = time.perf_counter() - started
    finally:
        for variable in fresh:  # Pyomo marks every variable stale when a solve begins
            variable.stale = False
    blank = replace(ipopt_task.blank, solver="ipopt (executable)")
    return Comparison(ours, replace(judged(blank, subject, answer), time=seconds))


def _run_executable(
    ipopt: Any, model: Any, task: Task, arranged: Callable[..., Any], sign: float
) -> Answer:
    """Solve through Pyomo's newer interface, which hands back a solution without loading it."""
    try:
        results = ipopt.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=ipopt_options(task.tol, task.time_limit),
            writer_config={"linear_presolve": False, "scale_model": False},
        )
    except ApplicationError as error:
        return Answer("error", message=last_line(error))
    status, iterations = results.termination_condition.name, results.extra_info.iteration_count
    if results.solution_status.name == "noSolution":
        return Answer(status, iterations=iterations)
    values, duals = results.solution_loader.get_vars(), results.solution_loader.get_duals()
    point = arranged(values.get, lambda row: sign * duals.get(row, 0.0))
    return Answer(status, status == "convergenceCriteriaSatisfied", iterations=iterations, **point)
