"""`cgbackend bench`: solvers x problems x sizes, into a CSV, a summary, tables and profiles."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cgbackend.helpers import write_atomically
from cgbackend_bench.harness._cases import Case, select
from cgbackend_bench.harness._pool import Pool
from cgbackend_bench.harness._runner import plan, run_tasks
from cgbackend_bench.harness._solvers import SolverSpec, installed, parse_solvers
from cgbackend_bench.reports._markdown import document
from cgbackend_bench.reports._papers import Paper, reached_stop
from cgbackend_bench.reports._pictures import pictures_section
from cgbackend_bench.reports._plots import plot_profiles
from cgbackend_bench.reports._reference import Known, read_reference, reference_section
from cgbackend_bench.reports._results import Results
from cgbackend_bench.reports._settings import differences
from cgbackend_bench.reports._statistics import is_solved
from cgbackend_bench.reports._summary import (
    exceptions_list,
    hardware,
    overview,
    pairings,
    ratio_lines,
)
from cgbackend_bench.reports._tables import write_tables

TIME_LIMIT = 15.0


def benchmark(
    problems: Sequence[str],
    solvers: Sequence[str],
    out: str | os.PathLike[str] = "bench-results",
    *,
    sizes: Sequence[int] | None = None,
    options: Mapping[str, Any] | None = None,
    baseline: str | None = None,
    labels: Sequence[str] | None = None,
    tol: float | None = None,
    time_limit: float = TIME_LIMIT,
    fresh: bool = False,
) -> str:
    """Do what `cgbackend bench` does, in this process, and return what it prints.

    Rules that this process has registered are solvers, and an error in one is raised.
    """
    cases = select([problems] if isinstance(problems, str) else problems, sizes)
    specs = parse_solvers([solvers] if isinstance(solvers, str) else solvers, options)
    if not (cases and specs):
        raise ValueError("a benchmark needs at least one problem and one solver")
    settings: dict[str, Any] = {"fresh": fresh, "baseline": baseline, "labels": labels}
    return bench(cases, specs, Path(out), Pool(0), tol=tol, time_limit=time_limit, **settings)


def _names(solvers: Sequence[SolverSpec], labels: Sequence[str] | None) -> dict[str, str]:
    """Map each spec to its name in the reports."""
    specs = [solver.label for solver in solvers]
    if labels is None:
        labels = specs
    if len(labels) != len(specs):
        raise ValueError(f"give one label for each of {' '.join(specs)}, not {len(labels)}")
    if len(set(labels)) < len(labels):
        raise ValueError("two solvers have the same label")
    return dict(zip(specs, labels, strict=True))


def _find_baseline(word: str, solvers: Sequence[SolverSpec], names: Mapping[str, str]) -> str:
    found = [s for s in solvers if s.label == word] or [
        s for s in solvers if names[s.label] == word
    ]
    found = found or [solver for solver in solvers if solver.name == word]
    if len(found) != 1:
        specs = " ".join(solver.label for solver in solvers)
        raise ValueError(
            f"the baseline must be one of the solvers that run ({specs}), not {word!r}"
        )
    return found[0].label


def bench(
    cases: Sequence[Case],
    solvers: Sequence[SolverSpec],
    out: Path,
    pool: Pool,
    *,
    tol: float | None,
    time_limit: float,
    fresh: bool = False,
    paper: Paper | None = None,
    baseline: str | None = None,
    labels: Sequence[str] | None = None,
) -> str:
    """Run what `out` does not hold yet, write the reports, and return their gist."""
    names = _names(solvers, labels)
    solvers, notes = installed(solvers)
    for note in notes:
        print(note, file=sys.stderr)
    if not solvers:
        raise ValueError("none of the chosen solvers is installed")
    if baseline is not None:
        baseline = _find_baseline(baseline, solvers, names)
    references: dict[tuple[str, Path], dict[str, Known]] = {
        folder: read_reference(folder[1])
        for folder in {(case.collection, case.path.parent): None for case in cases if case.path}
    }

    results = Results(out / "results.csv", fresh)
    tasks = [replace(task, folder=out) for task in plan(cases, solvers, tol, time_limit)]
    runs = run_tasks(tasks, results, pool, "bench")

    rows = [replace(row, solver=names[row.solver]) for row in runs]
    solved = reached_stop if paper else is_solved
    pairs = pairings([solver.label for solver in solvers], baseline)
    if paper and baseline is None:
        pairs = paper.pairings()
    ratios = ratio_lines(rows, [(names[one], names[other]) for one, other in pairs], solved)
    write_tables(rows, ratios, solved, out)
    gist = document(
        paper.section(runs) if paper else "",
        "## Results",
        overview(rows, ratios),
        differences({names[solver.label]: solver for solver in solvers}, tol),
    )
    sections = [
        reference_section([row for row in rows if row.collection == collection], reference)
        for (collection, _), reference in references.items()
        if reference
    ]
    unsolved = exceptions_list(rows)
    summary = document(
        "# Benchmark",
        f"{hardware()} Runs at a time: {pool.jobs or 1}.",
        *notes,
        gist,
        "[table.md](table.md) and table.tex have the counts and times of every run.",
        unsolved and f"## Runs to look at\n\n{unsolved}",
        "## Performance profiles",
        plot_profiles(rows, out, solved),
        pictures_section(runs, names, out),
        *sections,
    )
    write_atomically(out / "summary.md", summary)
    return document(
        gist,
        *(section.partition("\n### ")[0] for section in sections),
        f"The results are in {out}; start with summary.md.",
    )
