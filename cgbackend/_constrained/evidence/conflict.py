"""Evidence that constraints conflict: weights y under which the rows cannot meet their limits.

If y . c(x) exceeds the most that the limits allow it for every x within the bounds, there is no
feasible point. For linear rows that is Farkas's lemma, and is checked to rounding. For nonlinear
ones it is checked near one point, along the slopes that do not cancel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.scaled.scaling import Scaling, row_slopes
from cgbackend._constrained.tracker import ROUNDING, Tracker
from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.problem import Indices, Vector


@dataclass(frozen=True)
class ConflictConstants:
    """When slopes cancel, what fall of y . c is negligible, and how far to look for one."""

    exact_cancellation: float = 1e-13
    near_cancellation: float = 1e-4
    #: Slopes above this share of their terms show a way down, even if a straight one is short.
    steep: float = 1e-3
    negligible_fall: float = 1e-4
    #: The last ones are for a chain that grows, whose end has a tiny slope but a long way to go.
    distances: tuple[float, ...] = (1e-6, 1e-4, 1e-2, 1.0, 10.0, 1e2, 1e4, 1e6, 1e8, 1e10, 1e12)
    noise: float = 1e-9
    simplex_steps_a_row: int = 20
    refining_steps: int = 1000


CONSTANTS = ConflictConstants()


def _slopes(tracker: Tracker, at: Linearisation, y: Vector) -> tuple[Vector, Vector]:
    """Return the slopes of y . c in the free variables, and the sizes of the terms in them."""
    jacobian = at.jacobian._replace(values=np.abs(at.jacobian.values))
    parts = tracker.pull(at.jacobian, y), tracker.pull(jacobian, np.abs(y))
    return np.where(tracker.free, parts[0], 0.0), np.where(tracker.free, parts[1], 0.0)


def _excess(tracker: Tracker, constraints: Vector, y: Vector) -> float:
    """Return y . c less the most that the rows' limits allow it."""
    limit = np.where(y > 0, tracker.limits.row_upper, tracker.limits.row_lower)
    return dot(y, np.where(y != 0, constraints - limit, 0.0))


def _room(tracker: Tracker, x: Vector, slopes: Vector) -> Vector:
    """Return how far each variable may move downhill."""
    return np.where(slopes > 0, x - tracker.box.lower, tracker.box.upper - x)


class LinearFinding(NamedTuple):
    """What the linear rows and the bounds show by themselves."""

    #: They provably have no common point.
    conflict: bool = False
    #: Or else they meet here, as far as the simplex method can tell.
    x: Vector | None = None


def examine_linear_rows(
    tracker: Tracker, at: Linearisation, scaling: Scaling, y: Vector
) -> LinearFinding:
    """An engine's multipliers y often are a proof, which spares the far slower simplex method."""
    linear = tracker.functions.linear_rows()
    if linear is None or not (broken := linear & (tracker.violations(at) > 0)).any():
        return LinearFinding()
    if _is_a_proof(tracker, at, np.where(broken, y, 0.0)):
        return LinearFinding(conflict=True)
    y, feasible_point = _simplex(tracker, at, scaling, np.flatnonzero(linear & tracker.limited))
    if _is_a_proof(tracker, at, y):
        return LinearFinding(conflict=True)
    return LinearFinding(x=feasible_point())


def _is_a_proof(tracker: Tracker, at: Linearisation, y: Vector) -> bool:
    y = _refined(tracker, at, y)
    slopes, terms = _slopes(tracker, at, y)
    left = np.abs(slopes) > CONSTANTS.exact_cancellation * terms
    fall = dot(np.abs(slopes[left]), _room(tracker, at.x, slopes)[left])
    rounding = ROUNDING * (dot(np.abs(y), tracker.row_terms(at)) + fall)
    return _excess(tracker, at.constraints, y) - fall > rounding


def _refined(tracker: Tracker, at: Linearisation, y: Vector) -> Vector:
    """Take the errors out of y, by least squares on the slopes that nearly cancel."""
    slopes, terms = _slopes(tracker, at, y)
    shares = slopes / np.where(terms > 0, terms, 1.0)
    endless = _room(tracker, at.x, slopes) == np.inf
    most = np.where(endless, CONSTANTS.near_cancellation, CONSTANTS.noise)
    cancel = (np.abs(shares) < most) & (terms > 0)
    if not largest(shares[cancel]) > CONSTANTS.exact_cancellation:
        return y
    rows, columns, values = at.jacobian
    used = cancel[columns] & (y[rows] != 0)
    rows, columns = rows[used], columns[used]
    entries = values[used] * y[rows] / terms[columns]
    matrix = sp.csr_array((entries, (columns, rows)), (tracker.n, tracker.m))
    return y * (1 - lsqr(matrix, shares * cancel, iter_lim=CONSTANTS.refining_steps)[0])


