"""Options: their names, defaults and checks, the same for every front end."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from inspect import signature
from typing import Any

from cgbackend._options.ipopt_names import IGNORED_NAMES, is_ignored, plainly_spelt, warn_of_ignored
from cgbackend._problem.problem import Vector
from cgbackend._rules.methods import BUILT_IN, Method
from cgbackend._rules.registry import BUILT_IN_PARTS, OptionError, method_info, methods, parts
from cgbackend._words import suggestion

__all__ = ["OPTION_NAMES", "OptionError", "Options", "accepts", "read_flag", "resolve_options"]

Parser = Callable[[Any], Any]
Preconditioner = str | Callable[[Vector, Vector], Vector]


def _number(wanted: str, test: Callable[[float], bool]) -> Parser:
    def parse(value: Any) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except TypeError, ValueError:
            number = math.nan
        if not test(number):
            raise OptionError(wanted)
        return number

    return parse


def _count(least: int) -> Parser:
    number = _number(f"a whole number of at least {least}", lambda v: v >= least and not v % 1 > 0)
    return lambda value: int(min(number(value), 2**62))


def _choice(*names: str) -> Parser:
    def parse(value: Any) -> str:
        if str(value) not in names:
            raise OptionError("one of " + ", ".join(names))
        return str(value)

    return parse


def _part(option: str) -> Parser:
    return lambda value: _choice(*parts(option))(value)


def read_flag(value: Any) -> bool:
    word = str(value).lower().removesuffix(".0")
    if word not in ("yes", "true", "1", "no", "false", "0"):
        raise OptionError("true or false (or yes or no)")
    return word in ("yes", "true", "1")


def _norm(value: Any) -> str:
    return _choice("max", "2")(str(value).removesuffix(".0").replace("inf", "max"))


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Tell whether this many positional arguments fit, as far as a signature shows."""
    try:
        signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # some builtins have no signature
        pass
    return True


def _preconditioner(value: Any) -> Any:
    if not callable(value):
        return _choice("auto", "none", "diagonal", "lbfgs", "scaled_lbfgs", "hessian")(value)
    if not accepts(value, 2):
        raise OptionError("a name, or a function of (x, v) that returns M v")
    return value


_FINITE = _number("a finite number", math.isfinite)
_POSITIVE = _number("a positive number", lambda v: v > 0)
_AT_LEAST_ZERO = _number("a number of at least 0", lambda v: v >= 0)
_FRACTION = _number("a number between 0 and 1", lambda v: 0 < v < 1)


def _option(default: Any, parse: Parser) -> Any:
    return field(default=default, metadata={"parse": parse})


@dataclass(frozen=True)
class Options:
    """Checked settings. docs/options.md describes each."""

    method: str
    parameters: Mapping[str, float]

    tol: float = _option(1e-8, _AT_LEAST_ZERO)
    acceptable_tol: float = _option(1e-6, _AT_LEAST_ZERO)
    constr_viol_tol: float | None = _option(None, _AT_LEAST_ZERO)
    dual_inf_tol: float = _option(math.inf, _POSITIVE)
    compl_inf_tol: float = _option(math.inf, _POSITIVE)
    norm: str = _option("max", _norm)
    himmelblau: bool = _option(False, read_flag)
    max_iter: int = _option(100_000, _count(0))
    max_ipopt_iter: int | None = _option(None, _count(0))
    max_eval: int | None = _option(None, _count(1))
    max_wall_time: float = _option(math.inf, _AT_LEAST_ZERO)
    print_level: int = _option(0, _count(0))
    print_frequency_iter: int = _option(1, _count(1))

    preset: str = _option("tuned", _choice("tuned", "plain", "paper"))
    preconditioner: Preconditioner = _option("auto", _preconditioner)  # noqa: RUF009
    hessian_approximation: str = _option("exact", _choice("exact", "limited-memory"))
    powell_restart: float = _option(math.inf, _AT_LEAST_ZERO)
    nlp_scaling_method: str = _option(
        "gradient-based", _choice("gradient-based", "user-scaling", "none", "equilibration-based")
    )
    obj_scaling_factor: float = _option(
        1.0, _number("a finite number other than 0", lambda v: 0 < abs(v) < math.inf)
    )
    warm_start_init_point: bool = _option(True, read_flag)

    line_search: str = _option("strong_wolfe", _part("line_search"))
    first_step: str = _option("auto", _part("first_step"))
    delta: float = _option(1e-4, _FRACTION)
    delta1: float | None = _option(None, _FRACTION)
    sigma: float | None = _option(None, _FRACTION)
    sigma1: float | None = _option(None, _FRACTION)
    sigma2: float | None = _option(None, _AT_LEAST_ZERO)
    eps: float = _option(1e-13, _AT_LEAST_ZERO)
    p1: float = _option(0.1, _FRACTION)
    p2: float = _option(0.5, _FRACTION)
    max_trials: int = _option(50, _count(1))
    accept_last_trial: bool = _option(False, read_flag)
    accelerate: bool = _option(False, read_flag)
    accelerate_concave: bool = _option(False, read_flag)
    interpolate: bool = _option(True, read_flag)
    #: The constants of a registered line search and first step.
    step_parameters: Mapping[str, float] = field(default_factory=dict)

    @property
    def loosens_search(self) -> bool:
        """Whether the default sigma is looser on a line that is not quadratic."""
        # Powell's test would take the trace of an inexact step for a loss of conjugacy.
        return self.preset == "tuned" and self.powell_restart == math.inf and self.sigma is None

    @property
    def registered_code(self) -> list[Callable[..., Any] | None]:
        """The user's own rule, line search and first step, as far as these options name any."""
        rules = [] if self.method in BUILT_IN else [method_info(self.method).rule]
        chosen = ((option, getattr(self, option)) for option in BUILT_IN_PARTS)
        own = (parts(option)[name] for option, name in chosen if name not in BUILT_IN_PARTS[option])
        return [*rules, *(part.function for part in own)]

    @property
    def feasibility_tol(self) -> float:
        return self.tol if self.constr_viol_tol is None else self.constr_viol_tol

    @property
    def stationarity_tol(self) -> float:
        return min(self.tol / max(abs(self.obj_scaling_factor), 1.0), self.dual_inf_tol)


