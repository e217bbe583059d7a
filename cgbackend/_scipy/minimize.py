"""The front end for plain Python functions, with scipy's conventions."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from inspect import signature
from textwrap import shorten
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from cgbackend._options.options import accepts, resolve_options
from cgbackend._problem.problem import Problem
from cgbackend._problem.solution import Iterate, Record, Solution, Status
from cgbackend._rules.registry import method_info, methods
from cgbackend._scipy.arguments import (
    read_bounds,
    read_constraints,
    read_objective,
    read_start,
    real_array,
)
from cgbackend._scipy.callables import Callables
from cgbackend._solve import solve

_NESTED = ("steps", "diagnosis")


class _History(list[Record]):
    """Keeps a printed result short."""

    def __repr__(self) -> str:
        return f"<{len(self)} records>"


class _Result(OptimizeResult):
    """Prints even with an empty dict among its fields, which scipy's formatter cannot take."""

    def __repr__(self) -> str:
        shown = {key: _as_text(value) if key in _NESTED else value for key, value in self.items()}
        return repr(OptimizeResult(shown))


def _as_text(value: object) -> str:
    return shorten(repr(value), 200)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = "ntt_prp",
    jac: Any = None,
    hess: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    hessp: Callable[..., Any] | None = None,
    kwargs: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args, **kwargs)` from `x0` by a nonlinear conjugate-gradient method.

    The arguments are those of `scipy.optimize.minimize`, and cyipopt's `kwargs`. `method` is one
    of `methods()`, and `options["multipliers"]` warm-starts the constraints' multipliers.

    The result has scipy's fields, with `status` a `Status`. It adds `residuals`, `constraints`,
    `multipliers`, `bound_multipliers`, `history`, `restarts`, `preconditioner` and `wall_time`.
    On Ctrl-C, the `KeyboardInterrupt` carries such a result as `result`.
    """
    objective = read_objective(fun, jac, hess, hessp, args, kwargs)
    if not (options is None or isinstance(options, Mapping)):
        raise TypeError(f"options must be a dict, not {options!r:.60}.")
    given = _in_our_names(options or {}, tol)
    multipliers = given.pop("multipliers", None)
    settings = resolve_options(_method_name(method), given)
    x = read_start(x0)
    box = read_bounds(bounds, len(x))
    functions = Callables(objective, read_constraints(constraints, len(x)), x, box, settings)
    problem = Problem(functions, x, *box)
    if functions.blocks:
        # The core may ask twice for one point, which costs no call, so `functions` keeps the limit.
        settings = replace(settings, max_eval=None)
        problem.row_lower = np.concatenate([block.lower for block in functions.blocks])
        problem.row_upper = np.concatenate([block.upper for block in functions.blocks])
    if multipliers is not None:
        problem.multipliers = real_array(multipliers, "multipliers")
        if len(problem.multipliers) != len(problem.row_lower):
            raise ValueError(f"multipliers must have {len(problem.row_lower)} entries, one a row.")
    try:
        return _result(
            solve(problem, settings, _adapted(callback), started=functions.call.started), functions
        )
    except KeyboardInterrupt as interrupt:
        if isinstance(solution := getattr(interrupt, "result", None), Solution):
            interrupt.result = _result(solution, functions)  # type: ignore[attr-defined]
        raise


def scipy_method(name: str = "ntt_prp") -> Callable[..., OptimizeResult]:
    """Return the method in the form that `scipy.optimize.minimize(method=...)` takes."""
    name = _method_name(name)
    return partial(_called_by_scipy, name)


def _called_by_scipy(
    name: str,
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    **options: Any,
) -> OptimizeResult:
    return minimize(
        fun, x0, args, name, jac, hess, bounds, constraints, tol, callback, options, hessp=hessp
    )


def _method_name(method: str | None) -> str:
    """As in scipy, None means the default, and case does not matter."""
    name = "ntt_prp" if method is None else method
    if isinstance(name, str) and name not in methods() and name.lower() in methods():
        name = name.lower()
    method_info(name)
    return name


def _in_our_names(options: Mapping[str, Any], tol: float | None) -> dict[str, Any]:
    """Translate the options of scipy's that only this front end takes."""
    given = dict(options)
    gtol, disp = given.pop("gtol", None), given.pop("disp", None)
    if given.get("tol") is None:
        given["tol"] = tol if gtol is None else gtol
    if disp and str(disp).lower() not in ("no", "false", "0"):
        given.setdefault("print_level", 5)
    return given


def _adapted(callback: Callable[..., Any] | None) -> Callable[[Iterate], bool] | None:
    """scipy's forms: `callback(xk)`, `callback(intermediate_result)` and `callback(xk, state)`."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r:.60}.")
    wants_result = False
    with suppress(ValueError):  # some builtins have no signature
        wants_result = set(signature(callback).parameters) == {"intermediate_result"}
    wants_both = not accepts(callback, 1) and accepts(callback, 2)

    def listen(iterate: Iterate) -> bool:
        if not iterate.nit:
            return False
        try:
            if wants_result:
                answer = callback(intermediate_result=OptimizeResult(vars(iterate)))
            elif wants_both:
                answer = callback(iterate.x, OptimizeResult(vars(iterate)))
            else:
                answer = callback(iterate.x)
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    return listen


def _result(solution: Solution, functions: Callables) -> OptimizeResult:
    result = _Result(vars(solution), success=solution.success)
    result.update(
        nfev=functions.call.nfev, njev=functions.fun.njev, history=_History(solution.history)
    )
    result.nhev = max(solution.nhev, functions.fun.nhev)
    if solution.status is Status.INVALID_START:
        if functions.call.last_error:
            result.message += f" A function raised {functions.call.last_error}."
    elif not solution.history and math.isnan(solution.fun):
        result.fun = functions.fun.first_value
    return result
