"""Run solvers on problems, judge each returned point, and keep the rows."""

import functools
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import casadi

from cgbackend_bench.harness._attempt import Answer
from cgbackend_bench.harness._cases import Case, Subject
from cgbackend_bench.harness._counter import OutOfTimeError
from cgbackend_bench.harness._digest import digest
from cgbackend_bench.harness._jobs import run_jobs
from cgbackend_bench.harness._judge import TOLERANCE
from cgbackend_bench.harness._nlp import Nlp, UnsupportedError, flat
from cgbackend_bench.harness._pool import Pool, WorkerFailure, enforce_time_limit
from cgbackend_bench.harness._solvers import SolverSpec
from cgbackend_bench.reports._pictures import keep_image
from cgbackend_bench.reports._results import Results, Row


@dataclass(frozen=True)
class Task:
    """One solver on one problem, with its tolerance and time limit."""

    case: Case
    solver: SolverSpec
    #: Asked of the solver and used by the judge. None leaves both their defaults.
    tol: float | None
    time_limit: float
    #: The solver's `code_digest`, taken once, since a rule may change its own state as it runs.
    code: str = ""
    #: Where a restored image is kept.
    folder: Path | None = None

    @property
    def blank(self) -> Row:
        """The row of this task before it has run."""
        case, solver = self.case, self.solver
        asked = ({} if self.tol is None else {"tol": self.tol}) | dict(solver.options)
        if solver.via and "via=" not in solver.label:
            asked["via"] = solver.via
        options = " ".join(f"{name}={value}" for name, value in asked.items())
        limits = self.tol or TOLERANCE, float(self.time_limit)
        # A row of format 1 has no content, and its NF and NG were never counted apart.
        apart = solver.way(of_file=case.path is not None) == "separate"
        parts = case.content, self.code, apart
        names = case.collection, case.name, case.size, solver.label
        return Row(*names, options, *limits, content=digest(*parts) if any(parts) else "")


def plan(
    cases: Iterable[Case], solvers: Sequence[SolverSpec], tol: float | None, time_limit: float
) -> list[Task]:
    """Pair every case with every solver. Without `tol`, only files keep the solvers' defaults."""
    codes = [solver.code_digest() for solver in solvers]
    return [
        Task(case, solver, tol or (None if case.path else TOLERANCE), time_limit, code)
        for case in cases
        for solver, code in zip(solvers, codes, strict=True)
    ]


def run_tasks(tasks: Sequence[Task], results: Results, pool: Pool, title: str) -> list[Row]:
    """Run the tasks that `results` lacks, and return the rows of all of them in order."""
    pending = [task for task in tasks if task.blank.key not in results.rows]

    def record_row(task: Task, row: Row | WorkerFailure) -> None:
        results.add(replace(task.blank, **row._asdict()) if isinstance(row, WorkerFailure) else row)

    run_jobs(
        pool,
        _run_task,
        pending,
        record_row,
        title=title,
        time_limit=max((task.time_limit for task in pending), default=0),
        stored_count=len(tasks) - len(pending),
    )
    return [results.rows[task.blank.key] for task in tasks]


def measure(task: Task, subject: Subject) -> Row:
    """Solve and judge, in this process."""
    try:
        attempt = task.solver.prepare(subject, task.tol, task.time_limit)
        with enforce_time_limit(task.time_limit):
            started = time.perf_counter()
            try:
                answer = task.solver.solve(attempt)
            except OutOfTimeError:
                answer = Answer("time_limit")
            seconds = time.perf_counter() - started
    except UnsupportedError as error:
        return judged(task.blank, subject, Answer("unsupported", message=str(error)))
    row = replace(judged(task.blank, subject, answer), time=answer.seconds or seconds)
    if subject.image and answer.x is not None:
        image = subject.image.restored(flat(answer.x))
        row = replace(row, psnr=subject.image.psnr(image))
        if task.folder:
            keep_image(task.folder, row, image)
    if answer.counts is not None:
        nf, ng = answer.counts
        return replace(row, nf=nf, ng=ng, evaluations=max(nf, ng))
    counter = attempt.counter
    row = replace(row, evaluations=counter.evaluations, function_time=counter.seconds)
    return replace(row, nf=counter.nf, ng=counter.ng)


def judged(blank: Row, subject: Subject, answer: Answer) -> Row:
    """Fill a row with what the solver says, and with what the judge finds at its point."""
    row = replace(
        blank,
        status=answer.status,
        claimed=answer.claimed,
        iterations=answer.iterations,
        rule_steps=answer.rule_steps,
        message=answer.message,
        variables=subject.variables,
        constraints=subject.constraints,
        maximize=subject.maximize,
        relaxed=subject.relaxed,
    )
    if answer.x is None:
        return row
    verdict = subject.judge.verdict(answer.x, answer.multipliers, blank.tol)
    return replace(
        row,
        verdict=verdict.outcome,
        objective=-verdict.objective if subject.maximize else verdict.objective,
        stationarity=verdict.stationarity,
        feasibility=verdict.feasibility,
        complementarity=verdict.complementarity,
        judged_by="casadi" if subject.independent else "cgbackend",
    )


@functools.cache
def warm_up(name: str, via: str | None) -> None:
    """Solve a tiny problem, so that loading a solver's libraries is not part of any timing."""
    x = casadi.SX.sym("x", 2)
    subject = Subject(Nlp.build({"x": x, "f": casadi.sumsqr(x - 1)}))
    solver = SolverSpec(name, name, via=None if via == "file" else via)
    solver.solve(solver.prepare(subject, TOLERANCE, 10.0))


_load = functools.lru_cache(maxsize=1)(Subject.load)


def _run_task(task: Task) -> Row:
    with enforce_time_limit(60):
        warm_up(task.solver.name, task.solver.via)
    return measure(task, _load(task.case))
