"""Finds a lower point than a saddle, a maximum, a ridge or a plateau, where the slope is 0."""

from collections.abc import Iterator

import numpy as np

from cgbackend._linalg.kernels import dot
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Mask, Vector
from cgbackend._verdict.probes import Prober

_NUDGE = 1e-5
_FIRST_STEP = 0.3
_STRIDE = 30.0
_TRIALS = 10
_THROWN = 2.0
_WAYPOINTS = 0.25 ** np.arange(1, 7)


def ways_from_rest(
    prober: Prober, point: Point, resting: Mask, scales: Vector, rough: bool
) -> Iterator[Vector]:
    """Yield ways down for the `resting` variables, which never had a slope and so never moved.

    A `rough` gradient may not show a way, so then the values are left to decide.
    """
    if not resting.any():
        return
    at_zero = np.abs(point.x) <= rough * _NUDGE * scales
    moves = prober.scatter(np.where(at_zero, scales, np.abs(point.x)) * resting)
    # x^3 falls on one side only, and a variable at 0 may act on a far smaller scale than others.
    nudges = [(_NUDGE, moves), (-_NUDGE, moves)]
    if at_zero[resting].any():  # a product of two such may fall only where both have one sign
        nudges += [(_NUDGE**3, moves), (_NUDGE, np.abs(moves))]
    for share, way in nudges:
        response = prober.push(point, share * way)
        if response and (falling := response.move * response.change < 0).any():
            yield response.move * falling / _NUDGE
    if rough:
        yield moves


def lower_on_the_way(prober: Prober, point: Point, start: Vector, noise: float) -> Point | None:
    """Look for a dip that the solve stepped over, if it threw a variable far out onto a plateau."""
    way = point.x - start
    if not ((np.abs(point.x) > _THROWN * np.abs(start)) & (start != 0)).any():
        return None
    for share in _WAYPOINTS:
        near = prober.at(start + share * way)
        if near.fun < point.fun - noise and np.isfinite(near.gradient).all():
            return near
    return None


def lower_point(
    prober: Prober, point: Point, way: Vector, noise: float, slopes: Vector
) -> Point | None:
    """Look both ways along a direction, on any scale, for a value below the tangent.

    `slopes` bounds the sizes of the projected gradient's entries.
    """
    for sign in (1.0, -1.0):
        step, stride = sign * _FIRST_STEP, 0.0
        for _ in range(_TRIALS):
            near = prober.at(point.x + step * way)
            move = near.x - point.x
            slope = dot(near.gradient, move)
            if near.fun < point.fun - noise - dot(slopes, np.abs(move)) and np.isfinite(slope):
                return near
            onward = _STRIDE if slope < 0 and near.fun <= point.fun + noise else 1 / _STRIDE
            lost = onward < 1 and abs(near.fun - point.fun) <= noise
            if lost or stride not in (0.0, onward):
                break
            step, stride = step * onward, onward
    return None
