"""One solve, up to the point where Pyomo's solver interfaces differ."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, TextIO

from pyomo.common.errors import ApplicationError

from cgbackend import OptionError, __version__
from cgbackend.backend import Options, Solution, resolve_options, solve
from cgbackend.stand_in import IpoptCall, SolveOutcome, StandIn, merged_options, with_options_file
from cgbackend_pyomo._solver.answer import ModelAnswer
from cgbackend_pyomo._translate.translation import Translation, translate
from cgbackend_pyomo._translate.walk import OutOfTime

VERSION_NUMBERS = tuple(int(part) for part in __version__.split(".") if part.isdigit())
_ITERATION_TABLE = 5  # Ipopt's default print_level


class SolverOptionError(OptionError, ApplicationError):
    """A bad solver option. Scripts written for Ipopt expect an ApplicationError."""


@dataclass
class SolveCall:
    """What one call of `solve` asks for."""

    #: A method's name, or what stands in for Ipopt if the call was addressed to that.
    solver: str | StandIn
    given: Mapping[str, Any]
    time_limit: float | None
    #: As with Ipopt, print_level only sets how much `tee` shows.
    logged: bool
    #: The options of Pyomo's .nl writer, of which only `scale_model` means something here.
    writer: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.method = self.solver if isinstance(self.solver, str) else self.solver.method
        # Pyomo writes the options marked OF_ to Ipopt's options file.
        self.given = {str(name).removeprefix("OF_"): entry for name, entry in self.given.items()}
        #: The options under our names, before they are checked.
        self.chosen = dict(self.given)
        try:
            if isinstance(self.solver, StandIn):
                for_ipopt = with_options_file(self.given, file_wins=True)  # as in the executable
                self.chosen = merged_options(self.method, for_ipopt, self.solver.options)
            self.options = self._resolve()
        except OptionError as error:
            raise SolverOptionError(*error.args) from None

    def _resolve(self) -> Options:
        unset = self.chosen.get("print_level") is None
        options = resolve_options(
            self.method, self.chosen | ({"print_level": _ITERATION_TABLE} if unset else {})
        )
        if self.time_limit is not None:
            limit = resolve_options(self.method, {"max_wall_time": self.time_limit}).max_wall_time
            options = replace(options, max_wall_time=min(limit, options.max_wall_time))
        forced = isinstance(self.solver, StandIn) and "print_level" in self.solver.options
        self.prints_itself = forced and not self.logged  # `cgbackend run -o print_level=5`
        return options if self.logged or forced else replace(options, print_level=0)

    def watched(self, model: Any) -> AbstractContextManager[Callable[[SolveOutcome], object]]:
        if isinstance(self.solver, str):
            return nullcontext(lambda _: None)
        limit = {} if self.time_limit is None else {"max_cpu_time": self.time_limit}
        logged = self.options.print_level > 0
        return self.solver.watch(IpoptCall(model, {**self.given, **limit}, self.writer, logged))


class ModelRun:
    """Translates on construction, so that a refusal comes before anything is written."""

    def __init__(self, model: Any, call: SolveCall) -> None:
        self._call, self.options = call, call.options
        self._started = time.monotonic()
        #: None if the time ran out first.
        self.translation: Translation | None = None
        try:
            self._translate(model)
        except OutOfTime:
            pass
        except KeyboardInterrupt as interrupt:
            vars(interrupt).update(result=None, results=None)  # there is no point yet
            raise
        self.setup_time = self.elapsed()

    def _translate(self, model: Any) -> None:
        self.translation = translate(model, self._started + self.options.max_wall_time)
        asked = self.options.nlp_scaling_method == "user-scaling"
        problem = self.translation.problem(asked or bool(self._call.writer.get("scale_model")))
        scales = problem.variable_scale, problem.row_scale
        if problem.objective_scale != 1 or any(scale is not None for scale in scales):
            self.options = replace(self.options, nlp_scaling_method="user-scaling")
        self._problem = problem

    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def solve(self, streams: Sequence[TextIO]) -> ModelAnswer:
        def write(text: str) -> None:
            for stream in streams:
                stream.write(text)
                stream.flush()
            if self._call.prints_itself:
                print(text, end="", flush=True)

        if self.translation is None:
            answer = ModelAnswer.out_of_time(self.options.max_wall_time, self.setup_time)
            if self.options.print_level:
                write(f"EXIT: {answer.solution.status}. {answer.solution.message}\n")
            return answer
        return self.answer(solve(self._problem, self.options, write=write, started=self._started))

    def answer(self, solution: Solution) -> ModelAnswer:
        assert self.translation is not None
        return ModelAnswer.of(
            self.translation, self._problem, solution, self.options.feasibility_tol
        )


def outcome_of(answer: ModelAnswer) -> SolveOutcome:
    solution = answer.solution
    objective = math.nan if answer.objective is None else answer.objective_value
    return SolveOutcome(solution.status, solution.success, objective, solution.x, answer.variables)
