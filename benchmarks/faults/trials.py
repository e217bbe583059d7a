"""Runs the planted mistakes, and judges each failure by its message alone."""

import re
import statistics
from collections.abc import Sequence
from functools import cache
from time import process_time
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import scipy.optimize  # noqa: F401  (so that its import is not timed as part of a diagnosis)

from benchmarks.faults.injection import MISTAKES
from benchmarks.faults.models import MODELS
from benchmarks.faults.sheet import Sheet
from cgbackend import Status
from cgbackend.backend import Vector, resolve_options, solve
from cgbackend_bench.reports import Cell, document, table
from cgbackend_casadi import nlpsol

SIZES = (6, 30, 200, 1500, 10_000)
MOST_NAMES = 10
_OPTIONS = {"max_ipopt_iter": 500, "max_wall_time": 60}
_NAME = re.compile(r"\w+\[(?:\d+|\*)\]")


class SheetResult(NamedTuple):
    """How a solve ended. The times are CPU seconds, and only those of a Pyomo model."""

    status: Status
    message: str
    diagnosis: dict[str, Any]
    x: Vector
    #: Up to the last iterate, and after it. The second includes the diagnosis.
    seconds: tuple[float, float] | None = None


class Planted(NamedTuple):
    """One mistake in one model, and what came of it."""

    seed: int
    model: str
    size: int
    library: str
    mistake: str
    culprits: list[str]
    ending: SheetResult
    #: Whether a relaxation that was said to make the model feasible did so. None if none was.
    repaired: bool | None

    @property
    def failed(self) -> bool:
        return not self.ending.status.success

    @property
    def named(self) -> bool:
        names = set(_NAME.findall(self.ending.message))
        return self.failed and len(names) <= MOST_NAMES and not names.isdisjoint(self.culprits)

    def __str__(self) -> str:
        what = f"{self.mistake} at {', '.join(self.culprits[:4])}"
        where = f"{self.model} of {self.size} in {self.library}"
        return f"Seed {self.seed}, {where}, {what}: {self.ending.status}. {self.ending.message}"


def _solve(sheet: Sheet) -> SheetResult:
    if sheet.library is ca:
        nlp, inputs = sheet.through_casadi()
        solver = nlpsol(
            "S",
            "ntt_prp",
            nlp,
            {"ntt_prp": _OPTIONS, "show_eval_warnings": False, "print_time": False},
        )
        x, stats = solver(**inputs)["x"].full().ravel(), solver.stats()
        return SheetResult(
            Status(stats["cgbackend_status"]), stats["message"], stats["diagnosis"] or {}, x
        )
    times = [process_time()]
    problem, symbols = sheet.through_pyomo()
    times.append(process_time())
    found = solve(
        problem, resolve_options("ntt_prp", _OPTIONS), lambda _: times.append(process_time())
    )
    seconds = times[-1] - times[0], process_time() - times[-1]
    values = dict(zip(map(id, symbols), found.x, strict=True))
    x = np.array([values.get(id(v.symbol), v.start) for v in sheet.variables])
    return SheetResult(found.status, found.message, found.diagnosis or {}, x, seconds)


def _sheet(model: str, size: int, data: int, library: Any) -> Sheet:
    sheet = Sheet(library)
    MODELS[model](sheet, size, np.random.default_rng(data))
    return sheet


@cache
def _solution(model: str, size: int, data: int) -> Vector:
    ending = _solve(_sheet(model, size, data, pyo))
    if not ending.status.success:
        raise RuntimeError(f"{model} of size {size} fails with no mistake: {ending.message}")
    return ending.x


def _repairs(sheet: Sheet, relaxation: dict[str, Any]) -> bool:
    """Relax the limit by a hundredth more than was advised, and solve again."""
    name, amount = relaxation["name"], 1.01 * relaxation["by"]
    items = sheet.rows if relaxation["kind"] == "constraint" else sheet.variables
    if sheet.library is ca:
        item = items[relaxation["index"]]
    else:
        item = next(item for item in items if sheet.name(item) == name)
    if relaxation["side"] == "upper":
        item.upper += amount
    else:
        item.lower -= amount
    return _solve(sheet).status in (Status.CONVERGED, Status.ACCEPTABLE, Status.UNBOUNDED)


def trial(seed: int, sizes: Sequence[int] = SIZES, check: bool = False) -> Planted:
    """The seed deals the mistakes and the sizes in turn, and draws everything else."""
    random = np.random.default_rng(seed)
    mistake, size = list(MISTAKES)[seed % len(MISTAKES)], sizes[seed // len(MISTAKES) % len(sizes)]
    library, data = (pyo, ca)[random.integers(2)], seed // 1000
    for model in random.permutation(list(MODELS)).tolist():
        sheet = _sheet(model, size, data, library)
        if culprits := MISTAKES[mistake](sheet, _solution(model, size, data), random):
            break
    names, ending = list(map(sheet.name, culprits)), _solve(sheet)
    relaxation = ending.diagnosis.get("conflict", {}).get("relaxation", {})
    repaired = _repairs(sheet, relaxation) if check and relaxation.get("makes_feasible") else None
    kind = "CasADi" if library is ca else "Pyomo"
    return Planted(seed, model, size, kind, mistake, names, ending, repaired)


def _counts(label: str, trials: Sequence[Planted]) -> list[Cell]:
    return [label, len(trials), sum(t.failed for t in trials), sum(t.named for t in trials)]


def summary(trials: Sequence[Planted]) -> str:
    rows = [_counts(name, [t for t in trials if t.mistake == name]) for name in MISTAKES]
    for size in sorted({t.size for t in trials}):
        rows.append(_counts(f"about {size:,} variables", [t for t in trials if t.size == size]))
    rows.append(_counts("all", trials))
    times = [t.ending.seconds for t in trials if t.failed and t.ending.seconds]
    checked = [t.repaired for t in trials if t.repaired is not None]
    ratios = [after / before for before, after in times]
    return document(
        table(["", "planted", "failed", "culprit named"], rows),
        f"CPU time after the last iterate, over that before it, in {len(times)} Pyomo failures: "
        f"{sum(t[1] for t in times) / sum(t[0] for t in times):.2f} in all, "
        f"median {statistics.median(ratios):.2f}, most {max(ratios):.2f}."
        if times
        else "",
        f"Relaxations said to make the model feasible: {len(checked)}, of which {sum(checked)} "
        "then solved."
        if checked
        else "",
        *(str(t) for t in trials if (t.failed and not t.named) or t.repaired is False),
    )
