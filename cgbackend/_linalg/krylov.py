"""Iterative solves of a linear system, given products with its matrix and with a rough inverse.

Each returns its best solution with the max norm of that one's residual, weighted row by row.
"""

from collections.abc import Callable

import numpy as np

from cgbackend._linalg.kernels import add_scaled, dot, largest, max_norm
from cgbackend._problem.problem import Vector

Operator = Callable[[Vector], Vector]

_LEAST_PROGRESS = 0.7


def refine(
    multiply: Operator,
    invert: Operator,
    right: Vector,
    x: Vector,
    residual: Vector,
    weights: Vector,
    goal: float,
    steps: int,
) -> tuple[Vector, float]:
    """Improve x, whose weighted residual is given, until that is below `goal` or stops falling.

    This is the generalised conjugate residual method (Eisenstat, Elman and Schultz 1983). Unlike
    plain iterative refinement, it also removes a few errors that the rough inverse hardly lessens.
    """
    error, slow = max_norm(residual), 0
    earlier: list[tuple[Vector, Vector]] = []
    while error > goal and len(earlier) < steps and slow < 2:
        direction = invert(residual / weights)
        image = multiply(direction) * weights
        for old, old_image in earlier:
            share = dot(image, old_image)
            add_scaled(direction, -share, old)
            add_scaled(image, -share, old_image)
        length = dot(image, image) ** 0.5
        if not length > 0:
            break
        earlier.append((direction / length, image / length))
        better = x + (dot(residual, image) / length) * earlier[-1][0]
        left = (right - multiply(better)) * weights
        size = max_norm(left)
        slow += not size < _LEAST_PROGRESS * error
        if size < error:
            x, residual, error = better, left, size
    return x, error


def conjugate_gradients(
    multiply: Operator, invert: Operator, right: Vector, weights: Vector, goal: float, steps: float
) -> tuple[Vector, float, int]:
    """Preconditioned CG (Hestenes and Stiefel 1952), which also returns its count of steps.

    Both matrices may be indefinite if they are alike, as in Luksan and Vlcek (1998).
    """
    x, direction, residual = np.zeros(len(right)), np.zeros(len(right)), right.copy()
    count, last = 0, 1.0
    while count < steps and largest(residual * weights) > goal:
        scaled = invert(residual)
        product = dot(residual, scaled)
        direction *= product / last
        direction += scaled
        image = multiply(direction)
        curvature, last, count = dot(direction, image), product, count + 1
        if not abs(curvature * product) > 0:
            break
        add_scaled(x, product / curvature, direction)
        add_scaled(residual, -product / curvature, image)
    return x, max_norm((right - multiply(x)) * weights), count
