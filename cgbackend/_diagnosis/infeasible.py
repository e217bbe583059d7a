"""Names limits that conflict, and the least relaxation of one of them that helps."""

import math
from contextlib import suppress
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np

from cgbackend._diagnosis.case import BudgetSpent, Cause, FailedSolve, Tangent, plain, row_sizes
from cgbackend._diagnosis.certificate import (
    MOST_ROWS,
    Conflict,
    Linearised,
    neighbourhoods,
)
from cgbackend._diagnosis.elastic import least_relaxation, least_violation
from cgbackend._diagnosis.names import MOST_LISTED, MOST_NAMES, brief, oddness
from cgbackend._problem.problem import Indices
from cgbackend._problem.solution import Status

#: How many members to try relaxing, and how many conflicts to follow for each.
_CANDIDATES, _ROUNDS = 3, 6
#: Below this part of the largest, a multiplier is the solver's own inexactness.
_NO_WEIGHT = 1e-6


class _Found(NamedTuple):
    """A conflict, where it was seen, and the linear program that showed it, if one did."""

    conflict: Conflict
    tangent: Tangent | None = None
    linearised: Linearised | None = None


class _Relaxation(NamedTuple):
    """Moving this member of a conflict by `amount` ends the conflict."""

    member: int
    amount: float
    #: False for an estimate from the rows' slopes.
    exact: bool
    #: Whether all the model's limits were then seen to hold.
    enough: bool


def conflicting_limits(case: FailedSolve) -> Cause | None:
    if found := _crossed(case) or _without_solving(case):
        return _describe(case, found)
    if not case.began:
        return None
    # The point is not quite one of least violation, or the conflict is a long one.
    end = least_violation(case, case.end, _all_limits(case))
    if end is None:
        return None
    if end.feasible:
        line = "Minimising the violation alone all but removes it, so the constraints may be met."
        return Cause([line], {"nearly_feasible": True})
    tangent = case.tangent(end.x)
    weights = np.abs(end.multipliers) * row_sizes(tangent)
    limits = np.flatnonzero(weights > _NO_WEIGHT * weights.max())
    rows = limits[limits < case.m]
    if len(rows) <= MOST_ROWS and (found := _among(case, tangent, rows, certain=True)):
        return _describe(case, found)
    ends = np.where(end.multipliers > 0, case.upper, case.lower)
    limits = limits[np.isfinite(ends[limits])]
    y, ends = end.multipliers[limits], ends[limits]
    gap = float(y @ (tangent.values[limits] - ends))
    if not gap > 0:
        return None
    return _describe(case, _Found(Conflict(limits, np.sign(y), gap / np.abs(y)), tangent))


def _all_limits(case: FailedSolve) -> Indices:
    return np.flatnonzero(np.isfinite(case.lower) | np.isfinite(case.upper))


def _crossed(case: FailedSolve) -> _Found | None:
    crossed = np.flatnonzero((case.lower > case.upper) & np.isfinite(case.lower - case.upper))
    if not len(crossed):
        return None
    twice = crossed[[0, 0]]
    return _Found(Conflict(twice, np.array([-1.0, 1.0]), (case.lower - case.upper)[twice]))


def _without_solving(case: FailedSolve) -> _Found | None:
    if not case.m or (case.lower == np.inf).any() or (case.upper == -np.inf).any():
        return None
    tangent, usable = case.end, np.zeros(case.m + case.n, bool)
    usable[_all_limits(case)] = True
    if not case.began:  # the conflict is among the rows in at most one variable
        single, columns, _, _ = case.as_bounds
        constant = (abs(tangent.matrix).sum(axis=1) == 0) & (case.violations(tangent.values) > 0)
        usable = case.is_linear & constant
        usable[single] = np.greater(*case.box)[columns]
    searches = [neighbourhoods(case, tangent, usable)]
    linear = usable & case.is_linear
    if (linear != usable).any() and case.violations(tangent.values)[linear].any():
        # A conflict among linear rows holds everywhere, and not only near this point.
        searches.insert(0, neighbourhoods(case, tangent, linear))
    for rows in chain.from_iterable(zip_longest(*searches)):
        if rows is not None and (found := _among(case, tangent, rows, certain=False)):
            return found
    return None


