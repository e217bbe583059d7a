"""Solve with a hidden variable for each long sum that many rows share, and report without them.

Such a sum makes the Jacobian dense. With a variable s and a row S(x) - s = 0 it stays sparse.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from cgbackend._linalg.kernels import max_norm
from cgbackend._problem.presolve import Limits
from cgbackend._problem.problem import Indices, Problem, SharedSums, Vector
from cgbackend._problem.run import Run
from cgbackend._problem.solution import Iterate, Solution, Status

Listener = Callable[[Iterate], object]

_PUSH = 1e-2  # how far a barrier method moves a start off its bounds
_TIGHTER = 0.1  # the share of its tolerance that a second solve aims for
_MOST_NESTING = 20  # of sums within sums, for a warm start of their multipliers


def _padded(values: Vector | None, count: int, fill: float) -> Vector | None:
    return None if values is None else np.append(values, np.full(count, fill))


def _start(problem: Problem, sums: SharedSums) -> Vector:
    """Return s at the start, or further inside the bounds if the model is undefined there."""
    x, box = np.array(problem.x0, dtype=float), Limits(problem).box
    if box is None:
        return sums.values(x)
    box.project(x)
    z, slope = np.append(x, s := sums.values(x)), np.empty(x.size + s.size)
    f, rows = sums.functions.values(z)
    sums.functions.gradient(z, 1.0, np.ones(rows.size), slope)
    if np.isfinite(f + rows.sum() + slope.sum()):
        return s
    push = _PUSH * np.minimum(np.maximum(np.abs(x), 1.0), box.upper - box.lower)
    return sums.values(np.clip(x, box.lower + push, box.upper - push))


def _multipliers(sums: SharedSums, z: Vector, given: Vector, count: int) -> Vector:
    """Add the multipliers that make the Lagrangian stationary in s. Each round settles a level."""
    multipliers, slope = np.append(given, np.zeros(count)), np.empty(z.size)
    for _ in range(min(count, _MOST_NESTING)):
        sums.functions.gradient(z, 1.0, multipliers, slope)
        multipliers[given.size :] += np.nan_to_num(slope[-count:], posinf=0.0, neginf=0.0)
    return multipliers


class _HiddenNames:
    """A hidden row is part of the rows that use its sum, so it goes by the first of their names."""

    def __init__(self, problem: Problem, sums: SharedSums, z: Vector) -> None:
        self._problem, self._functions, self._z = problem, sums.functions, z
        self._n, self._m = len(problem.x0), len(problem.row_lower)

    @cached_property
    def _first_users(self) -> Indices:
        with np.errstate(all="ignore"):
            rows, columns, _ = self._functions.jacobian(self._z)
        uses = (columns >= self._n) & (columns - self._n != rows - self._m)
        first = np.full(self._z.size - self._n, rows.max())
        np.minimum.at(first, columns[uses] - self._n, rows[uses])
        return first

    def row(self, i: int) -> str:
        while i >= self._m:
            outer = int(self._first_users[i - self._m])
            i = outer if outer != i else 0
        return self._problem.row_name(i)

    def variable(self, j: int) -> str:
        if j < self._n:
            return self._problem.variable_name(j)
        return f"the sum in {self.row(self._m + j - self._n)}"


def with_hidden(problem: Problem) -> Problem:
    """Return the problem with its hidden variables and rows after its own, or else itself."""
    if not len(problem.row_lower) or (sums := problem.functions.shared_sums()) is None:
        return problem
    with np.errstate(all="ignore"):
        s = np.nan_to_num(_start(problem, sums), posinf=0.0, neginf=0.0)
        z, count, given = np.append(problem.x0, s), s.size, problem.multipliers
        multipliers = None if given is None else _multipliers(sums, z, given, count)
    names = _HiddenNames(problem, sums, z)
    return replace(
        problem,
        functions=sums.functions,
        x0=z,
        lower=_padded(problem.lower, count, -np.inf),
        upper=_padded(problem.upper, count, np.inf),
        row_lower=np.append(problem.row_lower, np.zeros(count)),
        row_upper=np.append(problem.row_upper, np.zeros(count)),
        multipliers=multipliers,
        bound_multipliers=_padded(problem.bound_multipliers, count, 0.0),
        variable_name=names.variable,
        row_name=names.row,
        variable_scale=_padded(problem.variable_scale, count, 1.0),
        row_scale=_padded(problem.row_scale, count, 1.0),
    )


class HiddenVariables:
    """Stands between the solver and the caller. Without shared sums it changes nothing."""

    def __init__(self, problem: Problem) -> None:
        self._given, self._solved = problem, with_hidden(problem)
        self._n, self._m = len(problem.x0), len(problem.row_lower)

    def listener(self, callback: Listener | None) -> Listener | None:
        if callback is None or self._solved is self._given:
            return callback
        return lambda point: callback(self._iterate(point))

    def _iterate(self, point: Iterate) -> Iterate:
        n, m = self._n, self._m
        x, fun, constraints = point.x[:n].copy(), point.fun, point.constraints[:m].copy()
        if np.isfinite(fun):
            with np.errstate(all="ignore"):
                fun, constraints = self._given.functions.values(x)
        of_rows, of_bounds = point.multipliers[:m].copy(), point.bound_multipliers[:n].copy()
        return Iterate(x, fun, constraints, of_rows, of_bounds, point.nit)

    def _solution(self, found: Solution) -> Solution:
        """Describe a solution by the model as it was given, where each s is exactly its sum."""
        point, functions = self._iterate(found), self._given.functions
        jac, residuals = found.jac[: self._n].copy(), found.residuals
        if np.isfinite(found.fun):
            with np.errstate(all="ignore"):
                functions.gradient(point.x, 1.0, point.multipliers, jac)
                residuals = residuals._replace(
                    stationarity=max_norm(jac + point.bound_multipliers),
                    feasibility=max_norm(Limits(self._given).violations(point.constraints)),
                )
                functions.gradient(point.x, 1.0, np.zeros(self._m), jac)
        return replace(found, **vars(point), jac=jac, residuals=residuals)

    def _excess(self, found: Solution, run: Run) -> float:
        """Return by what factor the model as given is further from a solution than is allowed."""
        own, given, options = found.residuals, self._solution(found).residuals, run.options
        stationarity = given.stationarity / max(options.stationarity_tol, own.stationarity)
        feasibility = given.feasibility / max(options.feasibility_tol, own.feasibility)
        return float(np.nan_to_num(np.maximum(stationarity, feasibility), nan=np.inf))

    def solve(self, attempt: Callable[[Problem], Solution], run: Run) -> Solution:
        """`attempt` solves a problem under `run.options`."""
        if self._solved is self._given:
            return attempt(self._given)
        try:
            return self._solution(self._checked(attempt, run))
        except KeyboardInterrupt as interrupt:
            if (result := vars(interrupt).get("result")) is not None:
                vars(interrupt)["result"] = self._solution(result)
            raise

    def _checked(self, attempt: Callable[[Problem], Solution], run: Run) -> Solution:
        """A row magnifies the error in its sum, so a success may need a second, closer solve."""
        found, options = attempt(self._solved), run.options
        if found.status is not Status.CONVERGED or (excess := self._excess(found, run)) <= 1:
            return found
        share, reached = _TIGHTER / min(excess, 1e12), found.residuals
        run.options = replace(
            options,
            tol=share * max(options.tol, reached.stationarity),
            constr_viol_tol=share * max(options.feasibility_tol, reached.feasibility),
        )
        warm = replace(self._solved, x0=found.x, multipliers=found.multipliers)
        try:
            closer = attempt(replace(warm, bound_multipliers=found.bound_multipliers))
        finally:
            run.options = options
        if not closer.success:
            return closer
        if self._excess(closer, run) <= 1:
            return replace(closer, status=Status.CONVERGED, message=found.message)
        if closer.status is Status.ACCEPTABLE:
            return closer
        message = "Rounding in a long sum that many constraints share hides their limits."
        return replace(closer, status=Status.STALLED, message=message)
