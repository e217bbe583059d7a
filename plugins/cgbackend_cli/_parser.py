"""The arguments of every command but `run`."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

from cgbackend import __version__
from cgbackend_cli._run.command import ABOUT
from cgbackend_cli.command_line import OneLineParser, create_positive_parser


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = OneLineParser(prog="cgbackend", description="Nonlinear conjugate-gradient solvers.")
    parser.add_argument("--version", action="version", version=f"cgbackend {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, description: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=description, description=description)
        about = "first load this module or .py file, which may register rules"
        subparser.add_argument("--load", action="append", default=[], metavar="MODULE", help=about)
        return subparser

    commands.add_parser("run", help=ABOUT)  # only listed here
    solve = add_command("solve", "Solve a .nl file or a Pyomo script.")
    _add_model_arguments(solve)
    solve.add_argument("--json", action="store_true", help="print the result as JSON")
    solve.add_argument("--plot", type=Path, metavar="PNG", help="draw the convergence")
    _add_model_arguments(add_command("compare", "Solve a model with Ipopt too, and compare."))
    bench = add_command("bench", "Run solvers on many problems.")
    if "bench" in argv[:1]:  # its help lists the papers, which import Pyomo and CasADi
        from cgbackend_cli._bench import add_bench_arguments

        add_bench_arguments(bench)
    add_command("methods", "List the methods with their sources, and the peers.")
    return parser.parse_args(argv)


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    add, number = parser.add_argument, create_positive_parser(float)
    add("file", type=Path, metavar="FILE", help="a .nl file or a Pyomo script")
    add("data", type=Path, nargs="?", metavar="DATA", help="the .dat file of an abstract model")
    add("--method", default="ntt_prp", help="default: ntt_prp")
    add("-o", "--option", action="append", default=[], metavar="KEY=VALUE", help="may be repeated")
    add("--tol", type=number, help="default: the solver's own")
    add("--time-limit", type=number, default=math.inf, metavar="SECONDS")
