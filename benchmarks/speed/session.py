"""What the parts of the speed benchmark share: settings, stored measurements, reports."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.speed.probes import Figures
from cgbackend.helpers import write_atomically
from cgbackend_bench.harness import (
    PEERS,
    Case,
    Pool,
    SolverSpec,
    Task,
    WorkerFailure,
    installed,
    parse_solvers,
    run_jobs,
    run_tasks,
    select,
)
from cgbackend_bench.reports import Results, Row, show, table

_PEERS = frozenset({*PEERS, "pounce", "fatrop"})
#: The peers that every part can do without.
OPTIONAL_PEERS = ("pounce", "cg_descent", "scipy_lbfgsb")


class SkippedError(Exception):
    """A part lacks a file or a peer."""


class Target(NamedTuple):
    """One performance target beside its measurement."""

    what: str
    wanted: str
    measured: str
    #: None where there is nothing to go by.
    met: bool | None


def at_least(what: str, value: float, bound: float, detail: str = "") -> Target:
    met = None if math.isnan(value) else bool(value >= bound)
    return Target(what, f"at least {bound:g}", f"{show(value)} {detail}".strip(), met)


def at_most(what: str, value: float, bound: float, detail: str = "") -> Target:
    met = None if math.isnan(value) else bool(value <= bound)
    return Target(what, f"at most {bound:g}", f"{show(value)} {detail}".strip(), met)


def worst(values: Iterable[float], pick: Callable[[list[float]], float] = max) -> float:
    """Return the extreme, or NaN if any is unknown: a gap must not pass for a target met."""
    values = list(values)
    return math.nan if not values or any(map(math.isnan, values)) else pick(values)


@dataclass
class Section:
    """One part's report."""

    title: str
    text: str
    targets: list[Target] = field(default_factory=list)
    #: For the plot: each problem's time for the peer over ours, or 0 where we do not solve it.
    speedups: dict[str, list[float]] = field(default_factory=dict)
    machine: str = ""


Call = tuple[Any, ...]
type _Job = tuple[Callable[..., Figures], Call]


@dataclass
class Session:
    """The settings of one run of the speed benchmark, and its stored measurements."""

    out: Path
    pool: Pool
    time_limit: float
    fresh: bool = False
    peer_time_limit: float = 60.0
    #: None stands for the models of `large_models`.
    models: Path | None = None
    #: Holds the directories of public data.
    data_directory: Path = Path("../shared")
    #: None stands for cute in `data_directory`.
    nl_directory: Path | None = None
    scale: float = 1.0
    problems: Sequence[str] = ("andrei",)
    #: Like `fresh`, but for our own measurements alone.
    keep_peers: bool = False
    without: Sequence[str] = ()
    _seen: set[tuple[str, str]] = field(default_factory=set, init=False)
    _open: dict[str, Results] = field(default_factory=dict, init=False)

    def command(self, part: str) -> str:
        """Return the command that measures a part, less the choice of problems and files."""
        words = [f"python -m benchmarks speed {part} --jobs {self.pool.jobs}"]
        words.append(f"--time-limit {self.time_limit:g}")
        for name in ("peer_time_limit", "scale"):
            if (value := getattr(self, name)) != getattr(Session, name):
                words.append(f"--{name.replace('_', '-')} {value:g}")
        return " ".join([*words, "--without", *self.without] if self.without else words)

    def size(self, usual: int) -> int:
        return max(2, 2 * round(usual * self.scale / 2))

    def count(self, usual: int) -> int:
        """Return how many of `usual` things to run: a trial run takes its share, at least one."""
        return min(usual, math.ceil(usual * self.scale))

    def functions(self, usual_size: int) -> list[Case]:
        return select(self.problems, [self.size(usual_size)])

    def get_data_directory(self, name: str) -> Path:
        """Return a directory of public data."""
        if not (directory := self.data_directory / name).is_dir():
            raise SkippedError(
                f"there is no directory {directory}; name its parent with --data-directory"
            )
        return directory

    def get_cute_directory(self) -> Path:
        if self.nl_directory is not None and not self.nl_directory.is_dir():
            raise SkippedError(
                f"there is no directory {self.nl_directory}; give one with --nl-directory"
            )
        return self.nl_directory or self.get_data_directory("cute")

    def files(self, directory: Path) -> list[Case]:
        """Return a directory's .nl files. A trial run takes its share, evenly spread."""
        if not any(directory.glob("*.nl")):
            raise SkippedError(f"{directory} holds no .nl files")
        cases = select([str(directory.absolute())])
        count = self.count(len(cases))
        return [cases[k * len(cases) // count] for k in range(count)]

    def solvers(self, *specs: str) -> tuple[list[SolverSpec], list[str]]:
        """Return those of the solvers that are to run, and a note on each of the others."""
        solvers, notes = installed(parse_solvers(s for s in specs if s not in self.without))
        return solvers, notes + [f"{spec} is left out." for spec in specs if spec in self.without]

    def rows(self, name: str, tasks: Sequence[Task]) -> list[Row]:
        """Return the rows of the tasks, running those that NAME.csv does not hold."""
        if name not in self._open:  # rows are discarded once, not at each use
            self._open[name] = Results(self.out / f"{name}.csv", self.fresh)
            if self.keep_peers:
                self._open[name].keep(lambda row: row.solver.partition(":")[0] in _PEERS)
        return run_tasks(tasks, self._open[name], self.pool, name)

    def figures(
        self, name: str, probe: Callable[..., Figures], calls: Iterable[Call]
    ) -> list[Figures]:
        """Return the probe's figures for each call, measuring those that NAME.json does not hold.

        Each gets a new process and the machine to itself. One that is lost has only a `status`
        and a `message`.
        """
        path = self.out / f"{name}.json"
        keys = {call: json.dumps(call) for call in calls}
        stored = self._still_wanted(path, keys)
        pending = [(probe, call) for call, key in keys.items() if key not in stored]

        def record_figures(job: _Job, result: Figures | WorkerFailure) -> None:
            stored[keys[job[1]]] = result._asdict() if isinstance(result, WorkerFailure) else result
            write_atomically(path, json.dumps(stored, indent=1))

        run_jobs(
            replace(self.pool, jobs=1, reuse=False),
            _call,
            pending,
            record_figures,
            title=name,
            time_limit=max(self.time_limit, self.peer_time_limit),
            stored_count=len(keys) - len(pending),
        )
        return [stored[key] for key in keys.values()]

    def _still_wanted(self, path: Path, keys: dict[Call, str]) -> dict[str, Any]:
        """Return a file's figures, after discarding those of the calls to be measured again."""
        try:
            stored = read_json(path)
        except ValueError:
            if not self.fresh:
                raise
            stored = {}
        for call, key in keys.items():
            again = self.fresh or (self.keep_peers and _PEERS.isdisjoint(call))
            if again and (path.name, key) not in self._seen:
                stored.pop(key, None)
            self._seen.add((path.name, key))
        write_atomically(path, json.dumps(stored, indent=1))
        return stored


def lost_table(names: Sequence[str], figures: Sequence[Figures]) -> str:
    lost = [
        [name, each["status"], each["message"]]
        for name, each in zip(names, figures, strict=True)
        if "message" in each
    ]
    return table(["No result for", "Status", "Cause"], lost) if lost else ""


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text())) if path.exists() else {}
    except ValueError, TypeError:
        raise ValueError(f"{path} is damaged: delete it, or choose another directory") from None


def _call(job: _Job) -> Figures:
    return job[0](*job[1])
