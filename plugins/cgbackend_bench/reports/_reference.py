"""Set a run on .nl files beside the outcomes of Ipopt in a reference.csv of the same folder."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cgbackend_bench.reports._markdown import Cell, document, escape, precise, table
from cgbackend_bench.reports._results import Row
from cgbackend_bench.reports._statistics import by_solver

SAME_OBJECTIVE = 1e-4


class Known(NamedTuple):
    """What the reference says of a problem. The objective is None where Ipopt failed."""

    objective: float | None
    kind: str


def read_reference(folder: Path) -> dict[str, Known]:
    """Return the reference by problem name; empty if the folder has none."""
    path = folder / "reference.csv"
    if not path.is_file():
        return {}
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            return {
                line["name"]: Known(
                    float(line["ipopt_objective"]) if int(line["ipopt_solved"]) else None,
                    line.get("kind", ""),
                )
                for line in csv.DictReader(file)
            }
    except KeyError, TypeError, ValueError, csv.Error:
        columns = "name, ipopt_solved (0 or 1) and ipopt_objective"
        raise ValueError(f"{path} needs the columns {columns}") from None


def as_good(ours: float, theirs: float, maximize: bool, relative: float = SAME_OBJECTIVE) -> bool:
    excess = theirs - ours if maximize else ours - theirs
    return excess <= relative * max(1.0, abs(theirs))


class Standing:
    """One solver's rows against the reference."""

    def __init__(self, rows: Sequence[Row], reference: dict[str, Known]) -> None:
        self._reference = reference
        self.rows = [row for row in rows if row.problem in reference]
        self.expected = [row for row in self.rows if self.target(row) is not None]
        self.solved = [row for row in self.expected if row.solved]
        self.rounding = [row for row in self.expected if row.rounding_limited]
        self.beyond = [row for row in self.rows if row.solved and self.target(row) is None]

    def target(self, row: Row) -> float | None:
        return self._reference[row.problem].objective

    def matches(self, row: Row) -> bool:
        target = self.target(row)
        if target is None or row.objective is None or not (row.solved or row.rounding_limited):
            return False
        return as_good(row.objective, target, row.maximize)

    def beats(self, row: Row) -> bool:
        """Whether the row's objective is better than Ipopt's, by the margin of `matches`."""
        target = self.target(row)
        if target is None or row.objective is None:
            return False
        return not as_good(row.objective, target, not row.maximize)


def reference_section(rows: Sequence[Row], reference: dict[str, Known]) -> str:
    """Return the counts against Ipopt's outcomes, and a table of every problem for each solver."""
    standings = {solver: Standing(group, reference) for solver, group in by_solver(rows).items()}
    header = ["Solver", "Ipopt solves", "Of those: solved", "with an objective as good"]
    header += ["Rounding-limited", "with an objective as good", "Solved where Ipopt fails"]
    counts: list[list[Cell]] = [
        [
            solver,
            len(standing.expected),
            len(standing.solved),
            sum(map(standing.matches, standing.solved)),
            len(standing.rounding),
            sum(map(standing.matches, standing.rounding)),
            ", ".join(row.problem for row in standing.beyond) or "none",
        ]
        for solver, standing in standings.items()
    ]
    note = (
        f"As good: no worse than Ipopt's objective f by more than {SAME_OBJECTIVE:g} max(1, |f|)."
    )
    blocks = ["## Against reference.csv", table(header, counts), note]
    for solver, standing in standings.items():
        blocks += [f"### Each problem: {escape(solver)}", _each_problem(standing)]
    return document(*blocks)


def _each_problem(standing: Standing) -> str:
    header = ["Problem", "Variables", "Constraints", "Status", "Verdict", "Objective"]
    header += ["Ipopt's objective", "As good", "Iterations", "Time (s)"]
    lines = []
    for row in standing.rows:
        target = standing.target(row)
        good = None if target is None else "yes" if standing.matches(row) else "no"
        sizes = row.variables, row.constraints
        objectives = precise(row.objective), "fails" if target is None else precise(target)
        ending = row.status, row.verdict
        lines.append([row.problem, *sizes, *ending, *objectives, good, row.iterations, row.time])
    return table(header, lines)
