"""Elementwise formulas on an active set that lists the variables and then the constraints."""

import numpy as np

from cgbackend._linalg.active_set import ActiveSet
from cgbackend._problem.problem import Mask, Vector


def if_held(sides: ActiveSet, held: Vector | float, free: Vector | float) -> Vector:
    return np.where(sides, held, free)


def on_limits(sides: ActiveSet, w: Vector, lower: Vector, upper: Vector) -> Vector:
    return np.where(sides > 0, upper, np.where(sides, lower, w))


def way_to_limits(sides: ActiveSet, w: Vector, lower: Vector, upper: Vector) -> Vector:
    return np.where(sides, np.where(sides > 0, upper, lower) - w, 0.0)


def or_way_inside(sides: ActiveSet, way: Vector, w: Vector, lower: Vector, upper: Vector) -> Vector:
    """Return `way` for a held row, and for any other the way back into its limits."""
    return np.where(sides, way, np.minimum(np.maximum(w, lower), upper) - w)


def rightly_signed(sides: ActiveSet, y: Vector, equal: Mask) -> Vector:
    """A multiplier of the wrong sign is a rounding error, or else shows in the slopes."""
    return np.where(equal | (y * sides > 0), y, 0.0)


def not_borne(sides: ActiveSet, slopes: Vector) -> Vector:
    """Return the slopes that no bound bears."""
    return np.where(slopes * sides < 0, 0.0, slopes)
