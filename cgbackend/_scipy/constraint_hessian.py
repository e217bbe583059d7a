"""A quasi-Newton approximation for the constraints whose `hess` the user did not give."""

from collections import deque
from typing import Any

import numpy as np

from cgbackend._linalg.quasi_newton import LowRankTerm, accumulate_updates, compute_bfgs_update
from cgbackend._problem.problem import Triplets, Vector

_MEMORY = 20
_LEAST_COSINE = 1e-4  # r in Nocedal and Wright's (6.26)
# A change in slopes that is no larger than this part of them may be the error of differences.
_LEAST_CHANGE = 1e-7


class SecantUpdates:
    """The Hessian of some constraints, by limited-memory updates of a diagonal.

    Constraints may have curvature of either sign. The matrix stays zero for linear ones. The
    Jacobians' changes are kept whole, so that each matrix is built for the latest multipliers.
    """

    def __init__(self, n: int) -> None:
        self._last: tuple[Vector, list[Any]] | None = None
        self._pairs: deque[tuple[Vector, list[Any]]] = deque(maxlen=_MEMORY)
        self._rows, self._columns = np.divmod(np.arange(2 * _MEMORY * n), max(n, 1))

    @property
    def is_new(self) -> bool:
        return self._last is None

    def learn(self, x: Vector, jacobians: list[Any]) -> None:
        if self._last is not None:
            s = x - self._last[0]
            changes = [new - old for new, old in zip(jacobians, self._last[1], strict=True)]
            if not any(
                (abs(change) @ np.abs(s) > _LEAST_CHANGE * (abs(jacobian) @ np.abs(s))).any()
                for change, jacobian in zip(changes, jacobians, strict=True)
            ):
                return
            self._pairs.append((s, changes))
        self._last = x, jacobians

    def matrix(self, multipliers: list[Vector]) -> tuple[Vector, Triplets, Vector] | None:
        """Return a diagonal, and the `outer` and `weights` of a `Hessian`, unless all is 0."""
        if not self._pairs:
            return None
        steps = np.array([s for s, _ in self._pairs])
        ys = np.array(
            [
                sum(change.T @ part for change, part in zip(changes, multipliers, strict=True))
                for _, changes in self._pairs
            ]
        )
        diagonal = _fitted_diagonal(steps, ys)
        pairs = zip(steps, ys, strict=True)
        vectors, weights = accumulate_updates(diagonal, pairs, _compute_update, _MEMORY)
        return diagonal, Triplets(self._rows, self._columns, vectors.ravel()), weights


def _compute_update(s: Vector, y: Vector, product: Vector) -> LowRankTerm | None:
    """Return the BFGS update, or the SR1 update (6.24) if the curvature along s is not positive."""
    if _cosine(y, s) > _LEAST_COSINE and _cosine(product, s) > _LEAST_COSINE:
        return compute_bfgs_update(s, y, product)
    if abs(_cosine(residual := y - product, s)) > _LEAST_COSINE:
        return LowRankTerm(residual[None], np.array([1 / (residual @ s)]))
    return None


def _cosine(y: Vector, s: Vector) -> float:
    """Return y.s over the sizes of its terms, which unlike norms need no units."""
    return float(y @ s) / (float(np.abs(y) @ np.abs(s)) or 1.0)


def _fitted_diagonal(steps: Vector, ys: Vector) -> Vector:
    """Return each slope's change over its variable's, as root mean squares over the steps."""
    sizes = np.abs(steps * ys).sum(axis=1)
    weights = np.where(sizes > 0, 1 / sizes, 0.0)  # so that short steps count as much as long ones
    squares = weights @ steps**2
    return np.where(squares > 0, np.sqrt(weights @ ys**2 / squares), 0.0)
