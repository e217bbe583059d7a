"""The size on which each variable varies, and so the unit in which the engines measure it.

The sizes come from Curtis and Reid (1972): their logarithms are the least-squares fit that brings
every nonzero number of the linearised problem nearest to 1.

Departures: the start, the bounds and the rows' distances from their limits join the fit, so that it
gives sizes and not only ratios. A size near 1 is left at 1, since the fit is rough and a modeller's
own units are then as good. A bound that only keeps a variable from 0 is left out.
"""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.scaled.scaling import limit_distances, power_of_two, row_slopes
from cgbackend._constrained.tracker import ROUNDING, Tracker, nudged
from cgbackend._linalg.kernels import dot, largest, same
from cgbackend._linalg.sums import sum_by
from cgbackend._problem.problem import Indices, Mask, Vector


@dataclass(frozen=True)
class UnitConstants:
    """The range within which a size counts as 1, and the effort of the fit."""

    ordinary_unit: float = 1e3
    #: The modeller's units are tried second if this share of the sizes is this far from 1.
    wild_unit: float = 1e6
    wild_share: float = 0.25
    #: A slope is tiny by accident if it is this share of that at a point nudged by this share.
    accident: float = 1e-3
    nudge: float = 1e-2
    #: A number is steady if it changes by less than this factor when guards are lifted by this.
    steady: float = 2.0
    lift: float = 100.0
    fit_steps: int = 20
    #: The fit ends once no logarithm is wrong by much more than this.
    fit_error: float = 0.3


CONSTANTS = UnitConstants()


def is_ordinary(tracker: Tracker, x: Vector) -> bool:
    """Tell whether the largest variable is near enough to 1, and the user has scaled none."""
    near = CONSTANTS.ordinary_unit
    return tracker.problem.variable_scale is None and 1 / near < largest(x) < near


def _usable(v: Vector, counted: Mask) -> Mask:
    return np.isfinite(v) & (v != 0) & counted


def _on_guards(tracker: Tracker, at: Linearisation) -> Mask:
    """Find the variables without a start that sit on a tiny bound, as in x >= 1e-8.

    Such a bound keeps a variable from 0, and says nothing of its size.
    """
    tiny = CONSTANTS.ordinary_unit * np.abs(at.x) < np.minimum(tracker.box.width, 1.0)
    return tiny & (at.x != 0) & (tracker.problem.x0 == 0) & ~tracker.box.inside(at.x)


def _if_steady(here: Vector, there: Vector) -> Vector:
    """Drop the numbers that the guards alone make tiny or huge."""
    if len(here) != len(there):
        return here
    return np.where(np.abs(np.log(np.abs(there / here))) < np.log(CONSTANTS.steady), here, 0.0)


def _fit_sizes(tracker: Tracker, at: Linearisation) -> Vector:
    """Return the size on which each variable varies, or 1 where that is near enough."""
    n, m, box = tracker.n, tracker.m, tracker.box
    (rows, columns, values), gradient = at.jacobian, at.gradient
    # Each number should be exp(a - b), with a the logarithm for its row and b for its column. The
    # objective is one more row, and the last index stands for a unit of exactly 1.
    one = n + m + 1
    distances = limit_distances(tracker, at)
    terms = np.abs(at.constraints) + sum_by(rows, np.abs(values * at.x[columns]), m)
    distances[distances < ROUNDING * terms] = 0.0
    own = np.array([at.x, box.lower, box.upper])
    if (guarded := _on_guards(tracker, at)).any() and (
        lifted := tracker.visit(np.where(guarded, CONSTANTS.lift * at.x, at.x))
    ):
        own[guarded & (own == at.x)] = 0.0
        values = _if_steady(values, lifted.jacobian.values)
        gradient = _if_steady(gradient, lifted.gradient)
        distances = _if_steady(distances, limit_distances(tracker, lifted))
    entries = _usable(values, tracker.limited[rows] & tracker.free[columns]).nonzero()[0]
    slopes = _usable(gradient, tracker.free).nonzero()[0]
    kinds, owners = _usable(own, tracker.free).nonzero()
    apart = _usable(distances, tracker.limited).nonzero()[0]
    above = np.concatenate((n + rows[entries], np.full(len(slopes), n + m), owners, n + apart))
    below = np.concatenate((columns[entries], slopes, np.full(len(owners) + len(apart), one)))
    numbers = values[entries], gradient[slopes], own[kinds, owners], distances[apart]
    logs = _least_squares(above, below, np.log(np.abs(np.concatenate(numbers))), one)[:n]
    # A start near 0 makes many slopes tiny, so the variable's own numbers must agree with the fit.
    most = np.abs(own).max(axis=0, where=np.isfinite(own), initial=0.0)
    logs = _agreed(logs, np.where(most > 0, np.log(most), logs), np.log(CONSTANTS.ordinary_unit))
    return power_of_two(np.exp(logs))


