"""The arguments that select a sample of random problems."""

import argparse

from cgbackend_cli.command_line import create_positive_parser


def parse_seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"the seed must be a nonnegative integer, not {text!r}")
    return int(text)


def add_sample_arguments(parser: argparse.ArgumentParser, default_count: int) -> None:
    add, about = parser.add_argument, "the number of problems; default: %(default)s"
    add("--count", type=create_positive_parser(int), default=default_count, help=about)
    add("--seed", type=parse_seed, default=0, help="the first seed; default: 0")