def _simplex(
    tracker: Tracker, at: Linearisation, scaling: Scaling, kept: Indices
) -> tuple[Vector, Callable[[], Vector | None]]:
    """Return the multipliers of the least summed violation, and a search for a point with none.

    The simplex method's multipliers are exact but for rounding.
    """
    from scipy.optimize import linprog  # slow to load, and needed only after a failure

    limits, box, y = tracker.limits, tracker.box, np.zeros(tracker.m)
    slopes = row_slopes(tracker, at, scaling.sizes)[kept]
    scale, m = 1 / np.where(slopes > 0, slopes, 1.0), len(kept)
    rows, columns, values = at.jacobian
    jacobian = sp.csr_array(
        (values * scaling.sizes[columns], (rows, columns)), (tracker.m, tracker.n)
    )
    ones = sp.eye_array(m)
    matrix = sp.hstack([sp.diags_array(scale) @ jacobian[kept], -ones, -ones, ones])
    # The unknowns are the move from this point, in units of the largest violation.
    reach = largest(tracker.violations(at)[kept] * scale)
    ends = [
        np.concatenate(((bound - at.x) / scaling.sizes, (limit - at.constraints)[kept] * scale))
        for bound, limit in ((box.lower, limits.row_lower), (box.upper, limits.row_upper))
    ]
    bounds = np.vstack((np.transpose(ends) / reach, np.tile([0.0, np.inf], (2 * m, 1))))
    cost = np.repeat([0.0, 1.0], [tracker.n + m, 2 * m])

    def minimise(cost: Vector) -> Any:
        left = max(tracker.run.started + tracker.options.max_wall_time - monotonic(), 0.0)
        settings = {"maxiter": 1000 + CONSTANTS.simplex_steps_a_row * m, "time_limit": left}
        return linprog(cost, None, None, matrix, np.zeros(m), bounds, "highs-ds", options=settings)

    if (result := minimise(cost)).status == 0:
        weights = -result.eqlin.marginals
        y[kept] = scale * weights * (np.abs(weights) > CONSTANTS.exact_cancellation)

    def feasible_point() -> Vector | None:
        """It overlooks a fall as slow as a long chain's, but not when asked for feasibility."""
        bounds[-2 * m :] = 0.0
        if (found := minimise(0 * cost)).status:
            return None
        return np.clip(at.x + found.x[: tracker.n] * reach * scaling.sizes, box.lower, box.upper)

    return y, feasible_point


def violation_is_least(tracker: Tracker, at: Linearisation, scaling: Scaling, y: Vector) -> bool:
    """Tell whether the rows, weighed by y, are as near their limits here as anywhere nearby."""
    y = np.where(tracker.violations(at) > 0, y, 0.0)
    sizes = np.abs(y) / scaling.rows
    cleaned = np.where(sizes > CONSTANTS.noise * largest(sizes), y, 0.0)
    units = np.maximum(np.abs(at.x), scaling.sizes)
    return any(_is_least(tracker, at, units, weights) for weights in (cleaned, y))


def _is_least(tracker: Tracker, at: Linearisation, units: Vector, y: Vector) -> bool:
    excess = _excess(tracker, at.constraints, y)
    if not excess > 1e3 * ROUNDING * dot(np.abs(y), tracker.row_terms(at)):
        return False
    negligible = CONSTANTS.negligible_fall * excess
    slopes, terms = _slopes(tracker, at, y)
    left = np.abs(slopes) > CONSTANTS.near_cancellation * terms
    left &= np.abs(slopes) * _room(tracker, at.x, slopes) > negligible / tracker.n

    def change_along(direction: Vector, distances: tuple[float, ...]) -> float:
        """Return the first change of y . c that is not negligible, or 0."""
        for distance in distances if direction.any() else ():
            x = np.clip(at.x + distance * direction, tracker.box.lower, tracker.box.upper)
            change = _excess(tracker, tracker.values(x).constraints, y) - excess
            if abs(change) > negligible:
                return change
        return 0.0

    falls = np.abs(slopes) * np.minimum(units, _room(tracker, at.x, slopes))
    if largest(falls[left & (np.abs(slopes) > CONSTANTS.steep * terms)]) > negligible:
        return False
    # A flat row spoils the fitted sizes, so the modeller's own units are tried too.
    for sizes in (units, np.maximum(np.abs(at.x), 1.0)):
        downhill = np.where(left, -slopes * sizes, 0.0)
        downhill *= sizes / (largest(downhill) or 1.0)
        if change_along(downhill, CONSTANTS.distances) < 0:
            return False
    fixed = np.abs(tracker.pull(at.jacobian, y)[~tracker.free]).any() or not tracker.free.any()
    if fixed or largest(terms * units) > negligible:
        return True
    # The rows are flat here. That proves something only in a hollow, not on a plateau.
    shake = units * np.cos(np.arange(tracker.n))
    changes = [change_along(way * shake, CONSTANTS.distances) for way in (1, -1)]
    return min(changes) >= 0 and max(changes) > 0
