"""What the Hessian says of a stationary point: the Newton step, and any way down from a saddle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cgbackend._finite_differences.hessian import approximate_hessian
from cgbackend._linalg.hessian_system import OUT, HessianSystem
from cgbackend._linalg.kernels import dot, largest
from cgbackend._linalg.lanczos import estimate_eigenpair
from cgbackend._problem.box import Box
from cgbackend._problem.problem import Hessian, Mask, Triplets, Vector

_DIFFERENCE = 1e-7
# Curvature below this share of a variable's own may be rounding, or the error of a difference.
_FLAT, _FLAT_IN_DIFFERENCES = 1e-9, 1e-6
_LANCZOS_STEPS = 12


class SecondOrder(NamedTuple):
    """The Newton step, or a direction of negative curvature, or neither if no factor was found."""

    step: Vector | None = None
    way_down: Vector | None = None


def scaled_hessian(hessian: Hessian, scales: Vector) -> Hessian:
    """Return the Hessian with respect to x / scales."""
    (rows, columns, values), outer, weights = hessian
    if outer is not None:
        outer = outer._replace(values=outer.values * scales[outer.columns])
    return Hessian(Triplets(rows, columns, values * scales[rows] * scales[columns]), outer, weights)


def difference_hessian(
    slopes: Callable[[Vector], Vector], x: Vector, here: Vector, sizes: Vector, box: Box | None
) -> Hessian:
    """Take forward differences of the gradient, which is `here` at x, within the bounds."""
    bounds = (-np.inf, np.inf) if box is None else (box.lower, box.upper)
    matrix = approximate_hessian(slopes, x, here, _DIFFERENCE * sizes, *bounds)
    rows, columns = np.triu_indices(len(x))
    return Hessian(Triplets(rows, columns, matrix[rows, columns]))


def second_order(
    hessian: Hessian, exact: bool, gradient: Vector, free: Mask, sizes: Vector
) -> SecondOrder:
    """Factor the free variables' Hessian, shifted in proportion to the size of each row."""
    system = HessianSystem()
    system.load(scaled_hessian(hessian, sizes), len(sizes))
    v = np.cos(np.arange(len(sizes))) * free
    rows = np.maximum(np.abs(system.diagonal), np.abs(system.multiply(v)))
    rows[rows == 0] = 1e-100
    shift = least = _FLAT if exact else _FLAT_IN_DIFFERENCES
    while not system.factorize(np.where(free, shift * rows, OUT)):
        shift *= 10 if shift < 0.1 else 3
        if shift > 1e6:
            return SecondOrder()
    step = -sizes * free * system.solve(gradient * sizes * free)
    if shift == least:
        return SecondOrder(step)
    # The lowest curvature is the largest eigenvalue of the equilibrated matrix's inverse.
    roots = np.sqrt(rows)
    pair = estimate_eigenpair(
        lambda u: free * roots * system.solve(roots * u), v, _LANCZOS_STEPS, largest=True
    )
    if pair is None:
        return SecondOrder(step)
    v = pair.image / roots
    v /= largest(v)
    return SecondOrder(step, sizes * v if dot(v, system.multiply(v)) < 0 else None)
