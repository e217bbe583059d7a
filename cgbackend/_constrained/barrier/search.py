"""One step of the barrier method: the filter line search of Waechter and Biegler (2006).

Departures:
- `correctors` lengthens the Newton step first, unless that turns it uphill where the rows hold.
- A tiny step passes if rounding explains all that it is worse by.
- The filter is emptied once it alone has cut several searches short.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgbackend._constrained.barrier.correctors import corrected
from cgbackend._constrained.barrier.filter import Pair
from cgbackend._constrained.barrier.interior import Interior, NewtonStep
from cgbackend._constrained.outcome import Linearisation, Values
from cgbackend._constrained.scaled.form import size_or
from cgbackend._constrained.tracker import EPS, ROUNDING
from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.problem import Vector


@dataclass(frozen=True)
class SearchConstants:
    """The paper's constants, under its names, and those of our departures."""

    kappa_soc: float = 0.99
    p_max: int = 4
    watchdog_trigger: int = 10
    watchdog_steps: int = 3
    #: Beside v: a step that is not searched, and one that passes if only rounding is against it.
    tiny_move: float = 10 * EPS
    unmeasured_move: float = 1e-4
    tiny_residual: float = 1e-4
    #: The barrier objective's rounding is at least that of this value.
    least_phi: float = 1e-3
    filter_patience: int = 5


CONSTANTS = SearchConstants()


class _Trial(NamedTuple):
    """A point along a step."""

    v: Vector
    gaps: Vector
    values: Values
    residual: Vector
    pair: Pair


class _Watched(NamedTuple):
    """The iterate at which the watchdog began, and the first step's terms for the filter."""

    state: tuple[Vector, Linearisation, Vector, Vector, Vector]
    pair: Pair
    length: float
    slope: float
    nit: int
    #: Which barrier problem it belongs to.
    problem: int


