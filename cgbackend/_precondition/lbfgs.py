"""The limited-memory BFGS matrix as a preconditioner."""

from collections import deque
from typing import NamedTuple

import numpy as np

from cgbackend._linalg.kernels import (
    dot,
    inner_products,
    update_and_dot,
    where_largest,
)
from cgbackend._precondition.metrics import Metric, State, probe_rows
from cgbackend._problem.problem import Vector

# From this many variables on, one that makes most of the gradient's change is out of scale.
_CROWD = 100


class Secant(NamedTuple):
    """A step s, the change y of the gradient over it, and their inner product."""

    s: Vector
    y: Vector
    sy: float


class Lbfgs(Metric):
    """The limited-memory BFGS matrix (Nocedal and Wright, Algorithm 7.4)."""

    name = "lbfgs"
    sigma = 0.9

    def __init__(self, memory: int, diagonal: Vector | None = None, *, alone: bool = False) -> None:
        """With `alone` the steps are L-BFGS's own, and the rule adds no term to them."""
        self._memory, self._diagonal, self._alone = memory, diagonal, alone
        self._pairs: deque[Secant] = deque()
        self._scale = 1.0
        #: The variable that last made most of the gradient's change.
        self._stiffest = -1

    def learn(self, state: State, direction: Vector, change: Vector) -> bool:
        scaled = self._first_guess(change, state)
        dy, dd, square = inner_products(direction, change)
        sy, yy = state.step * dy, square if scaled is change else dot(change, scaled)
        if not (sy > 1e-300 and yy > 0 and min(dd, square) > 0):
            return False
        if self._alone and len(change) >= _CROWD:
            yy -= self._soften(change, scaled, yy)
        self._store_pair(state.step, direction, change, sy)
        self._scale, self.unit_step = sy / yy, True
        return not self._alone

    def _store_pair(self, step: float, direction: Vector, change: Vector, sy: float) -> None:
        """Append the pair (step * direction, change). A full memory reuses the oldest arrays."""
        if len(self._pairs) < self._memory:
            s, y = np.empty((2, len(change)))
        else:
            s, y, _ = self._pairs.popleft()
        np.multiply(direction, step, out=s)
        np.copyto(y, change)
        self._pairs.append(Secant(s, y, sy))

    def _soften(self, change: Vector, scaled: Vector, yy: float) -> float:
        """Halve the first guess for a variable that keeps making most of y.y. Return the fall.

        One that all others depend on is far stiffer than they are, and would set the scale of all.
        """
        i = where_largest(scaled)
        part = change.item(i) * scaled.item(i)
        if part <= yy / 2:
            return 0.0
        again, self._stiffest = i == self._stiffest, i
        if not again:
            return 0.0
        if self._diagonal is None:
            self._diagonal = np.ones(len(change))
        self._diagonal[i] /= 2
        return part / 2

    def restart(self, state: State, out: Vector) -> None:
        self._multiply(-1.0, state.projected, out)
        if state.free is not None:
            out *= state.free

    def apply(self, state: State, v: Vector, out: Vector) -> None:
        self._multiply(1.0, v, out)

    def _multiply(self, sign: float, v: Vector, out: Vector) -> None:
        """out = sign M v. Each update waits for the next inner product, so both take one pass."""
        if not self._pairs:
            np.multiply(v, sign * self._scale, out=out)
            if self._diagonal is not None:
                out *= self._diagonal
            return
        weights, factor, term = [], 0.0, self._pairs[-1].s
        for s, y, sy in reversed(self._pairs):
            weights.append(update_and_dot(out, sign, v, factor, term, s) / sy)
            sign, v, factor, term = 1.0, out, -weights[-1], y
        scale = self._scale
        if self._diagonal is not None:
            update_and_dot(out, scale, out, factor, term, None)
            out *= self._diagonal
            scale, factor = 1.0, 0.0
        for s, y, sy in self._pairs:
            seen = update_and_dot(out, scale, out, factor, term, y) / sy
            scale, factor, term = 1.0, weights.pop() - seen, s
        update_and_dot(out, 1.0, out, factor, term, None)

    def _first_guess(self, v: Vector, state: State) -> Vector:
        return v if self._diagonal is None else np.multiply(v, self._diagonal, out=state.scratch)

    def apply_to_change(self, state: State, direction: Vector, change: Vector, out: Vector) -> None:
        np.multiply(direction, state.step, out=out)  # the secant equation

    def forget(self) -> None:
        self._pairs.clear()
        self.unit_step = False


class ScaledLbfgs(Lbfgs):
    """L-BFGS that starts from `Diagonal`'s matrix at the first point, in place of the identity."""

    def restart(self, state: State, out: Vector) -> None:
        if self._diagonal is None and (probe := probe_rows(state, 0)):
            self._diagonal = probe.inverse
        super().restart(state, out)
