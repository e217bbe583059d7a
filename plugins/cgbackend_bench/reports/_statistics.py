"""Ratios and performance profiles over the rows of a benchmark."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from cgbackend_bench.reports._results import Row

#: Attribute of `Row` -> its name in prose.
METRICS = {
    "iterations": "iterations",
    "evaluations": "evaluations",
    "cost": "NF + 5 NG",
    "time": "time",
}

Test = Callable[[Row], bool]


def is_solved(row: Row) -> bool:
    return row.solved


def geometric_mean(values: Iterable[float]) -> float:
    values = list(values)
    return statistics.geometric_mean(values) if values else math.nan


def amount(row: Row, metric: str) -> float:
    """Return a row's cost, kept positive: a start that is already optimal takes no iterations."""
    return float(max(getattr(row, metric) or 0, 1e-9 if metric == "time" else 1))


def by_solver(rows: Iterable[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.solver, []).append(row)
    return groups


class Pairing(NamedTuple):
    """Two solvers' rows on the problems that both solve."""

    pairs: list[tuple[Row, Row]]

    def ratios(self, metric: str) -> list[float]:
        return [amount(first, metric) / amount(second, metric) for first, second in self.pairs]

    def ratio(self, metric: str) -> float:
        """Return the geometric mean of the first solver's cost over the second's."""
        return geometric_mean(self.ratios(metric))


def pair(rows: Sequence[Row], first: str, second: str, solved: Test = is_solved) -> Pairing:
    others = {row.case: row for row in rows if row.solver == second and solved(row)}
    mine = (row for row in rows if row.solver == first and solved(row))
    return Pairing([(row, others[row.case]) for row in mine if row.case in others])


def ratio_with_failures(
    rows: Sequence[Row], first: str, second: str, metric: str, solved: Test = is_solved
) -> float:
    """Like `Pairing.ratio`, but a solver that alone fails gets its worst ratio (Liu, Wang 2011)."""
    ratios = pair(rows, first, second, solved).ratios(metric)
    if not ratios:
        return math.nan
    groups = by_solver(rows)
    mine, theirs = (sum(map(solved, groups[name])) - len(ratios) for name in (first, second))
    return geometric_mean([*ratios, *[min(ratios)] * mine, *[max(ratios)] * theirs])


def profile(rows: Sequence[Row], metric: str, solved: Test = is_solved) -> dict[str, list[float]]:
    """Return each solver's sorted ratios to the best, inf where it failed (Dolan, Moré 2002)."""
    best: dict[object, float] = {}
    for row in filter(solved, rows):
        best[row.case] = min(best.get(row.case, math.inf), amount(row, metric))
    return {
        solver: sorted(
            amount(row, metric) / best[row.case] if solved(row) else math.inf for row in group
        )
        for solver, group in by_solver(rows).items()
    }
