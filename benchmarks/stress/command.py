"""Solve random problems with known solutions through every front end, and with Ipopt."""

import argparse

import cgbackend
from benchmarks.arguments import add_sample_arguments, parse_seed
from benchmarks.report import BenchmarkReport
from benchmarks.stress.families import FAMILIES
from benchmarks.stress.solvers import SOLVERS
from benchmarks.stress.trials import Trial, plan, replay, run_trials, summary
from cgbackend_bench.harness import Pool


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sample_arguments(parser, default_count=300)
    add = parser.add_argument
    add("--family", action="append", choices=FAMILIES, help="may be repeated; default: all")
    add("--solver", action="append", choices=SOLVERS, help="may be repeated; default: all")
    add("--method", default="ntt_prp", choices=cgbackend.methods(), metavar="NAME")
    add("--replay", nargs=2, metavar=("FAMILY", "SEED"), help="solve one problem in this process")
    add("--list", action="store_true", help="list every answer that is not right")


def run_benchmark(arguments: argparse.Namespace, pool: Pool) -> BenchmarkReport:
    """A fault of any front end is a defect. Ipopt's faults are only counted."""
    solvers = list(dict.fromkeys(arguments.solver or SOLVERS))
    if arguments.replay:
        reports = [replay(_parse_trial(*arguments.replay, method=arguments.method), solvers)]
    else:
        families = list(dict.fromkeys(arguments.family or FAMILIES))
        trials = plan(arguments.count, arguments.seed, families, arguments.method)
        reports = run_trials(trials, pool, solvers)
    has_defect = any(any(report.faults()) for report in reports)
    return BenchmarkReport(summary(reports, arguments.list), has_defect=has_defect)


def _parse_trial(family: str, seed: str, *, method: str) -> Trial:
    if family not in FAMILIES:
        raise ValueError(f"--replay: unknown family {family!r}; use {', '.join(FAMILIES)}")
    try:
        return Trial(family, parse_seed(seed), method)
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--replay: {error}") from None
