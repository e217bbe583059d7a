"""Measure the performance targets."""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields
from pathlib import Path

from benchmarks.report import BenchmarkReport
from benchmarks.speed import collections, field, files, pyomo_models, trajectories
from benchmarks.speed.plot import plot_speedups
from benchmarks.speed.session import OPTIONAL_PEERS, Section, Session, SkippedError, read_json
from cgbackend.helpers import suggestion, write_atomically
from cgbackend_bench.harness import TIME_LIMIT, Pool
from cgbackend_bench.reports import document, escape, hardware, table
from cgbackend_cli.command_line import create_positive_parser

PARTS: dict[str, Callable[[Session], Section]] = {
    "models": pyomo_models.models,
    "field": field.field,
    "grids": field.grids,
    "flowsheets": files.flowsheets,
    "minlplib": files.minlplib,
    "trajectories": trajectories.trajectories,
    "control": trajectories.control,
    "repeat": pyomo_models.repeat,
    "walk": pyomo_models.walk,
    "core": collections.core,
    "loading": files.loading,
    "small": files.small,
    "cute": files.cute,
    "andrei": collections.andrei,
    "minimize": collections.minimize,
    "nlpsol": collections.nlpsol,
    "growth": pyomo_models.growth,
}
_SETTING_NAMES = {setting.name for setting in fields(Session)}
_MET = {True: "yes", False: "NO", None: "not measured"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, number = parser.add_argument, create_positive_parser(float)
    add("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    about = "the test functions; default: andrei"
    add("--problems", nargs="+", default=Session.problems, metavar="PROBLEM", help=about)
    add("--models", type=Path, metavar="FILE", help="default: the eight in large_models.py")
    about = "contains cute, flowsheets, minlplib and pglib; default: %(default)s"
    add("--data-directory", type=Path, default=Session.data_directory, metavar="DIR", help=about)
    add("--nl-directory", type=Path, metavar="DIR", help="default: cute in --data-directory")
    about = "for each run; default: %(default)g"
    add("--time-limit", type=number, default=TIME_LIMIT, metavar="SECONDS", help=about)
    about = "for a whole Pyomo solve and for nlpsol; default: %(default)g"
    add(
        "--peer-time-limit",
        type=number,
        default=Session.peer_time_limit,
        metavar="SECONDS",
        help=about,
    )
    about = "multiply every size, for a trial run"
    add("--scale", type=number, default=Session.scale, metavar="FACTOR", help=about)
    about = f"exclude some of {', '.join(OPTIONAL_PEERS)}"
    add("--without", nargs="+", default=(), choices=OPTIONAL_PEERS, metavar="PEER", help=about)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--fresh", action="store_true", help="discard the stored measurements of these parts")
    about = "measure ntt_prp again, and keep the peers' stored measurements"
    add("--keep-peers", action="store_true", help=about)


def run_benchmark(arguments: argparse.Namespace, pool: Pool) -> BenchmarkReport:
    """Measure the named parts, or all. The report includes the parts of earlier commands."""
    settings = {name: value for name, value in vars(arguments).items() if name in _SETTING_NAMES}
    session, parts = Session(pool=pool, **settings), arguments.parts
    for part in parts:
        if part not in PARTS:
            raise ValueError(f"Unknown part {part!r}.{suggestion(part, PARTS)}")
    store = session.out / "sections.json"
    stored = read_json(store)
    skipped = []
    for part in parts or PARTS:
        try:
            section = PARTS[part](session)
            section.machine = hardware()
            section.text = document(f"`{session.command(part)}`", section.text)
            if session.scale != 1:
                section.title += f" (trial run with --scale {session.scale:g})"
                section.targets = [t._replace(what=f"Trial: {t.what}") for t in section.targets]
            stored[part] = asdict(section)
        except SkippedError as reason:
            skipped.append(f"Skipped {part}: {reason}.")
        write_atomically(store, json.dumps(stored, indent=1))
    return _build_report(session, [Section(**stored[p]) for p in PARTS if p in stored], skipped)


def _build_report(
    session: Session, sections: Sequence[Section], skipped: Sequence[str]
) -> BenchmarkReport:
    lines = [[*target[:3], _MET[target[3]]] for section in sections for target in section.targets]
    targets = table(["Measure", "Target", "Measured", "Met"], lines) if lines else ""
    speedups = {name: ratios for section in sections for name, ratios in section.speedups.items()}
    picture = ""
    if speedups:
        plot_speedups(speedups, session.out / "speed.png")
        picture = "![The peer's time over ours, a dot for each problem](speed.png)"
    details = document(
        *dict.fromkeys(section.machine for section in sections),
        targets,
        *map(escape, skipped),
        picture,
        *(f"## {section.title}\n\n{section.text}" for section in sections),
    )
    return BenchmarkReport(document(targets, *skipped), details)
