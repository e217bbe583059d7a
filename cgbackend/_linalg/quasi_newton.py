"""Quasi-Newton approximations B of a Hessian. Equation numbers are Nocedal and Wright's (2006).

A pair (s, y) is a step and the change of the gradient over it. `product` is B s before the update.
The preconditioner needs products with the inverse instead: see `_precondition/lbfgs.py`.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cgbackend._linalg.kernels import dot
from cgbackend._problem.problem import Vector

#: Powell's damping keeps s.y at or above this fraction of s.Bs.
DAMPING_THRESHOLD = 0.2


class LowRankTerm(NamedTuple):
    """The matrix vectors' diag(weights) vectors."""

    vectors: Vector
    weights: Vector


#: Maps s, y and B s to a term of rank at most 2 to add to B, or to None to skip the pair.
type UpdateRule = Callable[[Vector, Vector, Vector], LowRankTerm | None]


def compute_bfgs_update(s: Vector, y: Vector, product: Vector) -> LowRankTerm:
    """Equation (6.19). Both s.y and s.Bs must be positive."""
    return LowRankTerm(np.array([y, product]), np.array([1 / dot(s, y), -1 / dot(s, product)]))


def compute_damped_bfgs_update(s: Vector, y: Vector, product: Vector) -> LowRankTerm | None:
    """Procedure 18.2, which moves y towards B s so that B stays positive definite."""
    predicted, measured = dot(s, product), dot(s, y)
    if not predicted > 0:
        return None
    if measured < DAMPING_THRESHOLD * predicted:
        theta = (1 - DAMPING_THRESHOLD) * predicted / (predicted - measured)
        y = product + (y - product) * theta
    return compute_bfgs_update(s, y, product)


def accumulate_updates(
    diagonal: Vector, pairs: Iterable[tuple[Vector, Vector]], rule: UpdateRule, memory: int
) -> LowRankTerm:
    """Return what at most `memory` pairs add to B = diag(`diagonal`), unrolled as in (7.30).

    The result always has 2 * `memory` vectors, so that its sparsity pattern is constant.
    """
    vectors, weights = np.zeros((2 * memory, len(diagonal))), np.zeros(2 * memory)
    for index, (s, y) in enumerate(pairs):
        if update := rule(s, y, diagonal * s + (weights * (vectors @ s)) @ vectors):
            rows = slice(2 * index, 2 * index + len(update.weights))
            vectors[rows], weights[rows] = update
    return LowRankTerm(vectors, weights)