class FilterSearch:
    """Moves an iterate towards the central path."""

    def __init__(self, interior: Interior) -> None:
        self._interior, self._form, self._tracker = interior, interior.form, interior.form.tracker
        #: How many of the latest searches the filter alone cut short, and how many were short.
        self._blocked = self._shortened = 0
        self._watched: _Watched | None = None
        self._full_length = 1.0

    def advance(self) -> bool:
        """Take one step. False if none is acceptable."""
        interior = self._interior
        self._tracker.run.check_iterations()
        if self._watched and self._watched.problem != interior.problems:
            self._watched = None
        pair, residual = interior.pair_at(interior.v, interior.gaps, interior.at, interior.y)
        if (found := interior.newton_step(residual)) is None:
            return self._go_back()
        if self._watched or self._shortened >= CONSTANTS.watchdog_trigger:
            return self._watchdog(pair, *found) or self._go_back()
        step = corrected(interior, found[0])
        if (slope := interior.slope(step)) > 0 > found[1] and interior.filter.is_nearly_feasible(
            pair
        ):
            step, slope = found
        moved = self._backtrack(pair, residual, step, slope)
        self._shortened = self._shortened + 1 if interior.length < self._full_length else 0
        return moved

    def _watchdog(self, pair: Pair, step: NewtonStep, slope: float) -> bool:
        """Section 3.2: after many shortened steps, try a few full ones before judging them."""
        interior, nit = self._interior, self._tracker.run.nit
        length, self._shortened = interior.longest(step), 0
        state = interior.v, interior.at, interior.y, interior.z, interior.gaps
        watched = self._watched or _Watched(state, pair, length, slope, nit, interior.problems)
        self._watched = watched
        if not (trial := self._trial(step, length)):
            return False
        if interior.filter.accepts(watched.pair, trial.pair, watched.length, watched.slope):
            self._watched = None
        elif nit >= watched.nit + CONSTANTS.watchdog_steps:
            return False
        interior.tiny = False
        return self._accept(trial, step, length)

    def _go_back(self) -> bool:
        """Return to where the watchdog began, if it did, and search from there."""
        if self._watched is None:
            return False
        interior = self._interior
        v, at, interior.y, interior.z, interior.gaps = self._watched.state
        self._watched = None
        interior.move_to(v, at)
        return self.advance()

    def _trial(self, step: NewtonStep, length: float) -> _Trial | None:
        interior, form = self._interior, self._form
        (v, gaps), y = interior.along(step, length), interior.y + length * step.dy
        values = self._tracker.values(form.x_at(v))
        if len(form.carried):
            values = form.carry(v, values, form.residual(v, values) - interior.softness * y)
        pair, residual = interior.pair_at(v, gaps, values, y)
        return _Trial(v, gaps, values, residual, pair) if math.isfinite(sum(pair)) else None

    def _backtrack(self, pair: Pair, residual: Vector, step: NewtonStep, slope: float) -> bool:
        """Step A-5."""
        interior, filter_ = self._interior, self._interior.filter
        moves = largest(step.dv / size_or(interior.v, 1.0))
        if moves < CONSTANTS.tiny_move and largest(residual) > CONSTANTS.tiny_residual:
            return False  # the rows are flat here, which only restoration can mend
        interior.tiny = moves < CONSTANTS.tiny_move
        length = longest = self._full_length = interior.longest(step)
        least, blocked = max(filter_.least_step(pair, slope), EPS / max(moves, EPS)), False
        while length == longest or length >= least:
            if trial := self._trial(step, length):
                passes = interior.tiny or filter_.accepts(pair, trial.pair, length, slope)
                if not passes and length == longest and moves < CONSTANTS.unmeasured_move:
                    passes = self._is_noise(pair, trial.pair)
                if passes and self._accept(trial, step, length):
                    self._blocked = self._blocked + 1 if blocked else 0
                    if self._blocked >= CONSTANTS.filter_patience:
                        filter_.clear()
                        self._blocked = 0
                    return True
                blocked = trial.pair.phi < pair.phi and not filter_.allows(trial.pair)
                curved = length == longest and trial.pair.theta >= pair.theta and not passes
                if curved and self._correct(pair, length * residual, trial, length, slope):
                    return True
            length /= 2
        return False

    def _is_noise(self, pair: Pair, trial: Pair) -> bool:
        """Tell whether rounding explains all that the trial is worse by."""
        form, interior = self._form, self._interior
        rows = ROUNDING * self._tracker.row_terms(interior.at)[form.rows] * form.row_scale
        noise = ROUNDING * max(abs(pair.phi), CONSTANTS.least_phi) + dot(np.abs(interior.y), rows)
        return bool(trial.theta <= pair.theta + rows.sum() and trial.phi <= pair.phi + noise)

    def _correct(
        self, pair: Pair, residual: Vector, trial: _Trial, first: float, slope: float
    ) -> bool:
        """Steps A-5.5 to A-5.9: second-order corrections for the rows' curvature."""
        interior = self._interior
        for _ in range(CONSTANTS.p_max):
            residual, theta = residual + trial.residual, trial.pair.theta
            step = interior.solve(residual)
            length = interior.longest(step)
            if not (corrected := self._trial(step, length)):
                return False
            trial = corrected
            if interior.filter.accepts(pair, trial.pair, first, slope):
                self._full_length = length
                return self._accept(trial, step, length)
            if trial.pair.theta > CONSTANTS.kappa_soc * theta:
                return False
            residual *= length
        return False

    def _accept(self, trial: _Trial, step: NewtonStep, length: float) -> bool:
        """False if a derivative is undefined at the trial."""
        tracker = self._tracker
        values = tracker.values(trial.values.x) if len(self._form.carried) else trial.values
        if smooth := tracker.is_smooth(at := tracker.linearise(values)):
            self._interior.take_step(step, length, trial.v, trial.gaps, at)
        return smooth
