"""The parts of the speed benchmark that run the test functions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from benchmarks.speed import probes
from benchmarks.speed.probes import METHOD, Figures
from benchmarks.speed.rows import GRAPH, IPOPT, over, report, share, speedups_of
from benchmarks.speed.session import (
    Section,
    Session,
    Target,
    at_least,
    at_most,
    lost_table,
)
from cgbackend_bench.harness import TOLERANCE, Task, parse_solvers, plan
from cgbackend_bench.reports import (
    Pairing,
    Row,
    amount,
    as_good,
    by_solver,
    document,
    escape,
    geometric_mean,
    pair,
    precise,
    show,
    table,
)

_DESCENT, _LBFGSB = "cg_descent", "scipy_lbfgsb"
_LARGE, _MEDIUM = 100_000, 6_000
_SHORT, _ROUNDS = 0.5, 5  # seconds within which noise or fresh memory can decide a race; its runs
_EXHAUSTED = ("Maximum_WallTime_Exceeded", "Insufficient_Memory", "killed", "out_of_memory")


def _losses(both: Pairing, peer: str) -> str:
    """Name the problems on which ntt_prp is slower than the peer, or ends higher."""
    ratios = zip(both.ratios("time"), (ours.problem for ours, _ in both.pairs), strict=True)
    slower = [f"{name} {show(ratio)}" for ratio, name in sorted(ratios, reverse=True) if ratio > 1]
    higher = [
        [ours.problem, precise(ours.objective), precise(theirs.objective)]
        for ours, theirs in both.pairs
        if not as_good(ours.objective or 0, theirs.objective or 0, ours.maximize)
    ]
    count = f"Slower than {peer} on {len(slower)} of {len(both.pairs)}"
    return document(
        f"{count}, by these factors: {escape(', '.join(slower))}." if slower else "",
        table(["Ends higher on", "Objective", f"{peer}'s"], higher) if higher else "",
    )


def _medium_ipopt(session: Session) -> list[Row]:
    """Return Ipopt's rows at the medium size, which two parts use."""
    tasks = plan(session.functions(_MEDIUM), parse_solvers([IPOPT]), TOLERANCE, session.time_limit)
    return session.rows("andrei-ipopt", tasks)


def _beyond_ipopt(session: Session) -> list[str]:
    """Name the problems that outlast Ipopt at the medium size, and so would at the large one."""
    if session.time_limit * _LARGE / _MEDIUM < 2 * session.peer_time_limit:
        return []
    return [row.problem for row in _medium_ipopt(session) if row.status in _EXHAUSTED]


def nlpsol(session: Session) -> Section:
    beyond = _beyond_ipopt(session)
    cases = [case for case in session.functions(_LARGE) if case.name not in beyond]
    ipopt, ours = parse_solvers([IPOPT, GRAPH])
    theirs = session.rows("nlpsol-ipopt", plan(cases, [ipopt], TOLERANCE, session.peer_time_limit))
    finished = [case for case, row in zip(cases, theirs, strict=True) if _answered(row)]
    mine = session.rows("nlpsol", plan(finished, [ours], TOLERANCE, session.peer_time_limit))
    rows = mine + theirs
    both = pair(rows, GRAPH, IPOPT, _answered)
    size = f"n = {session.size(_LARGE):,}"
    what = f"nlpsol at {size}, where Ipopt finishes in {session.peer_time_limit:g} s"
    targets = [
        at_least(f"{what}: speed-up, geometric mean", 1 / both.ratio("time"), 15, over(both)),
        at_least(f"{what}: solved or rounding-limited", len(both.pairs), len(finished)),
    ]
    method = (
        "Construction is included. Ipopt runs first, and ntt_prp only where Ipopt's point is "
        "solved or rounding-limited; the speed-up counts both kinds."
    )
    if beyond:
        method += (
            f" Left out, as Ipopt runs out of time ({session.time_limit:g} s) or memory already at "
            f"n = {session.size(_MEDIUM):,}: {escape(', '.join(beyond))}."
        )
    text = report(method, rows, _losses(both, "Ipopt"))
    speedups = {f"CasADi: test functions, {size}\nagainst Ipopt": speedups_of(both)}
    return Section(f"nlpsol at {size}", text, targets, speedups)


def _answered(row: Row) -> bool:
    return row.solved or row.rounding_limited


def _loss_targets(what: str, rows: Sequence[Row]) -> list[Target]:
    """Bound the losses to CG_DESCENT. A problem that it alone solves is an infinite one."""
    ratios = pair(rows, METHOD, _DESCENT).ratios("time")
    ratios += [math.inf] * (sum(r.solved for r in rows if r.solver == _DESCENT) - len(ratios))
    slower = sum(ratio > 1 for ratio in ratios) if ratios else math.nan
    return [
        at_most(f"{what}: problems slower than CG_DESCENT", slower, 10, f"of {len(ratios)}"),
        at_most(f"{what}: most time over CG_DESCENT's", max(ratios, default=math.nan), 1.5),
    ]


def _with_median_times(session: Session, tasks: Sequence[Task], rows: Sequence[Row]) -> list[Row]:
    """Run each short race again, with the solvers going first in turn."""
    races = pair(rows, METHOD, _DESCENT).pairs
    short = {race[0].case for race in races if max(amount(row, "time") for row in race) < _SHORT}
    again = [task for task, row in zip(tasks, rows, strict=True) if row.case in short]
    times = {row.key: [amount(row, "time")] for row in rows if row.case in short}
    for k in range(2, _ROUNDS + 1 if again else 0):
        for row in session.rows(f"minimize-{k}", again if k % 2 else again[::-1]):
            times[row.key].append(amount(row, "time") if row.solved else math.inf)
    return [replace(row, time=median(times[row.key])) if row.key in times else row for row in rows]


