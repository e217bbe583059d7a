"""Evidence that a problem is unbounded: feasible points, ever farther out and ever lower."""

from collections.abc import Callable

import numpy as np

from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.box import Box
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Problem, Vector
from cgbackend._problem.run import Stop
from cgbackend._problem.solution import Status

_FAR = 1e20  # as Ipopt's diverging_iterates_tol
_BOTTOMLESS = -1e100
_STRIDE = 30.0
# A trail may end short of _FAR, but only in rounding error and after growing this much.
_LEAST_GROWTH = 1e10
_SLOPING = 0.01
#: The steps that a solver gets to find a minimum out there.
CHANCE = 50

#: Returns a feasible point at or near x, if it finds one.
FeasibleNear = Callable[[Vector], Point | None]


class Trail:
    """Starts at a feasible point, and remembers the latest far one."""

    def __init__(self, origin: Vector, value: float, box: Box | None) -> None:
        self._box = box
        self._size, self._first_value = max(1.0, largest(origin)), value
        self._x, self._value = origin, value
        self._lowest: Point | None = None
        self._since = np.inf

    def follow(self, end: Point, feasible_near: FeasibleNear) -> Point | None:
        """Extend the ray from the previous point through `end`, while the objective falls.

        Returns the last point if it is beyond any sensible model's size, else None.
        """
        base, base_value = self._x, self._value
        if largest(end.x - base) > 0.9 * largest(end.x):
            self._x, self._value = end.x.copy(), end.fun
        self._note(end)
        for _ in range(30):
            drop = base_value - end.fun
            if not drop > 0:
                return None
            bottomless = end.fun < _BOTTOMLESS * max(1.0, abs(self._first_value))
            if bottomless or (largest(end.x) > max(_FAR, 1e3 * self._size) and self._is_deep(end)):
                return end
            further = feasible_near(base + _STRIDE * (end.x - base))
            if further is None or largest(further.x - base) < 2 * largest(end.x - base):
                return None
            if not base_value - further.fun > 2 * drop:
                return None
            end = further
            if base_value - end.fun > 0.9 * _STRIDE * drop:  # not yet bent by the ray's own error
                self._note(end)
        return None

    def is_far(self, x: Vector) -> bool:
        return self._lowest is not None or largest(x) > _LEAST_GROWTH * self._size

    def still_slopes(self, point: Point, slopes: Callable[[Point], Vector]) -> bool:
        """Far out, even slopes below `tol` may be worth as much as the whole fall so far."""
        if not self.is_far(point.x):
            return False
        return dot(slopes(point), np.abs(point.x)) > _SLOPING * (self._first_value - point.fun)

    def lost_in_rounding(
        self, last: Point | None, feasible_near: FeasibleNear, nit: float = np.inf
    ) -> Point | None:
        """Return the lowest far point, if the solver has had its chance and no bottom is near.

        `last` is the solver's latest feasible point, and `nit` its count unless it has given up.
        """
        if last is not None:
            self._note(last)
        lowest = self._lowest
        if lowest is None:
            return None
        self._since = min(self._since, nit)
        if nit < self._since + CHANCE:
            return None
        if self._box is not None:
            end = lowest.x * (_FAR / largest(lowest.x))
            self._box.project(end)
            if largest(end) < 0.5 * _FAR:
                return None
        beyond = feasible_near(_STRIDE * lowest.x)
        if beyond is not None and largest(beyond.x) < 2 * largest(lowest.x):
            return None  # a limit is in the way
        return lowest if self.falls_further(lowest, feasible_near, 5e-4) else None

    def falls_further(self, point: Point, feasible_near: FeasibleNear, part: float = 1e-4) -> bool:
        """Catch a valley so far out that rounding in x hides its slope."""
        drop = self._first_value - point.fun
        if largest(point.x) < 1e3 * self._size or not drop > 0:
            return False
        if self._lowest and point.fun - self._lowest.fun > 1e-4 * drop:
            return True
        nearer, onward = (feasible_near(factor * point.x) for factor in (0.999, 1.001))
        if any(near and point.fun - near.fun > part * drop for near in (nearer, onward)):
            return True
        return _rounding(point, feasible_near) > 1e-4 * drop

    def _is_deep(self, point: Point) -> bool:
        """A variable may run off while the objective levels out, as for 1 / x."""
        return self._first_value - point.fun > 1e3 * max(1.0, abs(self._first_value))

    def _note(self, point: Point) -> None:
        if self._lowest is None:
            if largest(point.x) > _LEAST_GROWTH * self._size and self._is_deep(point):
                self._lowest = point.copy()
        elif point.fun < self._lowest.fun:
            self._lowest = point.copy()


def _rounding(point: Point, feasible_near: FeasibleNear) -> float:
    """Measure how much a few ulps in x change the objective."""
    random = np.random.default_rng(0)
    shaken = (point.x * (1 + random.uniform(-1e-15, 1e-15, len(point.x))) for _ in range(4))
    changes = [abs(near.fun - point.fun) for near in map(feasible_near, shaken) if near]
    return max(changes, default=0.0)


def unbounded(problem: Problem, point: Point) -> Stop:
    i = int(np.abs(point.x).argmax())
    value, way = (-point.fun, "above") if problem.maximize else (point.fun, "below")
    return Stop(
        Status.UNBOUNDED,
        f"The objective is unbounded {way}: it reaches {value:.3g} at a feasible point where "
        f"{problem.variable_name(i)} = {point.x[i]:.3g}. Look for a missing bound or constraint.",
    )
