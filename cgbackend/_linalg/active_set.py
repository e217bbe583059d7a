"""The primal-dual active-set update (Hintermueller, Ito and Kunisch 2002)."""

import numpy as np
from numpy.typing import NDArray

from cgbackend._problem.problem import Mask, Vector

#: For each entry: -1 if its lower bound is active, 1 if its upper bound is, and 0 if neither is.
type ActiveSet = NDArray[np.int8]


def build_active_set(at_upper: Mask, at_lower: Mask) -> ActiveSet:
    """Encode two masks. An entry that is in both counts as at its upper bound."""
    return at_upper.view(np.int8) - (at_lower & ~at_upper).view(np.int8)


def update_active_set(
    active_set: ActiveSet,
    values: Vector,
    multipliers: Vector | float,
    bounds: tuple[Vector, Vector],
    primal_tolerance: Vector | float,
    dual_tolerance: float,
) -> ActiveSet:
    """Add each bound that `values` violates, and drop each whose multiplier has the wrong sign.

    A multiplier is positive at an upper bound. Equal bounds stay active.
    """
    lower, upper = bounds
    is_kept = (lower == upper) | (multipliers * active_set >= -dual_tolerance)
    violated = build_active_set(
        values > upper + primal_tolerance, values < lower - primal_tolerance
    )
    return np.where(active_set, active_set * is_kept, violated)
