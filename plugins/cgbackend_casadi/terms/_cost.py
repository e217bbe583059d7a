"""What a model's Hessian would cost, found in about the time of ten gradients.

The weights are nanoseconds, fitted to timings of the CUTE problems and of large Pyomo models.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cgbackend.backend import HessianCost, Indices, Mask, Vector
from cgbackend_casadi.terms._layers import Layers
from cgbackend_casadi.terms._patterns import is_long

_NARROW = 4  # with so few variables in an operand, repeats are not worth looking for


def _extremes(layers: Layers, free: Indices, pick: np.ufunc, nothing: int) -> NDArray[Any]:
    """Return the first or the last variable in each operand, and `nothing` for a constant."""
    affine = layers.affine
    nodes = np.full(affine.node_count, nothing, np.int32)
    forms = np.full(layers.owner.size, nothing, np.int32)
    nodes[free] = np.arange(free.size)
    rows = np.repeat(np.arange(forms.size), np.diff(affine.indptr[: forms.size + 1]))
    for level in layers.levels:
        entries = affine.entries(level.forms)
        pick.at(forms, rows[entries], nodes.take(affine.indices[entries]))
        if level is not layers.levels[-1]:
            pick.at(nodes, layers.owner[level.forms], forms[level.forms])
    return forms


def _band(least: NDArray[Any], most: NDArray[Any], n: int) -> float:
    """Count the entries of a triangle that lie in any of these diagonal blocks."""
    reach = np.arange(-1, n - 1, dtype=np.int32)
    np.maximum.at(reach, least, most)
    return float((np.maximum.accumulate(reach) - np.arange(n) + 1).sum())


def estimate(
    layers: Layers,
    free: Indices,
    widths: Vector,
    pairs: tuple[Indices, Indices],
    curved: Mask,
    work: float,
) -> HessianCost:
    """The arguments are the `Structure`'s. Its `widths` count a repeated variable each time."""
    (first, second), n = pairs, free.size
    spans = None
    if max(widths[first].max(initial=0), widths[second].max(initial=0)) > _NARROW:
        spans = _extremes(layers, free, np.minimum, n), _extremes(layers, free, np.maximum, -1)
        widths = np.minimum(widths[: layers.owner.size], np.maximum(spans[1] - spans[0] + 1, 0))
    a, b = widths[first], widths[second]
    long, same = is_long(a, b), first == second
    outer = float(np.where(same, a, 2 * (a + b))[long].sum())
    short = ~long & (a * b > 0)
    terms = float((np.where(same, a, 2 * a) * b).sum(where=short))
    triangle = min((terms + float(a.sum(where=short & same))) / 2, n * (n + 1) / 2)
    if spans is not None:
        (least, most), first, second = spans, first[short], second[short]
        ends = np.minimum(least[first], least[second]), np.maximum(most[first], most[second])
        triangle = min(triangle, _band(*ends, n))
    tangents, levels = float(widths.sum(where=curved[: widths.size])), 1 + len(layers.levels)
    return HessianCost(
        entries=triangle + outer,
        set_up=65 * tangents + 12 * terms + 60 * triangle + 20 * outer + 3e5 * levels,
        evaluation=10 * tangents + 3 * (terms + outer) + 6 * triangle + 2e4 * levels + 1.5 * work,
    )
