"""Maximising the objective, which a negative `obj_scaling_factor` asks for, as in Ipopt."""

from collections.abc import Callable
from dataclasses import replace
from inspect import signature
from typing import Any

from cgbackend._options.options import Options
from cgbackend._problem.problem import Functions, Problem, SharedSums, Vector
from cgbackend._problem.solution import Iterate, Solution

#: The methods of `Functions` whose arguments are x, the objective's weight and the multipliers.
_WEIGHTED = {
    name
    for name, member in vars(Functions).items()
    if callable(member) and list(signature(member).parameters)[2:3] == ["weight"]
}


class _Negated(Functions):
    """The same functions, with -f for f."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions

    def objective(self, x: Vector, gradient: Vector) -> float:
        fun = self._functions.objective(x, gradient)
        gradient *= -1
        return -fun

    def values(self, x: Vector) -> tuple[float, Vector]:
        fun, rows = self._functions.values(x)
        return -fun, rows

    def shared_sums(self) -> SharedSums | None:
        sums = self._functions.shared_sums()
        return None if sums is None else sums._replace(functions=_Negated(sums.functions))

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name in vars(_Negated):
            return super().__getattribute__(name)
        member = getattr(self._functions, name)
        if name in _WEIGHTED:
            return lambda x, weight, *rest: member(x, -weight, *rest)
        return member


def _turned_back[T: Iterate](point: T) -> T:
    """Describe the point for f itself, so that jac + J' multipliers + bound_multipliers = 0."""
    point = replace(
        point,
        fun=-point.fun,
        multipliers=0.0 - point.multipliers,
        bound_multipliers=0.0 - point.bound_multipliers,
    )
    if isinstance(point, Solution):
        point.jac = -point.jac
        point.history = [row._replace(fun=-row.fun) for row in point.history]
    return point


def maximise(
    solve: Callable[..., Solution],
    problem: Problem,
    options: Options,
    callback: Callable[[Iterate], object] | None,
    *rest: Any,
) -> Solution:
    """Have `solve` minimise -f. The callback and the result still speak of f."""
    opposite = replace(
        problem,
        functions=_Negated(problem.functions),
        maximize=not problem.maximize,
        multipliers=None if problem.multipliers is None else -problem.multipliers,
    )
    options = replace(options, obj_scaling_factor=-options.obj_scaling_factor)
    relay = None if callback is None else lambda point: callback(_turned_back(point))
    try:
        return _turned_back(solve(opposite, options, relay, *rest))
    except KeyboardInterrupt as interrupt:
        if (last := getattr(interrupt, "result", None)) is not None:
            vars(interrupt)["result"] = _turned_back(last)
        raise