def _agreed(fitted: Vector, own: Vector, near: float) -> Vector:
    """Return the logarithm that lies nearer to 0, and 0 if it is `near` or their signs differ."""
    logs = np.minimum(np.maximum(fitted, np.minimum(own, 0.0)), np.maximum(own, 0.0))
    return np.where(np.abs(logs) > near, logs, 0.0)


def _least_squares(above: Indices, below: Indices, logs: Vector, size: int) -> Vector:
    """Fit u[above] - u[below] to `logs` by conjugate gradients, with u[size] held at 0."""

    def gather(v: Vector) -> Vector:
        return sum_by(above, v, size + 1) - sum_by(below, v, size + 1)

    counts = np.bincount(above, minlength=size + 1) + np.bincount(below, minlength=size + 1)
    inverse = 1 / np.maximum(counts, 1)
    inverse[size] = 0.0
    u, direction, last = np.zeros(size + 1), np.zeros(size + 1), 1.0
    residual = gather(logs)
    for _ in range(CONSTANTS.fit_steps):
        scaled = inverse * residual
        if largest(scaled) < CONSTANTS.fit_error:
            break
        square = dot(residual, scaled)
        direction, last = scaled + square / last * direction, square
        change = direction[above] - direction[below]
        step = square / dot(change, change)
        u += step * direction
        residual -= step * gather(change)
    return u


def _without_accidents(tracker: Tracker, at: Linearisation) -> Linearisation:
    """Drop the slopes that only happen to be tiny here, as that of cos(x) is at pi."""
    x = np.clip(nudged(at.x, CONSTANTS.nudge), tracker.box.lower, tracker.box.upper)
    near = None if np.array_equal(x, at.x) else tracker.visit(x)
    if near is None or len(near.jacobian.values) != len(at.jacobian.values):
        return at

    def typical(here: Vector, there: Vector) -> Vector:
        return np.where(np.abs(here) < CONSTANTS.accident * np.abs(there), 0.0, here)

    jacobian = at.jacobian._replace(values=typical(at.jacobian.values, near.jacobian.values))
    return at._replace(gradient=typical(at.gradient, near.gradient), jacobian=jacobian)


def _zero_negligible_entries(tracker: Tracker, at: Linearisation) -> Linearisation:
    """Return the linearization with each negligible entry of x set to 0, or `at` if there is none.

    A tiny entry is often the rounding error of a previous solve, and then gives no magnitude. It
    is negligible if it is small relative to each nonzero constant that it is compared with: its
    bounds, its partial derivative at 0, and the terms of its constraints at 0.
    """
    box, ratio = tracker.box, CONSTANTS.accident
    is_tiny = (at.x != 0) & (CONSTANTS.ordinary_unit * np.abs(at.x) < 1)
    is_tiny &= (box.lower <= 0) & (box.upper >= 0)
    if not is_tiny.any():
        return at
    origin = tracker.linearise(tracker.values(np.where(is_tiny, 0.0, at.x)))

    def is_comparable(change: Vector, constant: Vector) -> Mask:
        is_small = np.abs(change) <= ratio * np.abs(constant)
        return (constant != 0) & ~(is_small & np.isfinite(constant))

    is_significant = is_comparable(at.gradient - origin.gradient, origin.gradient)
    for bound in (box.lower, box.upper):
        is_significant |= np.isfinite(bound) & is_comparable(at.x, bound)
    rows, columns, values = at.jacobian
    terms = np.maximum(tracker.row_terms(origin), limit_distances(tracker, origin))
    entries = tracker.limited[rows] & is_comparable(values * at.x[columns], terms[rows])
    is_significant[columns[entries]] = True
    is_negligible = is_tiny & ~is_significant
    return (is_negligible.any() and tracker.visit(np.where(is_negligible, 0.0, at.x))) or at


