"""The factors by which the engines scale the rows and the objective.

They follow the gradients, as in Waechter and Biegler (2006), section 3.8.

Departures: small gradients are scaled up, as large ones are scaled down. Every factor is a power
of 2, so scaling rounds nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.scaled.cost_variables import CostVariables, without_carriers
from cgbackend._constrained.tracker import Tracker
from cgbackend._linalg.kernels import largest
from cgbackend._problem.problem import Vector


@dataclass(frozen=True)
class ScalingConstants:
    """The ranges into which the slopes are brought."""

    largest_slope: float = 100.0
    least_row_slope: float = 1e-1
    least_objective_slope: float = 1.0
    #: That of an objective that is flat at the start, whose slopes nearby understate its size.
    least_flat_slope: float = 1e-2
    #: A slope below this share of the least is checked at a point this far off, beside x's size.
    suspect: float = 1e-2
    shake: float = 0.1
    #: A row's given factor is at least this share of ours, or the system's shifts would hide it.
    least_given: float = 1e-4
    #: Anything smaller is 0 to the scaling.
    least_evidence: float = 1e-100


CONSTANTS = ScalingConstants()


class Scaling(NamedTuple):
    """The scaled problem has the variables x / units, the rows `rows` c and `objective` f."""

    units: Vector
    rows: Vector
    objective: float
    #: The size on which each variable varies, against which a step is judged.
    sizes: Vector


def power_of_two(v: Vector) -> Vector:
    return np.exp2(np.rint(np.log2(v)))


def finite_size(u: Vector, v: Vector) -> Vector:
    """Return the size of u v, or 0 where that is not finite."""
    size = np.abs(u * v)
    return np.where(size < np.inf, size, 0.0)


def limit_distances(tracker: Tracker, at: Linearisation) -> Vector:
    """Return each row's distance from its nearer limit."""
    c, limits = at.constraints, tracker.limits
    return np.minimum(np.abs(c - limits.row_lower), np.abs(c - limits.row_upper))


def row_slopes(tracker: Tracker, at: Linearisation, units: Vector) -> Vector:
    """Return each row's largest derivative, with the free variables in these units."""
    rows, columns, values = at.jacobian
    slopes = np.zeros(tracker.m)
    np.maximum.at(slopes, rows, finite_size(values, (units * tracker.free)[columns]))
    return slopes


def _into_range(size: Vector, evidence: Vector, least: float) -> Vector:
    """Return factors that bring large sizes down, and those with only small evidence up."""
    down = CONSTANTS.largest_slope / np.maximum(size, CONSTANTS.largest_slope)
    up = least / np.minimum(np.where(evidence > CONSTANTS.least_evidence, evidence, least), least)
    return down * up


def measure(
    tracker: Tracker,
    at: Linearisation,
    units: Vector,
    sizes: Vector,
    carriers: CostVariables | None,
) -> Scaling:
    """Scale the rows and the objective by their gradients at this point."""
    slopes, slope = row_slopes(tracker, at, units), _objective_slope(tracker, at, units, carriers)
    linear = tracker.functions.linear_rows()
    curved = tracker.limited if linear is None else tracker.limited & ~linear
    distances = np.where(curved, limit_distances(tracker, at), 0.0)
    evidence, nearby = np.maximum(slopes, distances), slope
    small = evidence[curved] < CONSTANTS.suspect * CONSTANTS.least_row_slope
    if np.count_nonzero(small) or slope < CONSTANTS.suspect * CONSTANTS.least_objective_slope:
        # Tell a function that is small everywhere from one that only happens to be flat here.
        shake = np.minimum(sizes, tracker.box.width) * np.cos(np.arange(tracker.n))
        x = np.clip(at.x + CONSTANTS.shake * shake, tracker.box.lower, tracker.box.upper)
        if near := tracker.visit(x):
            evidence = np.maximum(evidence, row_slopes(tracker, near, units))
            nearby = max(slope, _objective_slope(tracker, near, units, carriers))
    size = np.where(slopes > 0, slopes, distances)
    rows = power_of_two(_into_range(size, evidence, CONSTANTS.least_row_slope))
    given = tracker.problem.row_scale
    if given is not None and tracker.options.nlp_scaling_method == "user-scaling":
        own = power_of_two(np.maximum(np.abs(given), CONSTANTS.least_given * rows))
        rows = np.where((given == 1) | (given == 0), rows, own)
    size = np.array([slope or nearby])
    least = CONSTANTS.least_objective_slope if slope else CONSTANTS.least_flat_slope
    objective = power_of_two(_into_range(size, np.array([nearby]), least))
    return Scaling(units, rows, float(objective[0]), sizes)


def _objective_slope(
    tracker: Tracker, at: Linearisation, units: Vector, carriers: CostVariables | None
) -> float:
    return largest(finite_size(without_carriers(tracker, at, carriers), units * tracker.free))
