"""A solution in Pyomo's terms: its components, and its signs."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cgbackend import Status
from cgbackend.backend import INFINITE_BOUND, Iterate, Mask, Problem, Residuals, Solution, Vector
from cgbackend_pyomo._translate.bulk import pick
from cgbackend_pyomo._translate.translation import Translation

VARIABLE_SUFFIXES = ("rc", "ipopt_zL_out", "ipopt_zU_out")
SUFFIXES = ("dual", *VARIABLE_SUFFIXES)


@dataclass
class ModelAnswer:
    """Holds no compiled functions, so that results and solved models can be pickled.

    Each multiplier is the derivative of the optimal objective, as the user wrote it, with respect
    to the active bound: grad f = sum(dual * grad body) + zL + zU, and rc = zL + zU.
    """

    solution: Solution
    objective: Any | None
    variables: list[Any]
    constraints: list[Any]
    maximize: bool
    has_lower: Mask
    has_upper: Mask
    #: Infeasible on its face: by crossed bounds, or by a false constraint without free variables.
    contradictory: bool
    #: Whether the last point is worth loading. Ipopt draws the same line.
    has_point: bool

    @classmethod
    def of(
        cls, translation: Translation, problem: Problem, solution: Solution, tol: float
    ) -> ModelAnswer:
        lower, upper = translation.lower, translation.upper
        crossed = contradictory = False
        if solution.status is Status.INFEASIBLE:
            crossed = bool((lower > upper).any() or (problem.row_lower > problem.row_upper).any())
            contradictory = crossed or _violates_a_constant_row(problem, solution.x, tol)
        return cls(
            solution,
            translation.objective,
            translation.variables,
            translation.constraints,
            translation.maximize,
            lower > -INFINITE_BOUND,
            upper < INFINITE_BOUND,
            contradictory,
            not crossed and solution.status not in (Status.UNBOUNDED, Status.INVALID_START),
        )

    @classmethod
    def out_of_time(cls, limit: float, elapsed: float) -> ModelAnswer:
        """The answer when the time limit passes before there is a problem to solve."""
        none, no_marks = np.empty(0), np.empty(0, bool)
        solution = Solution(
            **vars(Iterate(none, math.nan, none, none, none, 0)),
            jac=none,
            status=Status.TIME_LIMIT,
            message=f"Reached the time limit ({limit:g} s) while translating the model.",
            residuals=Residuals(math.nan, math.nan, math.nan),
            nfev=0,
            njev=0,
            nhev=0,
            restarts=0,
            preconditioner="none",
            history=[],
            wall_time=elapsed,
        )
        return cls(solution, None, [], [], False, no_marks, no_marks, False, False)

    @property
    def objective_value(self) -> float:
        return -self.solution.fun if self.maximize else self.solution.fun

    def suffix(self, name: str) -> Iterable[tuple[Any, float]]:
        """Pair components with their values in one of `SUFFIXES`."""
        if name == "dual":
            return self._signed(self.constraints, self.solution.multipliers)
        multipliers = self.solution.bound_multipliers
        if name == "rc":
            return self._signed(self.variables, multipliers)
        if name == "ipopt_zL_out":
            bounded, part = self.has_lower, np.minimum(multipliers, 0)
        else:
            bounded, part = self.has_upper, np.maximum(multipliers, 0)
        return self._signed(pick(self.variables, bounded), part[bounded])

    def _signed(self, components: list[Any], multipliers: Vector) -> Iterable[tuple[Any, float]]:
        values = 0.0 + multipliers if self.maximize else 0.0 - multipliers  # never -0.0
        return zip(components, values.tolist(), strict=True)


def _violates_a_constant_row(problem: Problem, x: Vector, tol: float) -> bool:
    if problem.functions.shared_sums() is not None:
        return False  # the Jacobian would be dense, and may not fit in memory
    with np.errstate(all="ignore"):
        _, values = problem.functions.values(x)
        violation = np.fmax(problem.row_lower - values, values - problem.row_upper)
        violation[problem.functions.jacobian(x).rows] = 0
    return bool((violation > tol).any())


def without_interruption(load: Callable[[], None]) -> None:
    """Finish a repeatable update of the model before passing a Ctrl-C on."""
    try:
        load()
    except KeyboardInterrupt:
        without_interruption(load)
        raise
