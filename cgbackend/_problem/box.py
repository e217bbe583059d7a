"""Bounds on the variables."""

import numpy as np

from cgbackend._problem.problem import Mask, Vector

_HUGE = 1e100


def units(x: Vector, box: Box | None) -> Vector:
    """Guess the scale on which each variable varies, from its size and its bounds."""
    sizes = np.maximum(np.abs(x), 1.0)
    if box is not None:
        np.minimum(sizes, box.width, out=sizes)
    return sizes


def clipped(v: Vector, lower: Vector, upper: Vector) -> Vector:
    return np.minimum(np.maximum(v, lower), upper)


class Box:
    """lower <= x <= upper, with infinite entries for no bound."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self.reset(lower, upper)

    def reset(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper
        self.width = np.where(lower < upper, upper - lower, 1.0)
        self.fixed = (lower == upper).nonzero()[0]

    def project(self, x: Vector) -> None:
        np.maximum(x, self.lower, out=x)
        np.minimum(x, self.upper, out=x)

    def inside(self, x: Vector) -> Mask:
        return (x > self.lower) & (x < self.upper)

    def movable(self, x: Vector, gradient: Vector) -> Mask:
        """Mark the variables that no bound holds against the gradient."""
        return ((x > self.lower) | (gradient < 0)) & ((x < self.upper) | (gradient > 0))

    def moved(self, x: Vector, moves: Vector) -> Vector:
        """Return x + moves, with each move that would reach a bound reversed if that has room."""
        ahead, behind = x + moves, x - moves
        end = np.where(self.inside(ahead) | ~self.inside(behind), ahead, behind)
        self.project(end)
        return end

    def multipliers(self, x: Vector, gradient: Vector) -> Vector:
        return np.where(self.movable(x, gradient), 0.0, -gradient) + 0.0

    def drop_outward(self, x: Vector, direction: Vector) -> None:
        direction *= ((x > self.lower) | (direction > 0)) & ((x < self.upper) | (direction < 0))

    def tame(self, x: Vector, gradient: Vector) -> None:
        """Make finite the slopes that do not matter, like that of sqrt(x) held at x = 0."""
        gradient[self.fixed] = np.nan_to_num(gradient[self.fixed], posinf=0.0, neginf=0.0)
        held = np.isinf(gradient) & ~self.movable(x, gradient)
        gradient[held] = np.sign(gradient[held]) * _HUGE

    @staticmethod
    def is_steep(gradient: Vector) -> Mask:
        """Mark the slopes that were infinite before `tame`."""
        return np.abs(gradient) >= _HUGE

    def pushed_inside(self, x: Vector) -> Vector:
        """Move off the bounds as Ipopt does at its start (Waechter and Biegler 2006, 3.6)."""
        width = self.upper - self.lower

        def margin(bound: Vector) -> Vector:
            size = np.where(np.isfinite(bound), np.abs(bound), 0.0)
            return 0.01 * np.minimum(np.maximum(size, 1.0), width)

        return np.clip(x, self.lower + margin(self.lower), self.upper - margin(self.upper))
