"""Names the operation that has no value or no slope, at the start or just beyond the last point."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from cgbackend._diagnosis.case import Cause, FailedSolve, plain
from cgbackend._diagnosis.names import ORDINARY, brief, entries
from cgbackend._problem.box import Box
from cgbackend._problem.problem import Indices, Mask, UndefinedOperation, Vector
from cgbackend._problem.solution import Status
from cgbackend._words import listing

#: How far from the last point to look, relative to each variable's size.
_DISTANCES = (1e-10, 1e-7, 1e-4)
_MOST_VARIABLES = 6


def undefined_start(case: FailedSolve) -> Cause | None:
    solution, x = case.solution, case.x
    if not np.isfinite(x).all():
        return None
    bad_rows = np.flatnonzero(~np.isfinite(solution.constraints) & _limited(case))
    advice = "Give initial values or bounds at which every function is smooth."
    operation = case.functions.undefined_operation(x, _limited(case))
    if operation is not None:
        operation, x = _beyond_the_bounds(case, operation, x)
        line, facts = _describe(case, operation, x, "at the starting point", 6)
        others = bad_rows[bad_rows != operation.row]
        more = [f"Also undefined: {brief(case, others, 3)}."] if len(others) else []
    else:
        line, facts = _from_values(case, bad_rows)
        more = []
    facts |= {"at": "start", "constraints": entries(case, bad_rows)}
    return Cause([line, *more, advice], {"undefined": facts})


def _limited(case: FailedSolve) -> Mask:
    return (np.isfinite(case.lower) | np.isfinite(case.upper))[: case.m]


def _beyond_the_bounds(
    case: FailedSolve, operation: UndefinedOperation, x: Vector
) -> tuple[UndefinedOperation, Vector]:
    """Pass over what is undefined only on a bound, like log(0): the solver moves off those."""
    inside = Box(*case.box).pushed_inside(x)
    other = case.functions.undefined_operation(inside, _limited(case))
    if other is None or other.variables == operation.variables:
        return operation, x
    return other, inside


def _from_values(case: FailedSolve, bad_rows: Indices) -> tuple[str, dict[str, Any]]:
    """Say what values and slopes alone show, where the functions are the user's own code."""
    solution = case.solution
    slopes = ~np.isfinite(solution.jac)
    if np.isfinite(solution.fun) and case.has_sparse_rows:
        rows, columns, values = case.functions.jacobian(case.x)
        slopes[columns[~np.isfinite(values) & _limited(case)[rows]]] = True
    variables = case.m + np.flatnonzero(slopes)

    def listed(limits: Indices) -> str:
        return listing(list(map(case.name, limits[:3])), len(limits))

    if not np.isfinite(solution.fun):
        cause = f"The objective is {-solution.fun if case.problem.maximize else solution.fun}"
    elif len(bad_rows):
        cause = f"There is no finite value for {listed(bad_rows)}"
    elif len(variables):
        cause = f"The derivative is not finite for {listed(variables)}"
    else:
        cause = "The constraints' violation overflows"
    line = f"{cause} at the starting point."
    if 0 < len(variables) < case.n and not cause.startswith("The derivative"):
        line += f" The derivative is not finite for {listed(variables)}."
    elif not cause.startswith("The derivative") and (j := _at_fault(case)) is not None:
        variables = np.array([case.m + j])
        line += f" One cause is {case.name(case.m + j)} = {case.x[j] + 0.0:.6g}."
    return line, {"variables": _with_values(case, variables, case.x)}


def _at_fault(case: FailedSolve) -> int | None:
    """Bisect between the start and an ordinary point, for a variable that makes the difference."""
    with suppress(Exception):  # the user's code may well raise here, and the rest still stands
        ordinary = case.inside(np.full(case.n, ORDINARY))

        def is_defined(count: int) -> bool:
            value, rows = case.values(np.append(ordinary[:count], case.x[count:]))
            return bool(np.isfinite(value) and np.isfinite(rows[_limited(case)]).all())

        if case.n > 1 and is_defined(case.n):
            return bisect_left(range(1, case.n), True, key=is_defined)
    return None


def _probes(case: FailedSolve) -> Iterator[Vector]:
    """Yield points near the last: on the edge of a domain, a step or its opposite leaves it."""
    x = case.x
    sizes = np.maximum(np.abs(x), 1.0)
    direction = sizes * np.random.default_rng(0).uniform(0.5, 1, case.n)
    direction *= np.random.default_rng(1).choice([-1.0, 1.0], case.n)
    yield x
    for distance in _DISTANCES:
        yield x + distance * direction
        yield x - distance * direction
    yield x.round(6)  # a pole is a single point, and mostly a round number


def undefined_nearby(case: FailedSolve) -> Cause | None:
    for probe in _probes(case):
        x = case.inside(probe)
        if case.solution.status not in (Status.STALLED, Status.UNBOUNDED):
            # A solve may well be near a bound on which the model is undefined, as with x log(x).
            x = np.where((x == case.box[0]) | (x == case.box[1]), case.x, x)
        value, rows = case.values(x)
        bad_rows = np.flatnonzero(~np.isfinite(rows) & _limited(case))
        if np.isfinite(value) and not len(bad_rows):
            continue
        where = "just beyond the last point"
        if operation := case.functions.undefined_operation(x, _limited(case)):
            line, facts = _describe(case, operation, x, where, 12)
        else:
            names = brief(case, bad_rows, 3) or "The objective"
            line, facts = f"{names} has no finite value {where}.", {}
        facts |= {"at": "nearby", "constraints": entries(case, bad_rows)}
        advice = "Add bounds that keep the variables in the function's domain."
        return Cause([line, advice], {"undefined": facts})
    return None


def _with_values(case: FailedSolve, variables: Indices, x: Vector) -> list[dict[str, Any]]:
    return [entry | {"value": plain(x[entry["index"]])} for entry in entries(case, variables)]


def _written(operation: UndefinedOperation) -> str:
    name, arguments = operation.operation, [f"{a + 0.0:.6g}" for a in operation.arguments]
    if name == "data":
        return "a constant in it is not a finite number"
    if name == "division" and len(arguments) == 2:
        return f"it has the division {arguments[0]} / {arguments[1]}"
    if name == "power" and len(arguments) == 2:
        return f"it has the power ({arguments[0]}) ** {arguments[1]}"
    return f"it has {name}({', '.join(arguments[:_MOST_VARIABLES])})"


def _describe(
    case: FailedSolve, operation: UndefinedOperation, x: Vector, where: str, digits: int
) -> tuple[str, dict[str, Any]]:
    row = None if operation.row is None else case.name(operation.row)
    case.named.update([row] if row else [])
    variables = np.array(operation.variables, np.intp)
    variables = variables[case.is_given[case.m + variables]]
    if len(variables) > _MOST_VARIABLES:  # show those first that lie farthest from the others
        variables = variables[
            np.argsort(-np.abs(x[variables] - np.median(x[variables])), kind="stable")
        ]
    listed = brief(
        case,
        case.m + variables,
        _MOST_VARIABLES,
        lambda i: f" = {x[variables[i]] + 0.0:.{digits}g}",
    )
    values = f", where {listed}" if listed else ""
    fault = "has no finite derivative" if operation.only_derivative else "is undefined"
    facts = {
        "constraint": row,
        "operation": operation.operation,
        "arguments": [plain(argument) for argument in operation.arguments],
        "only_derivative": bool(operation.only_derivative),
        "variables": _with_values(case, case.m + variables, x),
    }
    return f"{row or 'The objective'} {fault} {where}: {_written(operation)}{values}.", facts
