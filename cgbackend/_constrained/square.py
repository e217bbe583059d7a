"""Newton's method for as many equations as free variables, whatever the objective.

This is NLEQ-ERR (Deuflhard 2004, section 3.3.3). A step is damped until the next correction, from
the same factor, is shorter than it. That test does not depend on the scales of the rows.

Departures: each variable stops short of its bound, a step also passes if it halves the scaled
residual, and the damping starts from four times the last one rather than from a prediction. Where
the root is just outside the bounds or lost in rounding, it aims at one within the tolerance.
The last step towards the latter leaves the noisy variables where they are.
"""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.tracker import EPS, ROUNDING, Tracker, nudged
from cgbackend._linalg.kernels import dot, is_finite, largest, max_norm
from cgbackend._linalg.lu import SquareFactor, factor_square
from cgbackend._problem.problem import Indices, Triplets, Vector


@dataclass(frozen=True)
class SquareConstants:
    """The limits on damping and steps, and the share of the way to a bound that a step may go."""

    least_damping: float = 1e-2
    most_steps: int = 60
    extra_steps: int = 6
    to_bound: float = 0.99
    #: A variable smaller than this share of its unit is measured as if it had that size.
    least_size: float = 1e-2
    #: Once the step is this small, so many variables may be this far outside their bounds.
    near: float = 1e-2
    most_outside: int = 200
    hair: float = 1e-5
    #: The steps have stalled once a correction is this share of the step before it.
    stalled: float = 0.9
    #: The share of the tolerance by which the equations may aim beside a noisy root.
    aside: float = 0.9
    #: A slope is noise if x's last digits change it by this share.
    noisy_slope: float = 1e-4
    #: Beyond these condition numbers, the rows may depend on each other, and surely do.
    doubtful: float = 1e13
    singular: float = 1e15


CONSTANTS = SquareConstants()


def is_square(tracker: Tracker) -> bool:
    equations = (tracker.limits.row_lower == tracker.limits.row_upper) & tracker.limited
    return np.count_nonzero(equations) == np.count_nonzero(tracker.free)


