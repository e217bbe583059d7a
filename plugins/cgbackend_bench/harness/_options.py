"""Solver options in the key=value syntax of the command line and of solver specs."""

import contextlib
from collections.abc import Iterable
from typing import Any


def parse_options(pairs: Iterable[str]) -> dict[str, Any]:
    """Read key=value pairs. Values that look like numbers become numbers."""
    options: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not (key and equals):
            raise ValueError(f"an option is written key=value, not {pair!r}")
        options[key] = text
        for kind in (float, int):
            with contextlib.suppress(ValueError):
                options[key] = kind(text)
    return options
