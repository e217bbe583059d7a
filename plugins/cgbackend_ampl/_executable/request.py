"""The executable's options, from the environment and the command line."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

from cgbackend import OptionError, methods
from cgbackend.backend import Options, resolve_options
from cgbackend_ampl._executable import NAME

_OWN_OPTIONS = {
    "method": f"the direction rule (default {NAME})",
    "objno": "which objective, counted from 1; 0 for none (default 1)",
    "relax_integrality": "1 treats integer variables as continuous (default 0)",
    "wantsol": "without -AMPL, the sum of: 1 write STUB.sol, 2 print x, 4 print the duals, "
    "8 omit the closing message",
}
_DEFAULTS = {"print_level": "5"}  # an executable shows its log, as Ipopt's does

# AMPL takes `key=value`, `key = value` and `key value`, with or without quotes.
_SETTING = re.compile(r"""([^\s=]+)(?:\s*=\s*|\s+)?("[^"]*"|'[^']*'|\S*)""")


class Request(NamedTuple):
    """The core's options, and those that only a .nl file needs."""

    options: Options
    objno: int | None
    relax_integrality: bool
    wantsol: int


def _settings(words: Sequence[str]) -> dict[str, str]:
    """Collect the environment's settings, then the command line's, which win."""
    # Pyomo passes a value with spaces as one argument, without quotes.
    quoted = (re.sub(r"^([^\s=]+=)([^=\"']*\s[^=\"']*)$", r'\1"\2"', word) for word in words)
    settings = {}
    for text in (os.environ.get(f"{NAME}_options", ""), " ".join(quoted)):
        for key, value in _SETTING.findall(text):
            if not value:
                raise OptionError(f"Option {key} needs a value, as in {key}=VALUE.")
            settings[key] = value.strip("\"'")
    return settings


def _whole_number(settings: dict[str, str], key: str) -> int | None:
    value = settings.pop(key, None)
    if value is not None and not re.fullmatch("[0-9]{1,9}", value):
        raise OptionError(f"Option {key} must be a whole number, not {value!r}.")
    return None if value is None else int(value)


def read_request(words: Sequence[str]) -> Request:
    settings = _DEFAULTS | _settings(words)
    method = settings.pop("method", NAME)
    objno = _whole_number(settings, "objno")
    relax = _whole_number(settings, "relax_integrality")
    wantsol = _whole_number(settings, "wantsol")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = resolve_options(method, settings)
    for warning in caught:
        print(warning.message, file=sys.stderr)
    return Request(options, objno, bool(relax), wantsol or 0)


def option_list() -> str:
    defaults = resolve_options(NAME, _DEFAULTS)
    lines = _OWN_OPTIONS | {"method": f"{_OWN_OPTIONS['method']}: {', '.join(methods())}"}
    values = {f.name: getattr(defaults, f.name) for f in fields(Options) if f.metadata}
    for name, value in {**values, **defaults.parameters}.items():
        lines[name] = "not set by default" if value is None else f"default {value}"
    return "".join(f"{name:24}{text}\n" for name, text in sorted(lines.items()))
