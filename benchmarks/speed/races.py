"""A Pyomo model solved whole by us and by the peers: who is faster, and is our answer as good."""

import importlib.util
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from benchmarks.speed import probes
from benchmarks.speed.probes import METHOD, Figures, Recipe
from benchmarks.speed.session import Session, Target, at_least, lost_table, worst
from cgbackend_bench.harness import TOLERANCE
from cgbackend_bench.reports import (
    SAME_OBJECTIVE,
    Cell,
    as_good,
    document,
    geometric_mean,
    precise,
    table,
)

_FEASIBLE = 10 * TOLERANCE


def _solved(run: Figures) -> bool:
    return bool(run["status"] == "optimal" and run["violation"] <= _FEASIBLE)


@dataclass
class Race:
    """Every solver's run on one model."""

    name: str
    runs: dict[str, Figures]
    limit: float
    #: How much worse our objective may be, relatively, and still be as good.
    margin: float = SAME_OBJECTIVE
    #: The peers' runs without their relaxation of the limits, for the objective alone.
    unrelaxed: dict[str, Figures] = field(default_factory=dict)

    def solved(self, solver: str) -> bool:
        return _solved(self.runs[solver])

    @property
    def peers(self) -> list[str]:
        return [solver for solver in self.runs if solver != METHOD]

    @property
    def speedup(self) -> float:
        """The fastest peer's time over ours. One that was killed counts as the limit."""
        if not self.solved(METHOD):
            return 0
        times = [self.runs[peer]["time"] for peer in self.peers if self.solved(peer)]
        times += [self.limit for peer in self.peers if self.runs[peer]["status"] == "killed"]
        return float(min(times, default=math.nan) / self.runs[METHOD]["time"])

    @property
    def as_good(self) -> bool:
        ours = self.runs[METHOD]
        answers = {peer: self.runs[peer] for peer in self.peers if self.solved(peer)}
        answers |= {peer: run for peer, run in self.unrelaxed.items() if _solved(run)}
        return self.solved(METHOD) and all(
            as_good(ours["objective"], run["objective"], ours["maximize"], self.margin)
            for run in answers.values()
        )


def pyomo_peers(session: Session) -> tuple[list[str], list[str]]:
    """Return the peers that Pyomo can run here, and a note on each of the others."""
    peers, notes = [], []
    for peer, present, install in (
        ("ipopt", shutil.which("ipopt"), "micromamba install -c conda-forge ipopt"),
        ("pounce", importlib.util.find_spec("pyomo_pounce"), 'pip install ".[bench]"'),
    ):
        if peer in session.without:
            notes.append(f"The peer {peer} is left out.")
        elif present:
            peers.append(peer)
        else:
            notes.append(f"The peer {peer} is left out. To install it: `{install}`.")
    return peers, notes


def against(peers: Sequence[str]) -> str:
    names = [{"ipopt": "Ipopt", "pounce": "POUNCE"}[peer] for peer in peers]
    return f"the faster of {' and '.join(names)}" if names[1:] else "".join(names) or "no peer"


def run_races(
    session: Session,
    store: str,
    recipes: Mapping[str, Recipe],
    solvers: Sequence[str],
    **options: float,
) -> list[Race]:
    """Give each model to each solver, with the same options."""
    limit, given = session.peer_time_limit, tuple(options.items())
    calls = [(recipe, solver, limit, given) for recipe in recipes.values() for solver in solvers]
    measured = iter(session.figures(store, probes.whole_solve, calls))
    return [Race(name, {solver: next(measured) for solver in solvers}, limit) for name in recipes]


def speed_targets(what: str, races: Sequence[Race], mean: float, least: float) -> Iterator[Target]:
    speedups = [race.speedup for race in races]
    slowest = worst(speedups, min)
    average = geometric_mean(speedups) if slowest > 0 else slowest
    yield at_least(f"{what}: speed-up, geometric mean", average, mean)
    yield at_least(f"{what}: least speed-up", slowest, least)


def answer_target(what: str, races: Sequence[Race]) -> Target:
    """Count the models solved to an objective as good, and name the others."""
    missed = [race.name for race in races if not race.as_good]
    alone = [r.name for r in races if r.as_good and not any(map(r.solved, r.peers))]
    remarks = [f"(not {', '.join(missed)})"] if missed else []
    remarks += [f"(no peer solves {', '.join(alone)})"] if alone else []
    what = f"{what}: solved, objective as good"
    target = at_least(what, len(races) - len(missed), len(races), " ".join(remarks))
    return target if missed or any(race.peers for race in races) else target._replace(met=None)


def race_report(session: Session, races: Sequence[Race], options: str, *notes: str) -> str:
    lines: list[list[Cell]] = []
    names, figures = [], []
    for race in races:
        unrelaxed = {f"{peer}, unrelaxed": run for peer, run in race.unrelaxed.items()}
        for solver, run in (race.runs | unrelaxed).items():
            lines.append([race.name, solver, *map(run.get, ("status", "time", "memory"))])
            lines[-1] += [precise(run.get("objective")), run.get("violation")]
            good = "yes" if race.as_good else "no"
            lines[-1] += [good, race.speedup] if solver == METHOD else [None, None]
            names.append(f"{race.name}, {solver}")
            figures.append(run)
    header = ["Model", "Solver", "Status", "Time (s)", "Memory (MB)", "Objective", "Violation"]
    return document(
        f"Each time is one `solve()`, whole, on a freshly built model in a new process, with "
        f"{options}. Memory is the peak resident size beyond the model, child processes "
        "included. Pyomo evaluates the objective and the violation, which may be at most "
        f"{_FEASIBLE:g}. The speed-up is against the fastest peer that solves the model; one that "
        f"overran the limit of {session.peer_time_limit:g} s counts as that.",
        *notes,
        table([*header, "As good", "Speed-up"], lines),
        lost_table(names, figures),
    )
