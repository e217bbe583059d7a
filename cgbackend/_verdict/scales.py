"""Measures the scale on which each variable acts, whatever its units and even where it is 0.

The moves of random probes are adjusted until each variable's move times the change in its slope is
the same. That is Ruiz's equilibration (2001) of the Hessian, from products alone as in Bradley
and Murray (2011). We depart from them by taking secants, over moves that are chosen to change
the steepest slope by a thousandth.
"""

from typing import NamedTuple

import numpy as np

from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Mask, Vector
from cgbackend._verdict.probes import Prober
from cgbackend._verdict.remainder import SlopeError, slope_sizes

_ROUNDS = 16
_FIRST_MOVE = 1e-6
_LEAST_MOVE = 1e-8  # of a variable's value, so that rounding does not drown the response
_SLOPE_SHARE = 1e-3
_SILENT = 1e-12  # a slope that changes by less than this share has not responded
_ABOVE_ERROR = 30.0
_GROWTH = 1e5
_SHRINKINGS = 2
_VISIBLE = 1e-10
# A value this far below its scale is a trace of the others' moves, and no guide to anything.
_NO_SIZE = 1e-25
_UNSETTLED = 1e3
_SETTLED = 8.0
_ALIKE = 32.0
_RANGE = 1e100


class Scales(NamedTuple):
    """For each variable, its scale and its distance from where its own slope would vanish."""

    scales: Vector
    distances: Vector


def measure_scales(
    prober: Prober, point: Point, sizes: Vector, guess: Vector, error: SlopeError | None = None
) -> Scales | None:
    """Start from the variables' own `sizes`. Return None if no slope responds to any move."""
    values, box = np.abs(point.x), prober.box
    slopes = slope_sizes(point, prober.movable(point), error)
    noise = 0.0 if error is None else _ABOVE_ERROR * error.bound
    room = np.full(len(sizes), _RANGE) if box is None else np.fmin(box.upper - box.lower, _RANGE)
    room = 0.5 * room
    if box is not None:  # an infinite slope at a bound tells nothing of the others
        room[box.is_steep(point.gradient)] = 0.0
    sizeless = sizes <= _NO_SIZE * guess
    moves = np.minimum(_FIRST_MOVE * np.where(sizeless, guess, sizes), room)
    for _ in range(_SHRINKINGS):
        if not _overshoots(prober, point, moves * sizeless):
            break
        moves[sizeless] /= _GROWTH
    found = None
    for _ in range(_ROUNDS):
        one = prober.shake(point, moves.copy())
        other = one and prober.shake(point, moves.copy())
        if one is None or other is None:
            moves = room = moves / np.sqrt(_GROWTH)
            continue
        changes = np.maximum(np.abs(one.change), np.abs(other.change)) * (moves > 0)
        responds = changes > _SILENT * slopes + noise
        wanted = np.where(slopes > 0, _GROWTH * moves, moves)
        if responds.any():
            seen = changes
            changes = np.maximum(changes, _SILENT * slopes)
            least = _LEAST_MOVE * values
            energies = np.maximum(
                (_SLOPE_SHARE * slopes + _ABOVE_ERROR * noise) * moves, changes * least**2 / moves
            )
            energy = energies[responds].max() or (changes * moves).max()
            wanted = np.where(changes > 0, np.sqrt(energy / changes * moves), moves)
            wanted = np.minimum(np.maximum(wanted, least), _GROWTH * moves)
            # A move that is still far too short was answered by the others' moves alone.
            found = moves, seen, responds, np.minimum(wanted, room) > _UNSETTLED * moves
        wanted = np.minimum(wanted, room)
        if ((wanted <= _SETTLED * moves) & (moves <= _SETTLED * wanted)).all():
            break
        moves = wanted
    return None if found is None else _scales(*found, sizes, slopes, guess)


def _overshoots(prober: Prober, point: Point, moves: Vector) -> bool:
    """Tell whether the moves go beyond where the objective is a parabola, as onto a plateau."""
    if not moves.any():
        return False
    near = prober.at(point.x + prober.scatter(moves))
    rise = near.fun - point.fun
    expected = dot(near.gradient + point.gradient, near.x - point.x) / 2
    return not abs(rise - expected) <= 0.1 * abs(rise) + _VISIBLE * abs(point.fun)


def _scales(
    moves: Vector,
    changes: Vector,
    responds: Mask,
    unsettled: Mask,
    sizes: Vector,
    slopes: Vector,
    guess: Vector,
) -> Scales:
    """Stretch the moves until they cover every variable's size, and every distance to go."""
    distances = np.where(slopes > 0, np.where(responds, slopes / changes * moves, np.inf), 0.0)
    stretch = (np.maximum(sizes, distances) / moves)[responds].max() or 1 / _FIRST_MOVE
    scales = np.where(responds, stretch * moves, guess)
    # A variable with a slope but no curvature gets the scale over which it gains as much as any.
    linear = ~responds & (slopes > 0)
    energy = largest(changes * moves) * stretch**2
    scales[linear] = np.maximum(np.minimum(energy / slopes, stretch * moves), sizes)[linear]
    # Scales that differ by little are made equal: their noise would spoil a regular problem.
    ratios = scales / guess
    usual = float(np.median(ratios[responds]))
    ratios[(ratios < _ALIKE * usual) & (usual < _ALIKE * ratios)] = usual
    distances[unsettled & (slopes > 0)] = np.inf
    return Scales(np.clip(guess * ratios, 1 / _RANGE, _RANGE), distances)
