"""Names a kink or a jump at the last point, from values and slopes along a short line through it.

A smooth quantity changes by about the same in each stretch of the line. One that is not changes
mostly in one.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cgbackend._diagnosis.case import Cause, FailedSolve
from cgbackend._diagnosis.names import brief, entries
from cgbackend._problem.problem import Indices, Vector

#: The line's half lengths to try, relative to each variable's size.
_LENGTHS = (1e-6, 1e-3)
#: Uneven about 0, since a slope exactly on a kink may be the mean of the two.
_STOPS = np.linspace(-1.1, 0.9, 9)
_MOSTLY = 0.45
#: A change below this, absolutely or relative to the quantity, may be rounding.
_NOTICEABLE = 1e-5
_MOST_ONE_BY_ONE = 20


def _sample(case: FailedSolve, x: Vector, rows: Indices) -> sp.csr_array:
    """Return these rows' slopes and then the objective's, with their values as a last column."""
    value, gradient = case.objective(x)
    last = sp.csr_array(np.append(gradient, value)[None, :])
    if not len(rows):
        return last
    _, values, matrix = case.tangent(x)
    return sp.vstack([sp.hstack([matrix[rows], sp.csr_array(values[rows, None])]), last], "csr")


def _from_values(case: FailedSolve, room: Vector) -> Cause | None:
    """Finite differences smear a kink, so look along each variable for a corner in the values."""
    x, centre = case.x, case.values(case.x)[0]

    def corner(j: int, step: float) -> float:
        move = step * (np.arange(case.n) == j)
        return abs(case.values(x + move)[0] + case.values(x - move)[0] - 2 * centre) / step

    def is_kink(j: int) -> bool:
        step = _LENGTHS[-1] * max(abs(x[j]), 1.0)
        if room[j] < step or not (wide := corner(j, step)) > _NOTICEABLE * max(abs(centre), 1.0):
            return False
        return corner(j, step / len(_STOPS)) > _MOSTLY * wide

    columns = np.array(list(filter(is_kink, range(min(case.n, _MOST_ONE_BY_ONE)))), np.intp)
    return _describe(case, np.full(len(columns), -1), columns) if len(columns) else None


def kink(case: FailedSolve) -> Cause | None:
    x, m, n = case.x, case.m, case.n
    limited = np.isfinite(case.lower) | np.isfinite(case.upper)
    rows = np.flatnonzero((limited & ~case.is_linear & case.is_given)[:m])
    random = np.random.default_rng(0)
    direction = (
        random.choice([-1.0, 1.0], n) * random.uniform(0.5, 1, n) * np.maximum(np.abs(x), 1.0)
    )
    room = np.minimum(x - case.box[0], case.box[1] - x)
    inexact = case.functions.gradient_error(x, 1.0, np.zeros(m)) is not None
    if inexact and (cause := _from_values(case, room)):
        return cause
    for length in _LENGTHS:
        step = np.where(room > 2 * length * np.abs(direction), length * direction, 0.0)
        samples = [_sample(case, x + stop * step, rows) for stop in _STOPS]
        changes = [abs(after - before) for before, after in pairwise(samples)]
        most, total = changes[0], changes[0]
        for change in changes[1:]:
            most, total = most.maximum(change), total + change
        found = most.tocoo()
        if not found.nnz:
            continue
        sizes = abs(samples[0]).maximum(abs(samples[-1]))
        at = found.row, found.col
        sudden = found.data > np.maximum(
            _MOSTLY * total[at], _NOTICEABLE * np.maximum(sizes[at], 1.0)
        )
        # A value jumps if it changes by more than its slopes explain.
        explained = sizes[:, :n] @ np.abs(step)
        sudden &= (found.col < n) | (found.data > explained[found.row])
        if sudden.any():
            order = np.argsort(-found.data[sudden], kind="stable")
            return _describe(
                case, np.append(rows, -1)[found.row[sudden][order]], found.col[sudden][order]
            )
    return None


def _describe(case: FailedSolve, rows: Indices, columns: Indices) -> Cause:
    """Describe the first of these rows, of which -1 is the objective. Column n is its value."""
    row, own = int(rows[0]), columns[rows == rows[0]]
    name = None if row < 0 else case.name(row)
    case.named.update([name] if name else [])
    variables, jumps = own[own < case.n], bool((own == case.n).any())
    variables = variables[case.is_given[case.m + variables]]
    listed = brief(case, case.m + variables, 5, lambda i: f" = {case.x[variables[i]]:.6g}")
    where = f" at {listed or 'the returned point'}"
    fault = f"jumps{where}" if jumps else f"has a kink{where}, where its slope jumps"
    advice = "Smooth it, or write abs, min and max with an extra variable and inequalities."
    facts = {"constraint": name, "variables": entries(case, case.m + variables), "jumps": jumps}
    return Cause([f"{name or 'The objective'} {fault}.", advice], {"kink": facts})
