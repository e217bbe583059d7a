"""The solver that `pyomo.environ.SolverFactory` returns: a stand-in for its `ipopt`."""

import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, ClassVar, TextIO

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.solvers.ipopt import IpoptConfig
from pyomo.opt import OptSolver, ProblemFormat, ResultsFormat, SolverResults
from pyomo.repn.plugins.nl_writer import NLWriter

from cgbackend.stand_in import StandIn
from cgbackend_pyomo._solver.legacy_results import attach, load, summary
from cgbackend_pyomo._solver.nl_file import solve_file
from cgbackend_pyomo._solver.run import VERSION_NUMBERS, ModelRun, SolveCall, outcome_of

#: These shape the files that Pyomo exchanges with Ipopt. There are none here.
_FILE_KEYWORDS = frozenset({*NLWriter.CONFIG, "keepfiles", "solnfile", "available"})
LEGACY_VERSION = (*VERSION_NUMBERS, 0, 0, 0)[:4]


class LegacySolver(OptSolver):
    """Keeps no state from a solve, so one object can serve several models and threads.

    It also takes what Pyomo's `ipopt_v2` takes: `config`, `solver_options` and `writer_config`.
    """

    method: ClassVar[str]

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{**keywords, "type": self.method})
        self._valid_problem_formats = [ProblemFormat.nl]
        self._valid_result_formats = {ProblemFormat.nl: [ResultsFormat.sol]}
        self.set_problem_format(ProblemFormat.nl)
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)
        self._config: Any = None  # building one takes as long as a small solve
        self.options.update(dict(keywords.get("solver_options") or {}))
        if keywords.get("writer_config"):
            self.config.writer_config.set_value(keywords["writer_config"])

    @property
    def config(self) -> Any:
        if self._config is None:
            self._config = IpoptConfig()
            self._config.writer_config.scale_model = False  # as in Pyomo's `ipopt`
            self._config.value()  # Pyomo cannot pickle defaults that are still unread
        return self._config

    def _get_version(self) -> tuple[int, ...]:
        return LEGACY_VERSION

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve a model or a .nl file. `options` override `self.options` for this call only.

        After a Ctrl-C the model is unchanged, and the exception's `results` hold the last
        accepted point for `model.solutions.load_from`.
        """
        given, writer = dict(self.options), {}
        if (config := self._config) is not None:
            given = dict(config.solver_options.items()) | given
            writer = {"scale_model": config.writer_config.scale_model}
            keywords.setdefault("tee", bool(config.tee))
            keywords.setdefault("load_solutions", config.load_solutions)
            keywords.setdefault("timelimit", config.time_limit)
        return solve_legacy(self.method, given, writer, model, **keywords)


def solve_legacy(
    solver: str | StandIn,
    standing_options: Mapping[str, Any],
    writer: Mapping[str, Any],
    model: Any,
    /,
    *,
    options: Any = None,
    options_string: str = "",
    tee: bool = False,
    load_solutions: bool = True,
    select: int | None = 0,
    timelimit: float | None = None,
    logfile: str | None = None,
    suffixes: Any = (),
    report_timing: bool = False,
    solver_options: Any = None,
    writer_config: Any = None,
    **keywords: Any,
) -> SolverResults:
    method = solver if isinstance(solver, str) else solver.method
    if unknown := sorted(keywords.keys() - _FILE_KEYWORDS):
        raise ValueError(f"Solver={method} passed unrecognized keywords: {unknown}")
    if select not in (0, None):
        raise ValueError(f"select={select!r}, but there is one solution: use 0, or None for none.")
    if isinstance(options, str):
        options = OptSolver._options_string_to_dict(options)
    given = {**standing_options, **(solver_options or {}), **(options or {})}
    given |= OptSolver._options_string_to_dict(options_string or "")
    given.pop("solver", None)  # where Pyomo notes the name of an AMPL solver
    limit = given.pop("timelimit", None)  # where `pyomo solve` puts it
    limit = limit if timelimit is None else timelimit
    writer = {**writer, **(writer_config or {})}
    if writer_config:
        NLWriter.CONFIG(writer_config)  # refuses a mistake
    call = SolveCall(solver, given, limit, bool(tee or logfile), writer)

    with ExitStack() as stack:

        def streams() -> list[TextIO]:
            files = [stack.enter_context(open(logfile, "w", encoding="utf-8"))] if logfile else []
            return [*([sys.stdout] if tee else []), *files]

        if isinstance(model, str | os.PathLike):
            return solve_file(model, call, streams, suffixes or ())
        finished = stack.enter_context(call.watched(model))
        run = ModelRun(model, call)
        if run.translation and not run.translation.variables:
            raise ValueError(
                "No variables appear in the Pyomo model constraints or objective, "
                "other than fixed ones: there is nothing to solve."
            )
        try:
            answer = run.solve(streams())
        except KeyboardInterrupt as interrupt:
            if hasattr(interrupt, "result"):
                answer = run.answer(interrupt.result)
                results = summary(method, answer, run.setup_time, run.elapsed())
                attach(results, model, answer, suffixes or ())
                vars(interrupt)["results"] = results
            raise
        finished(outcome_of(answer))
    solved = run.elapsed()
    results = summary(method, answer, run.setup_time, solved)
    if load_solutions:
        load(results, model, answer, suffixes or (), into_variables=select is not None)
    else:
        attach(results, model, answer, suffixes or ())
    if report_timing:
        print(f"      {run.setup_time:6.2f} seconds required for presolve")
        print(f"      {solved - run.setup_time:6.2f} seconds required for solver")
        print(f"      {run.elapsed() - solved:6.2f} seconds required for postsolve")
    return results
