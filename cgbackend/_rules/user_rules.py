"""Adding a rule, a line search or a first trial step of one's own."""

import math
from collections.abc import Callable, Collection
from functools import partial
from inspect import signature
from typing import Any

from cgbackend._options.options import OPTION_NAMES, SEARCH_CONSTANTS
from cgbackend._problem.problem import is_domain_error
from cgbackend._rules.formulas import Coefficients, Products
from cgbackend._rules.lines import Line
from cgbackend._rules.methods import BUILT_IN, Parameters, Rule
from cgbackend._rules.registry import BUILT_IN_PARTS, Part, add_method, add_part

StepRule = Callable[..., float | None]


def register_rule(
    name: str, rule: Rule, *, source: str = "", parameters: Parameters | None = None
) -> None:
    """Make `rule` a method of every front end and of the benchmark.

    `rule(p, **parameters)` receives a `Products` and returns (a, b, c), for the direction
    d = a g + b d0 + c y. `parameters` holds its constants' defaults, and each becomes an option.
    Registering a name again replaces your earlier rule.
    """
    _check_name("method", name, BUILT_IN)
    defaults = _defaults("rule(products, **parameters)", rule, parameters, OPTION_NAMES)
    add_method(name, partial(_checked, name, rule), source or "user's rule", defaults)


def register_line_search(
    name: str, search: StepRule, *, parameters: Parameters | None = None
) -> None:
    """Make `name` a value of the option `line_search`.

    `search(line, **parameters)` receives a `Line` and returns the step to take, or None if it
    finds none. Each of `parameters` becomes an option, and may be named `delta` or `sigma`.
    """
    _register_part("line_search", name, search, parameters, OPTION_NAMES - SEARCH_CONSTANTS)


def register_first_step(
    name: str, first_step: StepRule, *, parameters: Parameters | None = None
) -> None:
    """Make `name` a value of the option `first_step`.

    `first_step(line, **parameters)` receives a `Line` and returns the first step for the search
    to try, or None for the default one. Each of `parameters` becomes an option.
    """
    _register_part("first_step", name, first_step, parameters, OPTION_NAMES)


def _register_part(
    option: str, name: str, function: StepRule, given: Parameters | None, taken: frozenset[str]
) -> None:
    _check_name(option.replace("_", " "), name, BUILT_IN_PARTS[option])
    defaults = _defaults(f"{option}(line, **parameters)", function, given, taken)
    add_part(option, name, Part(partial(_checked_step, name, function), defaults))


def _check_name(what: str, name: str, built_in: Collection[str]) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"A {what}'s name must be a Python identifier, not {name!r}.")
    if name in built_in:
        raise ValueError(f"{name!r} is a built-in {what} and cannot be replaced.")


def _defaults(
    call: str, function: Callable[..., Any], given: Parameters | None, taken: frozenset[str]
) -> dict[str, float]:
    defaults = {key: float(value) for key, value in (given or {}).items()}
    if clashes := sorted(defaults.keys() & taken):
        raise ValueError(f"The parameter {clashes[0]!r} has the name of a solver option.")
    try:
        signature(function).bind(None, **defaults)
    except TypeError as error:
        raise TypeError(f"{call} cannot be called: {error}") from None
    return defaults


def _checked(name: str, rule: Rule, products: Products, /, **parameters: float) -> Coefficients:
    try:
        returned = rule(products, **parameters)
    except ValueError as error:
        if is_domain_error(error):
            return math.nan, math.nan, math.nan
        raise
    try:
        a, b, c = returned
        return float(a), float(b), float(c)
    except TypeError, ValueError:
        raise TypeError(
            f"The rule {name} must return (a, b, c), not {returned!r:.60}. "
            "A two-term rule returns (-1, beta, 0)."
        ) from None


def _checked_step(name: str, function: StepRule, line: Line, /, **parameters: float) -> float:
    try:
        returned = function(line, **parameters)
    except (ArithmeticError, ValueError) as error:
        if is_domain_error(error):
            return math.nan
        raise
    try:
        return math.nan if returned is None else float(returned)
    except TypeError, ValueError:
        raise TypeError(f"{name} must return a step or None, not {returned!r:.60}.") from None
