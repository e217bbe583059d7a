"""Reads the arguments of `minimize`, in the forms that scipy accepts."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import (
    Bounds,
    HessianUpdateStrategy,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
)

from cgbackend._problem.problem import Vector
from cgbackend._words import suggestion

_DIFFERENCES = ("2-point", "3-point", "cs")
_CONSTRAINT_KEYS = ("type", "fun", "jac", "hess", "args", "kwargs")


def real_array(value: Any, what: str) -> Vector:
    """Return the value as a flat float64 array, which may share the user's memory."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind not in "cSU" and value is not None:
            return array.astype(float, copy=False).reshape(-1)
    except TypeError, ValueError:
        pass
    raise TypeError(f"{what} must be real numbers, not {value!r:.60}.")


def read_start(x0: Any) -> Vector:
    x = real_array(x0, "x0")
    if sum(length > 1 for length in np.shape(x0)) > 1:
        raise ValueError(f"x0 must be a vector, but has shape {np.shape(x0)}.")
    return x


def read_limits(given: Any, size: int, none: float, what: str) -> Vector:
    array = np.asarray(given)
    if array.dtype == object:
        given = [none if limit is None else limit for limit in array.reshape(-1)]
        if any(isinstance(limit, np.ndarray) for limit in given):
            given = [np.squeeze(limit) for limit in given]
    limits = real_array(given, what)
    if len(limits) not in (1, size):
        raise ValueError(f"{what} have {len(limits)} entries, but {size} are needed.")
    if np.isnan(limits).any():
        raise ValueError(f"{what} contain NaN. Use None or inf for no limit.")
    return np.broadcast_to(limits, size).copy()


def read_bounds(bounds: Any, n: int) -> tuple[Vector, Vector] | tuple[None, None]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        low, high = bounds.lb, bounds.ub
    else:
        try:
            pairs = bounds if isinstance(bounds, np.ndarray) else np.array(list(bounds), object)
            low, high = pairs.reshape(len(pairs), 2).T
        except TypeError, ValueError:
            raise ValueError(
                "bounds must be a Bounds, or one (low, high) pair a variable."
            ) from None
    lower = read_limits(low, n, -np.inf, "The lower bounds")
    upper = read_limits(high, n, np.inf, "The upper bounds")
    if (lower > upper).any():
        i = int((lower > upper).argmax())
        raise ValueError(f"The lower bound {lower[i]:g} of x[{i}] exceeds its upper, {upper[i]:g}.")
    return lower, upper


@dataclass
class ObjectiveSpec:
    """`jac` is a callable, True if `fun` returns the gradient too, or None for differences."""

    fun: Callable[[Vector], Any]
    jac: Callable[[Vector], Any] | bool | None = None
    hess: Callable[[Vector], Any] | None = None
    hessp: Callable[[Vector, Vector], Any] | None = None


def read_objective(
    fun: Any, jac: Any, hess: Any, hessp: Any, args: Any, kwargs: Any
) -> ObjectiveSpec:
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r:.60}.")
    if not (hessp is None or callable(hessp)):
        raise TypeError(f"hessp must be callable, not {hessp!r:.60}.")
    hess = _read_derivative(hess, "hess")
    # As in scipy, `hess` wins over `hessp`.
    functions = fun, _read_jac(jac, "jac"), hess, hessp if hess is None else None
    args = args if isinstance(args, tuple) else (args,)
    return ObjectiveSpec(*_with_arguments(functions, args, kwargs, "kwargs"))


def _with_arguments(
    functions: Iterable[Any], args: tuple[Any, ...], kwargs: Any, what: str
) -> list[Any]:
    """Bind the extra arguments to each function that is a callable."""
    kwargs = {} if kwargs is None else kwargs
    if not (isinstance(kwargs, Mapping) and all(isinstance(key, str) for key in kwargs)):
        raise TypeError(f"{what} must be a dict with strings as keys, not {kwargs!r:.60}.")

    def bound(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arrays: function(*arrays, *args, **kwargs)

    return [bound(f) if callable(f) and (args or kwargs) else f for f in functions]


@dataclass
class ConstraintSpec:
    """lower <= fun(x) <= upper. A linear one has a `matrix` in place of the callables."""

    lower: Any
    upper: Any
    fun: Callable[[Vector], Any] | None = None
    jac: Callable[[Vector], Any] | bool | None = None
    hess: Callable[[Vector, Vector], Any] | None = None
    matrix: sp.csr_array | None = None


def read_constraints(constraints: Any, n: int) -> list[ConstraintSpec]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    constraints = list(constraints)
    if any(np.any(getattr(given, "keep_feasible", False)) for given in constraints):
        message = "keep_feasible is ignored: only bounds hold at every trial point."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    for i, given in enumerate(constraints):
        for key in given if isinstance(given, Mapping) else ():
            if key not in _CONSTRAINT_KEYS:
                hint = suggestion(str(key), _CONSTRAINT_KEYS)
                message = f"constraints[{i}] has the unknown key {key!r}, which is ignored.{hint}"
                warnings.warn(message, OptimizeWarning, stacklevel=3)
    return [_read_constraint(given, i, n) for i, given in enumerate(constraints)]


def _read_jac(given: Any, what: str) -> Callable[..., Any] | bool | None:
    if isinstance(given, bool | np.bool_):
        return True if given else None
    return _read_derivative(given, f"{what}, unless True,")


def _read_derivative(given: Any, what: str) -> Callable[..., Any] | None:
    """Return the callable, or None for any of scipy's ways to ask for an approximation."""
    if callable(given):
        return given
    named = isinstance(given, str) and given in _DIFFERENCES
    if named or given is None or given is False or isinstance(given, HessianUpdateStrategy):
        return None
    raise ValueError(f"{what} must be a callable, None or one of {_DIFFERENCES}.")


def _read_constraint(given: Any, number: int, n: int) -> ConstraintSpec:
    what = f"constraints[{number}]"
    if isinstance(given, LinearConstraint):
        matrix = sp.csr_array(given.A, dtype=float, copy=True)
        if matrix.shape[1] != n:
            raise ValueError(f"{what} has {matrix.shape[1]} columns, but x0 has {n} entries.")
        return ConstraintSpec(given.lb, given.ub, matrix=matrix)
    if isinstance(given, NonlinearConstraint):
        jac = _read_jac(given.jac, f"{what}'s jac")
        hess = _read_derivative(given.hess, f"{what}'s hess")
        return ConstraintSpec(given.lb, given.ub, given.fun, jac, hess)
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must be a dict, a LinearConstraint or a NonlinearConstraint.")
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(f"{what} needs a 'type' of 'eq' or 'ineq', and a callable 'fun'.")
    jac = _read_jac(given.get("jac"), f"{what}'s jac")
    hess = _read_derivative(given.get("hess"), f"{what}'s hess")
    args = given.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)
    bound = _with_arguments(
        (given["fun"], jac, hess), args, given.get("kwargs"), f"{what}'s kwargs"
    )
    return ConstraintSpec(0.0, 0.0 if kind == "eq" else np.inf, *bound)
