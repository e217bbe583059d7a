"""Phrases that many messages share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def listing(names: Sequence[str], count: int) -> str:
    """Return "a, b and 3 more", given the first few of `count` names."""
    return ", ".join(names) + (f" and {count - len(names)} more" if count > len(names) else "")


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the nearest known name, or nothing."""
    nearest = get_close_matches(str(name), list(known), n=1, cutoff=0.6)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
