"""The Hessian of the Lagrangian, or a quasi-Newton stand-in where there is no exact one.

The updates are damped BFGS, in the variables' units. With many variables only the latest pairs are
kept. With few, a dense matrix needs fewer evaluations.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.tracker import Tracker
from cgbackend._linalg.iterative_system import MOST_ENTRIES
from cgbackend._linalg.kernels import dot
from cgbackend._linalg.quasi_newton import (
    DAMPING_THRESHOLD,
    accumulate_updates,
    compute_damped_bfgs_update,
)
from cgbackend._problem.problem import Hessian, Triplets, Vector
from cgbackend._rules.registry import OptionError


@dataclass(frozen=True)
class SecantConstants:
    """The size up to which the matrix is dense, and the number of pairs kept beyond it."""

    most_dense: int = 200
    memory: int = 8
    least_shrink: float = 0.1
    #: Up to this size, differences of an exact gradient are cheap enough to serve instead.
    most_differenced: int = 30


CONSTANTS = SecantConstants()


class ExactHessian:
    """The problem's own second derivatives."""

    name = "hessian"

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker

    def __call__(
        self, at: Linearisation, weight: float, multipliers: Vector, units: Vector
    ) -> Hessian:
        self._tracker.run.nhev += 1
        return self._tracker.functions.hessian(at.x, weight, multipliers)


class BfgsHessian:
    """Learns from the change in the Lagrangian's gradient between its calls."""

    name = "lbfgs"

    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._n = tracker, tracker.n
        self._dense = tracker.n <= CONSTANTS.most_dense
        if self._dense:
            self._pattern = np.tril_indices(self._n)
        else:
            rows, columns = np.divmod(np.arange(2 * CONSTANTS.memory * self._n), self._n)
            self._pattern, self._diagonal = (rows, columns), np.arange(self._n)
        self._last: tuple[Linearisation, float, Vector] | None = None

    def __call__(
        self, at: Linearisation, weight: float, multipliers: Vector, units: Vector
    ) -> Hessian:
        if self._last is None or weight != self._last[1] or units is not self._last[2]:
            self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=CONSTANTS.memory)
            self._scale, self._matrix = 1.0, np.eye(self._n if self._dense else 0)
        else:
            before, pull = self._last[0], self._tracker.pull
            change = weight * (at.gradient - before.gradient)
            change += pull(at.jacobian, multipliers) - pull(before.jacobian, multipliers)
            self._learn((at.x - before.x) / units, np.where(self._tracker.free, change * units, 0))
        self._last = at, weight, units
        if self._dense:
            matrix = self._matrix / np.outer(units, units)
            return Hessian(Triplets(*self._pattern, matrix[self._pattern]))
        return self._unrolled(units)

    def _learn(self, s: Vector, y: Vector) -> None:
        ss, sy, yy = dot(s, s), dot(s, y), dot(y, y)
        if not (ss > 0 and yy < np.inf):
            return
        if sy > 1e-8 * (ss * yy) ** 0.5:
            self._scale = (yy / ss) ** 0.5
        elif not yy:
            self._scale *= DAMPING_THRESHOLD
        if self._dense:
            if not self._pairs:
                self._matrix *= self._scale
            product = self._matrix @ s
            if 0 < sy < dot(s, product):
                # BFGS is slow to unlearn too large a curvature (Oren and Luenberger 1974).
                shrink = max(sy / dot(s, product), CONSTANTS.least_shrink)
                self._matrix *= shrink
                product *= shrink
            if update := compute_damped_bfgs_update(s, y, product):
                for vector, weight in zip(*update, strict=True):
                    self._matrix += weight * np.outer(vector, vector)
        self._pairs.append((s, y))

    def _unrolled(self, units: Vector) -> Hessian:
        initial, rule = np.full(self._n, self._scale), compute_damped_bfgs_update
        vectors, weights = accumulate_updates(initial, self._pairs, rule, CONSTANTS.memory)
        diagonal = Triplets(self._diagonal, self._diagonal, self._scale / units**2)
        return Hessian(diagonal, Triplets(*self._pattern, (vectors / units).ravel()), weights)


HessianSource = ExactHessian | BfgsHessian


def choose_hessian(tracker: Tracker, start: Linearisation) -> ExactHessian | BfgsHessian | None:
    """Return the source of second derivatives, or None if nothing may be factored."""
    options, functions = tracker.options, tracker.functions
    if options.preconditioner not in ("auto", "hessian"):
        return None
    cost = functions.hessian_cost() if options.hessian_approximation == "exact" else None
    if options.preconditioner == "hessian" and cost is None:
        raise OptionError("preconditioner=hessian needs a Hessian, and there is none.")
    exact = options.preconditioner == "hessian"
    if cost and not exact and cost.entries <= MOST_ENTRIES:
        exact = cost.exact or (
            tracker.n <= CONSTANTS.most_differenced
            and functions.gradient_error(start.x, 1.0, np.ones(tracker.m)) is None
        )
    source = ExactHessian(tracker) if exact else BfgsHessian(tracker)
    tracker.run.preconditioner = source.name
    return source
