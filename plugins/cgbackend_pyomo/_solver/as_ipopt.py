"""`as_ipopt`: our methods behind each of Pyomo's three Ipopt classes.

The classes' methods are replaced, not the factories' entries. So it makes no difference how a
library reaches Ipopt: by any of its names, by the class, by a subclass, or by a wrapper that adds
default options, as IDAES's does.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from pyomo.contrib.appsi.solvers.ipopt import Ipopt as AppsiIpopt
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.solvers.ipopt import Ipopt, LegacyIpoptSolver
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from cgbackend.stand_in import Replacements, StandIn
from cgbackend_pyomo._solver.appsi import NOTIFICATIONS, solve_appsi, symbol_map
from cgbackend_pyomo._solver.contrib import solve_contrib
from cgbackend_pyomo._solver.legacy import LEGACY_VERSION, solve_legacy
from cgbackend_pyomo._solver.run import VERSION_NUMBERS


def _stand_in(solver: Any) -> StandIn:
    stand_in = vars(solver).get("_stand_in") or _replacements.stand_in
    assert stand_in is not None  # or the methods would not have been replaced
    return stand_in


def _solve_legacy(self: Any, model: Any, **keywords: Any) -> Any:
    return solve_legacy(_stand_in(self), self.options, {}, model, **keywords)


def _solve_contrib(self: Any, model: Any, **keywords: Any) -> Any:
    return solve_contrib(self, _stand_in(self), model, keywords)


def _solve_appsi(self: Any, model: Any, timer: Any = None) -> Any:
    return solve_appsi(self, _stand_in(self), model)


def _set_executable(self: Any, name: str | None = None, validate: bool = True) -> None:
    self._user_executable = name  # never run, so it need not exist


def _map_results(self: Any, model: Any, results: Any) -> Any:
    """Carry our account of the solve over to the results of `ipopt_v2`."""
    legacy, solution = super(LegacyIpoptSolver, self)._map_results(model, results)
    extra = results.extra_info
    legacy.solver.name, legacy.solver.iterations = results.solver_name, extra.iteration_count
    for name in ("message", "cgbackend_status", "steps", "diagnosis"):
        setattr(legacy.solver, name, extra[name])
    return legacy, solution


def _returning(value: object) -> Callable[..., Any]:
    return lambda self, *arguments, **keywords: value


_EVERY_LINEAR_SOLVER = {"has_linear_solver": _returning(True)}  # the option is accepted
_METHODS: dict[type, dict[str, Any]] = {
    IPOPT: {
        "solve": _solve_legacy,
        "available": _returning(True),
        "version": _returning(LEGACY_VERSION),
        "set_executable": _set_executable,
        **_EVERY_LINEAR_SOLVER,
    },
    LegacyIpoptSolver: {"_map_results": _map_results},
    Ipopt: {
        "solve": _solve_contrib,
        "available": _returning(Availability.FullLicense),
        "version": _returning(VERSION_NUMBERS),
        **_EVERY_LINEAR_SOLVER,
    },
    AppsiIpopt: {
        "solve": _solve_appsi,
        "available": _returning(AppsiIpopt.Availability.FullLicense),
        "version": _returning(VERSION_NUMBERS),
        "symbol_map": property(symbol_map),
        **dict.fromkeys(NOTIFICATIONS, _returning(None)),
        **_EVERY_LINEAR_SOLVER,
    },
}


@cache
def _lasting(kind: Any) -> Any:
    """Return a subclass in which the replacements outlast the block, beneath any overrides."""
    parents: list[Any] = [base for base in kind.__bases__ if issubclass(base, (*_METHODS,))]

    def __reduce__(self: Any) -> tuple[Any, ...]:
        if isinstance(self, Ipopt):
            self.config.value()  # Pyomo cannot pickle defaults that are still unread
        return _blank_solver, (kind,), vars(self)

    members = {**_METHODS.get(kind, {}), "__reduce__": __reduce__, "__module__": __name__}
    return type(kind)(kind.__name__, (kind, *map(_lasting, parents)), members)


def _blank_solver(kind: type) -> object:
    return object.__new__(_lasting(kind))


def _constructor(ipopt: Any) -> Callable[..., None]:
    construct = ipopt.__init__

    def __init__(self: Any, *arguments: Any, **keywords: Any) -> None:
        construct(self, *arguments, **keywords)
        if self.__class__.__module__ != __name__:
            self.__class__ = _lasting(self.__class__)
        self._stand_in = _stand_in(self)
        if "name" not in keywords:
            self.name = self._stand_in.method

    return __init__


def _changes() -> Iterator[tuple[Any, str, Any]]:
    for ipopt, methods in _METHODS.items():
        yield from ((ipopt, name, method) for name, method in methods.items())
    for ipopt in (IPOPT, Ipopt, AppsiIpopt):
        yield ipopt, "__init__", _constructor(ipopt)


_replacements = Replacements(_changes)


@contextmanager
def as_ipopt(method: str | StandIn = "ntt_prp") -> Iterator[None]:
    """Send every solve that is meant for Ipopt to this method, until the block ends.

    This covers `ipopt`, `ipopt_v2` and `appsi_ipopt`, in all of Pyomo's factories and in every
    thread. A solver that is made inside the block stays ours afterwards.
    """
    with _replacements.standing_in(method):
        yield
