"""`cgbackend run`: start the script in a Python of its own, wait for it, and sum up its solves."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cgbackend.stand_in import StandIn
from cgbackend_bench import harness
from cgbackend_cli._run import startup
from cgbackend_cli._run.journal import RunOrders
from cgbackend_cli._run.summary import summarise
from cgbackend_cli.command_line import OneLineParser, resolve_module_name

ABOUT = "Run a Python script or module, with every Ipopt solve in it sent to us."
_WITH_VALUE = ("--method", "-o", "--option", "--load")
_SIGNALLED = 128  # a shell adds this to the number of the signal that ended a process


def _parser() -> OneLineParser:
    usage = "%(prog)s [options] (SCRIPT | -m MODULE) [ARG ...]"
    parser = OneLineParser("cgbackend run", usage, ABOUT, allow_abbrev=False)
    add = parser.add_argument
    add("--compare", action="store_true", help="have Ipopt do each solve too, from the same start")
    add("--method", default="ntt_prp", help="default: ntt_prp")
    add("-o", "--option", action="append", default=[], metavar="KEY=VALUE", help="may be repeated")
    about = "first load this module or .py file, which may register rules"
    add("--load", action="append", default=[], metavar="MODULE", help=about)
    return parser


def _split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Part our options from the script and its arguments, which may look like ours."""
    k = 0
    while k < len(words) and words[k].startswith("-") and words[k][:2] != "-m":
        if words[k] == "--":
            return [*words[:k]], [*words[k + 1 :]]
        k += 2 if words[k] in _WITH_VALUE else 1
    return [*words[:k]], [*words[k:]]


def run_script(words: Sequence[str]) -> int:
    """Return the script's exit code."""
    parser = _parser()
    ours, target = _split(words)
    arguments = parser.parse_args(ours)
    if target in ([], ["-m"]):
        parser.error("name a script, or a module after -m")
    if not target[0].startswith("-m") and not Path(target[0]).exists():
        raise ValueError(f"{target[0]}: no such file")
    load = [resolve_module_name(name) for name in arguments.load]
    for name in load:
        harness.load_module(name)  # the attribute is lazy, and imports CasADi
    options = harness.parse_options(arguments.option)
    StandIn(arguments.method, options)  # refuses a mistake before the script starts

    with tempfile.TemporaryDirectory() as directory:
        journal = str(Path(directory, "journal"))
        orders = RunOrders(arguments.method, options, load, arguments.compare, journal)
        path = filter(None, [str(Path(startup.__file__).parent), os.environ.get("PYTHONPATH")])
        environment = {**os.environ, **orders.as_environment(), "PYTHONPATH": os.pathsep.join(path)}
        command = [sys.executable, *target]
        with (
            subprocess.Popen(command, env=environment, close_fds=False) as script,
            _passing_signals_to(script),
        ):
            code = script.wait()
        print(summarise(orders.method, orders.read()), file=sys.stderr)
    return code if code >= 0 else _SIGNALLED - code


def _gets_the_terminals_signals() -> bool:
    """A terminal sends Ctrl-C to the whole foreground group, and so to the script too."""
    if os.name != "posix":
        return True
    try:
        with open(os.ctermid(), "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


@contextmanager
def _passing_signals_to(script: subprocess.Popen[bytes]) -> Iterator[None]:
    def pass_on(number: int, frame: object) -> None:
        if number != signal.SIGINT or not _gets_the_terminals_signals():
            script.send_signal(number)

    names = (
        ("SIGINT", "SIGTERM", "SIGHUP")
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {number: signal.signal(number, pass_on) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
