"""Solve with the Ipopt in CasADi's wheel, and compare its solution with ours."""

import inspect
import math
import time
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np
from casadi import _casadi

from cgbackend.backend import Vector
from cgbackend.stand_in import SolveOutcome
from cgbackend_bench.harness import flat
from cgbackend_cli._run.journal import Ending

#: These would print, write files, or call the script a second time.
_SIDE_EFFECTS = ("print_level", "output_file", "file_print_level", "iteration_callback")
_solvers: weakref.WeakKeyDictionary[Any, tuple[str, Any]] = weakref.WeakKeyDictionary()


class PeerAnswer(NamedTuple):
    """Ipopt's ending and point. For a Pyomo model, the point maps each variable's id to a value."""

    ending: Ending
    point: Vector | dict[int, float] | None = None

    def distance(self, ours: SolveOutcome) -> float:
        if self.point is None or not self.ending.success:
            return math.nan
        theirs = self.point
        if isinstance(theirs, dict):
            pairs = zip(ours.variables, ours.x, strict=True)
            theirs = np.array([theirs.get(id(variable), x) for variable, x in pairs])
        return float((abs(ours.x - theirs) / np.maximum(1, abs(theirs))).max(initial=0))


def without_side_effects(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name.lower() not in _SIDE_EFFECTS}


def solve_in_casadi(
    problem: Any, options: Mapping[str, Any], general: Mapping[str, Any], inputs: Mapping[str, Any]
) -> PeerAnswer:
    """The time of a problem's first solve includes building the solver, as ours does."""
    options = without_side_effects(options) | {"print_level": 0, "sb": "yes"}
    if options.get("linear_solver") != "mumps":
        options.pop("linear_solver", None)  # the only one that every wheel holds
    quiet = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
    settings = without_side_effects(general) | quiet | {"ipopt": options}
    inspect.unwrap(_casadi.has_nlpsol)("ipopt")  # loads the library, which is not timed
    started = time.perf_counter()
    key, solver = _solvers.get(problem, ("", None))
    if key != repr(settings):
        solver = inspect.unwrap(_casadi.nlpsol)("ipopt", "ipopt", problem, settings)
        _solvers[problem] = repr(settings), solver
    result = solver(**{k: casadi.DM(solver.sparsity_in(k), v) for k, v in inputs.items() if v.size})
    seconds, stats = time.perf_counter() - started, solver.stats()
    verdict = stats["return_status"], stats["success"], float(result["f"])
    return PeerAnswer(Ending(*verdict, seconds, "CasADi's Ipopt"), flat(result["x"]))
