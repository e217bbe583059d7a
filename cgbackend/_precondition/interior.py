"""Finds a subproblem's active bounds by path following, when guessing them has failed.

This is Mehrotra's predictor-corrector method (Nocedal and Wright, section 16.6). Its cost hardly
depends on how many bounds change.
"""

import numpy as np

from cgbackend._linalg.hessian_system import OUT
from cgbackend._linalg.kernels import dot, largest
from cgbackend._precondition.subproblem import Step, Subproblem
from cgbackend._problem.problem import Vector

_MAX_ITERATIONS = 60


def _longest_step(v: Vector, change: Vector) -> float:
    return 1 / max(1e-30, float((-change / v).max()))


class _Path:
    """The iterate of the path-following method."""

    def __init__(self, problem: Subproblem, length: float) -> None:
        self._problem, lower, upper = problem, problem.lower, problem.upper
        below, above = (np.flatnonzero(np.isfinite(b) & ~problem.fixed) for b in (lower, upper))
        # One entry for each bound: sign * (p[index] - limit) = gap >= 0, with multiplier z.
        self._index = np.concatenate((below, above))
        self._sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._limit = np.concatenate((lower[below], upper[above]))
        self._p = np.clip(0.0, lower, upper)
        self.gap = np.maximum(self._distances(), length * problem.units[self._index])
        force = max(largest(problem.first_gradient * problem.units), 1e-300)
        self.z = force * length / self.gap
        #: The part of the starting point's linear residuals that is left.
        self.remaining = 1.0
        self._active = np.zeros(len(self.z), bool)

    def _distances(self) -> Vector:
        return self._sign * (self._p[self._index] - self._limit)

    def _gather(self, values: Vector) -> Vector:
        return np.bincount(self._index, values, len(self._p)).astype(float, copy=False)

    def advance(self) -> None:
        problem, gap, z, sign = self._problem, self.gap, self.z, self._sign
        gradient, drift = problem.gradient(self._p), self._distances() - gap
        stiffness = np.where(problem.fixed, OUT, self._gather(z / gap))

        def newton(target: Vector | float, factor: bool) -> tuple[Vector, Vector, Vector]:
            right = self._gather(sign * (target - z * drift) / gap) - gradient
            right[problem.fixed] = 0.0
            dp = problem.solve(stiffness, right) if factor else problem.system.solve(right)
            dp[problem.fixed] = 0.0
            dgap = sign * dp[self._index] + drift
            return dp, dgap, (target - z * dgap) / gap - z

        _, dgap, dz = newton(0.0, True)
        reach = min(1.0, _longest_step(gap, dgap), _longest_step(z, dz))
        total = dot(gap, z)
        centring = (dot(gap + reach * dgap, z + reach * dz) / total) ** 3
        dp, dgap, dz = newton(centring * total / len(z) - reach * dgap * dz, False)
        reach = min(1.0, 0.995 * min(_longest_step(gap, dgap), _longest_step(z, dz)))
        # Tapia's indicator: at an active bound, the gap shrinks faster than the multiplier.
        self._active = dgap / gap < dz / z
        self._p, self.gap, self.z = self._p + reach * dp, gap + reach * dgap, z + reach * dz
        self.remaining *= 1 - reach

    def step(self) -> Step:
        face = self._problem.fixed.astype(np.int8)
        face[self._index[self._active]] = -self._sign[self._active]
        return Step(self._problem.clip(self._p), face)


def follow_path(problem: Subproblem, length: float) -> Step | None:
    """Minimise the subproblem, whose step is expected to be about this long."""
    path = _Path(problem, length)
    if not len(path.z):
        return None
    start = dot(path.gap, path.z)
    for _ in range(_MAX_ITERATIONS):
        path.advance()
        total = dot(path.gap, path.z)
        if not np.isfinite(total):
            return None
        if path.remaining < 1e-6 and total < 1e-4 * start:
            decrease = abs(problem.value(path.step().p))
            if total < max(1e-7 * decrease, 1e-20 * start):
                break
    return path.step()
