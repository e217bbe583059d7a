"""Weighs whether a stationary point of a problem with at most bounds is its minimum."""

import math
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum

import numpy as np

from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Hessian, Mask, Vector
from cgbackend._problem.solution import Record
from cgbackend._verdict.curvature import difference_hessian, second_order
from cgbackend._verdict.probes import Prober, blocks
from cgbackend._verdict.remainder import (
    Remainder,
    SlopeError,
    accuracy_for,
    expected_distance,
    farthest_distance,
    own_sizes,
    probe_distances,
    small_gain,
)
from cgbackend._verdict.saddle import lower_on_the_way, lower_point, ways_from_rest
from cgbackend._verdict.scales import Scales, measure_scales

#: A variable counts as no smaller than this share of its measured scale.
_SCALE_SHARE = 0.01
_CLEAR = 10.0
_NOISY_SPAN = 10.0
#: The share of the gradient that is taken to lie along the flattest direction seen.
_FLAT_SHARE = 0.01
#: Up to this many variables, a few more steps or probes cost next to nothing.
FEW_VARIABLES = 100
_ROUNDING = 1e-14
_PLATEAU = 0.01
_SHARP = 1e-10
_NEARLY = 100.0  # times the accuracy in x


class Strength(IntEnum):
    """How well a point has been shown to be the minimum."""

    NONE = 0
    #: Little is left, but only a solve that can get no further may end on this.
    LAST_RESORT = 1
    #: The objective can fall no more, though x is not yet sharp, as at the minimum of x^4.
    SMALL_GAIN = 2
    #: Every variable is within the accuracy wanted.
    SHORT_STEP = 3


