"""Solves a Newton system by CG, with a factor that keeps the rows but only the Hessian's diagonal.

This is the projected CG of Gould, Hribar and Nocedal (2001), with the constraint preconditioner of
Keller, Gould and Wathen (2000). Every step keeps the rows, so its curvature tests their tangent
space.

Departure: CG finds the force that the Hessian's other entries exert, and one more solve with that
force gives x and the multipliers. So it needs no products with the Jacobian.
"""

import numpy as np
import scipy.sparse as sp

from cgbackend._linalg.kernels import add_scaled, dot, largest
from cgbackend._linalg.newton_system import NewtonSystem
from cgbackend._linalg.sums import sum_by
from cgbackend._problem.problem import Hessian, Triplets, Vector


class ConstraintPreconditioner(NewtonSystem):
    """The Newton system without its Hessian's off-diagonal entries, which are kept apart."""

    def load(self, hessian: Hessian, jacobian: Triplets, n: int, m: int) -> None:
        rows, columns, values = hessian.triangle
        each, off = np.arange(n), rows != columns
        values = np.where(np.isfinite(values), values, 0.0)
        super().load(Hessian(Triplets(each, each, sum_by(rows, values * ~off, n))), jacobian, n, m)
        half = sp.csr_array((values[off], (rows[off], columns[off])), (n, n))
        self._rest = half + half.T

    @property
    def step_work(self) -> float:
        """The work of one CG step."""
        return self.rough_solve_work + 2 * self._rest.nnz + 10 * self._rest.shape[0]

    def solve_whole(self, right: Vector, goal: float, most: float) -> tuple[Vector | None, int]:
        """Return the whole system's solution and the CG steps, or None if it is not convex."""
        n, m, _ = self._shape
        rest, weights, no_rows = self._rest, self._weights[:n], np.zeros(m)
        residual = -(rest @ self.solve(right[:n], right[n:])[0])
        # `push` is the force under which this system moves by `direction`.
        force, push, direction, image = np.zeros((4, n))
        count, last = 0, 1.0
        while count < most:
            self._run.check_time()
            move = self.solve_roughly(residual, no_rows)[0]
            left, product = rest @ move, dot(residual, move)
            if largest(left * weights) <= goal:
                break
            beta, last, count = product / last, product, count + 1
            push, direction = residual + beta * push, move + beta * direction
            image = residual + left + beta * image
            if not (curvature := dot(direction, image)) > 0:
                return None, count
            add_scaled(force, product / curvature, push)
            add_scaled(residual, -product / curvature, image)
        return np.concatenate(self.solve(right[:n] + force + residual, right[n:])), count
