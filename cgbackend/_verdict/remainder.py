"""Estimates what is left to gain at a point with at most bounds, in terms that have no units.

A small gradient says little, since it changes with the units. There are two tests instead.

1. Each slope must be less than what a small relative change of the variables causes. That is the
   componentwise backward error of Oettli and Prager (1964), sampled with random probes.
2. The way to the minimum must be short beside each variable's size, also along a flat valley that
   the first test cannot see. It is the Newton step, or what the latest steps let one expect.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cgbackend._linalg.kernels import dot
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Mask, Vector
from cgbackend._problem.solution import Record
from cgbackend._verdict.probes import Prober, blocks

_PROBES = 4
_RADIUS = 10.0  # in units of the accuracy wanted
_NOISY_RADIUS = 1e-3
#: A variable counts as no smaller than this share of the way that it has come.
_TRAVEL_SHARE = 1e-3
_SMALL_GAIN = 100.0  # times the square of the accuracy in x
_FALL = 10.0
_LATER_STEPS = 20
_VISIBLE = 1e-12  # a relative fall in the objective that is not rounding


def accuracy_for(tol: float) -> float:
    """Return the relative accuracy in x that goes with `tol`: 1e-6 for the default or less."""
    return max(tol, 1e-8) ** 0.75


def small_gain(accuracy: float, gained: float) -> float:
    """Return the fall in the objective that counts for nothing beside what has been gained."""
    return _SMALL_GAIN * accuracy**2 * gained


class SlopeError(NamedTuple):
    """A bound on the error of a gradient by differences."""

    bound: Vector
    #: Where it is too small to hide a gain. A slope within such an error counts as 0.
    harmless: Mask


class Remainder(NamedTuple):
    """How far a point seems to be from the minimum."""

    #: The largest distance, as a share of that variable's size, and which variable that is.
    share: float
    variable: int
    #: By how much the objective may yet fall.
    gain: float

    @classmethod
    def of(cls, distances: Vector, slopes: Vector, sizes: Vector) -> Remainder:
        return cls(*largest_share(distances, sizes), dot(slopes, distances))

    def worse(self, other: Remainder) -> Remainder:
        return max(self, other)._replace(gain=max(self.gain, other.gain))


def largest_share(distances: Vector, sizes: Vector) -> tuple[float, int]:
    """Return the largest quotient, or 0, and its first place. A NaN is skipped."""
    share, worst = 0.0, 0
    for part in blocks(len(sizes)):
        shares = distances[part] / sizes[part]
        if math.isnan(shares[k := int(shares.argmax())]):
            k = int(np.fmax(shares, 0.0, out=shares).argmax())
        if shares[k] > share:
            share, worst = float(shares[k]), part.start + k
    return share, worst


def own_sizes(x: Vector, start: Vector) -> Vector:
    """Return each variable's size. One that tends to 0 has none but the way that it has come."""
    sizes = np.empty_like(x)
    for part in blocks(len(x)):
        size, travel = np.abs(x[part], out=sizes[part]), np.abs(x[part] - start[part])
        np.maximum(size, _TRAVEL_SHARE * travel, out=size)
        if not size.min() >= 1:
            np.maximum(size, travel.clip(0.0, 1.0, out=travel), out=size)
    return sizes


def probe_distances(
    prober: Prober, point: Point, sizes: Vector, wanted: float, error: SlopeError | None
) -> tuple[Vector, Vector, Vector | None]:
    """Return how far each variable is from where its slope would vanish, and `slope_sizes`.

    A probe along which the slope fell, as it does across a ridge,
    is returned too, stretched to the variables' sizes.
    """
    radius = min(max(_RADIUS * wanted, 0.0 if error is None else _NOISY_RADIUS), 0.1)
    free = prober.movable(point)
    probed = free & (sizes > 0)
    shares = concave = slopes = None
    for _ in range(_PROBES):
        if not probed.any():
            break
        moves = np.empty_like(sizes) if slopes is None else slopes
        np.copyto(moves, sizes)
        moves[~probed] = 0.0
        response, slopes = prober.shake(point, moves, radius), None
        if response is None:
            radius *= 0.01
            continue
        if dot(*response) < 0:
            concave = response.move / radius
        spare, found = response
        np.abs(found, out=found)
        if error is not None:
            found = np.maximum(found - 2 * error.bound, 0.0)
        slopes = slope_sizes(point, free, error, spare)
        np.divide(slopes, found, out=found)
        found *= radius
        shares = found if shares is None else np.fmin(shares, found, out=shares)
        # Neighbours' moves may have cancelled in a few slopes. Try those again by themselves.
        failing = probed & (shares > wanted)
        if not 0 < np.count_nonzero(failing) <= 0.5 * np.count_nonzero(probed):
            break
        probed = failing
        del response, spare, found
    if slopes is None:
        slopes = slope_sizes(point, free, error)
    if shares is None:
        shares = np.where(slopes > 0, np.inf, 0.0)
    for part in blocks(len(sizes)):
        share, size = shares[part], sizes[part]
        if share.max() <= min(wanted, 1.0):
            share *= size
            continue
        # Far beyond the probe, or for a variable without a size, this is no estimate at all.
        unknown = (share > 1) | ((size == 0) & (share > wanted))
        shares[part] = np.where(unknown, np.inf, np.fmax(share * size, 0.0))
    return shares, slopes, concave


def slope_sizes(
    point: Point, free: Mask, error: SlopeError | None, out: Vector | None = None
) -> Vector:
    """Return the sizes of the projected gradient's entries, as far as they can be known."""
    slopes = np.abs(point.gradient, out=out)
    if error is not None:
        slopes += np.where(error.harmless, -np.minimum(error.bound, slopes), error.bound)
    if not free.all():
        slopes[~free] = 0.0
    return slopes


def expected_distance(history: Sequence[Record]) -> float:
    """Extrapolate the way that it took the residual to fall tenfold to where it would be 0.

    On a quadratic this is a secant over many steps, and so sees the flat directions too.
    Without such a fall in the history, there is no estimate.
    """
    now, way = history[-1].stationarity, 0.0
    for k in range(len(history) - 1, 0, -1):
        way += abs(history[k].step) * history[k].direction_norm
        if history[k - 1].stationarity >= _FALL * now:
            return way * now / (history[k - 1].stationarity - now) if now else 0.0
    return math.inf


def farthest_distance(history: Sequence[Record], slope: float) -> float:
    """Return the distance to go if the slope lay along the flattest of the later steps."""
    rows = history[-max(_LATER_STEPS, len(history) // 2) :]
    flatness = 0.0
    for before, row in pairwise(rows):
        if (fall := before.fun - row.fun) > _VISIBLE * abs(row.fun):
            length = row.step * row.direction_norm
            flatness = max(flatness, length * length / (2 * fall))
    return slope * flatness
