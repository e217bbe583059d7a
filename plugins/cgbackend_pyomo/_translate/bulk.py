"""Operations on long lists of Python objects, at a few nanoseconds an item.

Pyomo overloads `==`, so nothing here compares its objects except by identity. Object arrays never
outlive a translation: the garbage collector cannot see through them.
"""

import sys
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import repeat
from operator import iconcat, is_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cgbackend.backend import Indices, Mask, Vector

SHORT = 48  # below this length, a Python loop beats the overhead of numpy's calls
CHUNK = 4096  # items to take at a time, so that several passes find them in the CPU's cache
_LONGEST_PERIOD = 6

Objects = NDArray[np.object_]


def boxed(items: Sequence[Any]) -> Objects:
    return np.fromiter(items, object, len(items))


def addresses(items: Sequence[Any]) -> Indices:
    """Return the `id` of each item, which is the pointer that an object array stores."""
    return np.frombuffer(boxed(items).tobytes(), np.intp)


def flattened(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return reduce(iconcat, lists, [])


def pick(items: Sequence[Any], which: Indices | Mask) -> list[Any]:
    return boxed(items)[which].tolist()


def identical(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second, strict=True))


def one_object(items: Sequence[Any]) -> bool:
    """Tell whether a non-empty list repeats a single object, as exponents and bounds often do."""
    if items[0] is not items[-1]:
        return False
    if len(items) < SHORT:
        return all(item is items[0] for item in items)
    return bool((addresses(items) == id(items[0])).all())


def floats(items: Sequence[Any]) -> Vector:
    """Convert plain numbers; None becomes NaN."""
    if len(items) >= SHORT and one_object(items):
        return np.full(len(items), np.fromiter(items, float, 1)[0])
    return np.fromiter(items, float, len(items))


def types_in(items: list[Any]) -> list[type]:
    """Return the types in order of first appearance."""
    types = list(map(type, items))
    return types[:1] if types and _uniform(types) else list(dict.fromkeys(types))


def by_type(items: list[Any]) -> Iterable[tuple[type, list[Any], Indices | slice]]:
    """Yield each type in order of first appearance, with its items and their positions."""
    if not items:
        return
    types = list(map(type, items))
    if types[0] is types[-1] and types[0] is types[1 % len(types)] and _uniform(types):
        yield types[0], items, slice(None)
    elif len(items) < SHORT:
        places: dict[type, list[int]] = {}
        for i, cls in enumerate(types):
            places.setdefault(cls, []).append(i)
        for cls, found in places.items():
            where = slice(found[0], found[0] + 1) if len(found) == 1 else np.array(found)
            yield cls, [items[i] for i in found], where
    elif period := _period(types):
        for cls in dict.fromkeys(types[:period]):
            yield cls, *_at_offsets(items, [k for k in range(period) if types[k] is cls], period)
    else:
        objects, codes = boxed(items), addresses(types)
        left = np.ones(len(items), bool)
        while left[first := left.argmax()]:
            alike = codes == codes[first]
            left ^= alike
            positions = alike.nonzero()[0]
            yield types[first], objects[positions].tolist(), positions


def _period(types: list[type]) -> int:
    """Return after how few items the types repeat, as those of like sums do, or else 0."""
    for period in range(2, _LONGEST_PERIOD + 1):
        if types[period : period + SHORT] == types[:SHORT] and types[period:] == types[:-period]:
            return period
    return 0


def _at_offsets(items: list[Any], offsets: list[int], period: int) -> tuple[list[Any], Any]:
    """Return the items at these offsets in each period, and their positions."""
    if len(offsets) == 1:
        return items[offsets[0] :: period], slice(offsets[0], None, period)
    positions = np.add.outer(np.arange(0, len(items), period), offsets).ravel()
    positions = positions[: positions.searchsorted(len(items))]
    chosen: list[Any] = [None] * len(positions)
    for k, offset in enumerate(offsets):
        chosen[k :: len(offsets)] = items[offset::period]
    return chosen, positions


def _uniform(types: list[type]) -> bool:
    return types.count(types[0]) == len(types)


class Numbering:
    """Numbers objects by identity: `expected` in its order, then the rest as they appear.

    They are found in a table indexed by address, several times faster than in a dictionary. Only
    those whose entry in the table belongs to another need the dictionary.

    The list `expected` is taken over, since a copy would touch each object twice more.
    """

    def __init__(self, expected: list[Any] | None = None) -> None:
        self.items: list[Any] = expected or []
        self._others: dict[int, int] = {}
        self._spacing = 1
        self._table = np.full(1, -1, np.int32)
        self._keys = np.zeros(1, np.intp)  # the last is never an address: -1 leads there
        if expected:
            self._admit(addresses(expected))

    def __call__(self, items: list[Any]) -> Indices:
        keys = addresses(items)
        numbers = self._table.take(self._entries(keys)).astype(np.intp)
        missed = (self._keys.take(numbers) != keys).nonzero()[0]
        if missed.size:
            taken = missed[numbers[missed] >= 0]
            numbers[taken] = list(map(self._others.get, keys[taken].tolist(), repeat(-1)))
            new = missed[numbers[missed] < 0]
            if new.size:
                firsts, ranks = _distinct(keys[new])
                numbers[new] = len(self.items) + ranks
                self.items += pick(items, new[firsts])
                self._admit(keys[new[firsts]])
        return numbers

    def _entries(self, keys: Indices) -> Indices:
        return (keys // self._spacing) & (len(self._table) - 1)

    def _admit(self, keys: Indices) -> None:
        """Take note of the addresses of the last items."""
        start, end = len(self.items) - len(keys), len(self.items)
        if end >= len(self._keys):
            room = max(end + 1, 4 * start, SHORT)
            keys, start = np.append(self._keys[:start], keys) if start else keys, 0
            self._keys, self._others = np.zeros(room, np.intp), {}
            self._table = np.full(1 << (3 * room).bit_length(), -1, np.int32)
            self._spacing = min(map(sys.getsizeof, (self.items[0], self.items[-1])))
        self._keys[start:end] = keys
        for first in range(start, end, 8 * CHUNK):
            self._enter(first, min(first + 8 * CHUNK, end))

    def _enter(self, start: int, end: int) -> None:
        keys = self._keys[start:end]
        entries, numbers = self._entries(keys), np.arange(start, end)
        vacant = self._table.take(entries) < 0
        self._table[entries[vacant]] = numbers[vacant]
        lost = self._table.take(entries) != numbers
        self._others.update(zip(keys[lost].tolist(), numbers[lost].tolist(), strict=True))


def _distinct(keys: Indices) -> tuple[Indices, Indices]:
    """Return where each key first appears, in order, and each key's place in that list."""
    ordered = np.sort(keys, kind="stable")
    if not np.count_nonzero(ordered[1:] == ordered[:-1]):
        return (every := np.arange(keys.size)), every
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    is_first = np.zeros(keys.size, bool)
    is_first[firsts] = True
    return is_first.nonzero()[0], (is_first.cumsum() - 1)[firsts][which]
