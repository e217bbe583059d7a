"""The parts of the speed benchmark that run directories of .nl files."""

import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from benchmarks.speed import probes
from benchmarks.speed.probes import METHOD
from benchmarks.speed.rows import GRAPH, IPOPT, over, report, share, speedups_of
from benchmarks.speed.session import (
    Section,
    Session,
    SkippedError,
    Target,
    at_least,
    at_most,
    lost_table,
    worst,
)
from cgbackend_ampl import read_nl
from cgbackend_bench.harness import TOLERANCE, parse_solvers, plan
from cgbackend_bench.reports import (
    Row,
    Standing,
    document,
    escape,
    pair,
    precise,
    read_reference,
    reference_section,
    table,
)

_IPOPT_READING = "ipopt:via=file"
_SMALL = 100
#: The seconds that Ipopt had for MINLPLib's reference.csv.
_MINLPLIB_LIMIT = 6.0


def small(session: Session) -> Section:
    cases = [
        case
        for case in session.files(session.get_cute_directory())
        if case.path and read_nl(case.path, relax_integrality=True).header.variables <= _SMALL
    ]
    solvers = parse_solvers([GRAPH, METHOD, IPOPT, _IPOPT_READING])
    rows = session.rows("small", plan(cases, solvers, TOLERANCE, session.time_limit))
    targets, speedups = [], {}
    for ours, peer, what in (
        (METHOD, _IPOPT_READING, "Small .nl files, reading included"),
        (GRAPH, IPOPT, "Small models through nlpsol"),
    ):
        both = pair(rows, ours, peer)
        median = statistics.median(both.ratios("time") or [math.nan])
        targets.append(at_most(f"{what}: median time over Ipopt's", median, 1, over(both)))
        speedups[f"{what}\nagainst Ipopt"] = speedups_of(both)
    method = (
        f"The files with at most {_SMALL} variables, in process, construction included. With "
        f"via=nlpsol both solvers get the same SX graph. Plain ntt_prp and {_IPOPT_READING} each "
        "read the file too, Ipopt with CasADi's reader."
    )
    return Section("Small models", report(method, rows), targets, speedups)


def _solve_all(session: Session, part: str, directory: Path, limit: float) -> list[Row]:
    return session.rows(part, plan(session.files(directory), parse_solvers([METHOD]), None, limit))


def _standing(
    session: Session, part: str, directory: Path, limit: float
) -> tuple[list[Row], Standing, str]:
    """Solve the files in `directory`. Return the rows, a comparison with Ipopt and a report."""
    if not (reference := read_reference(directory)):
        raise SkippedError(f"{directory} has no reference.csv")
    rows = _solve_all(session, part, directory, limit)
    against = reference_section(rows, reference).replace("## ", "### ")
    return rows, Standing(rows, reference), report("Default options.", rows, against)


def _solved(what: str, rows: Sequence[Row], part: int = 1, whole: int = 1) -> Target:
    rounding = f"(and {sum(row.rounding_limited for row in rows)} rounding-limited)"
    bound = share(len(rows), part, whole)
    return at_least(f"{what}: solved", sum(row.solved for row in rows), bound, rounding)


def _false_successes(what: str, rows: Sequence[Row]) -> Target:
    return at_most(f"{what}: false successes", sum(row.false_success for row in rows), 0)


def cute(session: Session) -> Section:
    rows, standing, text = _standing(
        session, "cute", session.get_cute_directory(), session.time_limit
    )
    total = len(standing.expected)
    simple = [row for row in standing.expected if not row.constraints]
    what, every = f"The {total} .nl files that Ipopt solves", f"All {len(rows)} .nl files"
    targets = [
        _solved(every, rows, 141, 146),
        _solved(what, standing.expected),
        at_least(
            f"{what}: solved, objective as good",
            sum(map(standing.matches, standing.solved)),
            share(total, 134, 137),
            f"(and {sum(map(standing.matches, standing.rounding))} rounding-limited)",
        ),
        _solved(f"The {len(simple)} of those without general constraints", simple),
        _false_successes(every, rows),
    ]
    return Section("The .nl files", text, targets)


def minlplib(session: Session) -> Section:
    limit = min(session.time_limit, _MINLPLIB_LIMIT)
    rows, standing, text = _standing(
        session, "minlplib", session.get_data_directory("minlplib"), limit
    )
    missed = [row for row in standing.expected if not row.solved]
    worse = [row for row in standing.solved if not standing.matches(row)]
    better = [row for row in standing.solved if standing.beats(row)]
    what = f"{len(rows)} MINLPLib models"
    targets = [
        _solved(what, rows, 226, 251),
        at_most(f"{what}: missed of Ipopt's {len(standing.expected)}", len(missed), 2),
        _false_successes(what, rows),
        at_most(f"{what}: worse minima than Ipopt's, against better ones", len(worse), len(better)),
    ]
    names = "\n".join(
        f"- {title}: {escape(', '.join(row.problem for row in group)) or 'none'}"
        for title, group in (("Missed", missed), ("Worse minima", worse), ("Better minima", better))
    )
    return Section("MINLPLib", document("Of the models that Ipopt solves:", names, text), targets)


def flowsheets(session: Session) -> Section:
    rows = _solve_all(
        session, "flowsheets", session.get_data_directory("flowsheets"), session.time_limit
    )
    what = f"{len(rows)} flowsheets"
    times = [math.inf if row.time is None else row.time for row in rows]
    targets = [_solved(what, rows), at_most(f"{what}: longest solve (s)", worst(times), 1)]
    lines = [
        [r.problem, r.variables, r.status, r.verdict, precise(r.objective), r.feasibility, r.time]
        for r in rows
    ]
    header = ["Flowsheet", "Variables", "Status", "Verdict", "Objective", "Violation", "Time (s)"]
    method = (
        "Default options, so the files' scaling factors are not used, and the judge's residuals "
        "are unscaled. Each time includes reading the file."
    )
    return Section("Flowsheets", report(method, rows, table(header, lines)), targets)


def loading(session: Session) -> Section:
    paths = [case.path for case in session.files(session.get_cute_directory()) if case.path]
    path = max(paths, key=lambda path: path.stat().st_size)
    (times,) = session.figures("loading", probes.loading, [(str(path),)])
    floor, ready = (times.get(name, math.nan) for name in ("floor", "ready"))
    text = document(
        f"The largest file, {escape(path.name)}; the best of five runs.",
        table(["Read and split lines (s)", "Ready to solve (s)"], [[floor, ready]]),
        lost_table([path.name], [times]),
    )
    what = "Loading the largest .nl file, ready to solve: time over splitting its lines"
    return Section("Loading a .nl file", text, [at_most(what, ready / floor, 10)])
