"""The solver for Pyomo's newer interface, `pyomo.contrib.solver`."""

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, ClassVar

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core.staleflag import StaleFlagManager

from cgbackend import Status
from cgbackend.stand_in import StandIn
from cgbackend_pyomo._solver.answer import SUFFIXES, ModelAnswer, without_interruption
from cgbackend_pyomo._solver.run import VERSION_NUMBERS, ModelRun, SolveCall, outcome_of
from cgbackend_pyomo._translate.values import store

_CONDITIONS = {
    Status.CONVERGED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.ACCEPTABLE: TerminationCondition.convergenceCriteriaSatisfied,
    Status.SMALL_CHANGE: TerminationCondition.unknown,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.EVALUATION_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.STOPPED: TerminationCondition.interrupted,
    Status.STALLED: TerminationCondition.minStepLength,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.INVALID_START: TerminationCondition.error,
}
_WITHOUT_USEFUL_POINT = (Status.UNBOUNDED, Status.INVALID_START)


class Loader(SolutionLoader):
    """Stays valid after later solves. Without an answer, it has no solution to give."""

    def __init__(self, model: Any, answer: ModelAnswer | None) -> None:
        self._pyomo_model = model
        self._held = answer

    def _answer(self, otherwise: type[Exception] = NoSolutionError) -> ModelAnswer:
        if self._held is None:
            raise otherwise
        return self._held

    def get_number_of_solutions(self) -> int:
        return int(self._held is not None)

    def load_solution(self) -> None:
        without_interruption(super().load_solution)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None:
            answer = self._answer()
            without_interruption(lambda: store(answer.variables, answer.solution.x))
        else:
            super().load_vars(vars_to_load)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        answer = self._answer()
        values = ComponentMap(zip(answer.variables, answer.solution.x.tolist(), strict=True))
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return _chosen(dict, self._answer(NoDualsError).suffix("dual"), cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return _chosen(ComponentMap, self._answer(NoReducedCostsError).suffix("rc"), vars_to_load)

    def load_import_suffixes(self) -> None:
        answer = self._answer()
        for name, suffix in self._collect_and_clear_import_suffixes().items():
            if name in SUFFIXES:
                suffix.update(answer.suffix(name))


def _chosen(table: type, pairs: Iterable[tuple[Any, float]], keys: Sequence[Any] | None) -> Any:
    """A component that was no part of the problem has the multiplier 0."""
    found = table(pairs)
    return found if keys is None else table((key, found.get(key, 0.0)) for key in keys)


class ContribSolver(SolverBase):
    """One of our methods, with the interface of `pyomo.contrib.solver`'s Ipopt."""

    method: ClassVar[str]

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION_NUMBERS

    def solve(self, model: Any, **keywords: Any) -> Results:
        """Solve the model. The keywords override `self.config` for this call only."""
        return solve_contrib(self, self.method, model, keywords)


def solve_contrib(solver: Any, chosen: str | StandIn, model: Any, keywords: Any) -> Results:
    config = solver.config(value=keywords, preserve_implicit=True)
    writer = {name: config.writer_config[name] for name in ("scale_model", "linear_presolve")}
    given = dict(config.solver_options.items())
    call = SolveCall(chosen, given, config.time_limit, bool(config.tee), writer)
    results = Results()
    results.solver_name, results.solver_version = call.method, VERSION_NUMBERS
    results.solver_config = config
    timing, extra = results.timing_info, results.extra_info
    timing.start_timestamp = datetime.now(UTC)
    timing.timer = config.timer or HierarchicalTimer()
    try:
        _solve(model, call, results)
    except InfeasibleConstraintException as error:
        results.termination_condition = TerminationCondition.provenInfeasible
        results.solution_loader = Loader(model, None)
        _describe(extra, 0, Status.INFEASIBLE, str(error), {}, None)
    timing.wall_time = (datetime.now(UTC) - timing.start_timestamp).total_seconds()

    optimal = results.solution_status is SolutionStatus.optimal
    if config.raise_exception_on_nonoptimal_result and not optimal:
        raise NoOptimalSolutionError(f"{extra.message} {NoOptimalSolutionError.default_message}")
    # A time limit is no error when it falls in the set-up, although there is no point yet.
    timed_out = results.termination_condition is TerminationCondition.maxTimeLimit
    if config.load_solutions and (
        results.solution_loader.get_number_of_solutions() or not timed_out
    ):
        results.solution_loader.load_solution()
    else:
        StaleFlagManager.mark_all_as_stale()
    # Pyomo fills in defaults when first read, and cannot pickle those that are still unread.
    results.value(), config.value()
    return results


def _describe(
    extra: Any, iterations: int, status: Status, message: str, steps: Any, diagnosis: Any
) -> None:
    extra.iteration_count, extra.cgbackend_status = iterations, status.value
    extra.message = extra.solver_message = message
    # Assigned plainly, a dict would become a ConfigDict.
    extra.add("steps", ConfigValue(steps))
    extra.add("diagnosis", ConfigValue(diagnosis))


@contextmanager
def _timed(timer: HierarchicalTimer, stage: str) -> Iterator[None]:
    timer.start(stage)
    try:
        yield
    finally:
        timer.stop(stage)


def _solve(model: Any, call: SolveCall, results: Results) -> None:
    timer, log = results.timing_info.timer, io.StringIO()
    with call.watched(model) as finished:
        with _timed(timer, "translate"):
            run = ModelRun(model, call)
        with _timed(timer, "solve"):
            answer = run.solve([*results.solver_config.tee, log])
        finished(outcome_of(answer))
    solution, options = answer.solution, run.options
    results.solver_log = log.getvalue()
    results.timing_info.setup_time = run.setup_time
    facts = solution.nit, solution.status, solution.message, solution.steps, solution.diagnosis
    _describe(results.extra_info, *facts)

    results.termination_condition = _CONDITIONS[solution.status]
    if answer.contradictory:
        results.termination_condition = TerminationCondition.provenInfeasible
    # Callers of Ipopt's own class expect a point after these, and no exception.
    ran = isinstance(call.solver, StandIn) and solution.status in _WITHOUT_USEFUL_POINT
    if answer.contradictory or not (answer.has_point or ran):
        results.solution_loader = Loader(model, None)
        return
    results.solution_loader = Loader(model, answer)
    feasible = solution.success or solution.residuals.feasibility <= options.feasibility_tol
    if solution.success:
        results.solution_status = SolutionStatus.optimal
    else:
        results.solution_status = SolutionStatus.feasible if feasible else SolutionStatus.infeasible
    if answer.objective is not None and feasible and math.isfinite(solution.fun):
        results.incumbent_objective = answer.objective_value
