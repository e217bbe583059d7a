"""The failed solve that every check looks at, and the books on what the checks may spend.

A *limit* is a row's or a variable's pair of ends. The rows' come first, so that variable j's
bounds are limit m + j. A *side* is 1 for the upper end and -1 for the lower.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cgbackend._options.options import Options, resolve_options
from cgbackend._problem.hidden import with_hidden
from cgbackend._problem.presolve import cleaned
from cgbackend._problem.problem import Indices, Mask, Problem, Vector
from cgbackend._problem.solution import Solution, Status

#: Solves a problem with no log, callback or diagnosis.
PlainSolve = Callable[[Problem, Options], Solution]

# The checks may spend what the solve did, but no less than this: a quick failure deserves a reason.
_LEAST_EVALUATIONS, _LEAST_STEPS = 100, 40
# A model with this few variables and rows costs so little that it gets several times that.
_SMALL, _SMALL_FACTOR = 300, 4


class BudgetSpent(Exception):
    """The checks have used up their evaluations or the time limit."""


class Cause(NamedTuple):
    """What a check found: lines for the message, and entries for `Solution.diagnosis`."""

    lines: list[str]
    facts: dict[str, Any]


class Tangent(NamedTuple):
    """The limits' values at x, and their derivatives: the Jacobian above the identity."""

    x: Vector
    values: Vector
    matrix: sp.csr_array


def row_sizes(tangent: Tangent) -> Vector:
    """Return each limit's largest term, with a variable's size taken as at least 1."""
    terms = abs(tangent.matrix) @ sp.diags_array(np.maximum(np.abs(tangent.x), 1.0))
    sizes = terms.max(axis=1).toarray().ravel() if terms.shape[1] else np.zeros(terms.shape[0])
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


