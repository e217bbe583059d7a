"""The one test of success: the first-order conditions of the unscaled problem, at one point."""

import math

import numpy as np

from cgbackend._linalg.kernels import max_norm
from cgbackend._problem.point import NO_ROWS, Point
from cgbackend._problem.presolve import Limits
from cgbackend._problem.problem import Functions, Vector
from cgbackend._problem.run import Run
from cgbackend._problem.solution import Residuals

_FEW_ULPS = 8 * np.finfo(float).eps
_ROUNDING = 100 * np.finfo(float).eps
_PROBES = 4


class Judge:
    """Measures a point's residuals, and says whether they are those of a solution."""

    def __init__(
        self, functions: Functions, limits: Limits, run: Run, factors: Vector | None = None
    ) -> None:
        """With the user's scaling `factors` for the variables, the scaled slopes must pass too."""
        self._functions, self._run, self._options = functions, run, run.options
        self._box, self._lower, self._upper = limits.box, limits.row_lower, limits.row_upper
        self._has_rows = limits.has_rows
        objective = abs(run.options.obj_scaling_factor)
        # The tolerance already allows for the objective's factor where that is above 1.
        self._weights = None if factors is None else np.maximum(min(objective, 1.0) / factors, 1.0)
        self._factors = 1.0 if factors is None else factors

    def evaluate(self, x: Vector, multipliers: Vector) -> Point:
        """Move x into the bounds, in place, and evaluate a problem without rows there."""
        if self._box is not None:
            self._box.project(x)
        self._run.count_evaluation()
        gradient = np.empty_like(x)
        fun = self._functions.objective(x, gradient)
        if self._box is not None and not np.isfinite(gradient).all():
            self._box.tame(x, gradient)
        return Point(x, float(fun), gradient, NO_ROWS, multipliers)

    def stationarity(self, point: Point) -> Vector:
        sizes = np.abs(point.gradient)
        if self._box is not None:
            sizes *= self._box.movable(point.x, point.gradient)
        if point.held is not None:
            sizes[point.held] = 0.0
        return sizes

    def slopes(self, point: Point) -> Vector:
        """Return the projected gradient up to its signs. It may be the point's own."""
        plain = self._box is None and point.held is None
        return point.gradient if plain else self.stationarity(point)

    def violations(self, point: Point) -> Vector:
        if not self._has_rows:
            return NO_ROWS
        c = point.constraints
        return np.maximum(np.maximum(self._lower - c, c - self._upper), 0.0)

    def gaps(self, point: Point) -> Vector:
        """Return each inequality's distance from the limit that its multiplier claims."""
        if not self._has_rows:
            return NO_ROWS
        y, lower, upper = point.multipliers, self._lower, self._upper
        distances = np.abs(point.constraints - np.where(y > 0, upper, lower))
        return np.where((y != 0) & (lower < upper), distances, 0.0)

    def _complementarity(self, point: Point) -> Vector:
        """The product of gap and multiplier, but never less than the smaller of the two."""
        if not self._has_rows:
            return NO_ROWS
        gaps, y = self.gaps(point), np.abs(point.multipliers)
        return np.maximum(gaps * y, np.minimum(gaps, y))

    def residuals(self, point: Point) -> Residuals:
        parts = self.slopes(point), self.violations(point), self._complementarity(point)
        return Residuals(*map(max_norm, parts))

    def gradient_error(self, point: Point) -> Vector | None:
        error = self._functions.gradient_error(point.x, 1.0, point.multipliers)
        if error is not None and self._box is not None:
            held = ~self._box.movable(point.x, point.gradient)
            error = np.maximum(error - held * np.abs(point.gradient), 0.0)
            error[self._box.fixed] = 0.0
            if point.held is not None:
                error[point.held] = 0.0
        return error

    def converged(self, point: Point) -> bool:
        options = self._options
        sizes = self.slopes(point)
        if not (
            math.isfinite(point.fun)
            and max_norm(sizes) <= options.stationarity_tol
            and max_norm(self.violations(point)) <= options.feasibility_tol
            and max_norm(self._complementarity(point)) <= min(options.tol, options.compl_inf_tol)
        ):
            return False
        if (error := self.gradient_error(point)) is not None:
            sizes = np.abs(sizes) + error
        return self.excess(sizes) <= 1

    def excess(self, slopes: Vector) -> float:
        """Return the norm of a projected gradient, as a multiple of its tolerance."""
        options = self._options
        if self._weights is not None:
            slopes = slopes * self._weights
        size = max_norm(slopes) if options.norm == "max" else float(np.linalg.norm(slopes))
        return float(np.divide(size, options.stationarity_tol)) if size else 0.0

    def acceptable(self, point: Point, exhausted: bool, scales: Vector | None = None) -> bool:
        """Tell whether the slopes of a problem without rows exceed the tolerance by rounding alone.

        Until the solver is `exhausted`, only residuals at the very level of rounding pass.
        `scales` are the sizes to which rounding in x is relative, if not its own.
        """
        options, sizes = self._options, self.stationarity(point)
        relative = options.acceptable_tol if exhausted else min(options.acceptable_tol, _ROUNDING)
        if not (np.isfinite(point.fun) and relative and max_norm(sizes) <= options.dual_inf_tol):
            return False
        allowed = np.full(len(sizes), options.tol if exhausted else options.stationarity_tol)
        if exhausted:  # as in Ipopt, the scaled slopes decide
            scaled = options.tol * self._factors / abs(options.obj_scaling_factor)
            np.maximum(allowed, scaled, out=allowed)
        terms = self._functions.gradient_terms(point.x, 1.0, point.multipliers)
        if terms is not None:
            terms = np.where(np.isfinite(terms), terms, 0.0)
            # Huge terms that cancel excuse their own rounding error, and no more.
            excused = np.minimum(relative * terms, options.acceptable_tol + _ROUNDING * terms)
            # Rounding in the largest terms spoils every step, and so limits the other slopes too.
            np.fmax(allowed, np.maximum(excused, relative * min(1.0, max_norm(terms))), out=allowed)
        if (error := self.gradient_error(point)) is not None:
            # Differences cannot show a slope below their own error, so that must be small too.
            # The solver weighs it against the curvature, unless it stops on the gradient alone.
            most = options.acceptable_tol if options.preset != "tuned" else np.finfo(float).max
            if not max_norm(error) <= most:
                return False
            np.maximum(allowed, np.minimum(3 * error, most), out=allowed)
        if (sizes <= allowed).all():
            return True
        noise = self._rounding_in_gradient(point, scales)
        # Rounding in one variable's slope spoils every step, and so limits the others too.
        shared = min(max_norm(noise), options.acceptable_tol)
        return bool((sizes <= np.maximum(np.maximum(allowed, noise), shared)).all())

    def _rounding_in_gradient(self, point: Point, scales: Vector | None = None) -> Vector:
        """Measure how much a few ulps in x change each slope, where the gradient is smooth."""
        random, sizes = np.random.default_rng(0), point.x if scales is None else scales

        def change(size: float) -> Vector:
            x = point.x + size * sizes * random.choice([-1.0, -0.5, 0.5, 1.0], len(point.x))
            difference = np.abs(self.evaluate(x, point.multipliers).gradient - point.gradient)
            return np.where(np.isfinite(difference), difference, 0.0)

        noise = change(_FEW_ULPS)
        for _ in range(_PROBES - 1):
            np.maximum(noise, change(_FEW_ULPS), out=noise)
        # At a kink, a far larger move changes the slope no more than those ulps do.
        return np.minimum(noise, 1e-3 * np.maximum(change(1e-6), change(1e-6)))
