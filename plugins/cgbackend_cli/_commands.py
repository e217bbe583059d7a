"""What each command but `run` does with its parsed arguments."""

import argparse
import contextlib
import logging
from pathlib import Path

from pyomo.common.errors import PyomoException
from pyomo.common.log import LoggingIntercept

import cgbackend
import cgbackend_bench
from cgbackend.helpers import describe_method
from cgbackend_bench.harness import PEERS, load_module, own_options, parse_options
from cgbackend_bench.reports import columns
from cgbackend_cli._models import open_model, report_callback_errors
from cgbackend_cli._output import redirect_user_output
from cgbackend_cli._plot import plot_history
from cgbackend_cli._solve import solve_model
from cgbackend_cli.command_line import (
    EXIT_FAILURE,
    resolve_module_name,
)


def run_command(arguments: argparse.Namespace) -> int:
    # The user's code may change the directory.
    modules = [resolve_module_name(name) for name in arguments.load]
    for name, value in vars(arguments).items():
        if name in ("file", "data", "plot") and value is not None:
            setattr(arguments, name, _checked_path(name, value))
    # Pyomo logs an error over many lines before it raises it.
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL), contextlib.chdir("."):
        try:
            with contextlib.chdir("."), redirect_user_output(getattr(arguments, "json", False)):
                for module in modules:
                    load_module(module)
            return _COMMANDS[arguments.command](arguments)
        except PyomoException as error:
            raise ValueError(str(error)) from error


def _checked_path(argument: str, path: Path) -> Path:
    if argument == "plot" and not path.absolute().parent.is_dir():
        raise ValueError(f"{path.parent}: no such directory for the plot")
    if argument != "plot" and not path.is_file():
        raise ValueError(f"{path}: no such file")
    return path.absolute()


def _list_methods(_: argparse.Namespace) -> int:
    print(columns([name, describe_method(name)] for name in cgbackend.methods()))
    print("\nPeers for `cgbackend bench`:")
    print(
        columns(
            [name, peer.description + ("" if peer.available else f"; missing: {peer.install}")]
            for name, peer in PEERS.items()
        )
    )
    return 0


def _run_solve(arguments: argparse.Namespace) -> int:
    options = own_options(arguments.tol, arguments.time_limit) | parse_options(arguments.option)
    with redirect_user_output(arguments.json):
        model = open_model(arguments.file, arguments.data)
        with report_callback_errors(arguments.file):
            report = solve_model(model, arguments.method, options, log=not arguments.json)
    print(report.as_json() if arguments.json else "\n" + report.as_text())
    if arguments.plot:
        title = f"{arguments.file.name}: {report.method}, {report.solution.status}"
        plot_history(report.history, title, arguments.plot)
    return 0 if report.solution.success else EXIT_FAILURE


def _run_compare(arguments: argparse.Namespace) -> int:
    options = parse_options(arguments.option)
    model = open_model(arguments.file, arguments.data)
    limits = {"tol": arguments.tol, "time_limit": arguments.time_limit}
    with report_callback_errors(arguments.file):
        print(cgbackend_bench.compare(model, arguments.method, options, **limits))
    return 0


def _run_bench(arguments: argparse.Namespace) -> int:
    # Imported here, so that `solve` does not load the process pool.
    from cgbackend_cli._bench import run_bench

    return run_bench(arguments)


_COMMANDS = {
    "solve": _run_solve,
    "compare": _run_compare,
    "bench": _run_bench,
    "methods": _list_methods,
}
