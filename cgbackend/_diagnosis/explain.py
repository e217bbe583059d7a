"""Chooses the checks for a failure, and writes their findings into the result."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np

from cgbackend._diagnosis.case import BudgetSpent, Cause, FailedSolve, PlainSolve
from cgbackend._diagnosis.kinks import kink
from cgbackend._diagnosis.runaway import runaway_variables
from cgbackend._diagnosis.scaling import poor_scales
from cgbackend._diagnosis.singular import dependent_rows, repeated_equations, unbalanced_parts
from cgbackend._diagnosis.undefined import undefined_nearby, undefined_start
from cgbackend._diagnosis.violated import worst_rows
from cgbackend._options.options import Options
from cgbackend._problem.problem import Problem
from cgbackend._problem.run import Stop
from cgbackend._problem.solution import LEAST_NEARBY, Solution, Status

#: A limit that ends a solve sooner than this was meant to, as in real-time control.
_FAIR_TRIAL = 30
#: Importing scipy's linear programming cannot be interrupted, and may take this long.
_IMPORT_SECONDS = 0.5
#: The finding that, for each verdict, says all that the solver's own message does.
_RESTATED = {
    Status.INFEASIBLE: "conflict",
    Status.INVALID_START: "undefined",
    Status.UNBOUNDED: "runaway",
}
_CERTAIN = {"conflict", "undefined", "runaway", "kink"}


def explain(
    problem: Problem, solution: Solution, options: Options, deadline: float, solve: PlainSolve
) -> Solution:
    """Return a failed solution with its cause in the message, and as data in `diagnosis`.

    `deadline` is a `time.monotonic()`. The point stays, and so does any status that is not
    refuted.
    """
    if solution.success or solution.status in (Status.STOPPED, Status.SMALL_CHANGE):
        return solution
    started, case = monotonic(), FailedSolve(problem, solution, options, deadline, solve)
    lines: list[str] = []
    facts: dict[str, Any] = {}
    try:
        with np.errstate(all="ignore"):
            for cause in filter(None, _causes(case)):
                lines += cause.lines
                facts |= cause.facts
    except BudgetSpent, Stop:
        pass
    except KeyboardInterrupt as interrupt:
        interrupt.result = solution  # type: ignore[attr-defined]
        raise
    except Exception as error:
        # The user's code may raise at a point that the solve never tried. The result still stands.
        facts["error"] = f"{type(error).__name__}: {error}"
    if facts.get("nearly_feasible") and solution.message.startswith(LEAST_NEARBY):
        message = solution.message.replace(LEAST_NEARBY, "Progress has ended")
        solution = replace(solution, status=Status.STALLED, message=message)
    if _RESTATED.get(solution.status) not in facts:
        # The solver's advice, after its first sentence, is a guess that a certain cause replaces.
        first = solution.message.partition(". ")[0].removesuffix(".") + "."
        lines.insert(0, first if facts.keys() & _CERTAIN else solution.message)
    return replace(
        solution,
        message="\n".join(lines),
        diagnosis=facts,
        nfev=solution.nfev + case.nfev,
        njev=solution.njev + case.nfev,
        nhev=solution.nhev + case.nhev,
        wall_time=solution.wall_time + monotonic() - started,
    )


def _causes(case: FailedSolve) -> Iterator[Cause | None]:
    """Run the checks, the most telling first, until one explains the failure."""
    status = case.solution.status
    if status is Status.INVALID_START:
        yield undefined_start(case)
        return
    if status is not Status.INFEASIBLE and (cause := runaway_variables(case)):
        yield cause
        yield repeated_equations(case)
        return
    if status is Status.UNBOUNDED:
        yield undefined_nearby(case)
        return
    if status not in (Status.INFEASIBLE, Status.STALLED) and case.solution.nit < _FAIR_TRIAL:
        return
    violated = case.solution.residuals.feasibility > 100 * case.options.feasibility_tol
    conflict = _conflict(case) if violated or status is Status.INFEASIBLE else None
    if conflict and "conflict" in conflict.facts:
        yield conflict
        yield unbalanced_parts(case, conflict.facts["conflict"])
        return
    if not case.began:
        return
    local = undefined_nearby(case) or (None if status is Status.INFEASIBLE else kink(case))
    yield local or conflict
    if violated:
        yield worst_rows(case)
    if not local:
        yield unbalanced_parts(case) or dependent_rows(case)
        yield poor_scales(case)


def _conflict(case: FailedSolve) -> Cause | None:
    if case.seconds_left() < _IMPORT_SECONDS and "scipy.optimize" not in sys.modules:
        return None
    from cgbackend._diagnosis.infeasible import conflicting_limits  # scipy.optimize is slow to load

    return conflicting_limits(case)
