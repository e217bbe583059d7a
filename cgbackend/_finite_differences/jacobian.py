"""Derivatives by finite differences, no dearer than the stage of the solve needs.

Far from the end a slope costs one call: a forward difference, less its error as predicted from
the curvature that the last central difference showed. Once sharpened it costs four, or two
where x has hardly moved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cgbackend._finite_differences.samples import Estimate, Samples
from cgbackend._finite_differences.steps import NEARBY, Sizes, best_estimate, error_of, fit_length
from cgbackend._problem.problem import Mask, Vector

_EPS = float(np.finfo(float).eps)
# A curvature is measured again once its variable has grown or shrunk by this factor,
_RESIZED = 4.0
# or once its error may be this part of the slopes, or x moves by this part of the way since.
_STALE = 1e-3
# Central differences give way to better ones once the slopes are this near their error.
_SPENT = 100.0
# A variable that has always been 0 may be of any size, up to about 1e10.
_FARTHEST_FROM_ZERO = 1e6


class _Choice(NamedTuple):
    """The sharpened steps, with what was found where they were chosen."""

    steps: Vector
    x: Vector
    largest_error: float
    #: For each variable whose samples showed it, more rounding than the values' size explains.
    noises: dict[int, Vector]


class Differences:
    """The Jacobian of a vector function."""

    def __init__(
        self,
        function: Callable[[Vector], Vector],
        lower: Vector,
        upper: Vector,
        enough: float = 0.0,
    ) -> None:
        """An error of `enough` in a slope is too small to be worth more calls."""
        self._function, self._lower, self._upper, self._enough = function, lower, upper, enough
        roomy = upper - lower > 8 * _EPS * np.nan_to_num(np.abs(lower), posinf=0.0)
        self._roomy = np.flatnonzero(roomy)
        #: The relative rounding error in the function's values.
        self.precision = _EPS
        #: The least length on which each variable is taken to vary, and its size at the start.
        self._lengths = self._first_sizes = np.empty(0)
        #: Second derivatives, and the value that each variable had when they were measured.
        self._curvatures = self._centres = np.empty(0)
        #: The latest point, with its Jacobian and, once sharpened, its samples and errors.
        self._x = self._value = self._jacobian = np.empty(0)
        self._first_value = np.empty(0)
        self._samples: dict[int, Samples] = {}
        self._errors: Vector | None = None
        self._chosen: _Choice | None = None
        #: Where slopes were last extrapolated, and what that added to them.
        self._added = np.empty(0), np.empty(0)
        self._retries = 5
        #: Whether the solver may still hold slopes from before the steps were chosen.
        self._unannounced = False

    def __call__(self, x: Vector, value: Vector) -> Vector:
        if not self._is_at(x):
            x = x.copy()
            samples = self._along_each(x, value)
            if (choice := self._choice_for(x)) is None:
                jacobian, samples = self._rough(x, value, samples), {}
            else:
                jacobian = self._sharp(x, samples, choice.steps)
            spent = choice is None and self._is_spent(x, value, jacobian)
            self._x, self._value, self._jacobian = x, value, jacobian
            self._samples, self._errors = samples, None
            if spent:
                self._choose_steps()
                self._unannounced = True
        return self._jacobian

    def lengths(self, x: Vector) -> Vector:
        """Return the length on which each variable varies, as far as the calls so far show."""
        return np.maximum(np.abs(x), self._lengths)

    def _choice_for(self, x: Vector) -> _Choice | None:
        """Return the sharpened steps, unless a variable is no longer of the size they suit."""
        choice = self._chosen
        if choice is None or choice.noises:  # where values are rounded, only long steps work
            return choice
        return None if _resized(x, choice.x, choice.steps).any() else choice

    def _along_each(self, x: Vector, value: Vector) -> dict[int, Samples]:
        return {
            i: Samples(self._function, x, value, i, (self._lower[i], self._upper[i]))
            for i in self._roomy.tolist()
        }

    def _rough(self, x: Vector, value: Vector, samples: dict[int, Samples]) -> Vector:
        if not len(self._lengths):
            self._first_sizes, self._first_value = np.abs(x), np.abs(value)
            self._lengths = np.where(x != 0, np.abs(x), np.minimum(self._upper - self._lower, 1.0))
            self._curvatures = np.zeros((len(value), len(x)))
            self._centres = np.full(len(x), np.nan)
        lengths, runs, secants = self.lengths(x), np.zeros(len(x)), np.zeros((len(value), len(x)))
        ratio = self.precision ** (1 / 3)
        for i, along in samples.items():
            runs[i], secants[:, i] = along.secant(along.fit(ratio * lengths[i])[0])
        jacobian = secants - self._curvatures * (runs / 2)
        terms = _terms(x, value, secants)  # a stale curvature could inflate them without limit
        usual = self._usual_sizes(x)
        for i in self._roomy[self._in_doubt(x, jacobian, np.abs(runs), terms)[self._roomy]]:
            sizes = Sizes(abs(x[i]), usual[i], NEARBY * usual[i])
            length, fit = fit_length(
                samples[i], sizes, lengths[i], terms, self.precision, self._curvatures[:, i]
            )
            jacobian[:, i], self._curvatures[:, i], self._centres[i] = (
                fit.slope,
                fit.curvature,
                x[i],
            )
            if length != lengths[i]:
                self._lengths[i] = length
        return jacobian

    def _sharp(self, x: Vector, samples: dict[int, Samples], steps: Vector) -> Vector:
        """Extrapolate, or reuse the amount that extrapolation added at a point very near."""
        where, added = self._added
        move = np.max(np.abs(x - where) / self.lengths(x), initial=0.0)
        moved = not (move < _STALE and move * np.abs(added).max(initial=0.0) <= self._enough)
        jacobian = np.zeros_like(added)
        for i, along in samples.items():
            jacobian[:, i] = along.halfway(steps[i])
            if moved:
                added[:, i] = along.extrapolated(steps[i]) - jacobian[:, i]
        if moved:
            self._added = x, added
        return jacobian + added

    def _usual_sizes(self, x: Vector) -> Vector:
        return np.maximum(np.maximum(np.abs(x), self._first_sizes), 1.0)

    def _in_doubt(self, x: Vector, jacobian: Vector, steps: Vector, terms: Vector) -> Mask:
        """Mark the variables whose forward difference will not do."""
        if not len(self._x):
            return np.ones(len(x), bool)
        doubt = _resized(x, self._centres, 10 * steps)
        doubt |= ~np.isfinite(jacobian).all(axis=0)
        doubt |= jacobian.any(axis=0) != self._jacobian.any(axis=0)
        # The curvatures are taken to have changed by as large a part as any variable has.
        lengths = self.lengths(x)
        moves = np.nan_to_num(np.abs(x - self._centres) / lengths)
        moved, stride = min(1.0, moves.max()), (np.abs(x - self._x) / lengths).max()
        if stride < _STALE * moved:
            return np.ones(len(x), bool)
        # Times the steps, slopes are changes in the function, and so have the same units.
        errors = moved * np.abs(self._curvatures) * steps**2 / 2
        changes = np.nan_to_num(np.abs(jacobian) * steps).max(axis=1)
        allowed = np.maximum(_STALE * changes, self.precision * terms)
        return doubt | (errors > allowed[:, None]).any(axis=0)

    def _is_spent(self, x: Vector, value: Vector, jacobian: Vector) -> bool:
        """Tell whether x has all but stopped, with slopes not far above their own error."""
        lengths = self.lengths(x)
        if not (len(self._x) and (np.abs(x - self._x) <= _STALE * lengths).all()):
            return False
        held = np.where(jacobian > 0, x <= self._lower, x >= self._upper)
        scale = np.abs(self._curvatures) * lengths + np.abs(value)[:, None] / lengths
        return bool((held | (np.abs(jacobian) <= _SPENT * self.precision ** (2 / 3) * scale)).all())

    def sharpen(self, x: Vector) -> bool:
        """Choose each variable's step where successive estimates agree best.

        Near the place of the last choice, do so only if its steps have become much worse.
        """
        news, self._unannounced = self._unannounced, False
        if (choice := self._choice_for(x)) is not None:
            where, error = choice.x, choice.largest_error
            if (np.abs(x - where) <= 1e-2 * np.abs(where) + 1e-6 * self.lengths(where)).all():
                worst = np.max(self.error(x), initial=0.0)
                if not self._retries or worst <= max(30 * error, self._enough):
                    return news
                self._retries -= 1
        self._visit(x)
        self._choose_steps()
        return True

    def _choose_steps(self) -> None:
        x = self._x
        samples = self._samples or self._along_each(self._x, self._value)
        self._look_afar(samples)
        lengths, largest, noise = self.lengths(x), self._usual_sizes(x), self._noise()
        sizes = np.maximum(
            np.minimum(lengths, largest), self.precision ** (1 / 3) * lengths / NEARBY
        )
        # A value that has fallen to 0 may still hold terms of its first size, as exp(x) - 1 does.
        hidden = self.precision * self._first_value
        found = {
            i: best_estimate(along, sizes[i], largest[i], noise, hidden, self._enough)
            for i, along in samples.items()
        }
        steps, self._jacobian = np.ones(len(x)), np.zeros_like(self._jacobian)
        added = np.zeros_like(self._jacobian)
        for i, estimate in found.items():
            steps[i], self._jacobian[:, i] = estimate.step, estimate.slope
            added[:, i] = estimate.slope - estimate.parabolas[1].slope
        self._added = x, added
        self._errors = self._errors_of(found)
        noises = {i: best.noise for i, best in found.items() if (best.noise > noise).any()}
        self._chosen = _Choice(steps, self._x, self._errors.max(initial=0.0), noises)

    def _look_afar(self, samples: dict[int, Samples]) -> None:
        """Before a variable that never left 0 is taken to have no effect, try far longer steps."""
        idle = (self._x == 0) & (self._first_sizes == 0) & ~self._jacobian.any(axis=0)
        terms = _terms(self._x, self._value, self._jacobian)
        sizes = Sizes(0.0, 1.0, _FARTHEST_FROM_ZERO)
        for i in self._roomy[idle[self._roomy]].tolist():
            self._lengths[i], _ = fit_length(
                samples[i], sizes, self._lengths[i], terms, self.precision, self._curvatures[:, i]
            )

    def error(self, x: Vector) -> Vector | float:
        """Bound the error of each entry at x. It is infinite until the steps are sharpened."""
        if (choice := self._choice_for(x)) is None:
            return np.inf
        self._visit(x)
        if self._errors is None:
            steps, noises, noise = choice.steps, choice.noises, self._noise()
            found = {
                i: along.estimate(steps[i], noises.get(i, noise))
                for i, along in self._samples.items()
            }
            self._errors = self._errors_of(found)
        return self._errors

    def _is_at(self, x: Vector) -> bool:
        return len(self._value) > 0 and np.array_equal(x, self._x)

    def _visit(self, x: Vector) -> None:
        if not self._is_at(x):
            self(x, self._function(x))

    def _noise(self) -> Vector:
        return self.precision * _terms(self._x, self._value, self._jacobian)

    def _errors_of(self, found: dict[int, Estimate]) -> Vector:
        errors = np.zeros_like(self._jacobian)
        for i, estimate in found.items():
            errors[:, i] = error_of(estimate) + np.abs(estimate.slope - self._jacobian[:, i])
        return np.where(np.isnan(errors), np.inf, errors)


def _resized(x: Vector, before: Vector, least: Vector) -> Mask:
    """Mark the variables that have grown or shrunk much. Sizes below `least` count as the same."""
    ratios = (np.abs(x) + least) / (np.abs(before) + least)
    return ~((ratios < _RESIZED) & (ratios > 1 / _RESIZED))


def _terms(x: Vector, value: Vector, jacobian: Vector) -> Vector:
    """Estimate the size of the terms in each value, which may be 0 only because they cancel."""
    return np.abs(value) + np.where(np.isfinite(jacobian), np.abs(jacobian), 0.0) @ np.abs(x)
