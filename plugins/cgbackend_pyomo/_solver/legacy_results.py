"""`SolverResults` as Pyomo's interface to Ipopt fills them, and their way into the model."""

import math
import re
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any

from pyomo.common.enums import ObjectiveSense
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution

from cgbackend import Status
from cgbackend.helpers import RESULT_CODES
from cgbackend_pyomo._solver.answer import (
    SUFFIXES,
    VARIABLE_SUFFIXES,
    ModelAnswer,
    without_interruption,
)
from cgbackend_pyomo._translate.values import store

_OPTIMAL = SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal
_LIMIT = SolverStatus.warning, TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit


def _warning(name: str, solution: str) -> tuple[SolverStatus, Any, SolutionStatus]:
    return SolverStatus.warning, TerminationCondition(name), SolutionStatus(solution)


#: The solver's status, its termination condition, and the solution's status.
_OUTCOMES = {
    Status.CONVERGED: _OPTIMAL,
    Status.ACCEPTABLE: _OPTIMAL,
    Status.SMALL_CHANGE: _warning("other", "bestSoFar"),
    Status.INFEASIBLE: _warning("infeasible", "infeasible"),
    Status.UNBOUNDED: _warning("unbounded", "unbounded"),
    Status.ITERATION_LIMIT: _LIMIT,
    Status.TIME_LIMIT: _LIMIT,
    Status.EVALUATION_LIMIT: _LIMIT,
    Status.STOPPED: _warning("userInterrupt", "bestSoFar"),
    Status.STALLED: _warning("minStepLength", "bestSoFar"),
    Status.INVALID_START: (
        SolverStatus.error,
        TerminationCondition.internalSolverError,
        SolutionStatus.error,
    ),
}


def set_status(results: SolverResults, method: str, status: Status) -> None:
    solver = results.solver
    solver.name = method
    solver.status, solver.termination_condition, _ = _OUTCOMES[status]
    solver.id = RESULT_CODES[status]
    solver.error_rc = 0
    solver.cgbackend_status = status.value


def summary(method: str, answer: ModelAnswer, setup_time: float, elapsed: float) -> SolverResults:
    """Return results without a solution."""
    results, solution = SolverResults(), answer.solution
    problem, solver = results.problem, results.solver
    problem.lower_bound, problem.upper_bound = -math.inf, math.inf
    problem.number_of_objectives = int(answer.objective is not None)
    problem.number_of_constraints = len(answer.constraints)
    problem.number_of_variables = len(answer.variables)
    problem.sense = ObjectiveSense.maximize if answer.maximize else ObjectiveSense.minimize
    set_status(results, method, solution.status)
    solver.message = f"{method}: {solution.message}"
    solver.time = elapsed
    solver.setup_time = setup_time
    solver.iterations = int(solution.nit)
    solver.steps, solver.diagnosis = solution.steps, solution.diagnosis
    results._smap = results._smap_id = None
    return results


def _wanted_suffixes(model: Any, patterns: Iterable[str]) -> list[str]:
    if isinstance(model, IBlock):
        declared = [s.storage_key for s in import_suffix_generator(model, descend_into=False)]
    else:
        declared = [name for name, _ in active_import_suffix_generator(model)]
    return [s for s in SUFFIXES if s in declared or any(re.match(p, s) for p in patterns)]


def _entries(
    answer: ModelAnswer, suffixes: Collection[str]
) -> dict[str, dict[int, tuple[Any, Any]]]:
    """Return the solution in the layout of `ModelSolution._entry`."""
    values = zip(answer.variables, answer.solution.x.tolist(), strict=True)
    variables = {id(variable): (variable, {"Value": x}) for variable, x in values}
    for name in VARIABLE_SUFFIXES:
        for variable, number in answer.suffix(name) if name in suffixes else ():
            variables[id(variable)][1][name] = number
    duals = answer.suffix("dual") if "dual" in suffixes else ()
    objectives = [] if answer.objective is None else [answer.objective]
    return {
        "problem": {},
        "objective": {id(o): (o, {"Value": answer.objective_value}) for o in objectives},
        "variable": variables,
        "constraint": {id(constraint): (constraint, {"Dual": y}) for constraint, y in duals},
    }


class _LoadedSolution(ModelSolution):
    """The entry in `model.solutions`. Few people look at it, so its tables are built on demand."""

    def __init__(self, answer: ModelAnswer, suffixes: Collection[str], message: str) -> None:
        status = _OUTCOMES[answer.solution.status][2]
        self._metadata = {"status": status, "message": message, "gap": None}
        self._answer, self._suffixes = answer, suffixes

    @cached_property
    def _entry(self) -> dict[str, dict[int, tuple[Any, Any]]]:
        return _entries(self._answer, self._suffixes)

    def __reduce__(self) -> tuple[type, tuple[()], Any]:
        return ModelSolution, (), self.__getstate__()


def attach(
    results: SolverResults, model: Any, answer: ModelAnswer, patterns: Iterable[str]
) -> None:
    """Put the solution in the results, for `load_from` or the kernel's `load_solution`."""
    if not isinstance(model, IBlock):
        _solutions_of(model)
    if not answer.has_point:
        return
    solution, symbols = Solution(), SymbolMap()
    solution.status = _OUTCOMES[answer.solution.status][2]
    solution.message = results.solver.message
    solution._cuid = False
    tables = _entries(answer, _wanted_suffixes(model, patterns))
    for section, components in (
        ("variable", answer.variables),
        ("constraint", answer.constraints),
        ("objective", [] if answer.objective is None else [answer.objective]),
    ):
        labelled = [(component, f"{section[0]}{i}") for i, component in enumerate(components)]
        symbols.addSymbols(labelled)
        table = tables[section]
        solution[section] = {label: table[id(c)][1] for c, label in labelled if id(c) in table}
    results.solution.insert(solution)
    if isinstance(model, IBlock):
        solution.symbol_map, solution.default_variable_value = symbols, None
    else:
        results._smap = symbols


def _solutions_of(block: Any) -> ModelSolutions:
    if not hasattr(block, "solutions"):
        block.solutions = ModelSolutions(block)  # Pyomo gives one to whole models only
    return block.solutions


def load(
    results: SolverResults,
    model: Any,
    answer: ModelAnswer,
    patterns: Iterable[str],
    into_variables: bool,
) -> None:
    """Do what `model.solutions.load_from` does, without a dictionary for every variable.

    Unless `into_variables`, the solution waits in `model.solutions` to be selected.
    """
    if results.solver.status == SolverStatus.error:
        # GDPopt recognises a failed subproblem by Pyomo's wording.
        raise ValueError(
            f"Cannot load a SolverResults object with bad status: error. {results.solver.message}"
        )
    if isinstance(model, IBlock):
        attach(results, model, answer, patterns)
        if answer.has_point and into_variables:
            without_interruption(lambda: model.load_solution(results.solution(0)))
        return
    solutions = _solutions_of(model)
    solutions.load_from(results)  # logs Pyomo's warning if need be, and drops older solutions
    if not answer.has_point:
        return
    loaded = _LoadedSolution(answer, _wanted_suffixes(model, patterns), results.solver.message)
    if not into_variables:
        solutions.solutions = [loaded]
        return

    def update() -> None:
        store(answer.variables, answer.solution.x)
        for name, suffix in active_import_suffix_generator(model):
            suffix.clear_all_values()
            if name in SUFFIXES:
                suffix.update(answer.suffix(name))
        solutions.solutions, solutions.index = [loaded], 0

    without_interruption(update)
