"""The Markdown summary of a benchmark."""

import contextlib
import importlib.metadata
import os
import platform
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import cgbackend
from cgbackend_bench.harness._peers import PEERS
from cgbackend_bench.reports._markdown import Cell, document, escape, table
from cgbackend_bench.reports._results import Row
from cgbackend_bench.reports._statistics import METRICS, Test, by_solver, is_solved, pair

_PACKAGES = ("numpy", "scipy", "casadi", "pyomo", "cyipopt", "pycgdescent", "pyomo-pounce")
_RATIOS = {**METRICS, "nf": "NF", "ng": "NG"}
RATIO_HEADER = [
    "Solver",
    "Against",
    "Both solve",
    *(n[0].upper() + n[1:] for n in _RATIOS.values()),
]
RATIO_TEXT = (
    "Geometric mean of the solver's cost over the other's, on the problems that both solve. "
    "Below 1, the solver is ahead."
)
_NOT_RETURNED = ("killed", "crashed", "out_of_memory", "error", "unsupported")


def hardware() -> str:
    """Describe the machine and the software."""
    processor, memory = platform.processor() or platform.machine(), ""
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = f", {os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / 1e9:.0f} GB"
    versions = [f"Python {platform.python_version()}", f"cgbackend {cgbackend.__version__}"]
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    machine = f"{processor}, {os.cpu_count()} cores{memory}, {platform.system()}"
    return f"Hardware: {machine}. Software: {', '.join(versions)}."


def conditions(rows: Sequence[Row]) -> str:
    tolerances = " or ".join(sorted({f"{row.tol:g}" for row in rows}))
    limits = " or ".join(sorted({f"{row.time_limit:g}" for row in rows}))
    problems = len({row.case for row in rows})
    return f"{problems} problems, at most {limits} s a run, every point judged at {tolerances}."


def counts_table(rows: Sequence[Row]) -> str:
    header = ["Solver", "Runs", "Solved", "Rounding-limited", "Failed", "False successes"]
    lines: list[list[Cell]] = []
    for solver, group in by_solver(rows).items():
        solved = sum(row.solved for row in group)
        rounding = sum(row.rounding_limited for row in group)
        false = sum(row.false_success for row in group)
        lines.append([solver, len(group), solved, rounding, len(group) - solved - rounding, false])
        lines[-1].append(_rules_share(group))
    return table([*header, "Steps by the rule"], lines)


def _rules_share(rows: Sequence[Row]) -> str | None:
    """Return the mean over the runs, so that no long run outweighs the rest."""
    shares = [
        r.rule_steps / r.iterations for r in rows if r.rule_steps is not None and r.iterations
    ]
    return f"{sum(shares) / len(shares):.0%}" if shares else None


def pairings(labels: Sequence[str], baseline: str | None = None) -> list[tuple[str, str]]:
    """Set all against the baseline; else ours against each peer, or the first against the rest."""
    if baseline is not None:
        return [(label, baseline) for label in labels if label != baseline]
    peers = [label for label in labels if label.partition(":")[0] in PEERS]
    own = [label for label in labels if label not in peers]
    if not (own and peers):
        own, peers = [*labels[:1]], [*labels[1:]]
    return [(first, second) for first in own for second in peers]


def ratio_lines(
    rows: Sequence[Row], pairs: Sequence[tuple[str, str]], solved: Test = is_solved
) -> list[list[Cell]]:
    lines: list[list[Cell]] = []
    for first, second in pairs:
        both = pair(rows, first, second, solved)
        lines.append([first, second, len(both.pairs), *map(both.ratio, _RATIOS)])
    return lines


def exceptions_list(rows: Sequence[Row]) -> str:
    """Name every run that was not plainly solved, or that needs a remark."""
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    for row in rows:
        if row.false_success:
            groups[row.solver, "false success"].append(row.name)
        elif row.rounding_limited:
            groups[row.solver, "rounding-limited"].append(row.name)
        elif not row.solved:
            cause = f": {row.message[:120]}" if row.status in _NOT_RETURNED else ""
            groups[row.solver, f"failed ({row.status}{cause})"].append(row.name)
        if row.relaxed:
            groups[row.solver, "integer variables were relaxed"].append(row.name)
        if row.judged_by == "cgbackend":
            reason = "judged with our own derivatives, as CasADi cannot read the file"
            groups[row.solver, reason].append(row.name)
    return "\n".join(
        "- " + escape(f"{solver}, {what}: {', '.join(names)}")
        for (solver, what), names in sorted(groups.items())
    )


def overview(rows: Sequence[Row], ratios: Sequence[Sequence[Cell]] | None = None) -> str:
    if ratios is None:
        ratios = ratio_lines(rows, pairings(list(by_solver(rows))))
    compared = document(RATIO_TEXT, table(RATIO_HEADER, ratios)) if ratios else ""
    return document(conditions(rows), counts_table(rows), compared)