class FailedSolve:
    """A problem and its failed solution. All evaluations and further solves go through it."""

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        options: Options,
        deadline: float,
        solve: PlainSolve,
    ) -> None:
        self.solution, self.options, self.deadline, self._solve = solution, options, deadline, solve
        self.x, given_m, given_n = solution.x, len(problem.row_lower), len(problem.x0)
        if solution.status is not Status.INVALID_START:
            # A long sum that many rows share would make the Jacobian dense.
            whole = with_hidden(problem)
            if whole is not problem:
                self.x = with_hidden(replace(problem, x0=solution.x, multipliers=None)).x0
                problem = whole
        self.problem, self.functions = problem, problem.functions
        self.n, self.m = n, m = len(problem.x0), len(problem.row_lower)
        #: Marks the user's own limits: the only ones to name.
        self.is_given: Mask = np.append(np.arange(m) < given_m, np.arange(n) < given_n)
        rows = cleaned(problem.row_lower, problem.row_upper, m)
        self.lower, self.upper = map(
            np.append, rows, cleaned(problem.lower, problem.upper, n), strict=True
        )
        self.is_equality: Mask = self.lower == self.upper
        #: False if the limits were refused before the solver began.
        self.began = bool(solution.history)
        factor = _SMALL_FACTOR if n + m <= _SMALL else int(self.began)
        self.steps_left = max(solution.nit, factor * _LEAST_STEPS)
        self._most_evaluations = max(solution.nfev, max(factor, 1) * _LEAST_EVALUATIONS)
        if options.max_eval is not None:
            self._most_evaluations = min(self._most_evaluations, options.max_eval - solution.nfev)
        self.nfev = self.nhev = 0
        #: The names in the message so far.
        self.named: set[str] = set()
        self._names: dict[int, str] = {}

    def name(self, limit: int | np.integer) -> str:
        if (k := int(limit)) not in self._names:
            problem, m = self.problem, self.m
            self._names[k] = problem.row_name(k) if k < m else problem.variable_name(k - m)
        return self._names[k]

    def seconds_left(self) -> float:
        if (seconds := self.deadline - monotonic()) <= 0:
            raise BudgetSpent
        return seconds

    def _count(self) -> None:
        self.seconds_left()
        if self.nfev >= self._most_evaluations:
            raise BudgetSpent
        self.nfev += 1

    def values(self, x: Vector) -> tuple[float, Vector]:
        self._count()
        return self.functions.values(x)

    def objective(self, x: Vector) -> tuple[float, Vector]:
        self._count()
        gradient = np.empty(self.n)
        return self.functions.objective(x, gradient), gradient

    def tangent(self, x: Vector) -> Tangent:
        m, n = self.m, self.n
        if not m:
            return Tangent(x, x, sp.eye_array(n, format="csr"))
        values = np.append(self.values(x)[1], x)
        rows, columns, slopes = self.functions.jacobian(x)
        places = np.append(rows, m + np.arange(n)), np.append(columns, np.arange(n))
        return Tangent(x, values, sp.csr_array((np.append(slopes, np.ones(n)), places), (m + n, n)))

    @cached_property
    def end(self) -> Tangent:
        """At the returned point."""
        return self.tangent(np.clip(self.x, self.lower[self.m :], self.upper[self.m :]))

    @cached_property
    def start(self) -> Tangent:
        x0 = np.clip(self.problem.x0, self.lower[self.m :], self.upper[self.m :])
        return self.tangent(x0) if self.began else self.end

    @cached_property
    def has_sparse_rows(self) -> bool:
        """False where shared sums were left in place: the Jacobian may not fit in memory."""
        return bool(self.m) and self.functions.shared_sums() is None

    @cached_property
    def is_linear(self) -> Mask:
        known = self.functions.linear_rows() if self.m else None
        return np.append(np.zeros(self.m, bool) if known is None else known, np.ones(self.n, bool))

    def violations(self, values: Vector) -> Vector:
        """An undefined value counts as no violation."""
        return np.fmax(np.fmax(self.lower - values, values - self.upper), 0.0)

    @cached_property
    def as_bounds(self) -> tuple[Mask, Indices, Vector, Vector]:
        """Mark the linear limits on one variable, and give that variable and its two ends."""
        x, values, matrix = self.start  # at a far end, rounding would hide the constants
        matrix = matrix.copy()
        matrix.eliminate_zeros()
        single = self.is_linear & (np.diff(matrix.indptr) == 1) & np.isfinite(values)
        first = matrix.indptr[:-1][single]
        columns, slopes = matrix.indices[first], matrix.data[first]
        constants = values[single] - slopes * x[columns]
        ends = [(limits[single] - constants) / slopes for limits in (self.lower, self.upper)]
        return single, columns, np.where(slopes > 0, *ends), np.where(slopes > 0, *ends[::-1])

    @cached_property
    def box(self) -> tuple[Vector, Vector]:
        """The bounds, with those that were written as rows."""
        lower, upper = self.lower[self.m :].copy(), self.upper[self.m :].copy()
        if self.is_linear[: self.m].any() and self.has_sparse_rows:
            _, columns, from_below, from_above = self.as_bounds
            np.fmax.at(lower, columns, from_below)
            np.fmin.at(upper, columns, from_above)
        return lower, upper

    def inside(self, x: Vector) -> Vector:
        """Project on `box`. Where it is empty, the bounds that were given as such prevail."""
        return np.clip(np.clip(x, *self.box), self.lower[self.m :], self.upper[self.m :])

    def solve(self, problem: Problem, most_steps: int) -> Solution | None:
        """Solve a problem made from this one. None if it fails, or there is nothing left for it."""
        evaluations = self._most_evaluations - self.nfev
        if self.steps_left <= 0 or evaluations <= 0 or monotonic() >= self.deadline:
            return None
        options = replace(
            resolve_options("ntt_prp", {}),
            hessian_approximation=self.options.hessian_approximation,
            max_ipopt_iter=min(most_steps, self.steps_left),
            max_eval=evaluations,
            max_wall_time=self.deadline - monotonic(),
        )
        solution = self._solve(problem, options)
        self.steps_left -= max(solution.nit, 1)
        self.nfev += solution.nfev
        self.nhev += solution.nhev
        return solution if solution.success else None


def plain(number: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(number) + 0.0 if math.isfinite(number) else None
