"""Derivatives of a solution, from the optimality conditions at it.

They do not depend on how the solution was found, so they are borrowed from one of CasADi's own
solvers, which is built for the same problem and never run.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi

from cgbackend_casadi._graph.graph import Graph, built_once
from cgbackend_casadi._solver.engine import INPUTS, OUTPUTS

_QUIET = {"print_header": False, "print_iteration": False, "print_time": False}


class Sensitivity:
    """Builds the Functions that differentiate a solver's outputs."""

    def __init__(self, graph: Graph, options: Mapping[str, Any]) -> None:
        self._graph, self._options = graph, options

    @built_once
    def _native(self) -> casadi.Function:
        unused = {"qpsol": "qrqp", "qpsol_options": {"print_header": False}}
        problem = self._graph.oracle
        return casadi.nlpsol("kkt", "sqpmethod", problem, {**_QUIET, **unused, **self._options})

    def derivative(
        self,
        solver: casadi.Function,
        count: int,
        forward: bool,
        name: str,
        input_names: Sequence[str],
        output_names: Sequence[str],
        options: Mapping[str, Any],
    ) -> casadi.Function:
        """Build `solver`'s forward or reverse mode. Its last input is a token, of no effect."""
        symbol = casadi.MX.sym
        inputs = {key: symbol(key, solver.sparsity_in(key)) for key in solver.name_in()}
        outputs = {key: symbol(key, solver.sparsity_out(key)) for key in OUTPUTS}
        seeded = inputs if forward else outputs
        seeds = [symbol("seed", casadi.repmat(v.sparsity(), 1, count)) for v in seeded.values()]
        point = dict(outputs)
        for key in "xg":
            # CasADi reads the active set from the multipliers' signs, but an equality is active
            # even when its multiplier is 0, as in a square system.
            multipliers = outputs[f"lam_{key}"]
            idle = (inputs[f"lb{key}"] == inputs[f"ub{key}"]) * (multipliers == 0)
            point[f"lam_{key}"] = multipliers + idle * (
                2 * self._options.get("min_lam", 0) + 1e-300
            )
        known = [*(inputs[key] for key in INPUTS), *point.values()]
        if forward:
            results = self._native.forward(count).call(known + seeds[:-1])
        else:
            results = [*self._native.reverse(count).call(known + seeds), casadi.MX(1, count)]
        arguments = [*inputs.values(), *outputs.values(), *seeds]
        return casadi.Function(name, arguments, results, input_names, output_names, options)
