"""A function's values along one variable, never outside its bounds, and the slopes they give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cgbackend._problem.problem import Vector


class Parabola(NamedTuple):
    """The parabola through x and two samples, for each of the function's values."""

    slope: Vector
    #: The change in the slope over one step. Unlike the curvature, it is finite beside a pole.
    bend: Vector
    step: float

    @property
    def curvature(self) -> Vector:
        return self.bend / self.step


class Estimate(NamedTuple):
    """Slopes from samples at a step, its half and its quarter."""

    step: float
    slope: Vector
    #: How far the three parabolas are from those of a smooth function, as an error in the slope.
    misfit: Vector
    rounding: Vector
    #: The rounding error that was assumed in each value.
    noise: Vector
    parabolas: list[Parabola]


class Samples:
    """Evaluates the function at x, moved in variable i. No point is evaluated twice."""

    def __init__(
        self,
        function: Callable[[Vector], Vector],
        x: Vector,
        value: Vector,
        i: int,
        bounds: tuple[float, float],
    ) -> None:
        self._function, self._x, self._value, self._i = function, x, value, i
        self._here, (self._lower, self._upper) = float(x[i]), bounds
        self._secants: dict[float, tuple[float, Vector]] = {}

    def fit(self, step: float) -> tuple[float, bool]:
        """Return a signed step that fits the bounds, and whether it fits both ways."""
        below, above = self._here - self._lower, self._upper - self._here
        if min(below, above) >= step:
            return step, True
        return (min(step, above / 2) if above >= below else -min(step, below / 2)), False

    def capped_beside_a_bound(self, change: Vector, step: float) -> Vector:
        """Limit a change to the value's size where a bound may guard a pole, as for log(x).

        Several values are rows of constraints, which are often 0 and so show no size.
        """
        central, value = self.fit(step)[1], np.abs(self._value)
        return change if central or len(value) > 1 else np.minimum(change, value)

    def secant(self, offset: float) -> tuple[float, Vector]:
        """Return the offset as the floats allow it, and the secant's slope."""
        if offset not in self._secants:
            moved = self._x.copy()
            moved[self._i] = end = min(max(self._here + offset, self._lower), self._upper)
            run = np.float64(end - self._here)
            self._secants[offset] = run, (self._function(moved) - self._value) / run
        return self._secants[offset]

    def parabola(self, h: float, central: bool) -> Parabola:
        (run, rise), (other_run, other_rise) = self.secant(h), self.secant(-h if central else 2 * h)
        shift = (rise - other_rise) * (run / (run - other_run))
        return Parabola(rise - shift, 2 * shift * np.sign(h), abs(h))

    def halfway(self, step: float) -> Vector:
        """Return the slope from the two nearer of the four samples that `extrapolated` takes."""
        h, central = self.fit(step)
        return self.parabola(h / 2, central).slope

    def extrapolated(self, step: float) -> Vector:
        """Return the slope by Richardson's extrapolation: of fourth order, or third by a bound."""
        h, central = self.fit(step)
        return (4 * self.halfway(step) - self.parabola(h, central).slope) / 3

    def estimate(self, step: float, noise: Vector) -> Estimate:
        """Return that slope with its errors. `noise` is the rounding error in each value."""
        h, central = self.fit(step)
        _, middle, near = parabolas = [self.parabola(h / k, central) for k in (1, 2, 4)]
        slope = self.extrapolated(step)
        misfit = 2 * np.abs(slope - (4 * near.slope - middle.slope) / 3)
        rounding = (3 if central else 12) * (noise / abs(h) + np.spacing(np.abs(slope)))
        if central:
            # Central slopes step over a kink or a narrow peak at x. The bends do not: for a
            # smooth function they are a h + b h^3 + O(h^5), and this sum cancels both terms.
            bend = parabolas[0].bend - 10 * middle.bend + 16 * near.bend
            misfit += np.maximum(np.abs(bend) / 90 - rounding, 0.0)
        return Estimate(abs(h), slope, misfit, rounding, noise, parabolas)

    def quantum(self) -> Vector:
        """Return the step to which each value seems rounded, and 0 where nothing shows one.

        Such values are flat up close, though farther samples are lower, or higher on both sides.
        """
        ordered = sorted(self._secants.values(), key=lambda secant: abs(secant[0]))
        runs = np.array([run for run, _ in ordered])
        changes = np.nan_to_num([run * slope for run, slope in ordered], posinf=0.0, neginf=0.0)
        both_sides = changes[runs > 0].any(axis=0) & changes[runs < 0].any(axis=0)
        rounded = ~changes[:2].any(axis=0) & (both_sides | (changes < 0).any(axis=0))
        least = np.abs(changes).min(axis=0, where=changes != 0, initial=np.inf)
        return np.where(rounded, least, 0.0)
