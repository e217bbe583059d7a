"""Variables that only carry a cost from one row to the objective, as t does in min t, t = f(x).

Models from GAMS always have one. Treated like any other variable, it hides f from the line search
and from the scaling. So each is moved to satisfy its row at every trial point, which has the
effect of putting f into the objective (a "magical step": Conn, Gould and Toint 2000, 10.4.1).
"""

from typing import NamedTuple

import numpy as np

from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.tracker import Tracker
from cgbackend._problem.problem import Indices, Vector


class CostVariables(NamedTuple):
    """Each such variable, its row, and its constant slopes in that row and in the objective."""

    variables: Indices
    rows: Indices
    coefficients: Vector
    costs: Vector


def find_cost_variables(tracker: Tracker, at: Linearisation) -> CostVariables | None:
    """Find the variables without bounds that are linear and in one row, at most one to a row."""
    rows, columns, values = at.jacobian
    box = tracker.box
    wanted = (at.gradient != 0) & np.isinf(box.lower) & np.isinf(box.upper)
    if not wanted.any():
        return None
    wanted &= np.bincount(columns, minlength=tracker.n) == 1
    entries = np.flatnonzero(wanted[columns] & (values != 0) & tracker.limited[rows])
    if not len(entries):
        return None
    tracker.run.nhev += 1
    triangle, outer, _ = tracker.functions.hessian(at.x, 1.0, np.ones(tracker.m))
    wanted[triangle.rows] = wanted[triangle.columns] = False
    if outer is not None:
        wanted[outer.columns] = False
    entries = entries[wanted[columns[entries]]]
    entries = entries[np.unique(rows[entries], return_index=True)[1]]
    variables = columns[entries]
    found = CostVariables(variables, rows[entries], values[entries], at.gradient[variables])
    return found if len(entries) else None


def without_carriers(tracker: Tracker, at: Linearisation, carriers: CostVariables | None) -> Vector:
    """Return the objective's gradient once each cost variable is replaced by what defines it."""
    if carriers is None:
        return at.gradient
    multipliers = np.zeros(tracker.m)
    multipliers[carriers.rows] = -carriers.costs / carriers.coefficients
    return at.gradient + tracker.pull(at.jacobian, multipliers)
