"""`register` and `as_ipopt`: our methods behind CasADi's own entry points.

CasADi takes plugins only as libraries that are compiled for one of its releases, so its Python
layer is wrapped instead.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import casadi
from casadi import _casadi

from cgbackend import methods
from cgbackend.stand_in import Replacements, StandIn
from cgbackend_casadi._solver import opti_state
from cgbackend_casadi._solver.nlpsol import SolverFunction
from cgbackend_casadi._solver.opti import opti_settings, solve_stack
from cgbackend_casadi._solver.opti_function import to_function
from cgbackend_casadi._solver.opti_names import show_infeasibilities
from cgbackend_casadi._solver.opti_state import (
    SolverChoice,
    choice_of,
    own_stats,
    pass_on,
    state_of,
)
from cgbackend_casadi._solver.settings import Settings, read_settings

Native = Callable[..., Any]


def _ours(name: object) -> str | StandIn | None:
    """Return who answers to a plugin's name, or None if it is for CasADi."""
    if not isinstance(name, str):
        return None
    return _replacements.stand_in if name == "ipopt" else name if name in methods() else None


def _nlpsol(native: Native, *arguments: Any) -> casadi.Function:
    if len(arguments) not in (3, 4) or (solver := _ours(arguments[1])) is None:
        return native(*arguments)
    name, _, problem, *options = arguments
    return SolverFunction(name, problem, read_settings(solver, options[0] if options else None))


def _has_nlpsol(native: Native, name: str) -> bool:
    return _ours(name) is not None or native(name)


def _load_nlpsol(native: Native, name: str) -> None:
    if _ours(name) is None:
        native(name)


def _solver(native: Native, opti: casadi.Opti, name: str, *options: Any) -> None:
    native(opti, name, *options)  # checks the types, and serves once `as_ipopt` has ended
    opts, solver_opts = (*options, None, None)[:2]
    state = state_of(opti)
    state.choice = SolverChoice(name, _snapshot(opts or {}), _snapshot(solver_opts or {}))
    state.unwatched = _replacements.ended


def _snapshot(options: Any) -> Any:
    """As in CasADi, later changes to the caller's dicts have no effect."""
    if isinstance(options, dict):
        return {name: _snapshot(value) for name, value in options.items()}
    return copy.copy(options) if isinstance(options, list) else options


def _settings(opti: casadi.Opti) -> Settings | None:
    """Return the settings of the stack's solver, if that is one of ours."""
    choice = choice_of(opti, _replacements.ended)
    if choice is None or (solver := _ours(choice.name)) is None:
        return None
    state = state_of(opti)
    if state.checked is None or state.checked[0] is not choice or state.checked[1] is not solver:
        state.checked = choice, solver, opti_settings(solver, choice)
    return state.checked[2]


def _solve(native: Native, opti: casadi.Opti, *, limited: bool = False) -> casadi.OptiSol:
    if (settings := _settings(opti)) is not None:
        return solve_stack(opti, settings, limited)
    state_of(opti).stats = None
    return native(opti)


def _solve_limited(native: Native, opti: casadi.Opti) -> casadi.OptiSol:
    return _solve(native, opti, limited=True)


def _to_function(native: Native, opti: casadi.Opti, *arguments: Any) -> casadi.Function:
    settings = _settings(opti)
    return native(opti, *arguments) if settings is None else to_function(opti, settings, *arguments)


def _copy(native: Native, opti: casadi.Opti) -> casadi.Opti:
    return pass_on(opti, native(opti))


def _callback_class(native: Native, opti: casadi.Opti, *callback: Any) -> None:
    native(opti, *callback)
    opti._fh = callback[0].call if callback else None  # where `solve_stack` looks


def _show_infeasibilities(native: Native, stack: casadi.OptiAdvanced, *arguments: Any) -> None:
    (native if own_stats(stack) is None else show_infeasibilities)(stack, *arguments)


def _around(owner: Any, name: str, wrapper: Callable[..., Any]) -> tuple[Any, str, Native]:
    native = getattr(owner, name)

    @wraps(native)
    def replacement(*arguments: Any) -> Any:
        return wrapper(native, *arguments)

    return owner, name, replacement


def _changes() -> Iterator[tuple[Any, str, Any]]:
    # casadi.nlpsol calls this module's, so a name from an earlier `import *` is covered too.
    yield _around(_casadi, "nlpsol", _nlpsol)
    yield _around(_casadi, "has_nlpsol", _has_nlpsol)
    yield _around(_casadi, "load_nlpsol", _load_nlpsol)
    yield _around(casadi.Opti, "solver", _solver)
    yield _around(casadi.Opti, "solve", _solve)
    yield _around(casadi.Opti, "solve_limited", _solve_limited)
    yield _around(casadi.Opti, "to_function", _to_function)
    yield _around(casadi.Opti, "callback_class", _callback_class)
    yield _around(casadi.Opti, "copy", _copy)
    for name in ("debug", "advanced"):
        fetch = _around(getattr(casadi.Opti, name), "fget", _copy)[2]
        yield casadi.Opti, name, property(fetch)
    yield casadi.Opti, "stats", opti_state.stats
    yield casadi.Opti, "return_status", opti_state.return_status
    yield _around(casadi.OptiAdvanced, "show_infeasibilities", _show_infeasibilities)


_replacements = Replacements(_changes)


@cache
def register() -> None:
    """From here on, `casadi.nlpsol` and `opti.solver` take the names in `cgbackend.methods()`."""
    _replacements.hold()


@contextmanager
def as_ipopt(method: str | StandIn = "ntt_prp") -> Iterator[None]:
    """Make "ipopt" mean this method in `casadi.nlpsol` and Opti, until the block ends.

    The change holds in every thread. A Function that is made inside the block stays ours.
    """
    with _replacements.standing_in(method):
        yield
