"""Reading the numbers that may change between solves, and writing the answer back, in bulk."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException, InvalidValueError
from pyomo.common.numeric_types import value
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.kernel.variable import variable as KernelVariable
from pyomo.core.staleflag import StaleFlagManager

from cgbackend.backend import Indices, Mask, Vector
from cgbackend_pyomo._translate.bulk import (
    CHUNK,
    Numbering,
    addresses,
    by_type,
    floats,
    one_object,
    pick,
    types_in,
)
from cgbackend_pyomo._translate.nodes import Node, is_number
from cgbackend_pyomo._translate.survey import listed

FIXED_TOLERANCE = 1e-8  # how far outside its bounds Pyomo's own writers let a variable be fixed


def evaluate(items: list[Any]) -> Vector:
    """Return the present values of numbers, Params and their expressions; None becomes NaN."""
    try:
        return floats(items)
    except TypeError, ValueError:
        pass  # Pyomo's objects refuse to convert themselves
    values = np.empty(len(items))
    for cls, alike, where in by_type(items):
        if cls is type(None) or is_number(cls):
            values[where] = floats(alike)
        elif cls is ParamData and _all_numbers(held := [param._value for param in alike]):
            values[where] = floats(held)
        else:
            different = Numbering()
            places = different(alike)
            values[where] = floats(list(map(_value_of, different.items)))[places]
    return values


def _all_numbers(items: list[Any]) -> bool:
    return all(map(is_number, types_in(items)))


def _value_of(item: Node) -> float:
    """Call the item rather than `value`, which logs before it raises. A Param may hold another."""
    try:
        result = item() if callable(item) else item
    except (ArithmeticError, OSError, ValueError) as error:  # an external library may be missing
        raise InvalidValueError(f"'{item}' cannot be evaluated: {error}") from error
    try:
        if isinstance(result, np.ndarray):
            result = result.item()  # Pyomo accepts an array of one element
        return float(result if is_number(type(result)) else value(result))
    except (TypeError, ValueError) as error:
        raise InvalidValueError(f"'{item}' has the value {result!r}, not a number.") from error


def parameter_values(parameters: list[Node]) -> Vector:
    """Evaluate Params, with NaN for those that have no value: the model may not read them."""
    with suppress(InvalidValueError):
        return evaluate(parameters)
    values = np.full(len(parameters), math.nan)
    for k, parameter in enumerate(parameters):
        with suppress(InvalidValueError):
            values[k] = _value_of(parameter)
    return values


def check_parameters(parameters: list[Node], values: Vector, used: Mask) -> None:
    if (undefined := used & np.isnan(values)).any():
        evaluate(faulty := pick(parameters, undefined))  # it may raise with a better reason
        raise InvalidValueError(f"The value of {listed(faulty)} is NaN.")


def limits(items: list[Any], absent: float, owners: Sequence[Any]) -> Vector:
    """Evaluate bounds, with `absent` (an infinity) in place of None."""
    if not items or (items[0] is None and one_object(items)):
        return np.full(len(items), absent)
    values = evaluate(items)
    if not np.isfinite(values).all():
        values[addresses(items) == id(None)] = absent
        if (invalid := np.isnan(values) | (values == -absent)).any():
            side = "upper" if absent > 0 else "lower"
            raise ValueError(
                f"The {side} bound of {listed(pick(owners, invalid))} is {values[invalid][0]}."
            )
    return values


class Columns(NamedTuple):
    """The state of a list of variables. A missing value is NaN."""

    values: Vector
    lower: Vector
    upper: Vector
    fixed: Mask
    continuous: Mask


def read_variables(variables: list[Node]) -> Columns:
    count = len(variables)
    columns = Columns(*(np.empty(count, kind) for kind in (float, float, float, bool, bool)))
    for start in range(0, count, CHUNK):
        part = slice(start, start + CHUNK)
        for column, entries in zip(columns, _read_chunk(variables[part]), strict=True):
            column[part] = entries
    return columns


def _read_chunk(variables: list[Node]) -> Columns:
    try:
        domains = [v._domain for v in variables]
    except AttributeError:
        domains = [v._domain if isinstance(v, VarData) else v.domain_type for v in variables]
    domain_lower, domain_upper, step = _intervals(domains).T
    lower, upper = _read_bounds(variables)
    fixed = [v._fixed for v in variables]
    return Columns(
        evaluate([v._value for v in variables]),
        np.maximum(limits(lower, -math.inf, variables), domain_lower),
        np.minimum(limits(upper, math.inf, variables), domain_upper),
        np.array(fixed[:1] if one_object(fixed) else fixed, bool),
        step == 0,
    )


def _read_bounds(variables: list[Node]) -> tuple[list[Any], list[Any]]:
    """Read the slots, or `bounds`, as Pyomo's .nl writer does, if a subclass may change it."""
    lower, upper = [v._lb for v in variables], [v._ub for v in variables]
    if subclasses := set(filter(_overrides_bounds, types_in(variables))):
        for index, variable in enumerate(variables):
            if type(variable) in subclasses:
                lower[index], upper[index] = variable.bounds
    return lower, upper


