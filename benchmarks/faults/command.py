"""Inject one fault at a time into working models, and count the failures that name it."""

import argparse
from functools import partial

from benchmarks.arguments import add_sample_arguments
from benchmarks.faults.trials import SIZES, Planted, summary, trial
from benchmarks.report import BenchmarkReport
from cgbackend_bench.harness import Pool, WorkerFailure, run_jobs
from cgbackend_bench.reports import document
from cgbackend_cli.command_line import create_positive_parser

_JOB_TIME_LIMIT = 600.0  # seconds: up to 10 solves of 60 s each


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sample_arguments(parser, default_count=200)
    add, count = parser.add_argument, create_positive_parser(int)
    add("--sizes", type=count, nargs="+", default=SIZES, metavar="N", help="numbers of variables")
    add("--check", action="store_true", help="apply each suggested relaxation, and solve again")
    add("--verbose", action="store_true", help="list the message of every solve")


def run_benchmark(arguments: argparse.Namespace, pool: Pool) -> BenchmarkReport:
    """An exception, a crash or a timeout is a defect. An unnamed fault is only counted."""
    seeds = range(arguments.seed, arguments.seed + arguments.count)
    run_trial = partial(trial, sizes=arguments.sizes, check=arguments.check)
    results: dict[int, Planted | WorkerFailure] = {}
    run_jobs(
        pool, run_trial, seeds, results.__setitem__, title="faults", time_limit=_JOB_TIME_LIMIT
    )
    trials, failures = [], []
    for seed in seeds:
        if isinstance(result := results[seed], WorkerFailure):
            failures.append(f"Seed {seed} has no result: {result.status}: {result.message}")
        else:
            trials.append(result)
    messages = map(str, trials) if arguments.verbose else ()
    text = document(*messages, summary(trials), *failures)
    return BenchmarkReport(text, has_defect=bool(failures))