class Evidence:
    """What probes have shown of one point. The dearer ones are made only when asked for."""

    def __init__(
        self,
        prober: Prober,
        point: Point,
        start: Point,
        scales: Vector | None,
        tol: float,
        error: Vector | None,
    ) -> None:
        """`scales` are those in use, and `error` bounds that of a gradient by differences."""
        self._prober, self.point, self._start = prober, point, start
        self._accuracy = accuracy = accuracy_for(tol)
        self._scales = np.broadcast_to(1.0, len(point.x)) if scales is None else scales
        self._scaled = scales is not None
        self._error, self._free = None, prober.movable(point)
        self._sizes = own_sizes(point.x, start.x)
        if len(point.x) <= FEW_VARIABLES and error is None:
            # A value that is clearly not 0 is judged by itself, however far it has come.
            clear = np.abs(point.x) > _CLEAR * accuracy * self._sizes
            self._sizes[clear] = np.abs(point.x[clear])
        if error is not None:
            hidden = error * np.where(self._sizes > 0, self._sizes, self._scales)
            small = small_gain(accuracy, start.fun - point.fun)
            self._error = SlopeError(error, (error <= tol) | (hidden <= small))
        self._distances, self._slopes, concave = probe_distances(
            prober, point, self._sizes, accuracy, self._error
        )
        self._backward = Remainder.of(self._distances, self._slopes, self._sizes)
        self._ways = [] if concave is None else [concave]
        self._newton_step: Vector | None = None
        #: Whether there is a Newton step, from differences of an exact gradient.
        self.step_is_by_differences = False
        self._history: Sequence[Record] = ()
        self.measured: Scales | None = None

    @property
    def slopes_vanish(self) -> bool:
        """Whether the first test holds: if not, the scales may be to blame."""
        return self._backward.share <= self._accuracy

    @property
    def has_far_to_go(self) -> bool:
        """Whether a variable has farther to go than it has come, unlike at a flat minimum."""
        travel = np.abs(self.point.x - self._start.x)
        return bool((self._distances > np.maximum(travel, self._accuracy * self._sizes)).any())

    def doubts(self, chosen: Mask, share: float) -> bool:
        """Tell whether a chosen variable may be more than this share of itself from its place."""
        step = self._distances
        if self._newton_step is not None:
            step = np.maximum(step, np.abs(self._newton_step))
        return bool((step > share * np.abs(self.point.x))[chosen & self._free].any())

    def measure(self) -> None:
        """Find the scales, which also give a size to the variables that have none."""
        self.measured = measure_scales(
            self._prober, self.point, self._sizes, self._scales, self._error
        )
        # A slope that failed the first test responded to the others' moves as much as to its own.
        failed = self._distances > self._accuracy * self._sizes
        self._distances[failed] = self.measured.distances[failed] if self.measured else np.inf
        if self.measured is not None:
            self._sizes = np.maximum(self._sizes, _SCALE_SHARE * self.measured.scales)
        self._backward = Remainder.of(self._distances, self._slopes, self._sizes)

    def is_sharp(self) -> bool:
        """Tell whether x has ten digits, by a long probe and a short one. A kink fails one."""
        if not self._backward.share <= _SHARP:
            return False
        found = measure_scales(self._prober, self.point, self._sizes, self._scales, self._error)
        return found is not None and bool((found.distances <= _SHARP * self._sizes).all())

    def add_history(self, history: Sequence[Record]) -> None:
        self._history = history

    def add_step(self, step: Vector) -> None:
        """Take note of the Newton step."""
        box, x = self._prober.box, self.point.x
        self._newton_step = step if box is None else np.clip(step, box.lower - x, box.upper - x)

    def add_hessian(self, exact: Callable[[Vector], Hessian] | None) -> None:
        """Find the Newton step, and any negative curvature. Without `exact`, take differences."""
        if not self._free.any():
            return
        (x, _, gradient, *_), box = self.point, self._prober.box
        sizes = np.where(self._sizes > 0, self._sizes, self._scales)

        def slopes(at: Vector) -> Vector:
            return self._prober.at(at).gradient

        if exact is None:
            spans = sizes * self._free * (1.0 if self._error is None else _NOISY_SPAN)
            hessian = difference_hessian(slopes, x, gradient, spans, box)
        else:
            hessian = exact(x)
        found = second_order(
            hessian, exact is not None, np.copysign(self._slopes, gradient), self._free, sizes
        )
        if found.step is not None:
            self.add_step(found.step)
            self.step_is_by_differences = exact is None and self._error is None
        if found.way_down is not None:
            self._ways.append(found.way_down)

    def after_newton_step(self) -> Point:
        assert self._newton_step is not None
        return self._prober.at(self.point.x + self._newton_step)._replace(held=self.point.held)

    def lower_point(self, noise: float) -> Point | None:
        """Return a lower point, if this is a saddle or a maximum, or on a ridge or plateau."""

        x, rough = self.point.x, self._error is not None
        resting = self._free & (self._slopes == 0)
        if resting.any():  # differences may have moved such a variable by their error
            resting &= np.abs(x - self._start.x) <= rough * self._accuracy * self._scales

        # A value near 0 may be the difference of terms as large as the first one.
        noise = max(noise, _ROUNDING * min(abs(self._start.fun), 1.0))
        slopes = self._slopes if self._error is None else self._slopes + 2 * self._error.bound

        def ways() -> Iterator[Vector]:
            yield from self._ways
            yield from ways_from_rest(self._prober, self.point, resting, self._scales, rough)

        for way in ways():
            if lower := lower_point(self._prober, self.point, way, noise, slopes):
                return lower
        # On a plateau the slopes have underflowed, or point to no minimum nearby.
        if self._free.any() and not 0 < self._backward.share < _PLATEAU:
            return lower_on_the_way(self._prober, self.point, self._start.x, noise)
        return None

    @property
    def remainder(self) -> Remainder:
        backward = self._backward
        if backward.share <= _ROUNDING:
            return backward
        if self._newton_step is not None:
            return backward.worse(
                Remainder.of(np.abs(self._newton_step), self._slopes, self._sizes)
            )
        slope, size = self._lengths()
        distance = expected_distance(self._history)
        if math.isinf(distance):
            # Nothing is known of flat directions, so allow for a large condition number.
            margin = 1 / self._accuracy
            return backward._replace(share=margin * backward.share, gain=margin * backward.gain)
        flat = farthest_distance(self._history, _FLAT_SHARE * slope)
        gain = max(distance, _FLAT_SHARE * flat) * slope
        return backward.worse(Remainder(max(distance, flat) / size, backward.variable, gain))

    def _lengths(self) -> tuple[float, float]:
        """Return the lengths of the slopes and of the sizes, in the units of the steps."""
        slope = size = 0.0
        for part in blocks(len(self._sizes)):
            slopes, sizes = self._slopes[part], self._sizes[part]
            if self._scaled:
                slopes, sizes = slopes * self._scales[part], sizes / self._scales[part]
            if not self._free[part].all():
                sizes = sizes * self._free[part]
            slope, size = slope + dot(slopes, slopes), size + dot(sizes, sizes)
        return math.sqrt(slope), math.sqrt(size) or 1e-300

    @property
    def may_be_in_a_valley(self) -> bool:
        """Whether the steps so far leave room for a flat direction that matters."""
        slope, size = self._lengths()
        unknown = (
            math.isinf(expected_distance(self._history)) and self.remainder.share > self._accuracy
        )
        return unknown or farthest_distance(self._history, slope) > self._accuracy * size

    @property
    def strength(self) -> Strength:
        (share, _, gain), accuracy, fun = self.remainder, self._accuracy, self.point.fun
        if share <= accuracy:
            return Strength.SHORT_STEP
        # A far start must not make a large gain look small, so no more than 1 a variable counts.
        gained = min(self._start.fun - fun, len(self._sizes))
        unseen = _ROUNDING * abs(fun) * (self._error is None or self._error.harmless.all())
        if gain <= max(small_gain(accuracy, gained), unseen):
            return Strength.SMALL_GAIN
        share, _, gain = self._backward if self._newton_step is None else self.remainder
        if share <= _NEARLY * accuracy or gain <= max(0.01 * accuracy * gained, unseen):
            return Strength.LAST_RESORT
        return Strength.NONE

    def differs_in_scale(self, factor: float) -> bool:
        """Tell whether a measured scale is this far from the one in use."""
        if self.measured is None:
            return False
        return largest(np.log(self.measured.scales / self._scales)) > math.log(factor)
