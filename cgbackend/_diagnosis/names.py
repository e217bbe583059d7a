"""Keeps a message to a few names, and puts the likeliest mistakes among them.

Large models are written by rules, so most rows and bounds have many like them. A mistake in one
place shows as a row or a bound that is unlike the others of its kind.
"""

import re
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from cgbackend._diagnosis.case import BudgetSpent, FailedSolve
from cgbackend._problem.problem import Indices, Vector

MOST_NAMES = 10
#: The most entries of any list in `Solution.diagnosis`. A name may be slow to make.
MOST_LISTED = 100
ORDINARY = 0.7311  # a value at which few functions are singular, and few slopes vanish
_MOST_FAMILIES = 3
_INDEX = re.compile(r"\[[^\[\]]*\]")
#: What follows a name in brackets, such as the source line that made it.
_NOTE = re.compile(r" \(.*\)$")


def family(name: str) -> str:
    """Return "flow[*]" for "flow[3,a]"."""
    proper, bracket, note = name.partition(" (")
    return _INDEX.sub("[*]", proper) + bracket + note


def _joined(phrases: list[str]) -> str:
    """Return "a, b and c". Neighbours with the same note share it."""
    for i, (phrase, following) in enumerate(pairwise(phrases.copy())):
        if (note := _NOTE.search(phrase)) and following.endswith(note[0]):
            phrases[i] = phrase[: note.start()]
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}" if len(phrases) > 1 else "".join(phrases)


def brief(
    case: FailedSolve,
    limits: Indices,
    most: int = MOST_NAMES,
    after: Callable[[int], str] = lambda _: "",
) -> str:
    """Name the first limits, the i-th followed by `after(i)`, and sum up the rest by family."""
    names = list(map(case.name, limits[:most]))
    room = max(0, min(most, MOST_NAMES - len(case.named.difference(names))))
    largest = []
    if len(limits) > room > 0:
        rest = np.sort(limits[room - 1 :])
        sizes = Counter(family(case.name(k)) for k in rest[:: 1 + len(rest) // MOST_LISTED])
        largest = [f for f, size in sizes.most_common(min(_MOST_FAMILIES, room // 3)) if size > 1]
    names = names[: room - len(largest)]
    case.named.update(names, largest)
    phrases = [name + after(i) for i, name in enumerate(names)]
    if not names:
        return f"{len(limits):,} in all" if len(limits) else ""
    if (left := len(limits) - len(names)) > 0:
        phrases.append(f"{left:,} more" + (f" such as {_joined(largest)}" if largest else ""))
    return _joined(phrases)


def _families(case: FailedSolve, limits: Indices) -> Indices:
    """Number the limits' families. Families come in runs, so bisection saves making most names."""
    order, numbers = np.argsort(limits), dict[str, int]()
    found = np.full(len(limits), -1)

    def look(i: int) -> int:
        if found[i] < 0:
            found[i] = numbers.setdefault(family(case.name(limits[order[i]])), len(numbers))
        return int(found[i])

    stretches = deque([(0, len(limits) - 1)])
    for _ in range(2 * MOST_LISTED):
        if not stretches:
            break
        first, last = stretches.popleft()
        if (look(first) != look(last) or last - first > len(limits) // 8) and last - first > 1:
            stretches += [(first, (first + last) // 2), ((first + last) // 2, last)]
    latest = np.maximum.accumulate(np.where(found >= 0, np.arange(len(limits)), 0))
    return found[latest][np.argsort(order)]


def entries(case: FailedSolve, limits: Indices) -> list[dict[str, Any]]:
    """Describe rows or variables as data."""
    return [
        {"name": case.name(k), "index": k if k < case.m else k - case.m}
        for k in limits[case.is_given[limits]][:MOST_LISTED].tolist()
    ]


def _classes(*features: Any) -> Indices:
    """Number the different combinations of the features."""
    classes = np.zeros(len(features[0]), np.intp)
    for feature in features:
        numbers = np.unique(feature, return_inverse=True)[1]
        classes = np.unique(classes * len(classes) + numbers, return_inverse=True)[1]
    return classes


def _rarity(groups: Indices, *features: Any) -> Vector:
    """Return the log of how much smaller each item's class is than is usual in its group.

    That is 0 both where all items are alike, and where all differ, as measured data do.
    """
    classes = _classes(groups, *features)
    sizes = np.bincount(classes)[classes]
    usual = (np.bincount(groups, sizes) / np.maximum(np.bincount(groups), 1))[groups]
    return np.log(np.maximum(usual / sizes, 1.0))


def _rounded(values: Vector) -> Vector:
    return values.astype(np.float32)


def oddness(case: FailedSolve, limits: Indices) -> Vector:
    """Score how much each of these limits differs from the others here, and from its like."""
    m, count = case.m, case.m + case.n
    is_row = np.arange(count) < m
    ends = _rounded(case.lower), _rounded(case.upper)
    kinds = _classes(is_row, case.is_linear, case.is_equality)
    scores = np.zeros(count)
    with suppress(BudgetSpent):
        # Where all variables are equal, rows from one rule have the same value and slopes.
        _, values, matrix = case.tangent(case.inside(np.full(case.n, ORDINARY)))
        uses = np.bincount(matrix.indices, minlength=case.n)
        lengths = np.diff(matrix.indptr)
        kinds = _classes(kinds, lengths)
        rising = (matrix > 0).sum(axis=1)
        signs = _classes(kinds, rising, *map(np.isfinite, ends), np.append(np.zeros(m), uses))
        scores += _rarity(kinds, signs)
        slopes = _rounded(matrix.sum(axis=1))
        scores += _rarity(signs, slopes) + _rarity(signs, _rounded(np.where(is_row, values, 0.0)))
        for end in ends:
            scores += _rarity(signs, np.sign(end), np.round(np.log10(np.abs(end)))) / 2
            scores += _rarity(signs, end) / 2
        # A start is often the solution of the model before the mistake was made.
        at_start = np.append(case.start.values[:m], case.problem.x0)
        broken = case.violations(at_start) > 1e-6 * (1 + np.abs(at_start))
        scores += broken * _rarity(kinds, broken)
    together = np.zeros(len(limits), np.intp)
    return scores[limits] + _rarity(together, _families(case, limits), kinds[limits])


def by_oddness(case: FailedSolve, limits: Indices) -> Indices:
    """Return the user's own among these limits, with the oddest first if they are many."""
    limits = limits[case.is_given[limits]]
    if len(limits) <= _MOST_FAMILIES:
        return limits
    return limits[np.argsort(-oddness(case, limits).round(1), kind="stable")]
