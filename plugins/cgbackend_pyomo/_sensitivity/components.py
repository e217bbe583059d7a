"""Checks the components that a caller names, and differentiates the limits that depend on them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.numeric_types import native_types
from pyomo.core.kernel.base import ICategorizedObjectContainer
from pyomo.core.kernel.parameter import IParameter

from cgbackend_pyomo._translate.translation import Translation

_MAKE_MUTABLE = "A Param must be declared with mutable=True, or Pyomo replaces it by its value."


def members(given: Any) -> list[Any]:
    """Flatten a component or a list of them. An indexed one stands for its members, in order."""
    if isinstance(given, ICategorizedObjectContainer):
        return list(given.components())
    if hasattr(given, "is_indexed"):
        if getattr(given, "ctype", None) is pyo.Param and not given.parent_component().mutable:
            raise ValueError(f"'{given.name}' is not mutable. {_MAKE_MUTABLE}")
        return list(given.values()) if given.is_indexed() else [given]
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [member for item in given for member in members(item)]
    return [given]


def _is(item: Any, test: str) -> bool:
    return hasattr(item, test) and bool(getattr(item, test)())


def _shown(item: Any) -> str:
    return f"'{item.name}'" if hasattr(item, "name") else repr(item)


def variables(given: Any) -> list[Any]:
    found = members(given)
    for item in found:
        if not _is(item, "is_variable_type"):
            raise TypeError(f"Expected variables, but {_shown(item)} is not one.")
    return found


def data(given: Any) -> list[Any]:
    found = members(given)
    for item in found:
        if _is(item, "is_variable_type"):
            if not item.fixed:
                raise ValueError(f"'{item.name}' is free. Fix it, to differentiate by it.")
        elif not (_is(item, "is_parameter_type") or isinstance(item, IParameter)):
            advice = f" {_MAKE_MUTABLE}" if isinstance(item, int | float) else ""
            raise TypeError(f"Expected Params or fixed variables, but got {_shown(item)}.{advice}")
    return found


def require_same_model(model: Any, items: list[Any]) -> None:
    """Catch the components of a clone, or of the AbstractModel, whose derivatives would be 0."""
    for item in items:
        if _root(item) is not _root(model):
            raise ValueError(f"'{item.name}' is not part of the model '{model.name}'.")


def _root(item: Any) -> Any:
    if hasattr(item, "parent_block"):
        return item.model()
    while item.parent is not None:
        item = item.parent
    return item


def limit_expressions(translation: Translation, sums: int) -> tuple[list[Any], list[Any]]:
    """Return the lower and upper limits as they were written: the rows', then the bounds."""
    lower, upper = translation.row_limit_expressions()
    free = translation.variables
    none = [None] * sums  # for the row and the variable of each shared sum
    return (
        [*lower, *none, *(v.lower for v in free), *none],
        [*upper, *none, *(v.upper for v in free), *none],
    )


def limit_slopes(limits: list[Any], inputs: list[Any]) -> sp.csr_array:
    """Differentiate each limit, a number or an expression, by each input."""
    moving = {id(limit): limit for limit in limits if type(limit) not in native_types}
    slopes = sp.csr_array((len(moving) + 1, len(inputs)))
    if moving:
        scratch = pyo.ConcreteModel()
        scratch.zero = pyo.Var(initialize=0.0)
        bodies = [scratch.zero + limit for limit in moving.values()]
        scratch.rows = pyo.Constraint(range(len(bodies)), rule=lambda _, i: (None, bodies[i], 0))
        problem = Translation(scratch, remember=False, inputs=inputs).problem()
        rows, columns, values = problem.functions.jacobian(problem.x0)
        slopes = sp.csr_array((values, (rows, columns)), (len(moving) + 1, 1 + len(inputs)))[:, 1:]
    places = {key: place for place, key in enumerate(moving)}
    return slopes[np.array([places.get(id(limit), len(moving)) for limit in limits], np.intp)]
