"""What a solve reports, in every front end's common terms."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Self

from cgbackend._problem.problem import Vector

#: How the message of an `infeasible` begins if its evidence is only local.
LEAST_NEARBY = "No nearby point is more feasible"


class Status(StrEnum):
    """Why a solve ended. Only `converged` and `acceptable` are successes."""

    CONVERGED = "converged"
    ACCEPTABLE = "acceptable"
    SMALL_CHANGE = "small_change"
    ITERATION_LIMIT = "iteration_limit"
    EVALUATION_LIMIT = "evaluation_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    STALLED = "stalled"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"
    INVALID_START = "invalid_start"

    @property
    def success(self) -> bool:
        return self in (Status.CONVERGED, Status.ACCEPTABLE)


#: AMPL's ranges: 0 solved, 200 infeasible, 300 unbounded, 400 limit, 500 failure. Pyomo reads the
#: range from 100, "solved?", as optimal, so no status is put there.
RESULT_CODES = {
    Status.CONVERGED: 0,
    Status.ACCEPTABLE: 1,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.EVALUATION_LIMIT: 402,
    Status.STOPPED: 403,
    Status.SMALL_CHANGE: 404,
    Status.STALLED: 500,
    Status.INVALID_START: 501,
}


class Residuals(NamedTuple):
    """The first-order conditions' errors: unscaled, in the max norm."""

    stationarity: float
    feasibility: float
    complementarity: float


class _RecordFields(NamedTuple):
    """The part of a `Record` that unpacks and compares."""

    nit: int
    fun: float
    stationarity: float
    feasibility: float
    step: float
    direction_norm: float
    nfev: int


class Record(_RecordFields):
    """One row of the history. Row 0 is the start; `step` multiplies the direction.

    It is a tuple of seven. As with `os.stat_result`, the other attributes have only names.
    """

    #: "start", or one of the keys of `Solution.steps`.
    kind: str = "start"
    #: The coefficient of the previous direction in this one.
    beta: float = math.nan
    #: g.d / |g|^2 where the step began, with |g| in the preconditioner's metric.
    descent: float = math.nan

    def _replace(self, /, **changes: Any) -> Self:
        record = super()._replace(**changes)
        vars(record).update(vars(self))
        return record

    def __repr__(self) -> str:
        named = f"kind={self.kind!r}, beta={self.beta}, descent={self.descent}"
        return f"{super().__repr__()[:-1]}, {named})"


@dataclass
class Iterate:
    """A point with its multipliers. The arrays are the receiver's to keep.

    Signs: jac + J' multipliers + bound_multipliers = 0, so a multiplier is positive at an upper
    limit, negative at a lower one, and exactly 0 when inactive.
    """

    x: Vector
    fun: float
    constraints: Vector
    multipliers: Vector
    bound_multipliers: Vector
    nit: int


@dataclass
class Solution(Iterate):
    """The point at which a solve ended, with its status, residuals and counts."""

    jac: Vector
    status: Status
    message: str
    residuals: Residuals
    nfev: int
    njev: int
    nhev: int
    #: Times that the rule was undefined or gave no descent, or its search failed.
    restarts: int
    #: The preconditioner in use at the end.
    preconditioner: str
    history: list[Record]
    wall_time: float
    #: The steps by kind, which sum to `nit`. "rule" counts the named rule's own.
    steps: dict[str, int] = field(default_factory=dict)
    #: After a failure, the facts behind the message, as plain data.
    diagnosis: dict[str, Any] | None = None

    @property
    def success(self) -> bool:
        return self.status.success