class SquareEngine:
    """Solves the equalities. Any inequalities are only checked at the end."""

    def __init__(self, form: StandardForm) -> None:
        self._form, self._tracker, self._accuracy = form, form.tracker, Accuracy(form)
        self._equal = form.row_lower == form.row_upper
        #: The residual at which the equations aim. It is not 0 if the root is just out of bounds.
        self._offset = np.zeros(form.n)
        self._extra_steps = 0
        self._lower, self._upper = form.lower[: form.n], form.upper[: form.n]

    def _residual(self, constraints: Vector) -> Vector:
        form = self._form
        misses = constraints[form.rows] * form.row_scale - form.row_lower
        return misses[self._equal] - self._offset

    def _jacobian(self, at: Linearisation) -> Triplets:
        jacobian = rows, columns, values = self._form.jacobian(at)
        if self._equal.all():
            return jacobian
        kept = self._equal[rows]
        return Triplets((np.cumsum(self._equal) - 1)[rows[kept]], columns[kept], values[kept])

    def run(self, at: Linearisation) -> EngineOutcome:
        form, tracker, damping = self._form, self._tracker, 1.0
        reason, none = f"it took {CONSTANTS.most_steps} steps", np.zeros(tracker.m)
        start = at
        for _ in range(CONSTANTS.most_steps):
            tracker.run.check_time()
            x = at.x[form.free] / form.units
            sizes = np.maximum(np.abs(x), CONSTANTS.least_size * form.sizes(0 * x))
            factor = factor_square(self._jacobian(at), sizes)
            if factor is None or (at is start and not factor.condition() < CONSTANTS.singular):
                reason = "the Jacobian is singular"
                break
            step = -factor.solve(self._residual(at.constraints))
            step = self._within_bounds(at, factor, step, sizes)
            if outcome := self._finished(at, factor, step, sizes, False):
                return outcome
            if self._steps_aside(at, largest(step / sizes)):
                return self.run(start)
            tracker.run.check_iterations()
            found = self._search(at, factor, step, sizes, min(1.0, 4 * damping))
            if found is None:
                if outcome := self._finished(at, factor, step, sizes, True):
                    return outcome
                reason = "no step comes nearer to a root"
                break
            before, (at, damping, correction) = at, found
            move = at.x - before.x
            tracker.record(at, none, "newton", damping, dot(move, move) ** 0.5, 0.0)
            stalled = largest(correction / sizes) >= CONSTANTS.stalled * largest(step / sizes)
            if outcome := self._finished(at, factor, correction, sizes, stalled):
                return outcome
        return EngineOutcome(End.STUCK, at, none, reason)

    def _is_rounding(self, at: Linearisation, factor: SquareFactor) -> bool:
        tracker = self._tracker
        if max_norm(self._residual(at.constraints) * factor.row_scale) <= ROUNDING:
            return True
        return bool(self._offset.any()) and tracker.is_feasible(at)

    def _steps_aside(self, at: Linearisation, moves: float) -> bool:
        """Aim beside a root at which a formula is 0/0, such as a log mean of two equal numbers."""
        tracker, tol = self._tracker, self._tracker.options.feasibility_tol
        if self._offset.any() or moves <= self._accuracy.noisy_step:
            return False
        if largest(tracker.violations(at)) <= tol or not tracker.is_feasible(at):
            return False
        tracker.run.log.note("Aiming within the tolerance of the root, since rounding hides it")
        allowed = np.minimum(tol, self._accuracy.tol * tracker.row_terms(at))
        allowed = (allowed[self._form.rows] * self._form.row_scale)[self._equal]
        self._offset = CONSTANTS.aside * allowed * np.cos(np.arange(self._form.n) ** 2.0)
        return True

    def _within_bounds(
        self, at: Linearisation, factor: SquareFactor, step: Vector, sizes: Vector
    ) -> Vector:
        """Move a root that lies a hair outside the bounds onto them, if the tolerance allows that.

        The equations then aim at the least residual that has such a root. Returns the new step.
        """
        form, tracker = self._form, self._tracker
        end = at.x[form.free] / form.units + step
        back = np.clip(end, self._lower, self._upper) - end
        outside = np.flatnonzero(back)
        if not 0 < len(outside) <= CONSTANTS.most_outside or largest(step / sizes) > CONSTANTS.near:
            return step
        width = self._upper - self._lower
        reach = np.maximum(np.where(width < np.inf, width, 0), form.sizes(end))
        if largest(back / reach) > CONSTANTS.hair:
            return step
        allowed = tracker.options.feasibility_tol * form.row_scale[self._equal]
        change = self._least_change(factor, outside, back[outside])
        if not (np.abs(self._offset + change) <= allowed).all():
            return step
        self._offset += change
        return step + factor.solve(change)

    def _least_change(self, factor: SquareFactor, chosen: Indices, moves: Vector) -> Vector:
        """Return the least change of the rows, in the user's units, that moves these variables."""
        scale, indices = self._form.row_scale[self._equal], np.arange(self._form.n)
        effects = np.array([factor.solve_transposed(1.0 * (indices == i)) * scale for i in chosen])
        if not np.isfinite(effects).all():
            return np.full(len(scale), np.nan)
        return scale * np.linalg.lstsq(effects, moves, rcond=None)[0]

    def _with_noise_held(
        self, at: Linearisation, factor: SquareFactor, sizes: Vector
    ) -> Linearisation | None:
        """Return a less violated point beside this one, which is a root but for rounding.

        A formula that is nearly 0/0 rounds anew at each move, so its variables stay where they are.
        """
        form, tracker, x = self._form, self._tracker, at.x[self._form.free] / self._form.units
        near = tracker.visit(form.x_at(nudged(x, ROUNDING)))
        _, columns, slopes = self._jacobian(at)
        if near is None or len(others := self._jacobian(near).values) != len(slopes):
            return None
        held = np.unique(columns[np.abs(others - slopes) > CONSTANTS.noisy_slope * np.abs(slopes)])
        if not 0 < len(held) <= CONSTANTS.most_outside:
            return None
        step = -factor.solve(self._residual(at.constraints) + self._offset)
        step += factor.solve(self._least_change(factor, held, -step[held]))
        step[held] = 0.0
        if not max_norm(step / sizes) <= self._accuracy.noisy_step:
            return None
        there = tracker.visit(form.x_at(x + step))
        if not (there and largest(tracker.violations(there)) < largest(tracker.violations(at))):
            return None
        move = there.x - at.x
        tracker.record(there, np.zeros(tracker.m), "newton", 1.0, dot(move, move) ** 0.5, 0.0)
        return there

    def _search(
        self, at: Linearisation, factor: SquareFactor, step: Vector, sizes: Vector, damping: float
    ) -> tuple[Linearisation, float, Vector] | None:
        """Return the next point, the damping that led there, and the correction from there."""
        form, tracker = self._form, self._tracker
        x, length = at.x[form.free] / form.units, float(np.linalg.norm(step / sizes))
        residual = float(np.linalg.norm(self._residual(at.constraints) * factor.row_scale))
        # Near the root a variable may go all the way, since the root may lie on its bound.
        short = min(1 - CONSTANTS.to_bound, length**2) if length > EPS**0.5 else 0.0
        floor = self._lower + short * (x - self._lower)
        ceiling = self._upper - short * (self._upper - x)
        while damping >= CONSTANTS.least_damping:
            values = tracker.values(form.x_at(np.fmin(np.fmax(x + damping * step, floor), ceiling)))
            if tracker.is_defined(values):
                left = self._residual(values.constraints)
                correction = -factor.solve(left)
                nearer = np.linalg.norm(correction / sizes) <= (1 - damping / 4) * length
                lower = np.linalg.norm(left * factor.row_scale) <= (1 - damping / 2) * residual
                if (nearer or lower) and tracker.is_smooth(there := tracker.linearise(values)):
                    return there, damping, correction
            damping /= 2
        return None

    def _tiny_rows_hold(self, at: Linearisation) -> bool:
        """Rows whose terms are all tiny get a few more steps. Their root may be 0, so no more."""
        self._extra_steps += 1
        spent = self._extra_steps > CONSTANTS.extra_steps or not self._tracker.run.may_step
        return spent or self._accuracy.tiny_rows_hold(at)

    def _finished(
        self, at: Linearisation, factor: SquareFactor, step: Vector, sizes: Vector, stalled: bool
    ) -> EngineOutcome | None:
        """Return the solution, if the equations hold and the next step is negligible or noise."""
        form, tracker, accuracy = self._form, self._tracker, self._accuracy
        moves = max_norm(step / sizes)
        if moves > accuracy.tol:
            near = stalled and moves <= accuracy.noisy_step
            if not (near and self._is_rounding(at, factor)):
                return None
        elif not stalled and not (tracker.is_feasible(at) and self._tiny_rows_hold(at)):
            return None
        while tracker.functions.sharpen(at.x):
            at = tracker.linearise(at)
        y = np.zeros(form.m)
        slopes = form.gradient(form.lower, at)[: form.n]
        if slopes.any():
            y[self._equal] = factor.refine_transposed(-slopes, self._jacobian(at))
        multipliers = form.user_multipliers(y)
        share = tracker.options.acceptable_tol if stalled else 0.0
        point = tracker.point(at, multipliers)
        if ending := accuracy.verdict(at, point, share):
            noisy = ending is End.ACCEPTABLE and self._offset.any() and tracker.run.may_step
            if noisy and (there := self._with_noise_held(at, factor, sizes)):
                at, point = there, tracker.point(there, multipliers)
                ending = accuracy.verdict(at, point, 0.0) or ending
            return EngineOutcome(ending, at, multipliers)
        # A root with a sound factor stands alone, so its slopes are only rounding.
        exact = tracker.functions.gradient_error(at.x, 1.0, multipliers) is None
        alone = share and exact and factor.condition() < CONSTANTS.doubtful
        if alone and is_finite(point.gradient) and accuracy.rows_hold(at, point, share):
            return EngineOutcome(End.ACCEPTABLE, at, multipliers)
        if stalled and moves <= accuracy.tol:
            return EngineOutcome(End.STUCK, at, multipliers, "its root is not a solution")
        return None
