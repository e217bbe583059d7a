"""The books of one solve: counts, budgets, history and the user's callback."""

import math
from collections import Counter
from collections.abc import Callable
from time import monotonic

import numpy as np

from cgbackend._options.options import Options
from cgbackend._problem.log import Log
from cgbackend._problem.solution import Iterate, Record, Status

#: The kinds of step that solve a Newton system, as one iteration of Ipopt does.
NEWTON_STEPS = ("newton", "barrier", "restoration")
# CG solves such a system in at most n steps, and a factor seldom costs more than 300 of them.
_FEWEST_CG_STEPS, _MOST_CG_STEPS = 5, 300
_LEAST_SECONDS = 3e-10  # for a unit of work, which mostly takes a nanosecond
_TOO_SHORT_TO_MATTER = 0.1
_NO_DIRECTION = math.nan, math.nan


class Stop(Exception):
    """Ends the solve from any depth. The last accepted point is reported."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message


class Budget:
    """Counts evaluations, and ends the solve at `max_eval` or `max_wall_time`."""

    def __init__(self, options: Options, started: float) -> None:
        self.options, self.started, self.nfev = options, started, 0
        self._max_eval = math.inf if options.max_eval is None else options.max_eval
        self._deadline = started + options.max_wall_time

    @property
    def evaluations_left(self) -> float:
        return self._max_eval - self.nfev

    def spend(self) -> None:
        """Book an evaluation that is about to be made."""
        if self.nfev >= self._max_eval:
            message = f"Reached the evaluation limit (max_eval = {self._max_eval})."
            raise Stop(Status.EVALUATION_LIMIT, message)
        self.nfev += 1

    def check_time(self, when: str = "") -> None:
        if monotonic() >= self._deadline:
            limit = f"max_wall_time = {self.options.max_wall_time:g} s"
            raise Stop(Status.TIME_LIMIT, f"Reached the time limit ({limit}){when}.")

    def check_time_for(self, work: float, what: str) -> None:
        """Stop before a step that cannot be cut short, if its work would surely pass the limit."""
        self.check_time()
        seconds = _LEAST_SECONDS * work
        if seconds > _TOO_SHORT_TO_MATTER and monotonic() + seconds > self._deadline:
            limit = f"max_wall_time = {self.options.max_wall_time:g} s"
            raise Stop(Status.TIME_LIMIT, f"{what} would pass the time limit ({limit}).")


class Run(Budget):
    """Counts the work of a solve, and stops it at a limit."""

    def __init__(
        self,
        options: Options,
        log: Log,
        callback: Callable[[Iterate], object] | None,
        started: float,
        n: int,
    ) -> None:
        super().__init__(options, started)
        self.log = log
        self.nit = self.nhev = self.restarts = 0
        self.preconditioner = "none"
        #: Whether to look elsewhere for a feasible point, once the violation has a local minimum.
        self.persists = True
        self.history: list[Record] = []
        self.steps: Counter[str] = Counter()
        self._cg_steps_per_iteration = min(max(n, _FEWEST_CG_STEPS), _MOST_CG_STEPS)
        #: Beta and g.d / |g|^2 of the step about to be recorded, if it is a CG step.
        self.direction = _NO_DIRECTION
        self._callback = callback
        self._errors = np.geterr()

    def count_evaluation(self) -> None:
        """Book an evaluation that is about to be made. The start is evaluated whatever the time."""
        if self.history:
            self.check_time()
        self.spend()

    @property
    def may_step(self) -> bool:
        """Whether the limits on iterations allow another step."""
        if self.nit >= self.options.max_iter:
            return False
        if self.options.max_ipopt_iter is None:
            return True
        newton = sum(self.steps[kind] for kind in NEWTON_STEPS)
        work = newton + (self.nit - newton) / self._cg_steps_per_iteration
        return work < self.options.max_ipopt_iter

    def check_iterations(self) -> None:
        if not self.may_step:
            ours = self.nit >= self.options.max_iter
            limit = self.options.max_iter if ours else self.options.max_ipopt_iter
            raise Stop(Status.ITERATION_LIMIT, f"Reached the iteration limit (max_iter = {limit}).")

    def lift_deadline(self) -> None:
        """Allow the one evaluation that makes the report of a stopped solve exact."""
        self._deadline = math.inf

    def record(
        self,
        fun: float,
        stationarity: float,
        feasibility: float,
        step: float,
        direction_norm: float,
        iterate: Callable[[], Iterate],
        kind: str,
    ) -> None:
        """Book the start or an accepted step. `iterate` is called only if someone listens."""
        self.nit = len(self.history)
        row = Record(self.nit, fun, stationarity, feasibility, step, direction_norm, self.nfev)
        if self.nit:
            self.steps[kind] += 1
            row.kind = kind
            (row.beta, row.descent), self.direction = self.direction, _NO_DIRECTION
        self.history.append(row)
        self.log.row(row)
        if self._callback is not None:
            point = iterate()
            with np.errstate(**self._errors):
                stop = self._callback(point)
            if stop:
                raise Stop(Status.STOPPED, "Stopped by the callback.")
