"""Names the variables that run off, and the side on which each lacks a bound."""

from contextlib import suppress

import numpy as np

from cgbackend._diagnosis.case import BudgetSpent, Cause, FailedSolve, plain
from cgbackend._diagnosis.names import brief, by_oddness, entries
from cgbackend._problem.problem import Mask
from cgbackend._problem.solution import Status

#: Without the solver's word for it, a variable has run off if it grew this many times.
_FAR = 1e9
#: One that grows at least as this power of the farthest goes with it, as x does with x^2.
_SLOWEST = 0.4
#: These leave room for two more names.
_MOST_VARIABLES, _MOST_ROWS = 5, 3


def _dragged_along(case: FailedSolve, running: Mask, slow: Mask) -> Mask:
    """Mark those that only an inexact direction took far: back at the start, they do no harm."""
    x, x0 = case.x, case.inside(case.problem.x0)
    idle = running & (slow | (case.objective(x)[1] * x > 0))
    if not idle.any():
        return idle
    points = x, x0, np.where(idle, x0, x)
    values, rows = zip(*map(case.values, points), strict=True)
    now, first, back = (case.violations(np.append(c, p)) for c, p in zip(rows, points, strict=True))
    harmless = values[2] <= values[0] + 1e-3 * abs(values[0]) and (back <= now + first + 1).all()
    return idle & harmless


def runaway_variables(case: FailedSolve) -> Cause | None:
    m, x, x0 = case.m, case.x, case.problem.x0
    unbounded = case.solution.status is Status.UNBOUNDED
    growth = (np.abs(x) - np.abs(x0)) / np.maximum(np.abs(x0), 1.0)
    growth[np.isfinite(np.where(x > 0, case.upper[m:], case.lower[m:]))] = 0.0
    if not (farthest := np.nanmax(growth, initial=0.0)) > (10.0 if unbounded else _FAR):
        return None
    running = growth >= farthest**_SLOWEST
    with suppress(BudgetSpent):
        running &= np.isinf(np.where(x > 0, *case.box[::-1]))
        running &= ~_dragged_along(case, running & (growth < farthest), growth < 1e-3 * farthest)
    if not running[case.is_given[m:]].any():
        return None
    columns = np.flatnonzero(running)
    farthest_first = np.argsort(-growth[columns].astype(np.float32), kind="stable")
    limits = by_oddness(case, m + columns[farthest_first])
    values = x[limits - m]
    sides = np.where(values > 0, "upper", "lower").tolist()
    listed = brief(
        case, limits, _MOST_VARIABLES, lambda i: f" = {values[i]:.3g} with no {sides[i]} bound"
    )
    lines = [f"Running off: {listed}."]
    if unbounded:
        fun, maximize = case.solution.fun, case.problem.maximize
        way = f"above: it reaches {-fun:.3g}" if maximize else f"below: it reaches {fun:.3g}"
        lines.insert(0, f"The objective is unbounded {way} at a feasible point.")
    variables = [
        entry | {"value": plain(value), "missing_bound": side}
        for entry, value, side in zip(entries(case, limits), values, sides, strict=False)
    ]
    facts = {"variables": variables, "count": len(limits), "constraints": []}
    advice = "Look for a missing bound or constraint, or a wrong sign"
    with suppress(BudgetSpent):
        limited = np.isfinite(case.lower[:m]) | np.isfinite(case.upper[:m])
        pattern = case.end.matrix[:m][:, columns]
        rows = by_oddness(case, np.flatnonzero(limited & (np.diff(pattern.indptr) > 0)))
        facts["constraints"] = entries(case, rows)
        advice += f" in {brief(case, rows, _MOST_ROWS)}" if len(rows) else " in the objective"
    return Cause([*lines, f"{advice}."], {"runaway": facts})
