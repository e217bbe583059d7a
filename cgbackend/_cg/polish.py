"""Newton's method on the first-order conditions, from a point that CG has brought close.

It gives the last digits of x, and goes on where rounding in the values stops a line search.
It is not globalised, so its steps count only if they end nearer a solution.
"""

from collections.abc import Callable

import numpy as np

from cgbackend._cg.scaled import ScaledDescent
from cgbackend._linalg.active_set import ActiveSet
from cgbackend._linalg.kernels import largest, max_norm
from cgbackend._precondition.newton import Newton, find_face, guess_face
from cgbackend._precondition.subproblem import NoFactor
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Vector
from cgbackend._problem.run import Stop

_MAX_STEPS = 40
_STRIKES = 3
_EXACT = 1e-11
_EIGHT_DIGITS = 1e-8


def has_digits_to_spare(residual: float, tol: float) -> bool:
    """Ipopt's last Newton step leaves digits to spare. At its default `tol`, match that."""
    return residual < _EXACT or tol > _EIGHT_DIGITS


class NewtonPolish:
    """Takes Newton steps for as long as they bring the point nearer a solution."""

    def __init__(
        self,
        search: ScaledDescent,
        newton: Newton,
        evaluate: Callable[[Vector], Point],
        converged: Callable[[Point], bool],
    ) -> None:
        self._search, self._newton = search, newton
        self._evaluate, self._converged = evaluate, converged
        self._face: ActiveSet | None = None

    def polish(self, start: Point, converged: bool, tol: float) -> Point:
        """Return the point with the least residual; a converged one is better than any other."""
        best = last = start
        rank = not converged, max_norm(self._slopes(start))
        strikes, last_length, last_error = 0, np.inf, rank[1]
        for _ in range(_MAX_STEPS):
            try:
                point = self._evaluate(self._step(last))
            except NoFactor:
                break
            except Stop:
                if rank[0]:
                    raise
                break  # a budget that ends here costs only the spare digits
            error, length = max_norm(self._slopes(point)), largest(point.x - last.x)
            if not np.isfinite(error + point.fun):
                break
            if error > 0.6 * rank[1]:
                strikes += 1 if length < 0.5 * last_length else 2
            if (new := (not self._converged(point), error)) < rank:
                best, rank = point, new
            over = error > 0.1 * last_error or best is not point or has_digits_to_spare(error, tol)
            if strikes >= _STRIKES or (over and not rank[0]):
                break
            last, last_length, last_error = point, length, error
        return best

    def _slopes(self, point: Point) -> Vector:
        """Return the sizes of the projected gradient's entries, in the descent's units."""
        search, box = self._search, self._search.state.box
        sizes = np.abs(search.outward(point.gradient))
        return sizes if box is None else sizes * box.movable(search.inward(point.x), point.gradient)

    def _step(self, point: Point) -> Vector:
        search, problem = self._search, self._newton.problem
        x, gradient = search.inward(point.x), search.outward(point.gradient)
        problem.load(x, gradient, self._newton.hessian(x), self._slopes(point), 0.0)
        step, settled = guess_face(problem, self._face, 4)
        if not settled:
            found = find_face(problem, step)
            if found is None:
                raise NoFactor
            step = found
        x, self._face = x + step.p, step.face
        if (box := search.state.box) is not None:
            x = np.where(step.p >= problem.upper, box.upper, x)
            x = np.where(step.p <= problem.lower, box.lower, x)
        return search.outward(x)