def _overrides_bounds(cls: type) -> bool:
    base = VarData if issubclass(cls, VarData) else KernelVariable
    names = ("bounds", "lb", "ub", "lower", "upper")
    return any(getattr(cls, name) is not getattr(base, name) for name in names)


def _intervals(domains: list[Any]) -> Vector:
    """Return a row for each domain, or a single row if they are all one."""
    if one_object(domains):
        return np.array([_interval(domains[0])])
    different = Numbering()
    places = different(domains)
    return np.array(list(map(_interval, different.items)))[places]


def _interval(domain: Any) -> tuple[float, float, float]:
    """Return a domain's ends and its step, which is 0 only for an interval of real numbers."""
    least, most, step = domain.get_interval() or (None, None, None)
    return (
        -math.inf if least is None else least,
        math.inf if most is None else most,
        math.nan if step is None else step,
    )


def check_variables(variables: list[Node], columns: Columns, used: Mask) -> None:
    free = np.flatnonzero(used & ~columns.fixed)
    if not (continuous := columns.continuous[free]).all():
        raise ValueError(
            f"This solver handles continuous variables only, but the domain of "
            f"{listed(pick(variables, free[~continuous]))} is integer, binary or otherwise "
            "discrete. Fix such variables, or relax them with core.relax_integer_vars."
        )
    held = np.flatnonzero(used & columns.fixed)
    values = columns.values[held]
    if (missing := np.isnan(values)).any():
        names = listed(pick(variables, held[missing]))
        raise InvalidValueError(f"Variable {names} is fixed, but its value is None or NaN.")
    lower, upper = columns.lower[held] - FIXED_TOLERANCE, columns.upper[held] + FIXED_TOLERANCE
    if (outside := (values < lower) | (values > upper)).any():
        names = listed(pick(variables, held[outside]))
        raise InfeasibleConstraintException(f"Variable {names} is fixed outside its bounds.")


def starting_values(variables: list[Node], values: Vector, free: Indices) -> Vector:
    """Return the values with 0 for None. A free variable keeps a NaN, for the core to report."""
    missing = np.isnan(values)
    start = np.where(missing, 0.0, values)
    if (suspects := free[missing[free]]).size:
        start[suspects[[v._value is not None for v in pick(variables, suspects)]]] = math.nan
    return start


def store(variables: list[Node], values: Vector) -> None:
    """Set the values as a solver does: these variables end up fresh, and all others stale."""
    StaleFlagManager.mark_all_as_stale()
    flag = StaleFlagManager.get_flag(0)
    for variable, number in zip(variables, values.tolist(), strict=True):
        variable._value = number
        variable._stale = flag
    StaleFlagManager.mark_all_as_stale(delayed=True)
