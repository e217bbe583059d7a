"""The entry point of the `cgbackend` command."""

import sys
from collections.abc import Sequence

from cgbackend_cli._parser import parse_arguments
from cgbackend_cli._run.command import run_script
from cgbackend_cli.command_line import run_reporting_errors


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    return run_reporting_errors(lambda: _dispatch_command(sys.argv[1:] if argv is None else argv))


def _dispatch_command(argv: Sequence[str]) -> int:
    if "run" in argv[:1]:
        return run_script(argv[1:])
    arguments = parse_arguments(argv)
    # Imported here, since it loads Pyomo and CasADi, which `run` and `--help` do not need.
    from cgbackend_cli._commands import run_command

    return run_command(arguments)
