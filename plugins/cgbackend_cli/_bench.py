"""`cgbackend bench`: its arguments, and the choice of what to run."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from cgbackend_bench.harness import TIME_LIMIT, Pool, bench, parse_options, parse_solvers, select
from cgbackend_bench.reports import PAPERS, find_paper
from cgbackend_cli.command_line import add_worker_arguments, create_positive_parser

_QUICK_TIME_LIMIT = 1.0
_QUICK_SOLVERS: Sequence[str] = ("ntt_prp", "ipopt", "scipy_cg", "scipy_lbfgsb")
_QUICK_PROBLEMS: Sequence[str] = (
    *("ext_rosenbrock", "ext_white_holst", "ext_beale", "ext_freudenstein_roth", "ext_powell"),
    *("raydan_1", "raydan_2", "diagonal_2", "hager", "gen_tridiagonal_1", "engval1", "dixmaane"),
)


def run_bench(arguments: argparse.Namespace) -> int:
    arguments.problems += arguments.named
    pool = Pool(arguments.jobs, arguments.memory_limit, tuple(arguments.load))
    time_limit = arguments.time_limit or (_QUICK_TIME_LIMIT if arguments.quick else TIME_LIMIT)
    paper, tol = None, arguments.tol
    if arguments.paper:
        for name in ("solvers", "tol", "option"):
            if getattr(arguments, name):
                raise ValueError(f"--{name} does not go with --paper")
        paper = find_paper(arguments.paper)
        solvers, tol = paper.solvers(), paper.tol
        cases = select(arguments.problems or [paper.collection], arguments.sizes or paper.sizes)
    else:
        specs, problems = _QUICK_SOLVERS, _QUICK_PROBLEMS
        if not arguments.quick:
            specs, problems = ("ntt_prp", "ipopt"), ("andrei",)
        solvers = parse_solvers(arguments.solvers or specs, parse_options(arguments.option))
        cases = select(arguments.problems or problems, arguments.sizes)
    settings = {"tol": tol, "time_limit": time_limit, "fresh": arguments.fresh, "paper": paper}
    settings |= {"baseline": arguments.baseline, "labels": arguments.labels}
    print(bench(cases, solvers, arguments.out, pool, **settings), end="")
    return 0


def add_bench_arguments(parser: argparse.ArgumentParser) -> None:
    add, number, count = (
        parser.add_argument,
        create_positive_parser(float),
        create_positive_parser(int),
    )
    about = "andrei (the default), mgh, images, problem names or patterns, .nl files or directories"
    add("named", nargs="*", metavar="PROBLEM", help=about)
    add("--problems", nargs="+", default=[], metavar="PROBLEM", help="the same, as an option")
    add(
        "--out",
        type=Path,
        default=Path("bench-results"),
        metavar="DIR",
        help="resumes if it exists",
    )
    about = "such as hz or ntt_prp:preconditioner=none; default: ntt_prp ipopt"
    add("--solvers", nargs="+", metavar="SPEC", help=about)
    about = "for all of our methods, such as preset=plain; may be repeated"
    add("-o", "--option", action="append", default=[], metavar="KEY=VALUE", help=about)
    add("--baseline", metavar="SOLVER", help="give every ratio against this one of the solvers")
    about = "the solvers' names in legends and tables, in their order"
    add("--labels", "--legend", nargs="+", metavar="TEXT", help=about)
    add("--sizes", nargs="+", type=count, metavar="N", help="default: 1000; an image's side, 256")
    add("--tol", type=number, help="default: 1e-6; on .nl files the solvers keep their own")
    add("--time-limit", type=number, metavar="SECONDS", help=f"a run; default: {TIME_LIMIT:g}")
    add_worker_arguments(parser)
    add("--fresh", action="store_true", help="discard the earlier results and start again")

    add = parser.add_mutually_exclusive_group().add_argument
    add("--quick", action="store_true", help="a few problems and solvers, in under a minute")
    add("--paper", metavar="NAME", help=f"repeat a paper's experiment: {', '.join(PAPERS)}")
