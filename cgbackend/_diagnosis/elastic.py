"""Problems made from some of a model's limits, which may give way at a cost."""

from typing import NamedTuple

import numpy as np

from cgbackend._diagnosis.case import FailedSolve, Tangent, row_sizes
from cgbackend._diagnosis.certificate import Conflict
from cgbackend._problem.problem import (
    Functions,
    Hessian,
    HessianCost,
    Indices,
    Mask,
    Problem,
    Triplets,
    Vector,
)
from cgbackend._problem.solution import Solution

_MOST_STEPS = 100
#: Below this part of what it was, a violation has gone.
_GONE = 1e-3
_SHAKE = 0.1


class _Selection:
    """Keeps and renumbers some entries of a matrix, and appends constant ones."""

    def __init__(self, rows: Indices | None, columns: Indices, appended: Triplets) -> None:
        self._rows, self._columns, self._appended = rows, columns, appended
        self._seen: Triplets | None = None

    def __call__(self, matrix: Triplets, factor: float = 1.0) -> Triplets:
        seen, appended = self._seen, self._appended
        if seen is None or seen.rows is not matrix.rows or seen.columns is not matrix.columns:
            rows = matrix.rows if self._rows is None else self._rows[matrix.rows]
            columns = self._columns[matrix.columns]
            self._seen, self._kept = matrix, (rows >= 0) & (columns >= 0)
            self._pattern = (
                np.append(rows[self._kept], appended.rows),
                np.append(columns[self._kept], appended.columns),
            )
        values = np.append(matrix.values[self._kept], factor * appended.values)
        return Triplets(*self._pattern, values)


def _places(chosen: Indices, size: int) -> Indices:
    places = np.full(size, -1)
    places[chosen] = np.arange(len(chosen))
    return places


class _Elastic(Functions):
    """The variables are some of x, then a stretch for each of the first limits.

    A limit's value is less its stretch times its unit. The objective is the sum of the stretches,
    or half that of their squares.
    """

    def __init__(
        self,
        case: FailedSolve,
        x: Vector,
        columns: Indices,
        limits: Indices,
        units: Vector,
        squared: bool,
    ) -> None:
        self._case, self._x, self._columns, self._limits = case, x.copy(), columns, limits
        self._units, self._squared = units, squared
        self.work = case.functions.work
        m, count = case.m, len(columns)
        in_x, stretches = _places(columns, case.n), count + np.arange(len(units))
        bounds = np.flatnonzero(limits >= m)
        linear_part = Triplets(
            np.append(bounds, np.arange(len(units))),
            np.append(in_x[limits[bounds] - m], stretches),
            np.append(np.ones(len(bounds)), -units),
        )
        self._jacobian = _Selection(_places(limits, m + case.n), in_x, linear_part)
        curvature = Triplets(stretches, stretches, np.full(len(units), float(squared)))
        self._triangle = _Selection(in_x, in_x, curvature)
        self._outer = _Selection(None, in_x, Triplets(bounds[:0], bounds[:0], units[:0]))

    def whole(self, z: Vector) -> Vector:
        self._x[self._columns] = z[: len(self._columns)]
        return self._x

    def objective(self, x: Vector, gradient: Vector) -> float:
        stretches = x[len(self._columns) :]
        gradient[:] = 0.0
        gradient[len(self._columns) :] = stretches if self._squared else 1.0
        return float((stretches**2).sum() / 2 if self._squared else stretches.sum())

    def values(self, x: Vector) -> tuple[float, Vector]:
        whole = self.whole(x)
        values = np.append(self._case.functions.values(whole)[1], whole)[self._limits]
        values[: len(self._units)] -= self._units * x[len(self._columns) :]
        return self.objective(x, np.empty_like(x)), values

    def jacobian(self, x: Vector) -> Triplets:
        return self._jacobian(self._case.functions.jacobian(self.whole(x)))

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Hessian:
        case = self._case
        spread = np.zeros(case.m + case.n)
        spread[self._limits] = multipliers
        triangle, outer, weights = case.functions.hessian(self.whole(x), 0.0, spread[: case.m])
        return Hessian(self._triangle(triangle, weight), outer and self._outer(outer), weights)

    def hessian_cost(self) -> HessianCost | None:
        return self._case.functions.hessian_cost()

    def linear_rows(self) -> Mask:
        return self._case.is_linear[self._limits]


