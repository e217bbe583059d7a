"""One solver class for each method name, in each of Pyomo's two factories."""

import warnings
from functools import cache
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.solvers.ipopt import IpoptConfig
from pyomo.environ import SolverFactory as LegacyFactory

from cgbackend.helpers import describe_method
from cgbackend_pyomo._solver.contrib import ContribSolver
from cgbackend_pyomo._solver.legacy import LegacySolver


@cache
def _class_for(base: type, method: str) -> type:
    """Pyomo keeps a solver's name on its class. Pickle finds the class again through here."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        if base is ContribSolver:
            self.config.value()  # Pyomo cannot pickle defaults that are still unread
        return _blank_solver, (base, method), vars(self)

    members = {"method": method, "__reduce__": __reduce__, "__module__": base.__module__}
    if base is ContribSolver:
        members |= {"name": method, "CONFIG": IpoptConfig()}
    return type(f"{base.__name__}_{method}", (base,), members)


def _blank_solver(base: type, method: str) -> object:
    return object.__new__(_class_for(base, method))


def register(method: str) -> None:
    legacy, new = _class_for(LegacySolver, method), _class_for(ContribSolver, method)
    if method in LegacyFactory and not issubclass(LegacyFactory.get_class(method), LegacySolver):
        message = f"Pyomo already has a solver called {method!r}, so this rule is not added to it."
        warnings.warn(message, stacklevel=2)
        return
    description = f"Nonlinear conjugate gradients (cgbackend). {describe_method(method)}".strip()
    NewFactory.register(method, doc=description)(new, legacy)
    LegacyFactory.register(method, description)(legacy)  # without the label "(new interface)"
