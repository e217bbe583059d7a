"""Watches an engine's iterates, and looks for an unbounded ray once they have grown large."""

from collections.abc import Callable

import numpy as np

from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.scaling import row_slopes
from cgbackend._constrained.scaled.units import objective_terms
from cgbackend._constrained.tracker import ROUNDING, Tracker
from cgbackend._linalg.kernels import is_finite, largest
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Vector
from cgbackend._verdict.rays import CHANCE, Trail

_GROWTH = 1e5
_FALL = 1e3
_LOOK_AGAIN = 1e3
_HOPELESS = 1e30
_HELD = 1e-4

#: Looks for a feasible point at or near the given one.
Project = Callable[[Linearisation], EngineOutcome]


class RunawayWatch:
    """Called with each iterate. Returns an outcome if the engine should end."""

    def __init__(self, tracker: Tracker, start: Linearisation, units: Vector, project: Project):
        self._tracker, self._start, self._project = tracker, start, project
        self._sizes = np.maximum(np.abs(start.x), units)
        self._highest = start.fun
        slopes = start.gradient * self._sizes * tracker.free
        self._slope = largest(slopes if is_finite(slopes) else np.nan_to_num(slopes))
        self._trail: Trail | None = None
        self._anchor: EngineOutcome | None = None
        self.reset()

    def reset(self) -> None:
        self._reach, self._next_look = _GROWTH, np.inf

    def __call__(self, at: Linearisation) -> EngineOutcome | None:
        growth = largest(at.x / self._sizes)
        self._highest = max(self._highest, at.fun)
        nit = self._tracker.run.nit
        if not (growth > self._reach or nit >= self._next_look):
            return None
        self._next_look = np.inf
        if self._has_fallen(at):
            if outcome := self._follow(at, nit):
                return outcome
            # A look takes steps of its own, which must not crowd out the engine's.
            now = self._tracker.run.nit
            self._reach, self._next_look = _LOOK_AGAIN * growth, now + max(CHANCE, now - nit)
        if growth > _HOPELESS:
            return EngineOutcome(End.STUCK, at, np.zeros(self._tracker.m), "its iterates diverge")
        return None

    def after_failure(self, at: Linearisation) -> EngineOutcome | None:
        """Look once more, since rounding far out may be what stopped the engine."""
        far = largest(at.x / self._sizes) > _GROWTH and self._has_fallen(at)
        return self._follow(at, np.inf) if far else None

    def _has_fallen(self, at: Linearisation) -> bool:
        """Variables also grow from a poor start, but then the objective does not plunge."""
        return at.fun < -_FALL * max(abs(self._highest), self._slope)

    def _rows_hold(self, at: Linearisation) -> bool:
        """Tiny rows that conflict can be within the tolerance, but not beside their own terms."""
        tracker = self._tracker
        terms = tracker.row_terms(at) + row_slopes(tracker, at, self._sizes)
        return bool((tracker.violations(at) <= _HELD * terms).all())

    def _feasible_near(self, x: Vector) -> Point | None:
        tracker = self._tracker
        at = tracker.visit(np.clip(x, tracker.box.lower, tracker.box.upper))
        if at is None or (found := self._project(at)).ending is not End.FEASIBLE:
            return None
        return tracker.point(found.at, np.zeros(tracker.m))

    def _follow(self, at: Linearisation, nit: float) -> EngineOutcome | None:
        tracker, near = self._tracker, self._feasible_near
        # Far out, rounding would hide a conflict between rows, so the trail starts near the start.
        # It is in the user's units: estimated sizes would bring its limit of 1e20 nearer.
        if self._trail is None:
            self._anchor = anchor = self._anchor or self._project(self._start)
            if anchor.ending is not End.FEASIBLE:
                return anchor
            if not self._rows_hold(anchor.at):
                return None
            self._trail = Trail(anchor.at.x, anchor.at.fun, tracker.box)
        if not (end := near(at.x)):
            return None
        far = self._trail.follow(end, near) or self._trail.lost_in_rounding(end, near, nit)
        there = far and tracker.visit(far.x)
        # Far out along a flat direction, rounding alone gives the objective any value.
        if there and -there.fun > ROUNDING * objective_terms(there):
            return EngineOutcome(End.UNBOUNDED, there, np.zeros(tracker.m))
        return None
