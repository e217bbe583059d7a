"""The options of `casadi.nlpsol`, sorted into the front end's own and the core's."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import casadi
import numpy as np

from cgbackend import OptionError
from cgbackend.backend import OPTION_NAMES, Options, resolve_options
from cgbackend.helpers import describe_method, suggestion
from cgbackend.stand_in import StandIn, merged_options, warn_of_ignored, with_options_file
from cgbackend_casadi._graph.forms import SetupError

_FLAG = (bool, int, np.bool_, np.integer)
_WHOLE = (int, np.integer)
_LIST = (list, tuple, np.ndarray)


def _option(default: Any, kinds: type | tuple[type, ...]) -> Any:
    return field(default=default, metadata={"kinds": kinds})


@dataclass(frozen=True)
class Settings:
    """The checked options of one solver."""

    options: Options
    #: grad_f, jac_g and hess_lag, where the user gave them.
    derivatives: dict[str, casadi.Function]
    #: Options for CasADi's code that differentiates a solution.
    sensitivity: dict[str, Any]
    #: Options for compiling the model and its derivatives.
    jit: dict[str, Any]
    #: Who took this solver over from Ipopt, if anyone.
    stand_in: StandIn | None
    #: The options as given: those for Ipopt, and CasADi's.
    for_ipopt: dict[str, Any]
    general: dict[str, Any]

    expand: bool | None = _option(None, _FLAG)
    error_on_fail: bool = _option(False, _FLAG)
    print_time: bool = _option(True, _FLAG)
    record_time: bool = _option(False, _FLAG)
    show_eval_warnings: bool = _option(True, _FLAG)
    calc_lam_p: bool = _option(True, _FLAG)
    discrete: tuple[bool, ...] = _option((), _LIST)
    equality: tuple[bool, ...] = _option((), _LIST)
    iteration_callback: casadi.Function | None = field(
        default=None, metadata={"kinds": casadi.Function}
    )
    iteration_callback_step: int = _option(1, _WHOLE)
    iteration_callback_ignore_errors: bool = _option(False, _FLAG)


_OWN = {f.name: f.metadata["kinds"] for f in fields(Settings) if f.metadata}
_DERIVATIVES = dict.fromkeys(("grad_f", "jac_g", "hess_lag"), casadi.Function)
_SENSITIVITY = {
    "min_lam": (float, *_WHOLE),
    "sens_linsol": str,
    "sens_linsol_options": Mapping,
}
_JIT = {
    **dict.fromkeys(("jit", "jit_cleanup", "jit_temp_suffix"), _FLAG),
    **dict.fromkeys(("compiler", "jit_name"), str),
    "jit_options": Mapping,
}
# What these ask for is always done, or makes no difference with Ipopt either.
_NEEDLESS = dict.fromkeys(
    (
        *("bound_consistency", "calc_f", "calc_g", "calc_lam_x", "calc_multipliers"),
        *("clip_inactive_lam", "detect_simple_bounds", "eval_errors_fatal", "no_nlp_grad"),
        *("regularity_check", "sens_force_equality", "warn_initial_bounds"),
    ),
    _FLAG,
)
_KINDS = {**_OWN, **_DERIVATIVES, **_SENSITIVITY, **_JIT, **_NEEDLESS}


def read_settings(solver: str | StandIn, *layers: Mapping[str, Any] | None) -> Settings:
    """Check the options. Those under the method's name override those under `ipopt`.

    Otherwise a later dict of options overrides an earlier.
    """
    stand_in = solver if isinstance(solver, StandIn) else None
    method = solver.method if isinstance(solver, StandIn) else solver
    for given in layers:
        if not isinstance(given, Mapping | None):
            raise SetupError(f"The options must be a dict, not {type(given).__name__}.")
    groups: dict[str, dict[str, Any]] = {"ipopt": {}, method: {}}
    general: dict[str, Any] = {}
    try:
        describe_method(method)
        for name, value in (pair for given in layers for pair in _nested(given or {})):
            if name in groups and not isinstance(value, Mapping):
                raise SetupError(f"Option {name} must be a dict, not {value!r}.")
            if name in groups:
                groups[name].update(value)
            elif isinstance(value, Mapping):
                general[name] = {**general.get(name, {}), **value}
            else:
                general[name] = value
        _check_general(method, general)
        own = {**groups[method], **(stand_in.options if stand_in else {})}
        for_ipopt = groups["ipopt"]
        if stand_in is not None:
            for_ipopt = with_options_file(for_ipopt, file_wins=False)  # as in CasADi's plugin
        options = resolve_options(method, merged_options(method, for_ipopt, own))
    except OptionError as error:
        raise SetupError(str(error)) from None

    def among(names: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in general.items() if name in names}

    as_given = stand_in, groups["ipopt"], general
    for_casadi = among(_DERIVATIVES), among(_SENSITIVITY), among(_JIT)
    settings = Settings(options, *for_casadi, *as_given, **among(_OWN))
    if settings.iteration_callback_step < 1:
        raise SetupError("Option iteration_callback_step must be at least 1.")
    if any(settings.discrete):
        index = np.flatnonzero(settings.discrete)[0]
        raise SetupError(f"x[{index}] is discrete, and {method} has no integer support.")
    return settings


def _nested(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Read {"a.b": 1} as {"a": {"b": 1}}. As in CasADi, None leaves an option unset."""
    for key, value in given.items():
        name, dot, rest = str(key).partition(".")
        if value is not None:
            yield name, {rest: value} if dot else value


def _check_general(method: str, general: Mapping[str, Any]) -> None:
    for name, value in general.items():
        if name in _KINDS and not isinstance(value, _KINDS[name]):
            kind = np.atleast_1d(_KINDS[name])[0].__name__
            raise SetupError(f"Illegal type for option {name}: expected {kind}, got {value!r}.")
    others = [name for name in general if name not in _KINDS]
    for name in others:
        if name in OPTION_NAMES:
            raise SetupError(f"Unknown option {name!r} here. Write '{method}.{name}'.")
        try:
            casadi.nlpsol_option_type("ipopt", name)
        except RuntimeError:
            hint = suggestion(name, [*_KINDS, method, "ipopt"])
            raise SetupError(f"Unknown option {name!r} for {method}.{hint}") from None
    # A switch that is off asks for nothing.
    warn_of_ignored(method, [name for name in others if general[name] is not False], "CasADi")