def minimize(session: Session) -> Section:
    solvers, notes = session.solvers(METHOD, _DESCENT)
    cases = session.functions(_LARGE)
    tasks = plan(cases, solvers, TOLERANCE, session.time_limit)
    once = session.rows("minimize", tasks)
    rows, ours = _with_median_times(session, tasks, once), by_solver(once)[METHOD]
    paired = [case for case, row in zip(cases, ours, strict=True) if row.solved]
    second, more_notes = session.solvers(_LBFGSB)
    rows += session.rows("minimize", plan(paired, second, TOLERANCE, session.time_limit))
    descent, lbfgsb = pair(rows, METHOD, _DESCENT), pair(rows, METHOD, _LBFGSB)
    solved = [row for row in ours if row.solved and row.iterations]
    per_step = geometric_mean((row.evaluations or 1) / (row.iterations or 1) for row in solved)
    outside = geometric_mean(1 - (row.function_time or 0) / (row.time or 1) for row in solved)
    size = f"n = {session.size(_LARGE):,}"
    what = f"minimize at {size}"
    targets = [
        at_least(
            f"{what}: speed-up over CG_DESCENT", 1 / descent.ratio("time"), 2.5, over(descent)
        ),
        *_loss_targets(what, rows),
        at_most(
            f"{what}: evaluations over CG_DESCENT's", descent.ratio("evaluations"), 1, over(descent)
        ),
        at_least(f"{what}: speed-up over L-BFGS-B", 1 / lbfgsb.ratio("time"), 3, over(lbfgsb)),
        at_most(f"{what}: evaluations a step", per_step, 2),
    ]
    method = (
        "Every solver calls the same function. The share of ntt_prp's time that is spent outside "
        f"it is {show(outside)}. This and the targets are geometric means over solved problems, "
        "so L-BFGS-B runs only on those that ntt_prp solves."
    )
    if descent.pairs:
        count, most = _loss_targets(what, once)
        method += (
            f" Where ntt_prp and CG_DESCENT both take under {_SHORT} s, their times are medians of "
            f"{_ROUNDS} runs, in which they take turns to go first. By the first runs alone, "
            f"ntt_prp is slower on {count.measured}, with at most {most.measured} times the time."
        )
    peers = {"CG_DESCENT": descent, "L-BFGS-B": lbfgsb}
    text = report(
        method, rows, *notes, *more_notes, *(_losses(both, peer) for peer, both in peers.items())
    )
    speedups = {
        f"minimize: test functions, {size}\nagainst {peer}": speedups_of(both)
        for peer, both in peers.items()
        if both.pairs
    }
    return Section(what, text, targets, speedups)


def andrei(session: Session) -> Section:
    solvers, notes = session.solvers(METHOD, GRAPH, _DESCENT, _LBFGSB)
    cases = session.functions(_MEDIUM)
    rows = session.rows("andrei", plan(cases, solvers, TOLERANCE, session.time_limit))
    rows += _medium_ipopt(session)
    groups = by_solver(rows)
    solved = {name: sum(row.solved for row in group) for name, group in groups.items()}
    what = f"{len(cases)} functions at n = {session.size(_MEDIUM):,}"

    def solves(solver: str, text: str, bound: int) -> Target:
        rounding = f"(and {sum(r.rounding_limited for r in groups[solver])} rounding-limited)"
        return at_least(f"{what}: {text}", solved[solver], bound, rounding)

    targets = [
        solves(METHOD, f"solved without a Hessian, against {peer}", solved[peer])
        for peer in (_DESCENT, _LBFGSB)
        if peer in solved
    ]
    both = pair(rows, METHOD, _DESCENT)
    targets += [
        at_most(
            f"{what}: evaluations over CG_DESCENT's", both.ratio("evaluations"), 1.1, over(both)
        ),
        solves(GRAPH, "solved through nlpsol", share(len(cases), 72, 74)),
        solves(GRAPH, "solved through nlpsol, against Ipopt", solved[IPOPT]),
    ]
    method = "Default options. With via=nlpsol a solver has the graph, and so the Hessian."
    return Section(what, report(method, rows, *notes), targets)


def _passes(run: Figures) -> float:
    return float(run["outside"] / run["pass"] / max(run["iterations"], 1))


def core(session: Session) -> Section:
    sizes = list(dict.fromkeys(session.size(n) for n in (_LARGE, 10_000_000)))
    figures = session.figures("core", probes.core, [(n,) for n in sizes])
    shown = "status", "error", "iterations", "evaluations", "inside", "outside"
    lines = [
        [
            n,
            *map(each.get, shown),
            _passes(each),
            each["vectors"],
        ]
        for n, each in zip(sizes, figures, strict=True)
        if "message" not in each
    ]
    header = ["n", "Status", "Error in x", "Steps", "Evaluations", "In the function (s)"]
    text = document(
        "Extended Rosenbrock through `minimize`, with a function that allocates nothing. A pass is "
        "the time of `x += d`. Vectors are tracemalloc's peak over the size of x.",
        table([*header, "Outside it (s)", "Passes a step", "Vectors held"], lines),
        lost_table([f"n = {n:,}" for n in sizes], figures),
    )
    last, what = figures[-1], f"Rosenbrock at n = {sizes[-1]:,}, solved"
    solved = last["status"] == "converged"
    targets = [
        at_most(f"{what}: passes over memory a step", _passes(last) if solved else math.nan, 24),
        at_most(f"{what}: vectors held", last["vectors"] if solved else math.nan, 12),
    ]
    return Section("The core's own time and memory", text, targets)
