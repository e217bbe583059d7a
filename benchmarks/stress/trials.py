"""The differential stress test: random problems through every front end, beside Ipopt."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from benchmarks.stress.families import EVERY, RESCALED, generate
from benchmarks.stress.solvers import PEER, SOLVERS, Setting, time_limit
from benchmarks.stress.verdicts import Grade, Mark, differ, mark, must_agree
from cgbackend_bench.harness import Pool, WorkerFailure, enforce_time_limit, run_jobs
from cgbackend_bench.reports import Cell, document, escape, table

_JOB_TIME_LIMIT = 600.0  # seconds for all solvers on the largest problem
_LISTED = 30  # faults shown in full
_PRINTED = 20  # variables, up to which a replay prints the formulas


class Trial(NamedTuple):
    """One random problem, and the method to try on it."""

    family: str
    seed: int
    method: str = "ntt_prp"

    @property
    def setting(self) -> Setting:
        return Setting(self.method, alternative=self.seed % 2 == 1)


class TrialReport(NamedTuple):
    """The marks of every solver on one trial."""

    trial: Trial
    marks: dict[str, Mark]

    @property
    def ours(self) -> dict[str, Mark]:
        return {name: mark for name, mark in self.marks.items() if name != PEER}

    def difference(self) -> str | None:
        """Return "disagreement" where the front ends must not differ, else "other path"."""
        if not differ(list(self.ours.values())):
            return None
        problem = generate(self.trial.family, self.trial.seed)
        return "disagreement" if must_agree(problem) else "other path"

    def faults(self) -> Iterator[str]:
        label = f"{self.trial.family} {self.trial.seed}"
        for name, ours in self.ours.items():
            if ours.grade.fault:
                yield f"{label}, {name}: {ours.grade}: {ours.detail}"
        if self.difference() == "disagreement":
            grades = ", ".join(f"{name} {ours.grade}" for name, ours in self.ours.items())
            yield f"{label}: disagreement: {grades}"

    def misses(self) -> Iterator[str]:
        """Yield the answers that are neither right nor faults."""
        for name, ours in self.ours.items():
            if ours.grade is not Grade.RIGHT and not ours.grade.fault:
                yield f"{self.trial.family} {self.trial.seed}, {name}: {ours.detail}"


type _Job = tuple[Trial, Sequence[str]]


def _attempt(job: _Job) -> dict[str, Mark]:
    trial, solvers = job
    problem, marks = generate(trial.family, trial.seed), {}
    for solver in solvers:
        with enforce_time_limit(2 * time_limit(problem)):
            answer = SOLVERS[solver](problem, trial.setting)
        marks[solver] = mark(problem, answer)
    return marks


def plan(count: int, seed: int, families: Sequence[str], method: str) -> list[Trial]:
    """Deal problems to the families in turn. Each family's seeds count up from `seed`."""
    most_often = min(EVERY.get(family, 1) for family in families)
    periods = {family: EVERY.get(family, 1) // most_often for family in families}
    trials = (
        Trial(family, seed + turn // period - 1, method)
        for turn in itertools.count(1)
        for family, period in periods.items()
        if turn % period == 0
    )
    return list(itertools.islice(trials, count))


def run_trials(
    trials: Sequence[Trial], pool: Pool, solvers: Sequence[str] = tuple(SOLVERS)
) -> list[TrialReport]:
    """Solve in worker processes. After a crash or a hang, repeat that problem's solves singly."""
    marks: dict[Trial, dict[str, Mark]] = {trial: {} for trial in trials}
    pending: list[_Job] = [(trial, tuple(solvers)) for trial in marks]

    def record_marks(job: _Job, result: dict[str, Mark] | WorkerFailure) -> None:
        trial, names = job
        if not isinstance(result, WorkerFailure):
            marks[trial] |= result
        elif len(names) == 1:
            marks[trial][names[0]] = Mark(Grade.CRASH, f"{result.status}: {result.message}")
        else:
            pending.extend((trial, (name,)) for name in names)

    while batch := pending.copy():
        pending.clear()
        run_jobs(pool, _attempt, batch, record_marks, title="stress", time_limit=_JOB_TIME_LIMIT)
    return [TrialReport(trial, {name: marks[trial][name] for name in solvers}) for trial in marks]


def summary(reports: Sequence[TrialReport], everything: bool = False) -> str:
    """Return the counts as Markdown: by family and solver, then by problem, then the faults."""
    by_solver: list[list[Cell]] = []
    by_problem: list[list[Cell]] = []
    for family in dict.fromkeys(report.trial.family for report in reports):
        own = [report for report in reports if report.trial.family == family]
        for solver in own[0].marks:
            grades = Counter(report.marks[solver].grade for report in own)
            by_solver.append([family, solver, *(grades[grade] for grade in Grade)])
        differences = Counter(report.difference() for report in own)
        right = Counter(
            (_all_right(report), report.marks[PEER].grade is Grade.RIGHT)
            for report in own
            if PEER in report.marks
        )
        counts = differences["disagreement"], differences["other path"]
        by_problem.append([family, len(own), *counts, right[True, False], right[False, True]])
    faults = [fault for report in reports for fault in report.faults()]
    listed = faults + [miss for r in reports for miss in r.misses()] if everything else faults
    versus = ["right in all ours, not in Ipopt", "right in Ipopt, not in all ours"]
    return document(
        table(["family", "solver", *Grade], by_solver),
        table(["family", "problems", "disagreement", "other path", *versus], by_problem)
        if len(reports[0].marks) > 1
        else "",
        _in_other_units([report for report in reports if report.trial.family in RESCALED]),
        f"Faults: {len(faults)}." + (" See one with --replay FAMILY SEED." if faults else ""),
        "\n".join(f"- {escape(line)}" for line in listed[: None if everything else _LISTED]),
    )


def _all_right(report: TrialReport) -> bool:
    return all(ours.grade is Grade.RIGHT for ours in report.ours.values())


def _in_other_units(reports: Sequence[TrialReport]) -> str:
    if not reports:
        return ""
    shares = (
        f"{name} {sum(r.marks[name].grade is Grade.RIGHT for r in reports) / len(reports):.2%}"
        for name in reports[0].marks
    )
    return f"Right, of {len(reports)} problems in other units: {', '.join(shares)}."


def replay(trial: Trial, solvers: Sequence[str] = tuple(SOLVERS)) -> TrialReport:
    """Print one problem and every answer to it. It runs in this process, so errors surface."""
    problem = generate(trial.family, trial.seed)
    plain, units = problem.origin or (problem, None)
    print(f"{problem.x0.size} variables, {problem.row_count} rows")
    if problem.x0.size <= _PRINTED:
        print(f"minimise {problem.scalar_nlp.f}\ng = {problem.scalar_nlp.g}")
        for name, values in problem.nlp.inputs.items():
            print(f"{name} = {values.tolist()}")
    print(f"truth: {problem.truth}; planted f = {plain.least}, x = {plain.solution}")
    if units is not None:
        print(f"those are multiplied by {units}")
    marks = {}
    for name in solvers:
        answer = SOLVERS[name](problem, trial.setting)
        marks[name] = mark(problem, answer)
        print(f"\n{name}: {marks[name].grade}: {marks[name].detail}")
        print(f"  f = {answer.objective}\n  x = {answer.x}\n  multipliers = {answer.multipliers}")
    return TrialReport(trial, marks)
