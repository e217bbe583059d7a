"""The methods that make Pyomo's `appsi_ipopt` one of our solvers."""

import math
import sys
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.appsi.base import PersistentSolutionLoader, Results, TerminationCondition
from pyomo.core.base.label import NumericLabeler
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager

from cgbackend import Status
from cgbackend.stand_in import StandIn
from cgbackend_pyomo._solver.answer import without_interruption
from cgbackend_pyomo._solver.run import ModelRun, SolveCall, outcome_of
from cgbackend_pyomo._translate.values import store

_CONDITIONS = {
    Status.CONVERGED: TerminationCondition.optimal,
    Status.ACCEPTABLE: TerminationCondition.optimal,
    Status.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Status.EVALUATION_LIMIT: TerminationCondition.maxIterations,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.INVALID_START: TerminationCondition.error,
}
#: These tell APPSI's writer of a change to the model. Each of our solves looks for changes itself.
NOTIFICATIONS = (
    *("set_instance", "set_objective", "update_variables", "update_params"),
    *(
        f"{verb}_{part}"
        for verb in ("add", "remove")
        for part in ("variables", "params", "constraints", "block")
    ),
)


def symbol_map(solver: Any) -> SymbolMap:
    return vars(solver).setdefault("_symbols", SymbolMap(NumericLabeler("x")))


def solve_appsi(solver: Any, stand_in: StandIn, model: Any) -> Results:
    """Solve, and leave the answer where the solver's `get_primals` and `get_duals` look."""
    config = solver.config
    call = SolveCall(stand_in, solver.ipopt_options, config.time_limit, bool(config.stream_solver))
    if solver._last_results_object is not None:
        solver._last_results_object.solution_loader.invalidate()
    with call.watched(model) as finished:
        answer = ModelRun(model, call).solve([sys.stdout] if config.stream_solver else [])
        finished(outcome_of(answer))
    solution, results = answer.solution, Results()
    results.termination_condition = _CONDITIONS.get(solution.status, TerminationCondition.unknown)
    results.solution_loader = PersistentSolutionLoader(solver=solver)
    results.cgbackend_status, results.message = solution.status.value, solution.message
    results.steps, results.diagnosis = solution.steps, solution.diagnosis
    if answer.objective is not None:
        results.best_objective_bound = math.inf if answer.maximize else -math.inf
        results.best_feasible_objective = answer.objective_value if solution.success else None
    solver._primal_sol = ComponentMap(zip(answer.variables, solution.x.tolist(), strict=True))
    solver._dual_sol = dict(answer.suffix("dual"))
    solver._reduced_costs = ComponentMap(answer.suffix("rc"))
    solver._last_results_object = results
    if not config.load_solution:
        StaleFlagManager.mark_all_as_stale()
    elif solution.success:
        without_interruption(lambda: store(answer.variables, solution.x))
    else:
        # Callers look for APPSI's wording.
        raise RuntimeError(
            f"A feasible solution was not found, so no solution can be loaded. {solution.message} "
            "To look at the results, set config.load_solution or load_solutions to False."
        )
    return results
