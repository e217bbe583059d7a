"""Finds limits that conflict, to first order, by linear programming.

Relax every side by the same amount t, and minimise t. If t stays positive, the multipliers weigh
the sides into a contradiction (Farkas's lemma). The simplex method ends at a vertex, and the sides
with a weight at a vertex conflict while no fewer of them do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra

from cgbackend._diagnosis.case import FailedSolve, Tangent, row_sizes
from cgbackend._problem.problem import Indices, Mask, Vector

#: The numbers of rows to try in turn. Beyond the last, the simplex method costs more than a solve.
_NEIGHBOURHOODS = (40, 300, 1500)
MOST_ROWS = _NEIGHBOURHOODS[-1]
#: How far a nonlinear row's variables may move, as a multiple of the worst violation.
_REACH = 1e3
_NEGLIGIBLE, _CANCELLED = 1e-9, 1e-6
_PIVOTS_A_SIDE = 3


class Conflict(NamedTuple):
    """ActiveSet that cannot all hold. To first order, moving any one by its amount ends that."""

    limits: Indices
    sides: Vector
    amounts: Vector

    def where(self, chosen: Mask | Indices) -> Conflict:
        return Conflict(self.limits[chosen], self.sides[chosen], self.amounts[chosen])

    def has(self, other: Conflict) -> Mask:
        """Mark the members that are in the other conflict too."""
        return np.isin(2 * self.limits + (self.sides > 0), 2 * other.limits + (other.sides > 0))


def neighbourhoods(case: FailedSolve, tangent: Tangent, usable: Mask) -> Iterator[Indices]:
    """Yield ever more of the usable rows around the most violated: small conflicts come first."""
    m, rows = case.m, np.flatnonzero(usable[: case.m])
    if len(rows) <= _NEIGHBOURHOODS[0]:
        yield rows
        return
    worst = (case.violations(tangent.values) / row_sizes(tangent))[rows].argmax()
    links = tangent.matrix[:m][rows].tocoo()
    # A variable that is in every row, such as a time step, brings no two of them near.
    lengths = np.bincount(links.col)[links.col] + np.bincount(links.row)[links.row] ** 0.5
    size = len(rows) + case.n
    graph = sp.csr_array((lengths, (links.row, len(rows) + links.col)), (size, size))
    distances = dijkstra(graph, directed=False, indices=worst)[: len(rows)]
    nearest = rows[np.argsort(distances, kind="stable")]
    for count in _NEIGHBOURHOODS:
        yield nearest[:count]
        if count >= len(rows):
            return


class Linearised:
    """Some rows and their variables' bounds, as the inequalities G d <= slack in a step d."""

    def __init__(self, case: FailedSolve, tangent: Tangent, rows: Indices) -> None:
        self._case = case
        x, values, matrix = tangent
        rows = rows[np.isfinite(values[rows] + abs(matrix[rows]).sum(axis=1))]
        columns = np.unique(matrix[rows].indices)
        limits = np.tile(np.append(rows, case.m + columns), 2)
        sides = np.repeat([1.0, -1.0], len(limits) // 2)
        slack = sides * (
            np.where(sides > 0, case.upper[limits], case.lower[limits]) - values[limits]
        )
        # A row whose slope vanishes, as x^2 <= -1 has at 0, is measured by its violation.
        curved = ~case.is_linear[limits]
        sizes = np.maximum(row_sizes(tangent)[limits], np.where(curved, -slack, 0.0))
        self._unit = worst = float(np.max(-slack / sizes, initial=0.0)) or 1.0
        # Far from its limit, a curved row's tangent says nothing.
        kept = slack / sizes < np.where(curved, 0.01 * worst, np.inf)
        self.limits, self.sides, self._slack = limits[kept], sides[kept], slack[kept]
        self._sizes = sizes[kept]
        units = np.maximum(np.abs(x[columns]), 1.0)
        by_row = sp.diags_array(self.sides / self._sizes)
        self._matrix = by_row @ matrix[self.limits][:, columns] @ sp.diags_array(units)
        self._curved = abs(self._matrix).T @ curved[kept] > 0

    def conflict(self, relaxed: Conflict | None = None) -> Conflict | None:
        """Find a conflict, after moving the `relaxed` sides by their amounts."""
        slack = self._slack.copy()
        for limit, side, amount in zip(*(relaxed or ()), strict=True):
            slack[(self.limits == limit) & (self.sides == side)] += amount
        if not (slack < 0).any():
            return None
        scaled = slack / self._sizes / self._unit
        kept = np.flatnonzero(scaled < 1 / _NEGLIGIBLE)
        matrix = self._matrix[kept]
        reach = np.where(self._curved, max(_REACH, 1 / self._unit), np.inf)
        result = linprog(
            np.append(np.zeros(len(reach)), 1.0),
            sp.hstack([matrix, sp.csr_array(-np.ones((len(kept), 1)))]),
            scaled[kept],
            bounds=np.column_stack([np.append(-reach, 0.0), np.append(reach, np.inf)]),
            method="highs-ds",
            options={
                "maxiter": _PIVOTS_A_SIDE * len(kept) + 100,
                "time_limit": self._case.seconds_left(),
                "dual_feasibility_tolerance": _NEGLIGIBLE / 10,
            },
        )
        if result.status or not result.fun > 0:
            return None
        weights = -result.ineqlin.marginals
        weights[weights < _NEGLIGIBLE**1.5] = 0.0
        # HiGHS drops tiny coefficients, so check that no linear variable ends the conflict, short
        # of growing a millionfold.
        left, terms = np.abs(matrix.T @ weights), abs(matrix).T @ weights
        if (
            left[(left > _CANCELLED * terms) & ~self._curved].sum()
            > _CANCELLED * self._unit * result.fun
        ):
            return None
        members = kept[weights > 0]
        pulls = weights[weights > 0] / self._sizes[members]
        gap = -float(pulls @ slack[members])
        if gap <= self._case.options.feasibility_tol * pulls.sum() / 10:
            return None
        order = np.argsort(self.limits[members], kind="stable")
        return Conflict(self.limits[members], self.sides[members], gap / pulls).where(order)
