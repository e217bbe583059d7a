"""Argument parsing and error reporting, for the `cgbackend` command and for `benchmarks`."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

EXIT_FAILURE, _EXIT_BAD_INPUT, _EXIT_INTERRUPTED = 1, 2, 130


class OneLineParser(argparse.ArgumentParser):
    """Reports a bad command line as one line."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def print_message(message: str) -> None:
    print("cgbackend:", *message.split(), file=sys.stderr)


def resolve_module_name(name: str) -> str:
    """Make the argument of --load independent of the working directory."""
    return os.path.abspath(name) if name.endswith(".py") else name


def create_positive_parser(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if 0 < (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        whole = "whole " if kind is int else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive {whole}number")

    return parse


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --jobs and --memory-limit."""
    add, number = parser.add_argument, create_positive_parser(float)
    add("--jobs", type=create_positive_parser(int), default=1, help="runs at a time; default: 1")
    add("--memory-limit", type=number, default=8.0, metavar="GB", help="a run; default: 8")


def run_reporting_errors(command: Callable[[], int]) -> int:
    """Return the exit code of `command`. Print each error or warning as one line."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print_message(f"warning: {message}")
            return command()
    except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_FAILURE
    except OSError as error:
        print_message(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ValueError, TypeError, RuntimeError) as error:
        print_message(str(error))
    except MemoryError:
        print_message("out of memory")
    except KeyboardInterrupt:
        print_message("interrupted")
        return _EXIT_INTERRUPTED
    return _EXIT_BAD_INPUT
