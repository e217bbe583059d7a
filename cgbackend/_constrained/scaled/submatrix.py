"""The part of a sparse matrix that the engines work on: free variables, and rows with limits."""

from typing import Any, NamedTuple

import numpy as np

from cgbackend._linalg.kernels import same
from cgbackend._problem.problem import Indices, Mask, Triplets, Vector


def places_of(kept: Mask) -> Indices | slice:
    """Return an index of the marked entries. Where they are neighbours, it copies nothing."""
    places = kept.nonzero()[0]
    if len(places) and places[-1] - places[0] == len(places) - 1:
        return slice(int(places[0]), int(places[-1]) + 1)
    return places


class _Pattern(NamedTuple):
    """A matrix's pattern and what is kept of it, with the kept entries and their new places."""

    given: tuple[Indices, Indices]
    kept: tuple[Mask, Mask]
    entries: Indices | None
    rows: Indices
    columns: Indices


def _pattern(given: tuple[Indices, Indices], kept: tuple[Mask, Mask]) -> _Pattern:
    rows, columns = given
    if kept[0].all() and kept[1].all():
        return _Pattern(given, kept, None, rows, columns)
    entries = (kept[0][rows] & kept[1][columns]).nonzero()[0]
    places = [np.cumsum(each) - 1 for each in kept]
    return _Pattern(given, kept, entries, places[0][rows[entries]], places[1][columns[entries]])


class Submatrix:
    """Picks and scales some rows and columns.

    The index arrays stay in `memory`, under `name`, so that later scalings and solves of the
    model return the same ones, by which the factor knows its pattern.
    """

    def __init__(
        self,
        name: str,
        memory: dict[str, Any],
        kept: tuple[Mask, Mask],
        scales: tuple[Vector, Vector],
    ) -> None:
        """`scales` are those of the kept rows and columns."""
        self._name, self._memory, self._kept, self._scales = name, memory, kept, scales
        self._pattern: _Pattern | None = None

    def __call__(self, matrix: Triplets) -> Triplets:
        rows, columns, values = matrix
        pattern = self._pattern
        if pattern is None or rows is not pattern.given[0] or columns is not pattern.given[1]:
            pattern = self._prepare(rows, columns)
        if pattern.entries is not None:
            values = values[pattern.entries]
        if self._factors is not None:
            values = values * self._factors
        return Triplets(pattern.rows, pattern.columns, values)

    def _prepare(self, rows: Indices, columns: Indices) -> _Pattern:
        pattern: _Pattern | None = self._memory.get(self._name)
        if not (
            pattern
            and rows is pattern.given[0]
            and columns is pattern.given[1]
            and all(map(same, pattern.kept, self._kept, strict=True))
        ):
            pattern = self._memory[self._name] = _pattern((rows, columns), self._kept)
        self._pattern, (left, right) = pattern, self._scales
        self._factors: Vector | None = None
        if np.count_nonzero(left != 1) or np.count_nonzero(right != 1):
            self._factors = left[pattern.rows] * right[pattern.columns]
        return pattern
