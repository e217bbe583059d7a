"""The mistakes. Each edits a sheet, given its solution, and returns the culprit.

It returns nothing if the model offers no place for it. Where the culprit is a pair of equations,
or an equation that is gone, naming either of the two, or one of its variables, counts.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from benchmarks.faults.sheet import INF, Sheet, SheetRow, SheetVariable
from cgbackend.backend import Vector

Culprits = Sequence[SheetVariable | SheetRow]


def _pick[Item: (SheetVariable, SheetRow)](items: list[Item], random: Generator) -> Item:
    """Choose a family, then a member: a lone variable is as likely as one of a thousand alike."""
    family = random.choice(sorted({item.family for item in items}))
    members = [item for item in items if item.family == family]
    return members[random.integers(len(members))]


def _equations(sheet: Sheet) -> list[SheetRow]:
    return [row for row in sheet.rows if row.lower == row.upper]


def tight_bound(sheet: Sheet, x: Vector, random: Generator) -> Culprits:
    """Cut the solution off, without crossing the variable's other bound."""
    v = _pick(sheet.variables, random)
    value = x[[id(other) for other in sheet.variables].index(id(v))]
    reach = 3 * max(abs(value), 1.0)
    below, above = min(value - v.lower, reach), min(v.upper - value, reach)
    if random.uniform(0, below + above) < below:
        v.upper = value - random.uniform(0.6, 1) * below
    else:
        v.lower = value + random.uniform(0.6, 1) * above
    return [v]


def wrong_sign(sheet: Sheet, x: Vector, random: Generator) -> Culprits:
    row = _pick(sheet.rows, random)
    k = random.integers(len(row.terms))
    row.terms[k] = -row.terms[k]
    return [row]


def missing_bound(sheet: Sheet, x: Vector, random: Generator) -> Culprits:
    """Remove a bound: one that the solution rests on, or that of a lone variable."""
    last = {v.family: v.index for v in sheet.variables}
    gaps = {id(v): (at - v.lower, v.upper - at) for v, at in zip(sheet.variables, x, strict=True)}
    held = [v for v in sheet.variables if min(gaps[id(v)]) < (1e-6 if last[v.family] else INF)]
    if not held:
        return []
    v = _pick(held, random)
    v.lower, v.upper = (-INF, v.upper) if np.argmin(gaps[id(v)]) == 0 else (v.lower, INF)
    return [v]


def duplicated_equation(sheet: Sheet, x: Vector, random: Generator) -> Culprits:
    """Give an equation another's terms, as a wrong index or an unedited copy does."""
    if len(equations := _equations(sheet)) < 2:
        return []
    row = _pick(equations, random)
    original = _pick([other for other in equations if other is not row], random)
    row.terms = list(original.terms)
    return [row, original]


def missing_equation(sheet: Sheet, x: Vector, random: Generator) -> Culprits:
    if not (equations := _equations(sheet)) or len(sheet.rows) < 2:
        return []
    row = _pick(equations, random)
    sheet.rows = [other for other in sheet.rows if other is not row]
    return sheet.variables_in(row)


def start_outside_domain(sheet: Sheet, x: Vector, random: Generator) -> Culprits:
    """Start below zero, without the bound that would have moved the start."""
    if not (guarded := [v for v in sheet.variables if v.guarded]):
        return []
    v = _pick(guarded, random)
    v.lower, v.start = -INF, -random.uniform(0.1, 2)
    return [v]


MISTAKES: dict[str, Callable[[Sheet, Vector, Generator], Culprits]] = {
    mistake.__name__: mistake
    for mistake in (
        tight_bound,
        wrong_sign,
        missing_bound,
        duplicated_equation,
        missing_equation,
        start_outside_domain,
    )
}