def _among(case: FailedSolve, tangent: Tangent, rows: Indices, certain: bool) -> _Found | None:
    """Find a conflict among these rows. `certain` says that the violation is least here."""
    linearised = Linearised(case, tangent, rows)
    conflict = linearised.conflict()
    if conflict is None:
        return None
    if case.is_linear[conflict.limits].all():
        return _Found(conflict, tangent, linearised)
    conflict = _with_flat_bounds(case, tangent, conflict)
    small = len(conflict.limits) <= MOST_NAMES
    certain |= case.solution.status is Status.INFEASIBLE
    if small or not certain:
        # Tangents may conflict where the rows themselves do not.
        end = least_violation(case, tangent, conflict.limits)
        if end.feasible if end else not certain:
            return None
    return _Found(_pruned(case, tangent, conflict) if small else conflict, tangent, linearised)


def _with_flat_bounds(case: FailedSolve, tangent: Tangent, conflict: Conflict) -> Conflict:
    """Add the bounds that hold a variable where it has no slope, as x^2 has none at 0."""
    rows = tangent.matrix[conflict.limits]
    flat = case.m + np.intersect1d(rows.indices, np.flatnonzero(abs(rows).sum(axis=0) == 0))
    at_upper = tangent.values[flat] == case.upper[flat]
    held = at_upper | (tangent.values[flat] == case.lower[flat])
    return Conflict(
        np.append(conflict.limits, flat[held]),
        np.append(conflict.sides, np.where(at_upper[held], 1.0, -1.0)),
        np.append(conflict.amounts, np.full(held.sum(), np.inf)),
    )


def _pruned(case: FailedSolve, tangent: Tangent, conflict: Conflict) -> Conflict:
    """Drop each member without which the others still conflict, as curved rows may."""
    reserve = case.steps_left // 2  # for the relaxation
    for limit in conflict.limits[np.argsort(case.is_linear[conflict.limits])[::-1]]:
        rest = conflict.where(conflict.limits != limit)
        kept_anyway = not case.functions.symbolic and case.as_bounds[0][limit]
        if case.steps_left < reserve or kept_anyway or case.is_linear[rest.limits].all():
            continue
        end = least_violation(case, tangent, rest.limits)
        if end and not end.feasible:
            conflict = rest
    return conflict


def _ordered(case: FailedSolve, conflict: Conflict) -> tuple[Conflict, Indices]:
    """Return the members in the order to show them, and their places in the order to relax them."""
    limits = conflict.limits
    # An equation or a bound of zero is more often a law, and other limits the modeller's choice.
    ends = np.where(conflict.sides > 0, case.upper[limits], case.lower[limits])
    law = case.is_equality[limits] | ((np.abs(ends) < _NO_WEIGHT) & (limits >= case.m))
    keys = [conflict.amounts.astype(np.float32), law]
    if len(limits) > MOST_NAMES:
        conflict = conflict.where(np.lexsort([*keys, -oddness(case, limits).round(1)]))
    order = np.lexsort(keys) if len(limits) <= MOST_NAMES else np.arange(len(limits))
    return conflict, order[np.isfinite(conflict.amounts[order])][:MOST_NAMES]


def _in_every_conflict(
    linearised: Linearised, conflict: Conflict, candidates: Indices
) -> tuple[Indices, _Relaxation | None]:
    """Drop the candidates that some other conflict lacks, and move the first until none is left."""
    amount = conflict.amounts[candidates[0]]
    for _ in range(_ROUNDS):
        member = conflict.where(candidates[:1])._replace(amounts=np.array([amount]))
        other = linearised.conflict(member)
        if other is None:
            return candidates, _Relaxation(candidates[0], amount, True, False)
        if member.has(other)[0]:
            amount += other.amounts[other.has(member)][0]
        elif len(candidates := candidates[conflict.has(other)[candidates]]):
            amount = conflict.amounts[candidates[0]]
        else:
            break
    return candidates, None


