"""The tables of methods, line searches and first trial steps, which users may extend."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from cgbackend._rules import lines
from cgbackend._rules.methods import BUILT_IN, Method, Parameters, Rule
from cgbackend._words import suggestion


class Part(NamedTuple):
    """A line search or a first trial step, with the defaults of its constants."""

    #: A function of a `Line`. None where the descent has code of its own.
    function: Callable[..., float] | None = None
    parameters: Parameters = MappingProxyType({})


_SEARCHES = ("strong_wolfe", "wolfe", "general_wolfe", "mwwp", "approximate_wolfe", "armijo")
#: For each of two options, what its values stand for.
BUILT_IN_PARTS = {
    "line_search": dict.fromkeys(_SEARCHES, Part()),
    "first_step": {
        "auto": Part(),
        "unit": Part(lines.unit),
        "same_length": Part(lines.same_length),
        "same_decrease": Part(lines.same_decrease),
    },
}

_methods = dict(BUILT_IN)
_parts = {option: dict(table) for option, table in BUILT_IN_PARTS.items()}
_hooks: list[Callable[[str], None]] = []


class OptionError(ValueError):
    """A method name, option name or option value that cannot be used."""


def methods() -> list[str]:
    """Return the names of all methods, those added by `register_rule` last."""
    return list(_methods)


def method_info(name: str) -> Method:
    if not isinstance(name, str) or name not in _methods:
        hint = suggestion(name, _methods)
        raise OptionError(f"Unknown method {name!r}.{hint} cgbackend.methods() lists them all.")
    return _methods[name]


def describe_method(name: str) -> str:
    """Return the method's source. An unknown name raises `OptionError`."""
    return method_info(name).source


def add_method(name: str, rule: Rule, source: str, parameters: Parameters) -> None:
    _methods[name] = Method(rule, source, parameters)
    for hook in _hooks:
        hook(name)


def parts(option: str) -> Mapping[str, Part]:
    return _parts[option]


def add_part(option: str, name: str, part: Part) -> None:
    _parts[option][name] = part


def on_register(hook: Callable[[str], None]) -> None:
    """Call `hook` with the name of every method, present and future."""
    _hooks.append(hook)
    for name in methods():
        hook(name)
