"""The `ntt_prp` executable, with the command line of a solver built on AMPL's library.

Pyomo runs `ntt_prp -v` before it solves, so the solver is imported only where it is needed.
"""

import re
import sys
import time
from collections.abc import Sequence

from cgbackend import OptionError, __version__
from cgbackend_ampl._executable import NAME
from cgbackend_ampl._reader.errors import NlError

_USAGE = f"""usage: {NAME} [-s] STUB [-AMPL] [key=value ...]

Solves the model in STUB.nl. Options may also be put in the variable {NAME}_options.

  -AMPL  write the solution to STUB.sol (-s does the same)
  -=     list the options
  -v     show the version
"""
_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130


def _fail(cause: object, code: int) -> int:
    print(f"{NAME}:", *str(cause).split(), file=sys.stderr)
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 whenever a solve ran: its outcome is in the message and the .sol file."""
    flags: list[str] = []
    words: list[str] = []
    for argument in sys.argv[1:] if arguments is None else arguments:
        (flags if re.fullmatch(r"-[-?=A-Za-z]+", argument) else words).append(argument)
    for flag in flags:
        if flag in ("-v", "--version"):
            print(f"{NAME} {__version__} (cgbackend)")
        elif flag in ("-?", "-h", "--help"):
            print(_USAGE, end="")
        elif flag == "-=":
            from cgbackend_ampl._executable.request import option_list

            print(option_list(), end="")
        elif flag in ("-AMPL", "-s", "-e", "--"):
            continue
        else:
            return _fail(f"unknown flag {flag}; try {NAME} --help", _BAD_USAGE)
        return 0
    if not words:
        print(_USAGE, end="", file=sys.stderr)
        return _BAD_USAGE
    try:
        from cgbackend_ampl._executable.job import run
        from cgbackend_ampl._executable.request import read_request

        run(words[0], read_request(words[1:]), flags, time.monotonic())
    except OptionError as error:
        return _fail(error, _BAD_USAGE)
    except NlError as error:
        return _fail(error, _FAILED)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else error, _FAILED)
    except MemoryError:
        return _fail("not enough memory for this model", _FAILED)
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    return 0
