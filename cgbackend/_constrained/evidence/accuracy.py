"""When little enough is left to gain, and when rounding explains what exceeds the tolerances.

Every test here compares like with like, so none depends on the units of the model.
"""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.outcome import End, Linearisation
from cgbackend._constrained.scaled.form import StandardForm, size_or
from cgbackend._constrained.tracker import EPS, ROUNDING
from cgbackend._linalg.kernels import dot, largest, max_norm
from cgbackend._linalg.sums import sum_by, sum_products_by
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Hessian, Mask, Vector


@dataclass(frozen=True)
class AccuracyConstants:
    """What counts as negligible, in multiples of `tol`."""

    #: A change of the objective, beside the objective.
    gain: float = 10.0
    #: A step, beside each variable's size.
    step: float = 100.0
    #: An objective near 0 counts as this share of its variation nearby.
    least_objective: float = 1e-3
    least_terms: float = 1e-4
    #: A variable has grown large at this multiple of its expected size.
    grown: float = 1e3
    huge_multiplier: float = 1e6
    #: Beyond this multiple of its expected size, a point inside its limits may be running away.
    farthest_inside: float = 1e7
    ulps: float = 16.0
    row_ulps: float = 4.0
    #: Without a constant, a row's violation is less than this multiple of its slopes times x.
    unmet: float = 3.0
    #: Differences cannot show a slope below this multiple of their error.
    errors: float = 3.0
    #: Rounding excuses no violation whose removal would move a variable by more than this share.
    noisy_step: float = 1e-5


CONSTANTS = AccuracyConstants()


def grown_variables(form: StandardForm, at: Linearisation) -> Mask:
    """Mark the free variables that have grown so large that they may be on a plateau."""
    return form.growths(at) > CONSTANTS.grown


