"""Finds a way down from a saddle or a maximum, to which a symmetric start draws every method.

If the last factor needed a shift, Lanczos's method on its inverse finds the lowest curvature along
the constraints.
"""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.barrier.interior import Interior
from cgbackend._linalg.kernels import dot, largest
from cgbackend._linalg.lanczos import estimate_eigenpair
from cgbackend._problem.problem import Vector


@dataclass(frozen=True)
class SaddleConstants:
    """Lanczos's steps, the curvature that is surely negative, and the move beside x's size."""

    steps: int = 15
    curvature: float = 1e-6
    move: float = 0.1
    #: The last factor says too little once the multipliers have changed by this share.
    stale: float = 0.1


CONSTANTS = SaddleConstants()


def way_down(interior: Interior) -> Vector | None:
    """Return an x a little way along a direction of negative curvature, if there is one."""
    form = interior.form
    stale = interior.length * largest(interior.step.dy) > CONSTANTS.stale * largest(interior.y)
    if (
        form.has_exact_hessian
        and (stale or not interior.length)
        and not form.tracker.rows_are_linear
    ):
        interior.newton_step(interior.residual)
    shift = interior.correction.shift
    if shift < CONSTANTS.curvature:
        return None
    no_residual, v = np.zeros(form.m), np.cos(np.arange(len(interior.v)))
    pair = estimate_eigenpair(
        lambda u: interior.solve(no_residual, -u).dv, v, CONSTANTS.steps, largest=True
    )
    if not (pair and pair.value > 0 and 1 / pair.value - shift < -CONSTANTS.curvature):
        return None
    direction = pair.image
    direction /= largest(direction[: form.n] / form.sizes(interior.v)) or 1.0
    # Of the two ways, take the one that the bounds cut off less.
    ends = [
        np.clip(interior.v + way * CONSTANTS.move * direction, form.lower, form.upper)
        for way in (1, -1)
    ]
    return form.x_at(max(ends, key=lambda end: abs(dot(end - interior.v, direction))))