class Stretched(NamedTuple):
    """Where an elastic problem ended, and every limit's multiplier there."""

    x: Vector
    multipliers: Vector
    #: The largest stretch, as a part of the worst violation before.
    left: float

    @property
    def feasible(self) -> bool:
        return self.left < _GONE


def _solve(
    case: FailedSolve,
    tangent: Tangent,
    elastic: Indices,
    others: Indices,
    units: Vector,
    start: Vector,
    squared: bool,
) -> tuple[Solution, Vector, Vector] | None:
    """Solve with the `elastic` limits stretched and the `others` held.

    Returns the solution, the whole of x, and the multipliers of all the model's limits.
    """
    m = case.m
    limits = np.append(elastic, others[others < m])
    columns = np.unique(tangent.matrix[limits].indices).astype(np.intp)
    lower, upper = np.full((2, case.n), [[-np.inf], [np.inf]])
    bounds = others[others >= m]
    lower[bounds - m], upper[bounds - m] = case.lower[bounds], case.upper[bounds]
    if not case.functions.symbolic:  # the user's code is promised that bounds always hold
        lower, upper = case.box
    functions = _Elastic(case, tangent.x, columns, limits, units, squared)
    problem = Problem(
        functions,
        np.append(tangent.x[columns], start),
        np.append(lower[columns], np.full(len(units), -np.inf if squared else 0.0)),
        np.append(upper[columns], np.full(len(units), np.inf)),
        case.lower[limits],
        case.upper[limits],
    )
    if (solution := case.solve(problem, _MOST_STEPS)) is None:
        return None
    multipliers = np.zeros(m + case.n)
    multipliers[m + columns] = solution.bound_multipliers[: len(columns)]
    multipliers[limits] = solution.multipliers
    return solution, functions.whole(solution.x).copy(), multipliers


def least_violation(case: FailedSolve, tangent: Tangent, limits: Indices) -> Stretched | None:
    """Minimise the squared violations of the rows among these limits, within the bounds."""
    rows = limits[limits < case.m]
    values = tangent.values[rows]
    excess = values - np.clip(values, case.lower[rows], case.upper[rows])
    sizes = np.maximum(row_sizes(tangent)[rows], np.abs(excess))
    if not (worst := np.max(np.abs(excess) / sizes, initial=0.0)) > 0:
        return Stretched(tangent.x, np.zeros(case.m + case.n), 0.0)
    units = worst * sizes
    # Where a variable has no slope, the violation may be at a saddle or a maximum.
    flat = abs(tangent.matrix[rows]).sum(axis=0) == 0
    shake = _SHAKE * np.random.default_rng(0).uniform(0.5, 1, case.n)
    used = np.bincount(tangent.matrix[rows].indices, minlength=case.n) > 0
    tangent = tangent._replace(x=tangent.x + shake * (flat & used))
    found = _solve(case, tangent, rows, limits[limits >= case.m], units, excess / units, True)
    if found is None:
        return None
    solution, x, multipliers = found
    # Many small stretches along a chain of rows may add up to a large one.
    stretches = np.abs(solution.x[-len(rows) :])
    return Stretched(x, multipliers, float(max(stretches.max(), stretches @ stretches)))


def least_relaxation(
    case: FailedSolve, tangent: Tangent, member: Conflict, limits: Indices
) -> float | None:
    """Return how far this one side must move for all these limits to hold."""
    k = member.limits
    if not case.functions.symbolic and case.as_bounds[0][k[0]]:
        return None
    units = member.sides * member.amounts
    found = _solve(case, tangent, k, limits[limits != k[0]], units, np.ones(1), False)
    if found is None or found[0].x[-1] < _GONE**2:  # no stretch: the conflict was only a local one
        return None
    return float(found[0].x[-1] * member.amounts[0])