class Accuracy:
    """Judges the points of one scaled problem."""

    def __init__(self, form: StandardForm) -> None:
        self._form, self._tracker, self._options = form, form.tracker, form.tracker.options
        #: A tolerance below rounding cannot be met, and one of 0 cannot be aimed at.
        self.tol = max(self._options.tol, EPS)
        self.step = CONSTANTS.step * self.tol
        self.noisy_step = max(self.step, CONSTANTS.noisy_step)
        #: The latest Hessian, scaled.
        self.hessian: Hessian | None = None

    def _slopes_and_sizes(self, at: Linearisation) -> tuple[Vector, Vector]:
        form = self._form
        slopes = np.abs(at.gradient[form.free]) * form.units * form.scaling.objective
        return np.where(slopes < np.inf, slopes, 0.0), form.sizes(at.x[form.free] / form.units)

    def curvature_times(self, v: Vector) -> Vector:
        """Return |H| v."""
        if self.hessian is None:
            return np.zeros(len(v))
        (rows, columns, values), outer, weights = self.hessian
        values = np.abs(values)
        product = sum_products_by(rows, values, v, columns, len(v))
        product += sum_by(columns, values * v[rows] * (rows != columns), len(v))
        if outer is not None and weights is not None:
            rows, columns, values = outer.rows, outer.columns, np.abs(outer.values)
            sums = np.abs(weights) * sum_products_by(rows, values, v, columns, len(weights))
            product += sum_products_by(columns, values, sums, rows, len(v))
        return np.where(product < np.inf, product, 0.0)

    def ordinary_size(self, at: Linearisation) -> float:
        """Return a scaled objective's size, which is 1 unless a far start has made it tiny."""
        x = np.abs(at.x[self._form.free]) / self._form.units
        slopes = self._slopes_and_sizes(at)[0] + self.curvature_times(x)
        least = CONSTANTS.least_terms * min(self._form.scaling.objective, 1.0)
        return min(max(dot(slopes, x), least), 1.0)

    def allowed_gain(self, at: Linearisation) -> float:
        """Return the change of the scaled objective that is negligible here."""
        size = abs(at.fun) * self._form.scaling.objective
        if size < CONSTANTS.least_objective:
            slopes, sizes = self._slopes_and_sizes(at)
            nearby = largest((slopes + self.curvature_times(sizes)) * sizes) if slopes.any() else 1
            nearby = min(nearby, self.ordinary_size(at))
            size = max(size, CONSTANTS.least_objective * nearby)
        return CONSTANTS.gain * self.tol * size

    def drift(self, at: Linearisation, multipliers: Vector, gaps: Vector | float = 0.0) -> float:
        """Return what the violations, less their rounding, are worth in the scaled objective.

        The `gaps` by which active rows fall short of their limits count in the same way.
        """
        tracker, sizes = self._tracker, np.abs(multipliers) * self._form.scaling.objective
        violations = np.maximum(tracker.violations(at), gaps)
        if dot(sizes, violations) > self.allowed_gain(at):
            violations = np.maximum(
                violations - CONSTANTS.row_ulps * EPS * tracker.row_terms(at), 0.0
            )
        return dot(sizes, violations)

    def verdict(self, at: Linearisation, point: Point, share: float) -> End | None:
        """Judge the residuals. What exceeds a tolerance may be this share of its terms' sizes."""
        judge = self._tracker.judge
        if point.held is not None and not self._beside_bounds(at, point):
            return None
        converged = judge.converged(point) and self._tracker.is_feasible(at)
        if not (converged or (share := min(share, self._options.acceptable_tol))):
            return None
        if not self._slopes_are_worthless(at, point) or self._drowns_slopes(at, point.multipliers):
            return None
        if self._misses_a_constant(at):
            return None
        if converged:
            return End.CONVERGED
        excused = self._objective_is_known(at) and self.rows_hold(at, point, share)
        return End.ACCEPTABLE if excused and self._slopes_cancel(at, point, share) else None

    def _misses_a_constant(self, at: Linearisation) -> bool:
        """Tell whether x leaves a row's constant unmet, which `tol` excuses if it is tiny."""
        tracker, (rows, columns, values) = self._tracker, at.jacobian
        violations = tracker.violations(at)
        if self._options.preset == "paper" or largest(violations) <= EPS:
            return False
        slopes = np.abs(values)
        reach = sum_products_by(rows, slopes, np.abs(at.x), columns, tracker.m)
        broken = violations > CONSTANTS.unmet * reach
        if not np.count_nonzero(broken):
            return False
        terms = sum_products_by(rows, slopes, self._form.scaling.sizes, columns, tracker.m)
        rounding = EPS + ROUNDING * np.maximum(terms, tracker.row_terms(at))
        return bool((broken & tracker.limited & (violations > rounding)).any())

    def _objective_is_known(self, at: Linearisation) -> bool:
        """Far out along a flat direction, rounding would excuse any point at all."""
        if EPS * largest(at.x / self._tracker.sizes) > 1:
            return False
        slopes = np.where(np.isfinite(at.gradient), np.abs(at.gradient), 0.0)
        form = self._form
        sizes = form.scaling.sizes[form.free] / form.units
        bend = dot(self.curvature_times(sizes), sizes) / form.scaling.objective
        size = max(abs(at.fun), dot(slopes * self._tracker.free, form.scaling.sizes), bend)
        return EPS * dot(slopes, np.abs(at.x)) <= CONSTANTS.noisy_step * size

    def holds_inside(self, at: Linearisation, multipliers: Vector) -> Mask | None:
        """Judge a point just inside its limits, by the products of gaps and multipliers.

        Returns the variables whose slopes a bound bears, or None if the point is no solution.
        """
        tracker, options, box = self._tracker, self._options, self._tracker.box
        point = tracker.point(at, multipliers)
        slopes = np.abs(point.gradient) * tracker.free
        gaps = np.where(point.gradient > 0, at.x - box.lower, box.upper - at.x)
        products = np.append(slopes * gaps, np.abs(multipliers) * tracker.judge.gaps(point))
        borne = products <= max(options.tol, options.acceptable_tol)
        held = borne[: tracker.n] & (slopes > options.stationarity_tol)
        point = point._replace(held=held)
        gain = products[borne].sum() * self._form.scaling.objective + self.drift(at, multipliers)
        rounding = CONSTANTS.row_ulps * EPS * tracker.row_terms(at)
        holds = (
            options.acceptable_tol > 0
            and borne[tracker.n :].all()
            and gain <= CONSTANTS.gain * self.allowed_gain(at)
            and (tracker.violations(at) <= np.maximum(tracker.allowed, rounding)).all()
            and largest(at.x / tracker.sizes) <= CONSTANTS.farthest_inside
            and self._objective_is_known(at)
            and self._slopes_are_worthless(at, point)
            and self._slopes_cancel(at, point, options.acceptable_tol)
        )
        return held if holds else None

    def multipliers_run_away(self, at: Linearisation, multipliers: Vector) -> bool:
        """Tell whether the rows' forces on some variable dwarf all that the objective exerts."""
        reach = size_or(at.x, self._tracker.sizes) * self._tracker.free
        own = self._slope_terms(at, 0 * multipliers)
        force = max(dot(own, reach), self.ordinary_size(at) / self._form.scaling.objective)
        return (
            largest(self._slope_terms(at, multipliers) * reach) > CONSTANTS.huge_multiplier * force
        )

    def _drowns_slopes(self, at: Linearisation, multipliers: Vector) -> bool:
        """With huge multipliers, slopes may cancel by the luck of rounding."""
        form = self._form
        if largest(form.scaled_multipliers(multipliers)) < CONSTANTS.huge_multiplier:
            return False
        slopes, sizes = self._slopes_and_sizes(at)
        terms = self._slope_terms(at, multipliers)[form.free] * form.units * form.scaling.objective
        force = max(dot(slopes, sizes), self.ordinary_size(at))
        return EPS * largest(terms * sizes) > CONSTANTS.noisy_step * force

    def _slopes_are_worthless(self, at: Linearisation, point: Point) -> bool:
        """A slope below `tol` is still worth much on a large variable, or a tiny objective."""
        tracker, scaling = self._tracker, self._form.scaling
        if self._options.preset == "paper":
            return True
        reach = size_or(at.x, scaling.sizes) * scaling.objective
        slopes, gain = tracker.judge.stationarity(point), self.allowed_gain(at)
        if largest(slopes * reach) <= gain:
            return True
        # Curvature makes a slope worth far less, but a variable that has grown may be on a plateau.
        grown = np.abs(at.x) > CONSTANTS.grown * scaling.sizes
        most = max(CONSTANTS.step * gain, self.step * self.ordinary_size(at))
        allowed = np.where(grown, gain, most) / reach
        # Runaway multipliers magnify the rounding of the rows' terms, which must excuse little.
        own = self._slope_rounding(at, 0 * point.multipliers)
        allowed += np.minimum(
            self._slope_rounding(at, point.multipliers), own + CONSTANTS.gain * allowed
        )
        if (error := tracker.judge.gradient_error(point)) is not None:
            allowed += CONSTANTS.errors * error
        return bool((slopes <= allowed).all())

    def tiny_rows_hold(self, at: Linearisation, share: float = 0.0) -> bool:
        """Tell whether each violation is small beside its own row's terms, however small those."""
        tracker, share = self._tracker, share or self.step
        return bool((tracker.violations(at) <= share * tracker.row_terms(at)).all())

    def _slope_rounding(self, at: Linearisation, y: Vector) -> Vector:
        """Return the rounding in each slope: that of its terms, and what a few ulps in x do."""
        form, rounding = self._form, ROUNDING * self._slope_terms(at, y)
        shift = CONSTANTS.ulps * EPS * np.abs(at.x[form.free]) / form.units
        # A quasi-Newton Hessian starts from the estimated units, which must not loosen a test.
        units = form.units if form.has_exact_hessian else np.maximum(form.units, 1.0)
        rounding[form.free] += self.curvature_times(shift) / (units * form.scaling.objective)
        return rounding

    def _slope_terms(self, at: Linearisation, y: Vector) -> Vector:
        """Return the summed sizes of the terms in each slope of the Lagrangian."""
        rows, columns, values = at.jacobian
        terms = sum_by(columns, np.abs(values * y[rows]), len(at.x)) + np.abs(at.gradient)
        if (inner := self._tracker.functions.gradient_terms(at.x, 1.0, y)) is not None:
            terms = np.fmax(terms, inner)
        return np.where(terms < np.inf, terms, 0.0)

    def _beside_bounds(self, at: Linearisation, point: Point) -> bool:
        """Tell whether the way to the bounds is negligible, for those held beside one."""
        box, slopes = self._tracker.box, point.gradient[point.held]
        gaps = np.where(point.gradient > 0, at.x - box.lower, box.upper - at.x)[point.held]
        gain = dot(gaps, np.abs(slopes)) * self._form.scaling.objective
        near = max_norm(gaps / self._form.scaling.sizes[point.held]) <= self.step
        return near and gain <= self.allowed_gain(at)

    def rows_hold(self, at: Linearisation, point: Point, share: float) -> bool:
        # A violation is never excused beyond what a few digits of rounding explain.
        judge, options = self._tracker.judge, self._options
        rounding = min(share, 1e-12) * self._tracker.row_terms(at)
        gaps = judge.gaps(point)
        tight = gaps * np.maximum(np.abs(point.multipliers), 1.0) <= options.tol
        holds = self._tracker.violations(at) <= np.maximum(self._tracker.allowed, rounding)
        return bool((holds & (tight | (gaps <= rounding))).all())

    def _slopes_cancel(self, at: Linearisation, point: Point, share: float) -> bool:
        form, tracker, options = self._form, self._tracker, self._options
        residuals = tracker.judge.stationarity(point)
        if not max_norm(residuals) <= options.dual_inf_tol:
            return False
        scale, y = form.units * form.scaling.objective, point.multipliers
        slopes, sizes = self._slopes_and_sizes(at)
        terms = self._slope_terms(at, y)[form.free] * scale
        force = max(
            largest(slopes * sizes), self.ordinary_size(at), min(form.scaling.objective, 1.0)
        )
        # Huge terms that cancel excuse their own rounding error, and little more.
        modest = options.acceptable_tol * np.maximum(slopes, scale)
        allowed = np.minimum(share * terms, modest) + self._slope_rounding(at, y)[form.free] * scale
        if self.multipliers_run_away(at, y):
            own = self._slope_rounding(at, 0 * y)[form.free] * scale
            allowed = np.minimum(allowed, modest + own)
        # Rounding in the largest terms spoils every step, and so limits the other slopes too.
        # `sizes` is an estimate, so a value below 1 in the user's units must not loosen this test.
        allowed = np.maximum(allowed, ROUNDING * force / np.maximum(sizes, 1 / form.units))
        most = options.acceptable_tol * force
        allowed = np.minimum(allowed, most / sizes)
        if (error := tracker.functions.gradient_error(at.x, 1.0, y)) is not None:
            # Differences cannot show a slope below their own error, so that must be small too.
            error = (error * tracker.box.movable(at.x, point.gradient))[form.free] * scale
            if not max_norm(error * sizes) <= most:
                return False
            allowed = np.maximum(allowed, np.minimum(CONSTANTS.errors * error, most / sizes))
        allowed = np.maximum(allowed / scale, options.stationarity_tol)
        return bool((residuals[form.free] <= allowed).all())
