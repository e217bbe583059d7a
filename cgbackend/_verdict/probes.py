"""Evaluations near a point, which show how each slope responds to a move of the variables."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cgbackend._linalg.kernels import is_finite
from cgbackend._problem.box import Box
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Mask, Vector

# Irregular factors, so that neighbours' moves do not cancel. Repeating them saves time.
_RANDOM = np.random.default_rng(0).uniform(-0.5, 0.5, 2003)
_FACTORS = _RANDOM + np.copysign(0.5, _RANDOM)
_STRIDE = 401
_BLOCK = 16_384


def blocks(n: int) -> Iterator[slice]:
    """Cut a vector into parts whose temporaries stay in cache. A new long array costs far more."""
    return (slice(at, at + _BLOCK) for at in range(0, n, _BLOCK))


class Response(NamedTuple):
    """A move, and the gradient's change over it."""

    move: Vector
    change: Vector


class Prober:
    """Evaluates within a box, in other directions each time but the same ones on every run."""

    def __init__(self, evaluate: Callable[[Vector], Point], box: Box | None) -> None:
        self._evaluate, self.box, self._count = evaluate, box, 0

    def at(self, x: Vector) -> Point:
        """Move x into the box, in place, and evaluate it."""
        if self.box is not None:
            self.box.project(x)
        return self._evaluate(x)

    def movable(self, point: Point) -> Mask:
        """Mark the variables that no bound holds with any force."""
        if self.box is None:
            return np.ones(len(point.x), bool)
        free = self.box.movable(point.x, point.gradient) | (point.gradient == 0)
        free[self.box.fixed] = False
        return free

    def scatter(self, v: Vector, factor: float = 1.0) -> Vector:
        """Multiply each entry, in place, by a new random number from half to all of +-`factor`."""
        self._count += 1
        period = factor * np.roll(_FACTORS, _STRIDE * self._count)
        whole = len(v) - len(v) % len(period)
        v[:whole].reshape(-1, len(period))[:] *= period
        v[whole:] *= period[: len(v) - whole]
        return v

    def shake(self, point: Point, distances: Vector, share: float = 1.0) -> Response | None:
        """Take over `distances`, and move either way by up to this share of each."""
        return self.push(point, self.scatter(distances, share))

    def push(self, point: Point, moves: Vector) -> Response | None:
        """Take over `moves`. Return None if the objective is undefined after them."""
        x, box = point.x, self.box
        near = self.at(np.add(x, moves, out=moves) if box is None else box.moved(x, moves))
        if not (np.isfinite(near.fun) and is_finite(near.gradient)):
            return None
        change = np.subtract(near.gradient, point.gradient, out=near.gradient)
        return Response(np.subtract(near.x, point.x, out=near.x), change)
