"""Looks for a point at which the rows hold, where Newton's own steps are far too long.

This is the method of Levenberg and Marquardt, damped in proportion to the squared residual (Fan
2003). It needs no independent rows, and turns into Newton's method near a root.

Departures: each step measures the variables by their sizes and the rows by their slopes there. A
variable stops short of its bound, and the others then make up for it. The search is not monotone.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._linalg.kernels import dot, largest
from cgbackend._linalg.newton_system import OUT, Inertia, NewtonSystem
from cgbackend._linalg.sums import sum_by
from cgbackend._problem.problem import Hessian, Mask, Triplets, Vector


@dataclass(frozen=True)
class LeastSquaresConstants:
    """The damping's first value, changes and limit, and when the search ends."""

    first_damping: float = 1.0
    growth: float = 4.0
    fall: float = 8.0
    most_failures: int = 12
    #: A step passes with this share of the fall that it predicts, and is good with this one.
    enough_fall: float = 1e-4
    good_fall: float = 0.5
    to_bound: float = 0.7
    bound_rounds: int = 2
    #: A step is judged against the worst of this many points, so that it can cross a kink.
    memory: int = 5
    #: The rows hold once each misses by this share of its slopes times the variables' sizes.
    near: float = 1e-6
    #: It gives up after so many steps that do not halve the residual.
    patience: int = 20
    #: Or at a step this small beside the residual.
    least_move: float = 1e-6


CONSTANTS = LeastSquaresConstants()
_NO_ENTRIES = np.empty(0, np.intp)
_NO_HESSIAN = Hessian(Triplets(_NO_ENTRIES, _NO_ENTRIES, np.empty(0)))


class LeastSquaresEngine:
    """Minimises the rows' squared violations within the bounds, whatever the objective."""

    def __init__(self, form: StandardForm) -> None:
        self._form, self._tracker = form, form.tracker
        self._system, self._damping = NewtonSystem(form.tracker.run), CONSTANTS.first_damping
        self._recent: deque[Vector] = deque(maxlen=CONSTANTS.memory)
        self._lower, self._upper = form.lower[: form.n], form.upper[: form.n]

    def _misses(self, constraints: Vector) -> Vector:
        form = self._form
        rows = constraints[form.rows] * form.row_scale
        return (rows - np.clip(rows, form.row_lower, form.row_upper)) * self._weights

    def run(self, at: Linearisation) -> EngineOutcome:
        form, tracker, none = self._form, self._tracker, np.zeros(self._tracker.m)
        first, least, idle = form.sizes(at.x[form.free] / form.units), np.inf, 0
        tracker.run.log.show(None)
        while idle < CONSTANTS.patience:
            x = at.x[form.free] / form.units
            self._load(at, np.maximum(np.abs(x), first))
            misses = self._misses(at.constraints)
            if largest(misses) <= CONSTANTS.near:
                return EngineOutcome(End.FEASIBLE, at, none)
            size, idle = dot(misses, misses) ** 0.5, idle + 1
            if size < least / 2:
                least, idle = size, 0
            tracker.run.check_iterations()
            self._recent.append(at.constraints)
            if not (there := self._search(x, misses)):
                break
            move, at = there.x - at.x, there
            tracker.record(at, none, "restoration", 1.0, dot(move, move) ** 0.5, 0.0)
            if largest(move[form.free] / form.units / self._sizes) < CONSTANTS.least_move * size:
                break
        return EngineOutcome(End.STUCK, at, none, "no step lessens the violation")

    def _load(self, at: Linearisation, sizes: Vector) -> None:
        form, (rows, columns, values) = self._form, self._form.jacobian(at)
        values = values * sizes[columns]
        slopes = sum_by(rows, np.abs(values), form.m)
        self._sizes, self._weights = sizes, 1 / np.where(slopes > 0, slopes, 1.0)
        jacobian = Triplets(rows, columns, values * self._weights[rows])
        self._system.load(_NO_HESSIAN, jacobian, form.n, form.m)

    def _search(self, x: Vector, misses: Vector) -> Linearisation | None:
        """Raise the damping until a step lowers the residual."""
        form, tracker, square = self._form, self._tracker, dot(misses, misses)
        counted = (misses != 0) | (form.row_lower == form.row_upper)
        leeway = max(dot(old, old) for old in map(self._misses, self._recent)) - square
        for _ in range(CONSTANTS.most_failures):
            step = self._step(x, misses, counted, (self._damping * square) ** 0.5)
            values = None if step is None else tracker.values(form.x_at(x + step * self._sizes))
            if step is not None and values and tracker.is_defined(values):
                expected = (misses + self._system.multiply(step, 0 * misses)[1]) * counted
                left = self._misses(values.constraints)
                fall, predicted = square - dot(left, left), square - dot(expected, expected)
                passes = fall + leeway > CONSTANTS.enough_fall * abs(predicted)
                if passes and tracker.is_smooth(there := tracker.linearise(values)):
                    self._damping /= CONSTANTS.fall if fall > CONSTANTS.good_fall * predicted else 1
                    return there
            self._damping *= CONSTANTS.growth
        return None

    def _step(self, x: Vector, misses: Vector, counted: Mask, shift: float) -> Vector | None:
        """Minimise |misses + J d|^2 + |shift d|^2, with d short of the bounds."""
        system, reach = self._system, CONSTANTS.to_bound / self._sizes
        floor, ceiling = (self._lower - x) * reach, (self._upper - x) * reach
        step, held = np.zeros(len(x)), np.zeros(len(x), bool)
        for _ in range(CONSTANTS.bound_rounds + 1):
            diagonal = np.where(held, OUT, shift), np.where(counted, shift, OUT)
            if system.factorize(*diagonal) is not Inertia.CONVEX:
                return None
            left = misses + system.multiply(step * held, 0 * misses)[1]
            wanted = np.where(held, step, system.solve(0 * x, -left * counted)[0])
            step = np.clip(wanted, floor, ceiling)
            if not (cut := step != wanted).any():
                break
            held |= cut
        return step if np.isfinite(step).all() else None
