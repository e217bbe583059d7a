"""What all engines share: evaluations, the record of steps, and the best point seen."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from cgbackend._constrained.outcome import Linearisation, Values
from cgbackend._linalg.kernels import is_all, is_finite, largest, same
from cgbackend._linalg.sums import sum_by, sum_products_by
from cgbackend._problem.box import Box
from cgbackend._problem.point import Point
from cgbackend._problem.presolve import Limits, has_limit
from cgbackend._problem.problem import Mask, Problem, Triplets, Vector
from cgbackend._problem.report import Reporter
from cgbackend._problem.run import Run, Stop
from cgbackend._verdict.judge import Judge

EPS = float(np.finfo(float).eps)
#: A sum is known to about this share of its terms' sizes.
ROUNDING = 100 * EPS
#: A scaled row must hold to this multiple of the tolerance, as well as the unscaled one to that.
_SCALED_TOLERANCE = 100.0
_SHAKE = 0.1


def shaken(x: Vector, share: float) -> Vector:
    """Move each variable by up to this share of its size, in the same way on every run."""
    return x + share * np.maximum(np.abs(x), 1.0) * np.cos(np.arange(len(x)))


def nudged(x: Vector, share: float) -> Vector:
    """As `shaken`, by a share of each variable's value, however small."""
    return x * (1 + share * np.cos(np.arange(len(x))))


