"""Chooses the step of a finite difference, for one variable, in that variable's own units."""

import math
from typing import NamedTuple

import numpy as np

from cgbackend._finite_differences.samples import Estimate, Parabola, Samples
from cgbackend._problem.problem import Vector

#: Samples lie within this part of a variable's size, unless rounding hides its effect there.
NEARBY = 0.02
# A step that is off by this factor still leaves a central difference about seven digits.
_LEEWAY = 30.0
_LARGEST_CHANGE = 1e3
_TRIALS = 8
_HALVINGS = 38
# Over a step that suits it, a slope changes by less than this part of itself.
_STRAIGHT = 1e-4
_SAME_BEND = 0.01
_EIGHT_DIGITS = 1e-8


class Sizes(NamedTuple):
    """What is known of one variable's size."""

    now: float
    #: The largest of its size now, its size at the start, and 1.
    usual: float
    #: How far to look for an effect on a function that seems not to depend on it.
    farthest: float


def fit_length(
    samples: Samples, sizes: Sizes, length: float, terms: Vector, precision: float, known: Vector
) -> tuple[float, Parabola]:
    """Return a length on which the function varies, and the parabola of the step that suits it.

    The step is precision^(1/3) times the length. That is the variable's size, unless rounding in
    the function's `terms` would drown such a step, as it does near 0. The search starts from
    `length`, and `known` is the curvature that was last seen.
    """
    ratio, noise = precision ** (1 / 3), 4 * precision * terms
    shorter: tuple[float, Parabola, Vector] | None = None
    first, may_grow = length, True
    for _ in range(_TRIALS):
        h, central = samples.fit(ratio * length)
        fit, h = samples.parabola(h, central), abs(h)
        slope, bend = np.abs(fit.slope), np.maximum(np.abs(fit.bend) - noise / h, 0.0)
        straight, modest = bend <= _STRAIGHT * slope, length <= sizes.usual
        if shorter is not None:
            # A longer step may reach a kink, or the end of the domain.
            agrees = np.abs(fit.slope - shorter[1].slope) <= shorter[2]
            if not (agrees | (straight & modest)).all():
                length, fit = shorter[:2]
                break
        fitted = length
        if not np.isfinite(slope + bend).all():
            length, may_grow = max(length / _LARGEST_CHANGE, ratio * sizes.now), False
            continue
        # How far x must move to change each value by the size of its terms.
        reach = np.fmin(terms / slope, np.sqrt(terms / bend) * math.sqrt(h))
        wanted = np.maximum(sizes.now, np.where(reach > 0, reach, math.inf) / _LEEWAY)
        steady = straight & modest
        limit = float(wanted.min(where=~steady, initial=math.inf))
        # Near 0 a step may stay if the function is a parabola over it. A step left from a
        # far start may not, since it could pass over ripples.
        if _LEEWAY * limit < length == first <= _LEEWAY and known.any():
            steady |= np.abs(fit.bend - known * h) <= _SAME_BEND * bend
            if not steady.all():
                half = samples.parabola(samples.fit(ratio * length)[0] / 2, central)
                same_slope = np.abs(fit.slope - half.slope) <= _STRAIGHT * bend
                steady |= same_slope & (np.abs(fit.bend - 2 * half.bend) <= _SAME_BEND * bend)
            limit = float(wanted.min(where=~steady, initial=math.inf))
        moves = slope + bend > 0
        need = float(wanted.max(where=moves & (reach > 0), initial=0.0))
        need = need if moves.any() else sizes.farthest / ratio
        if length > _LEEWAY * limit and shorter is None:
            # Too long twice over: the function is singular nearby, on the variable's own scale.
            own = length < first and sizes.now
            length, may_grow = own or max(limit, length / _LARGEST_CHANGE**2), bool(own)
        elif may_grow and _LEEWAY * length < min(need, limit) and h == ratio * length:
            shorter = length, fit, 3 * noise / h
            longest = sizes.usual if length < sizes.usual else _LARGEST_CHANGE * length
            length = min(need, limit, longest)
        else:
            break
    else:
        length = fitted
    # Where nothing moved, the search has shown no length.
    return length if fit.slope.any() or fit.bend.any() else min(length, first), fit


def best_estimate(
    samples: Samples, size: float, largest: float, noise: Vector, hidden: Vector, enough: float
) -> Estimate:
    """Return the estimate whose error is least, or one whose error is at most `enough`.

    Steps are halved from a fiftieth of `size`, and doubled up to a fiftieth of `largest`. `noise`
    is the rounding error known to be in the values, and `hidden` what may be in them besides.
    """
    top = abs(samples.fit(NEARBY * size)[0])
    usual = samples.estimate(top / 8, noise)
    nearest = usual.parabolas[-1]
    variation = np.abs(nearest.slope) + np.abs(nearest.bend) * (size / nearest.step)
    if (error_of(usual) < np.minimum(enough, _EIGHT_DIGITS * variation)).all():
        return usual
    best = _halve(samples, top, noise, hidden)
    if ((quantum := samples.quantum()) > noise).any():
        noise = np.maximum(noise, quantum)
        best = _halve(samples, top, noise, hidden)
    step = top
    while best.step >= step / 4 and 2 * step <= NEARBY * largest:
        longer = samples.estimate(2 * step, noise)
        if longer.step < 2 * step or _worst(best) < enough * _EIGHT_DIGITS:
            break
        agrees = np.abs(longer.slope - best.slope) <= 3 * (error_of(longer) + error_of(best))
        if _worst(longer) < _worst(best) and agrees.all():
            best = longer
        step *= 2
    return best


def error_of(estimate: Estimate) -> Vector:
    error = estimate.misfit + estimate.rounding
    return np.where(np.isnan(error), np.inf, error)


def _worst(estimate: Estimate) -> float:
    return float(error_of(estimate).max())


def _halve(samples: Samples, step: float, noise: Vector, hidden: Vector) -> Estimate:
    best = samples.estimate(step, noise)
    # A misfit above this is no noise but a feature narrower than the step, which a long step
    # only seems to get right.
    changes = [np.abs(fit.slope) + np.abs(fit.bend) * (step / fit.step) for fit in best.parabolas]
    variation = np.nan_to_num(changes, posinf=0.0).max(axis=0) * step
    variation = samples.capped_beside_a_bound(variation, step)
    feature = np.maximum(np.maximum(1e-3 * variation, 5e6 * noise), 100 * hidden)
    for _ in range(_HALVINGS):
        new = samples.estimate(step, noise)
        narrow = ((new.misfit - 3 * new.rounding) * step > feature).any()
        if _worst(new) < _worst(best) or narrow:
            best = new
        if 2 * new.rounding.max() >= _worst(best) or np.inf > _worst(new) > 30 * _worst(best):
            break
        step /= 2
    return best
