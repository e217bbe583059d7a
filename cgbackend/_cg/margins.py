"""Minima at or beside a bound where the slope is infinite, as for x log x or x^0.5.

A variable that nears such a bound blocks every line search. So the descent is kept a margin away
from the bounds. A variable in its margin is too small to matter much to the others, and is placed
by its own slope: with the Illinois method (Dowell and Jarratt 1971) on the logarithm of its
distance, for all such variables at once. It then stays fixed while the descent moves the rest.
"""

from collections.abc import Callable

import numpy as np

from cgbackend._problem.box import Box
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Mask, Vector

_MARGIN = 1e-4
# The nearest distances to try, as shares of the margin. A square may underflow at the first.
_NEAREST = (1e-280, 1e-130, 1e-60, 1e-25, 1e-8)
_ROOT_STEPS = 100
_CLOSED = 1e-13
_INFINITE_SLOPE = 0.05


def _is_defined(point: Point) -> bool:
    return bool(np.isfinite(point.fun) and np.isfinite(point.gradient).all())


class Margins:
    """The margins inside one box, and the variables that have been placed in them."""

    def __init__(self, box: Box, start: Vector, x: Vector, evaluate: Callable[[Vector], Point]):
        """Each margin is a small share of the distance from which the solve came."""
        self._box, self._evaluate = box, evaluate
        gaps = np.maximum(start, x) - box.lower, box.upper - np.minimum(start, x)
        self._below, self._above = (np.where(gap < np.inf, _MARGIN * gap, 0.0) for gap in gaps)
        #: The variables that lie as near their minimum as floats can, though their slope is not 0.
        self.held: Mask | None = None
        #: Those, and the ones whose slope has been brought down to its own rounding.
        self.settled: Mask | None = None

    @property
    def inner(self) -> Box:
        return Box(self._box.lower + self._below, self._box.upper - self._above)

    def _sides(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """Return the way inward for the variables in a margin, else 0; the bound; the margin."""
        box = self._box
        low = (x <= box.lower + self._below) & (self._below > 0)
        high = (x >= box.upper - self._above) & (self._above > 0) & ~low
        margin = np.where(low, self._below, self._above)
        return 1.0 * low - high, np.where(low, box.lower, np.where(high, box.upper, x)), margin

    def are_needed(self, x: Vector, unsettled: Mask) -> bool:
        """Tell whether an unsettled variable is in its margin, where the slope has no limit.

        A smooth slope changes a hundred times less each time that the distance shrinks so.
        """
        inward, bound, margin = self._sides(x)
        inward *= unsettled
        if not inward.any():
            return False
        on_bound = self._evaluate(np.where(inward, bound, x))
        if not _is_defined(on_bound):
            return True
        far, near, nearest = (
            self._evaluate(np.where(inward, bound + inward * share * margin, x)).gradient[
                inward != 0
            ]
            for share in (1.0, 1e-2, 1e-4)
        )
        seen = np.abs(nearest - near) > 1e-9 * np.abs(near)
        return bool((seen & (np.abs(nearest - near) > _INFINITE_SLOPE * np.abs(near - far))).any())

    def place(self, x: Vector, negligible: float) -> tuple[Vector, Box]:
        """Return x with the variables in the margins placed, and a box in which they are fixed.

        One that would gain more than `negligible` on the rest of its way is not marked as held.
        """
        inward, bound, margin = self._sides(x)
        self.held, self.settled, inner = None, None, self.inner
        if not inward.any():
            return x, inner
        x = np.where(inward, bound + inward * margin, x)
        edge = self._evaluate(x.copy())
        placed = inward * edge.gradient > 0
        if not (placed.any() and _is_defined(edge)):
            return x, inner
        inward, bound, margin = inward[placed], bound[placed], margin[placed]

        def at(distances: Vector) -> Point:
            moved = x.copy()
            moved[placed] = bound + inward * distances
            return self._evaluate(moved)

        ulp, at_edge = (
            np.abs(np.nextafter(bound, bound + inward) - bound),
            inward * edge.gradient[placed],
        )
        for share in _NEAREST:
            least = np.maximum(share * margin, ulp)
            if not _is_defined(nearest := at(least)):
                continue
            at_least = inward * nearest.gradient[placed]
            distances = _roots(
                lambda d: inward * at(d).gradient[placed], least, margin, at_least, at_edge
            )
            point = at(np.where(at_least >= 0, 0.0, distances))  # on the bound, if that is defined
            if not _is_defined(point):
                point = at(distances * ~((at_least >= 0) & np.isfinite(point.gradient[placed])))
            if not _is_defined(point):
                point = at(distances)
            # So near a bound a slope may be wrong, above all one from differences.
            if point.fun <= edge.fun + _CLOSED * abs(edge.fun):
                break
        else:
            return x, inner
        slopes = inward * point.gradient[placed]
        self.held = placed.copy()
        self.held[placed] = (
            (slopes > 0)
            & (slopes * distances <= negligible)
            & self._is_last(distances, least, bound)
        )
        self.settled = self.held.copy()
        self.settled[placed] |= np.abs(slopes) <= 10 * _CLOSED * at_edge
        x = point.x
        return x, Box(np.where(placed, x, inner.lower), np.where(placed, x, inner.upper))

    @staticmethod
    def _is_last(distances: Vector, least: Vector, bound: Vector) -> Mask:
        """Mark the distances that floats cannot shorten, or cannot give to eight digits."""
        return (distances <= least) | (np.spacing(np.abs(bound)) > 1e-9 * distances)


def _roots(
    slopes: Callable[[Vector], Vector], near: Vector, far: Vector, at_near: Vector, at_far: Vector
) -> Vector:
    """Return the least distance found at which each slope is not negative. It is not at `far`."""
    far = np.where(at_near >= 0, near, far)
    small, side, widths = _CLOSED * at_far, np.zeros(len(far)), np.full(len(far), np.inf)
    searching = at_near < 0
    for count in range(_ROOT_STEPS):
        width = np.log(far / near)
        searching &= width > _CLOSED
        if not searching.any():
            break
        share = np.clip(at_near / (at_near - at_far), 1e-3, 1 - 1e-14)
        if count % 3 == 2:  # a power of the distance is far from linear in its logarithm
            share, widths = np.where(width > 0.1 * widths, 0.5, share), width
        trial = np.where(searching, far * np.exp((share - 1) * width), far)
        found = slopes(trial)
        beyond = searching & (found >= -small)
        short = searching & ~beyond
        at_near = np.where(short, found, np.where(beyond & (side > 0), at_near / 2, at_near))
        at_far = np.where(beyond, found, np.where(short & (side < 0), at_far / 2, at_far))
        near, far = np.where(short, trial, near), np.where(beyond, trial, far)
        side = np.where(beyond, 1.0, -1.0)
        searching &= np.abs(found) > small
    return far
