"""The command line of all benchmarks: common arguments, the worker pool and the report."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.faults import command as faults
from benchmarks.speed import command as speed
from benchmarks.stress import command as stress
from cgbackend_bench.harness import Pool
from cgbackend_bench.reports import document
from cgbackend_cli.command_line import (
    EXIT_FAILURE,
    OneLineParser,
    add_worker_arguments,
    run_reporting_errors,
)

#: Each module defines `add_arguments(parser)` and `run_benchmark(arguments, pool)`.
_BENCHMARKS = {"speed": speed, "stress": stress, "faults": faults}
_OUTPUT_DIRECTORY = Path("build/benchmarks")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one benchmark, and return the exit code."""
    return run_reporting_errors(lambda: _run_benchmark(_create_parser().parse_args(argv)))


def _create_parser() -> argparse.ArgumentParser:
    parser = OneLineParser(prog="python -m benchmarks")
    subparsers = parser.add_subparsers(dest="benchmark", required=True)
    for name, module in _BENCHMARKS.items():
        subparser = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(subparser)
        add_worker_arguments(subparser)
        subparser.add_argument(
            "--out",
            type=Path,
            default=_OUTPUT_DIRECTORY,
            metavar="DIR",
            help="default: %(default)s",
        )
    return parser


def _run_benchmark(arguments: argparse.Namespace) -> int:
    arguments.out.mkdir(parents=True, exist_ok=True)
    pool = Pool(arguments.jobs, arguments.memory_limit)
    report = _BENCHMARKS[arguments.benchmark].run_benchmark(arguments, pool)
    path = report.write(arguments.benchmark, arguments.out)
    print(document(report.summary, f"The report is {path}."), end="")
    return EXIT_FAILURE if report.has_defect else 0
