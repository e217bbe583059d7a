"""Trial points along a direction, bent by the bounds, and the move to one of them."""

import math

import numpy as np

from cgbackend._cg.direction import Change
from cgbackend._cg.line_search import Sample
from cgbackend._linalg.kernels import combine, difference, dot, largest, max_norm, move
from cgbackend._precondition.metrics import State
from cgbackend._problem.problem import Vector
from cgbackend._problem.run import Stop
from cgbackend._problem.solution import Status

# By our running estimate, an interpolated gradient may be off by these shares: of the gradient
# before it, and of itself.
_TRUSTED_ERROR, _USABLE_ERROR = 1e-5, 1e-2
_LEAST_MISFIT = 1e-12  # rounding, which counts where a step beyond the trial magnifies it
# An interpolated value may be off by this share of the last step's gain, though it fitted well.
_VALUE_DOUBT = 1e-2
_UNIT_ROUNDOFF = 2.0**-53
_FARTHEST = 200.0  # times the trial step


class Path:
    """Owns the trial buffers, and swaps them with the state's on each step."""

    def __init__(self, state: State, direction: Vector) -> None:
        self.state, self._direction = state, direction
        #: Our buffer, and the latest trial's gradient, which is copied to it only if needed.
        self._gradient = self._trial = np.empty_like(state.x)
        self._spare = np.empty_like(state.x) if state.box else None
        self._latest: Sample | None = None
        #: The path's direction at the latest trial.
        self._tangent = direction
        # A slope that costs nothing shortens a search. The other presets leave it unused, so that
        # their steps do not depend on how the gradient is supplied.
        self._eager = not state.merit.separate and state.merit.run.options.preset == "tuned"
        #: g.d at the state.
        self.slope = math.nan
        #: The estimated error in the state's gradient; None if it was evaluated.
        self._error: float | None = None
        #: The same for its value, which counts only while it is interpolated.
        self._value_error = 0.0
        #: The rounding that values have shown, as a share of their size.
        self._rounding = 0.0

    @property
    def interpolated(self) -> bool:
        return self._error is not None

    @property
    def doubt(self) -> float:
        """How far too low the state's value may be. No search could then get below it."""
        return self._value_error if self.interpolated else 0.0

    def __call__(self, step: float) -> Sample:
        return self.complete(self.value(step))

    def value(self, step: float) -> Sample:
        """Return a trial whose slope may be missing."""
        state, x, d = self.state, self.state.scratch, self._direction
        self._latest, self._trial = None, self._gradient
        move(x, state.x, step, d)
        predicted, bent = step * self.slope, False
        if state.box is not None:
            assert self._spare is not None
            moving = (x >= state.box.lower) & (x <= state.box.upper)
            bent = not moving.all()
            if bent:
                state.box.project(x)
                predicted = dot(state.gradient, np.subtract(x, state.x, out=self._spare))
                d = np.multiply(d, moving, out=self._spare)
        merit, self._tangent = state.merit, d
        if merit.separate:
            value = merit.value(x)
        else:
            value, self._trial = merit.trial(x, self._gradient)
        defined = math.isfinite(value)
        self._latest = Sample(step, value if defined else math.nan, math.nan, predicted, bent)
        return self.complete(self._latest) if self._eager else self._latest

    def complete(self, trial: Sample) -> Sample:
        """Add the slope. Where that is undefined, the value becomes so too."""
        if math.isnan(trial.value) or not math.isnan(trial.slope):
            return trial
        if trial is not self._latest:
            return self(trial.step)
        state, x, gradient = self.state, self.state.scratch, self._trial
        if state.merit.separate:
            state.merit.gradient(x, gradient)
        step, value, _, predicted, bent = trial
        slope = dot(gradient, self._tangent)
        if state.box is not None and not math.isfinite(slope):
            state.box.tame(x, gradient := self._own_gradient())
            slope = dot(gradient, self._tangent)
        if not math.isfinite(slope):
            value = slope = math.nan
        self._latest = Sample(step, value, slope, predicted, bent)
        return self._latest

    def _own_gradient(self) -> Vector:
        if self._trial is not self._gradient:
            np.copyto(self._gradient, self._trial)
            self._trial = self._gradient
        return self._gradient

    def jump(self, x: Vector) -> bool:
        """Move to x. False, and no change, if the merit function is undefined there."""
        state, near = self.state, self.state.scratch
        np.copyto(near, x)
        if state.box is not None:
            state.box.project(near)
        value = state.merit(near, self._gradient)
        if state.box is not None and not np.isfinite(self._gradient).all():
            state.box.tame(near, self._gradient)
        if not (math.isfinite(value) and math.isfinite(max_norm(self._gradient))):
            return False
        state.x, state.scratch = near, state.x
        state.value, state.gradient, self._gradient = value, self._gradient, state.gradient
        state.merit.accept(0.0)
        self._error = None
        self._project()
        return True

    def settle(self) -> None:
        """Evaluate an interpolated state, or go back along the line if it is undefined there."""
        state = self.state
        if self.jump(state.x):
            return
        if not any(self.jump(state.x - back * state.step * self._direction) for back in (1, 2)):
            raise Stop(Status.STALLED, "The objective is undefined between points where it is not.")

    def accept(self, sample: Sample) -> Change:
        """Move to the sample. Returns the gradient's change, valid until the next trial."""
        if sample is not self._latest:
            self(sample.step)
        self._error = None
        self._own_gradient()
        self.state.merit.accept(sample.step)
        return self._swap(sample)

    def blur(self, trial: Sample) -> float:
        """Return the rounding in the values that a search must allow for, if any is known.

        A sum of n terms may be off by n times the unit roundoff (Higham, Accuracy and Stability of
        Numerical Algorithms, section 4.2). That is believed once a value contradicts the slopes.
        """
        state = self.state
        change, size = trial.value - state.value, abs(state.value)
        least, most = sorted((trial.step * self.slope, trial.step * trial.slope))
        excess = (
            0.0 if trial.bent or math.isnan(trial.slope) else max(least - change, change - most)
        )
        bound = len(state.x) * _UNIT_ROUNDOFF
        if 0 < excess <= bound * size:
            self._rounding = min(bound, max(self._rounding, 10 * excess / size))
        return self._rounding * size

    def misfit(self, trial: Sample, noise: float) -> float:
        """Return how far the trial is from a parabola, relative to the first-order decrease."""
        trapezoid = 0.5 * trial.step * (self.slope + trial.slope)
        excess = abs(trial.value - self.state.value - trapezoid) - noise
        return max(excess, 0.0) / (-self.slope * trial.step or 1.0)

    def is_stationary(self, trial: Sample, tol: float, dd: float) -> bool:
        """Tell whether the latest trial's gradient is within tol. `dd` is |d|^2."""
        # A slope above this rules it out, without a pass over the gradient.
        possible = abs(trial.slope) <= tol * math.sqrt(len(self._trial) * dd)
        return possible and trial is self._latest and max_norm(self._trial) <= tol

    def interpolate(self, trial: Sample, noise: float) -> tuple[Sample, Change] | None:
        """Move to the line's minimum without evaluating it, if the trial shows a quadratic.

        The gradient is then linear in the step, so this is linear CG's recurrence. A point between
        two evaluated ones damps the error from step to step. One far beyond them magnifies it.
        """
        state, q = self.state, self.slope
        mismatch = self.misfit(trial, noise)
        if trial.bent or not trial.slope > q:
            return None
        fraction = q / (q - trial.slope)
        step = fraction * trial.step
        if mismatch > 0.01 * fraction or fraction >= (1 if state.box else _FARTHEST):
            return None
        added = fraction * max(mismatch, _LEAST_MISFIT) if fraction > 1 else mismatch
        error = abs(1 - fraction) * ((self._error or 0.0) + state.residual * added)
        if error > _TRUSTED_ERROR * state.residual or fraction < 1e-3 or noise == 0:
            return None
        move(state.scratch, state.x, step, self._direction)
        if state.box is not None:
            state.box.project(state.scratch)
        before = state.gradient
        square = combine(self._own_gradient(), fraction, 1 - fraction, before, 0.0, before)
        if error > _USABLE_ERROR * math.sqrt(square):  # so little is left that it is mostly error
            sample = self(step)
            better = sample.value <= state.value + noise and abs(sample.slope) <= abs(trial.slope)
            return (sample, self.accept(sample)) if better else None
        value = trial.value - 0.5 * trial.slope * (trial.step - step)
        self._error, self._value_error = error, _VALUE_DOUBT * (state.value - value)
        sample = Sample(step, value, 0.0, step * q)
        return sample, self._swap(sample)

    def _swap(self, sample: Sample) -> Change:
        state, x, gradient = self.state, self.state.scratch, self._gradient
        state.scratch, self._gradient, self._latest = state.x, state.gradient, None
        state.x, state.value, state.gradient, state.step = x, sample.value, gradient, sample.step
        if state.box is not None:
            self._project()
            return Change(np.subtract(gradient, self._gradient, out=self._gradient), sample.slope)
        gg, gy, yy, state.residual = difference(self._gradient, gradient)
        state.projected = gradient
        return Change(self._gradient, sample.slope, (gg, gy, yy))

    def _project(self) -> None:
        state = self.state
        if state.box is None:
            state.projected = state.gradient
        else:
            state.free = state.box.movable(state.x, state.gradient)
            np.multiply(state.gradient, state.free, out=state.projected)
        state.residual = largest(state.projected)