class Tracker:
    """One constrained solve's problem and books."""

    def __init__(self, problem: Problem, limits: Limits, run: Run) -> None:
        self.problem, self.functions = problem, problem.functions
        self.limits, self.run, self.options = limits, run, run.options
        self.memory = {} if problem.memory is None else problem.memory
        self.judge = Judge(self.functions, limits, run)
        self.report = Reporter(self.functions, limits, self.judge, run)
        self.n, self.m = len(problem.x0), len(limits.row_lower)
        self.box = limits.box or Box(np.full(self.n, -np.inf), np.full(self.n, np.inf))
        self.free: Mask = self.box.lower < self.box.upper
        self.limited: Mask = has_limit(limits.row_lower, limits.row_upper)
        self._all_limited = is_all(self.limited)
        #: The point to report: the lowest feasible, or else the least violated.
        self._best: tuple[Linearisation, Vector] | Point | None = None
        self._latest: tuple[Linearisation, Vector] | None = None
        self._beside: Mask | None = None
        self._rank = (math.inf, math.inf)
        self._terms: tuple[Linearisation | None, Vector] = None, np.empty(0)
        #: The variables' sizes as the start shows them, once they are known.
        self.sizes: Vector | float = 1.0
        #: The violation that each row may have.
        self.allowed: Vector | float = self.options.feasibility_tol

    @cached_property
    def rows_are_linear(self) -> bool:
        linear = self.functions.linear_rows()
        return linear is not None and bool(linear[self.limited].all())

    def set_aside_constant_rows(self, at: Linearisation) -> None:
        """No step can remove the rounding by which a row of fixed variables misses its limit."""
        if is_all(self.free):
            return
        rows, columns, _ = at.jacobian
        constant = self.limited.copy()
        constant[rows[self.free[columns]]] = False
        if not np.count_nonzero(constant):
            return
        constant &= self._rows_that_hold(at)
        if same(constant, self.limited):  # no other row would be left to show the model's units
            constant &= self.violations(at) <= ROUNDING * self.row_terms(at)
        # A user's sparse Jacobian may leave out a slope that is 0 only here.
        there = self.values(self.box.pushed_inside(shaken(at.x, _SHAKE)))
        self.limited = self.limited & ~(constant & (there.constraints == at.constraints))
        self._all_limited = bool(self.limited.all())

    def values(self, x: Vector) -> Values:
        """Evaluate at x, which must lie within the bounds."""
        self.run.count_evaluation()
        fun, constraints = self.functions.values(x)
        return Values(x, float(fun), constraints)

    def is_defined(self, at: Values | Linearisation) -> bool:
        rows = at.constraints if self._all_limited else at.constraints[self.limited]
        return math.isfinite(at.fun) and is_finite(rows)

    def linearise(self, at: Values | Linearisation) -> Linearisation:
        gradient = np.empty(self.n)
        self.functions.objective(at.x, gradient)
        jacobian = self.functions.jacobian(at.x)
        if not self._all_limited and not is_finite(jacobian.values):
            jacobian = jacobian._replace(
                values=np.where(self.limited[jacobian.rows], jacobian.values, 0.0)
            )
        return Linearisation(*at[:3], gradient, jacobian)

    def is_smooth(self, at: Linearisation) -> bool:
        """Tell whether every derivative by a free variable is finite."""
        _, columns, values = at.jacobian
        if is_finite(at.gradient) and is_finite(values):
            return True
        return is_finite(at.gradient[self.free]) and is_finite(values[self.free[columns]])

    def visit(self, x: Vector) -> Linearisation | None:
        """Return the values and derivatives at x, if all are finite."""
        values = self.values(x)
        at = self.linearise(values) if self.is_defined(values) else None
        return at if at and self.is_smooth(at) else None

    def pull(self, jacobian: Triplets, multipliers: Vector) -> Vector:
        """Return J'y, in which a row without a multiplier counts as 0 whatever its slope."""
        rows, columns, values = jacobian
        if not is_finite(values):
            values = np.where(multipliers[rows] == 0, 0.0, values)
        return sum_products_by(columns, values, multipliers, rows, self.n)

    def point(self, at: Linearisation, multipliers: Vector, beside: Mask | None = None) -> Point:
        gradient = at.gradient + self.pull(at.jacobian, multipliers)
        if not is_finite(gradient):
            self.box.tame(at.x, gradient)
        return Point(at.x, at.fun, gradient, at.constraints, multipliers, beside)

    def violations(self, at: Values | Linearisation | Point) -> Vector:
        c, limits = at.constraints, self.limits
        return np.fmax(np.fmax(limits.row_lower - c, c - limits.row_upper), 0.0)

    def row_terms(self, at: Linearisation) -> Vector:
        """Return the summed sizes of each row's terms, to which its rounding is proportional."""
        if at is not self._terms[0]:
            rows, columns, values = at.jacobian
            terms = np.abs(at.constraints) + sum_by(rows, np.abs(values * at.x[columns]), self.m)
            if (known := self.functions.row_terms(at.x)) is not None:
                terms = np.fmax(terms, known)
            self._terms = at, np.where(np.isfinite(terms), terms, 0.0)
        return self._terms[1]

    def tighten_small_rows(self, scales: Vector) -> None:
        """A row in small units can be within the tolerance, and yet far from its limit."""
        if largest(scales) > _SCALED_TOLERANCE:
            self.allowed = self.options.feasibility_tol * np.minimum(_SCALED_TOLERANCE / scales, 1)
            if self._latest:  # the start was ranked by the plain tolerance
                self._rank = (math.inf, math.inf)
                self._is_best(self.violations(self._latest[0]), self._latest[0].fun)

    def is_feasible(self, at: Linearisation) -> bool:
        """Tell whether each row holds to its tolerance, or as well as rounding allows."""
        return is_all(self.violations(at) <= self.allowed) or is_all(self._rows_that_hold(at))

    def _rows_that_hold(self, at: Linearisation) -> Mask:
        return self.violations(at) <= np.maximum(self.allowed, ROUNDING * self.row_terms(at))

    def has_feasible_point(self) -> bool:
        """Tell whether the best point is feasible. Only its derivatives show what rounding is."""
        if isinstance(best := self._best, Point):
            return bool((self.violations(best) <= self.allowed).all())
        return best is not None and self.is_feasible(best[0])

    @property
    def lowest_feasible_value(self) -> float:
        return math.inf if self._rank[0] else self._rank[1]

    def record(
        self,
        at: Linearisation,
        multipliers: Vector,
        kind: str,
        step: float = 0.0,
        length: float = 0.0,
        stationarity: float | None = None,
    ) -> None:
        """Book the start or an accepted step, and keep the point if it is the best."""
        violations = self.violations(at)
        violation = largest(violations)
        if self._is_best(violations, at.fun):
            self._best = at, multipliers
        self._latest = at, multipliers
        if stationarity is None:
            stationarity = largest(self.judge.stationarity(self.point(at, multipliers)))
        self.run.record(
            at.fun,
            stationarity,
            violation,
            step,
            length,
            lambda: self.report.iterate(self.point(at, multipliers)),
            kind,
        )

    def record_point(
        self, point: Point, exact: bool, residual: float, step: float, length: float, kind: str
    ) -> None:
        """Book a CG step. Unless `exact`, its multipliers are not the problem's."""
        if not exact:
            point = point._replace(multipliers=np.zeros(self.m))
        if self._is_best(self.violations(point), point.fun):
            self._best = point.copy()
        self.report(point, residual, step, length, kind)

    def _is_best(self, violations: Vector, fun: float) -> bool:
        violation = largest(violations)
        holds = violation <= self.options.feasibility_tol and is_all(violations <= self.allowed)
        rank = (0.0 if holds else violation), fun
        self._rank = min(rank, self._rank)
        return self._rank is rank

    def choose(self, at: Linearisation, multipliers: Vector, beside: Mask | None = None) -> Point:
        """Report this point, whatever better ones were seen."""
        self._best, self._beside = (at, multipliers), beside
        return self.point(at, multipliers, beside)

    def move_on_from(self, start: Linearisation) -> None:
        """Report the latest point if the best is still the start."""
        if self._latest and self._best and self._best[0] is start:
            self._best = self._latest

    def result(self, may_evaluate: bool) -> tuple[Point, Vector]:
        """Return the point to report, and the objective's gradient there."""
        unknown = np.full(self.n, np.nan)
        if self._best is None:
            x = np.clip(self.problem.x0, self.box.lower, self.box.upper)
            return Point(x, np.nan, unknown, np.full(self.m, np.nan), np.zeros(self.m)), unknown
        if not isinstance(point := self._best, Point):
            return self.point(*point, self._beside), point[0].gradient
        with suppress(Stop):
            if may_evaluate:
                self.functions.objective(point.x, unknown)
        return (point if point.multipliers.any() else point._replace(gradient=unknown)), unknown