_PARSERS: dict[str, Parser] = {f.name: f.metadata["parse"] for f in fields(Options) if f.metadata}
_ALIASES = {
    "max_cpu_time": "max_wall_time",
    "maxit": "max_iter",
    "maxiter": "max_iter",
    "maxfun": "max_eval",
    "maxfev": "max_eval",
}
_SILENT = ("sb",)  # turns off Ipopt's banner, and there is none here
OPTION_NAMES = frozenset({*_PARSERS, *_ALIASES, *_SILENT})

#: Options whose names a registered line search may give to constants of its own.
SEARCH_CONSTANTS = frozenset({"delta", "delta1", "sigma", "sigma1", "sigma2", "eps", "p1", "p2"})

_PLAIN = {"preconditioner": "none", "interpolate": False}


def resolve_options(method: str, given: Mapping[str, object]) -> Options:
    """Check the user's options, and fill in the rest from the method's preset.

    A value of None means the default.
    """
    info = method_info(method)
    constants = _step_constants(method, info, given)
    chosen = _parse(method, {**info.parameters, **constants}, given)
    presets = {"tuned": info.tuned, "plain": _PLAIN, "paper": {**_PLAIN, **info.paper}}
    preset = presets[chosen.get("preset", "tuned")]
    values: dict[str, Any] = {**info.parameters, **preset, **constants, **chosen}
    parameters = {name: values.pop(name) for name in info.parameters}
    if info.requirement and not info.requirement[1](**parameters):
        raise OptionError(f"{method} needs {info.requirement[0]}, but has {parameters}.")
    step_parameters = {name: values.pop(name) for name in constants}
    options = Options(method, parameters, **values, step_parameters=step_parameters)
    _check_together(options)
    return options


def _step_constants(method: str, info: Method, given: Mapping[str, object]) -> dict[str, float]:
    """Return the constants of the chosen line search and first step, with their defaults."""
    constants: dict[str, float] = {}
    for option in BUILT_IN_PARTS:
        name = _parse(method, {}, {option: given.get(option)}).get(option)
        own = parts(option)[name].parameters if name else {}
        if shared := sorted(own.keys() & {*constants, *info.parameters}):
            owner = method if shared[0] in info.parameters else given["line_search"]
            raise OptionError(f"{owner} and {name} both have a parameter {shared[0]}: rename one.")
        constants |= own
    return constants


def _parse(
    method: str, constants: Mapping[str, float], given: Mapping[str, object]
) -> dict[str, Any]:
    own = {name: read_flag if isinstance(v, bool) else _FINITE for name, v in constants.items()}
    parsers = {**_PARSERS, **own}
    chosen: dict[str, Any] = {}
    ignored = []
    for name, value in plainly_spelt(given):
        ours = _ALIASES.get(name, name)
        if value is None and ours in parsers:
            continue
        if ours in parsers:
            try:
                parsed = parsers[ours](value)
            except OptionError as wanted:
                typed = (
                    "max_iter" if name == "max_ipopt_iter" else name
                )  # in a call meant for Ipopt
                raise OptionError(f"Option {typed} must be {wanted}, not {value!r}.") from None
            # Only limits have several names, and the tightest holds.
            chosen[ours] = min(chosen[ours], parsed) if ours in chosen else parsed
        elif is_ignored(str(name)):
            ignored.append(name)
        elif name not in _SILENT:
            if owners := [other for other in methods() if name in method_info(other).parameters]:
                hint = f"It is a parameter of {', '.join(owners)}."
                raise OptionError(f"Unknown option {name!r} for {method}. {hint}")
            known = [*parsers, "max_cpu_time"]
            if get_close_matches(str(name), IGNORED_NAMES, cutoff=0.9):
                known += IGNORED_NAMES
            raise OptionError(f"Unknown option {name!r} for {method}.{suggestion(name, known)}")
    warn_of_ignored(method, ignored)
    return chosen


def _check_together(options: Options) -> None:
    if options.p1 > options.p2:
        raise OptionError("Option p1 must not exceed p2.")
    if options.delta1 is not None and options.delta1 >= options.delta:
        raise OptionError("Option delta1 must be less than delta.")
    for name, sigma in (("sigma", options.sigma), ("sigma1", options.sigma1)):
        if sigma is not None and sigma <= options.delta and options.line_search != "armijo":
            raise OptionError(f"Option {name} must exceed delta, which is {options.delta}.")
    if options.preconditioner == "hessian" and options.hessian_approximation != "exact":
        raise OptionError("preconditioner=hessian needs hessian_approximation=exact.")