def _relaxation(case: FailedSolve, found: _Found, candidates: Indices) -> _Relaxation:
    conflict, tangent, linearised = found
    linear = bool(case.is_linear[conflict.limits].all())
    exact = tangent is None or (linear and linearised is not None)
    best = _Relaxation(candidates[0], conflict.amounts[candidates[0]], exact, False)
    if tangent is None:
        return best
    with suppress(BudgetSpent):
        everything = _all_limits(case)
        if case.is_linear[everything].all() and case.m <= MOST_ROWS:
            whole = Linearised(case, tangent, everything[everything < case.m])
            relaxation = _in_every_conflict(whole, conflict, candidates)[1]
            return relaxation._replace(enough=True) if relaxation else best
        if linearised and len(kept := _in_every_conflict(linearised, conflict, candidates)[0]):
            best = best._replace(member=kept[0], amount=conflict.amounts[kept[0]])
        for i in (kept if linearised else candidates)[:_CANDIDATES]:
            if amount := least_relaxation(case, tangent, conflict.where(np.array([i])), everything):
                return _Relaxation(i, amount, True, True)
    member = conflict.where(np.array([best.member]))
    if not linear and (amount := least_relaxation(case, tangent, member, conflict.limits)):
        return best._replace(amount=amount, exact=True)
    return best


def _end(case: FailedSolve, limit: int, side: float) -> float:
    return float(case.upper[limit] if side > 0 else case.lower[limit]) + 0.0


def _condition(case: FailedSolve, limit: int, side: float) -> str:
    """Return what to write after a member's name. For a constraint, the name says it all."""
    if limit < case.m and case.lower[limit] <= case.upper[limit]:
        return ""
    relation = "==" if case.is_equality[limit] else "<=" if side > 0 else ">="
    return f" {relation} {_end(case, limit, side):.7g}"


def _entry(case: FailedSolve, limit: int, side: float) -> dict[str, Any]:
    return {
        "kind": "constraint" if limit < case.m else "bound",
        "name": case.name(limit),
        "index": int(limit if limit < case.m else limit - case.m),
        "side": "upper" if side > 0 else "lower",
        "limit": plain(_end(case, limit, side)),
    }


def _advice(case: FailedSolve, limit: int, side: float, relaxation: _Relaxation) -> str:
    # Round away from the conflict, to five digits of the amount: any less would not be enough.
    old, unit = _end(case, limit, side), 10.0 ** (math.floor(math.log10(relaxation.amount)) - 4)
    amount = math.ceil(relaxation.amount / unit - 1e-3) * unit
    new = side * math.ceil((side * old + relaxation.amount) / unit - 1e-3) * unit + 0.0
    digits = min(15, max(6, round(math.log10(max(abs(new), unit) / unit)) + 1))
    by = f"{'by' if relaxation.exact else 'by about'} {amount:.5g}"
    end = "value" if case.is_equality[limit] else "upper" if side > 0 else "lower"
    if end != "value":
        end += " limit" if limit < case.m else " bound"
    outcome = "makes the model feasible" if relaxation.enough else "ends this conflict"
    return (
        f"{'Raising' if side > 0 else 'Lowering'} the {end} of {case.name(limit)} {by}, "
        f"from {old:.{digits}g} to {new:.{digits}g}, {outcome}."
    )


def _describe(case: FailedSolve, found: _Found) -> Cause:
    conflict, candidates = _ordered(
        case, found.conflict.where(case.is_given[found.conflict.limits])
    )
    relaxation = _relaxation(case, found._replace(conflict=conflict), candidates)
    members = list(zip(conflict.limits.tolist(), conflict.sides.tolist(), strict=True))
    listed = brief(case, conflict.limits, after=lambda i: _condition(case, *members[i]))
    linear = found.tangent is None or bool(case.is_linear[conflict.limits].all())
    where = "" if linear else " near the returned point"
    if len(members) == 1:
        lines = [f"{listed} cannot hold{where}."]
    else:
        order = ", the most unusual first" if len(members) > MOST_NAMES else ""
        lines = [f"These cannot all hold{where}{order}: {listed}."]
    limit, side = members[relaxation.member]
    lines.append(_advice(case, limit, side, relaxation))
    facts = {
        "members": [_entry(case, *member) for member in members[:MOST_LISTED]],
        "count": len(members),
        "linear": linear,
        "relaxation": {
            **_entry(case, limit, side),
            "by": plain(relaxation.amount),
            "exact": bool(relaxation.exact),
            "makes_feasible": relaxation.enough,
        },
    }
    return Cause(lines, {"conflict": facts})
