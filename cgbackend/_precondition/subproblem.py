"""A quadratic model restricted to the box, with the shift that makes it convex where it matters."""

from typing import NamedTuple

import numpy as np

from cgbackend._linalg.active_set import ActiveSet, build_active_set, update_active_set
from cgbackend._linalg.hessian_system import OUT, HessianSystem
from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.box import Box, units
from cgbackend._problem.problem import Hessian, Vector
from cgbackend._problem.run import Run


class Step(NamedTuple):
    """A move p, with the active bounds at its end."""

    p: Vector
    face: ActiveSet


class NoFactor(Exception):
    """No shift gave a usable factorisation."""


class Subproblem:
    """Minimise g.p + p'Hp / 2 + shift |p|^2 / 2 over lower <= p <= upper."""

    def __init__(self, run: Run, box: Box | None) -> None:
        self._run, self._box = run, box
        self.has_bounds = box is not None
        self.system = HessianSystem()
        self._shift = self._last_shift = 0.0
        self.lower = self.upper = np.empty(0)

    def load(
        self, x: Vector, gradient: Vector, hessian: Hessian, slopes: Vector, damping: float
    ) -> None:
        """`slopes` is the projected gradient, and `damping` the least shift."""
        self.first_gradient = gradient
        self.system.load(hessian, len(x))
        if self._box is not None:
            self.lower, self.upper = self._box.lower - x, self._box.upper - x
        elif len(self.upper) != len(x):
            self.lower, self.upper = np.full(len(x), -np.inf), np.full(len(x), np.inf)
        self.fixed = self.lower == self.upper
        self.units = units(x, self._box)
        self.weights = 1 / (self.units * self.units)
        self.reach = max(1.0, largest(x / self.units))
        residual = largest(slopes * self.units)
        # The least shift bounds the step where the model is flat, and fades with the gradient.
        self._shift = max(damping, 1e-8 * residual / self.reach, 1e-300)
        self._rounding = 1e-14 * np.abs(self.system.diagonal)

    def _factorize(self, diagonal: Vector) -> None:
        """Factor with the least shift found to suffice (Waechter and Biegler 2006, 3.1)."""
        diagonal = diagonal + self._rounding
        for _ in range(60):
            self._run.check_time_for(self.system.factor.work, "Factoring the Hessian")
            if self.system.factorize(diagonal + self._shift * self.weights):
                return
            size = self.system.size(self.units)
            least = min(self._last_shift / 4, size) or 1e-8 * size
            self._last_shift = self._shift = max(least, 8 * self._shift)
        raise NoFactor

    def relax(self, factor: float) -> None:
        """Start the next search for a shift this much lower."""
        self._last_shift /= factor

    def solve(self, diagonal: Vector, right: Vector) -> Vector:
        """Factor and solve, with more shift if pivots were too small for an accurate answer."""
        for _ in range(8):
            self._factorize(diagonal)
            solution = self.system.solve(right)
            if self.system.error < 1e-3:
                return solution
            self._shift *= 100
        raise NoFactor

    def _curving(self, p: Vector) -> Vector:
        return self.system.multiply(p) + self._shift * self.weights * p

    def gradient(self, p: Vector) -> Vector:
        return self.first_gradient + self._curving(p)

    def value(self, p: Vector) -> float:
        """Return the model's change from p = 0."""
        return dot(p, self.first_gradient + 0.5 * self._curving(p))

    def clip(self, p: Vector) -> Vector:
        return np.minimum(np.maximum(p, self.lower), self.upper)

    def current_face(self) -> ActiveSet:
        gradient = self.first_gradient
        return build_active_set(
            self.fixed | ((self.upper == 0) & (gradient < 0)), (self.lower == 0) & (gradient > 0)
        )

    def minimize_on(self, face: ActiveSet) -> Step:
        """Minimise with the face's bounds held and all others ignored."""
        held = face != 0
        if not held.any():
            return Step(self.solve(np.zeros(len(face)), -self.first_gradient), face)
        p = np.where(held, np.where(face > 0, self.upper, self.lower), 0.0)
        move = self.solve(held * OUT, np.where(held, 0.0, -self.gradient(p)))
        return Step(np.where(held, p, move), face)

    def corrected_face(self, step: Step) -> ActiveSet:
        """Return the active set for the next step."""
        p, face = step
        multipliers = -self.gradient(p) if face.any() else 0.0
        tolerances = 1e-12 * largest(p), 1e-13 * largest(self.first_gradient)
        return update_active_set(face, p, multipliers, (self.lower, self.upper), *tolerances)
