"""One run of the executable: read STUB.nl, solve it, and report."""

from collections.abc import Callable, Sequence
from pathlib import Path

from cgbackend import __version__
from cgbackend.backend import Solution, Vector, solve
from cgbackend.helpers import write_atomically
from cgbackend_ampl._executable.request import Request
from cgbackend_ampl._executable.sol import duals, sol_text
from cgbackend_ampl._reader.model import NlModel, read_nl

_WRITE, _PRINT_X, _PRINT_DUALS, _NO_MESSAGE = 1, 2, 4, 8


def _nl_file(stub: str) -> Path:
    """As in AMPL's library, STUB.nl comes first, even if STUB itself ends in .nl."""
    extended = Path(f"{stub}.nl")
    return Path(stub) if stub.lower().endswith(".nl") and not extended.exists() else extended


def _print_table(title: str, name: Callable[[int], str], values: Vector) -> None:
    print(f"\n{title}", *(f"{name(k)}  {v!r}" for k, v in enumerate(values.tolist())), sep="\n")


def _report(path: Path, model: NlModel, solution: Solution, method: str, wantsol: int) -> None:
    steps = ", ".join(f"{count} {kind}" for kind, count in solution.steps.items() if count)
    message = (
        f"{method} (cgbackend {__version__}): {solution.status}; objective "
        f"{model.sign * solution.fun + 0.0:.12g}; {solution.nit} iterations. {solution.message}"
    ) + (f" Steps by kind: {steps}." if steps else "")
    if wantsol & _WRITE:
        write_atomically(path.with_suffix(".sol"), sol_text(model, solution, message))
    if not wantsol & _NO_MESSAGE:
        print(message)
    if wantsol & _PRINT_X:
        _print_table("variable  value", model.variable_name, solution.x)
    if wantsol & _PRINT_DUALS:
        _print_table("constraint  dual", model.row_name, duals(model, solution.multipliers))


def run(stub: str, request: Request, flags: Sequence[str], started: float) -> None:
    options, objno, relax, wantsol = request
    if "-AMPL" in flags:
        wantsol = _WRITE | _NO_MESSAGE  # the caller shows the message in the .sol file
    elif "-s" in flags:
        wantsol |= _WRITE
    path = _nl_file(stub)
    model = read_nl(path, objno=objno, relax_integrality=relax)
    try:
        solution = solve(model.problem(), options, started=started)
    except KeyboardInterrupt as interrupt:
        if (last := getattr(interrupt, "result", None)) is not None:
            _report(path, model, last, options.method, wantsol)
        raise
    _report(path, model, solution, options.method, wantsol)