def _contradicts_objective(tracker: Tracker, at: Linearisation, sizes: Vector) -> bool:
    """Return True if the objective's Newton step has an ordinary length, far above some size.

    The fit has then followed tiny data, such as the measured state of a settled controller.
    """
    is_tiny, ratio = tracker.free & (sizes < 1), CONSTANTS.ordinary_unit
    if not (is_tiny & (at.gradient != 0)).any():
        return False
    if not (probe := tracker.visit(tracker.box.moved(at.x, is_tiny / ratio**2))):
        return False
    lengths = np.abs(at.gradient * (probe.x - at.x) / (probe.gradient - at.gradient))
    is_ordinary_length = (1 / ratio < lengths) & (lengths < np.minimum(ratio, tracker.box.width))
    return bool((is_ordinary_length & (lengths > ratio * sizes)).any())


def choose_units(tracker: Tracker, at: Linearisation) -> tuple[Vector, list[Vector]]:
    """Return the variables' sizes, and the units to try: those sizes, and the model's own."""
    sizes, own, given = _fit_sizes(tracker, at), np.ones(tracker.n), tracker.problem.variable_scale
    if (sizes[tracker.free] < 1).any() or (sizes[tracker.free] > CONSTANTS.wild_unit).any():
        sizes = _fit_sizes(
            tracker, _without_accidents(tracker, _zero_negligible_entries(tracker, at))
        )
        if _contradicts_objective(tracker, at, sizes):
            sizes = np.maximum(sizes, 1.0)
    wild = np.abs(np.log(sizes[tracker.free])) > np.log(CONSTANTS.wild_unit)
    if given is not None and tracker.options.nlp_scaling_method == "user-scaling":
        own = power_of_two(1 / np.abs(given))
        sizes, wild = np.where(given == 1, sizes, own), wild & (given == 1)[tracker.free]
    if same(sizes, own):
        return sizes, [own]
    fitted_first = wild.mean() >= CONSTANTS.wild_share and (
        _is_far(tracker, at, own) or not _is_far(tracker, at, sizes)
    )
    return sizes, [sizes, own] if fitted_first else [own, sizes]


def _is_far(tracker: Tracker, at: Linearisation, units: Vector) -> bool:
    """Tell whether some row is a great many of these units from its limit.

    On a mesh, the many rows that nearly hold outvote the one that shows how far x must go.
    """
    slopes = row_slopes(tracker, at, units)
    return bool((tracker.violations(at) > CONSTANTS.ordinary_unit * slopes)[slopes > 0].any())


def objective_terms(at: Linearisation) -> float:
    """Return the summed sizes of the objective's terms."""
    return abs(at.fun) + dot(np.abs(at.gradient), np.abs(at.x))


def sizes_in_rows(tracker: Tracker, at: Linearisation) -> Vector:
    """Return the least change of each variable that matches all the terms of one of its rows.

    A row far from its limits keeps no variable small, though its terms may happen to be tiny.
    """
    rows, columns, values = at.jacobian
    terms = np.maximum(tracker.row_terms(at), limit_distances(tracker, at))
    sizes, changes = np.full(tracker.n, np.inf), terms[rows] / np.abs(values)
    np.minimum.at(sizes, columns, np.where(changes > 0, changes, np.inf))
    return np.fmin(sizes, (objective_terms(at) or np.inf) / np.abs(at.gradient))
