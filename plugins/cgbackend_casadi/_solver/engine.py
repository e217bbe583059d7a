"""One solve in CasADi's terms: `nlpsol`'s inputs go in, and its outputs and stats come out."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np

from cgbackend import Status
from cgbackend.backend import Problem, Solution, Vector, solve
from cgbackend.stand_in import IpoptCall, SolveOutcome
from cgbackend_casadi._graph.bound import BoundGraph
from cgbackend_casadi._graph.buffers import ModelInterrupt
from cgbackend_casadi._graph.graph import Graph
from cgbackend_casadi._solver.listener import Arrays, Listener, Relay, as_listener, outputs_at
from cgbackend_casadi._solver.settings import Settings
from cgbackend_casadi._solver.stats import solution_stats, timing_stats, timing_table

INPUTS, OUTPUTS = casadi.nlpsol_in(), casadi.nlpsol_out()
_SPARE = "bound_graph"


class _InterruptedFailure(KeyboardInterrupt, RuntimeError):
    """The model's own Callback was interrupted, which `error_on_fail` counts as a failure."""


class Source(NamedTuple):
    """What a graph was made from."""

    variable_name: Callable[[int], str] = "x[{}]".format
    row_name: Callable[[int], str] = "g[{}]".format
    #: (x, p) -> (f, g) as the user wrote it, for `cgbackend run --compare` to give to Ipopt.
    problem: casadi.Function | None = None
    seconds: float = 0.0


class Engine:
    """Solves a graph. Calls share nothing but `stats`, so they may run in parallel."""

    def __init__(self, name: str, graph: Graph, settings: Settings, source: Source) -> None:
        self.name, self.graph, self.settings, self._source = name, graph, settings, source
        self._set_up = source.seconds
        x, p, g = graph.patterns
        self.patterns_in = dict(zip(INPUTS, (x, p, x, x, g, g, x, g), strict=True))
        one = casadi.Sparsity.scalar()
        self.patterns_out = dict(zip(OUTPUTS, (x, one, g, x, g, p), strict=True))
        function = settings.iteration_callback
        self._listener = None if function is None else as_listener(function, self.patterns_out)
        self._memory: dict[str, Any] = {}
        #: Those of the latest solve to finish.
        self.stats: dict[str, Any] | None = None

    def solve(
        self, inputs: Mapping[str, Vector], listener: Listener | None = None
    ) -> tuple[Arrays, dict[str, Any]]:
        settings = self.settings
        self.stats = None  # an exception must not leave an earlier success on show
        check_limits(inputs)
        if settings.stand_in is None:
            outputs, stats = self._solve(inputs, listener)
        else:
            logged = settings.options.print_level > 0
            given = settings.for_ipopt, settings.general, logged, inputs
            with settings.stand_in.watch(IpoptCall(self._source.problem, *given)) as finished:
                outputs, stats = self._solve(inputs, listener)
                verdict = stats["cgbackend_status"], stats["success"], outputs["f"].item()
                finished(SolveOutcome(*verdict, outputs["x"], set_up=self._set_up))
                self._set_up = 0.0
        if settings.print_time:
            print(timing_table(self.name, stats))
        if settings.error_on_fail and not stats["success"]:
            raise RuntimeError(
                f"nlpsol process failed with {stats['return_status']}. {stats['message']} "
                "Set 'error_on_fail' to False to get the last point instead."
            )
        return outputs, stats

    def _solve(
        self, inputs: Mapping[str, Vector], listener: Listener | None
    ) -> tuple[Arrays, dict[str, Any]]:
        started, processor = time.monotonic(), time.process_time()
        settings = self.settings
        # It is taken out while in use, since another thread may be solving the same model.
        if (functions := self._memory.pop(_SPARE, None)) is None:
            functions = BoundGraph(self.graph, inputs["p"], started, settings.options.max_wall_time)
        else:
            functions.renew(inputs["p"], started)
        lbg, ubg = functions.row_limits(inputs["x0"], inputs["lbg"], inputs["ubg"])
        problem = Problem(
            functions,
            inputs["x0"],
            lower=inputs["lbx"],
            upper=inputs["ubx"],
            row_lower=lbg,
            row_upper=ubg,
            multipliers=inputs["lam_g0"] if np.count_nonzero(inputs["lam_g0"]) else None,
            variable_name=self._source.variable_name,
            row_name=self._source.row_name,
            memory=self._memory,
        )
        listener = listener or self._listener
        callback = None if listener is None else Relay(listener, settings, inputs["p"].size)

        def record(solution: Solution) -> dict[str, Any]:
            stats = solution_stats(solution)
            if not solution.success and functions.failure:
                stats["message"] += f" An evaluation failed: {functions.failure}"
            usage = _usage(functions, solution)
            if callback:
                usage["callback_fun"] = (callback.calls, callback.seconds)
            clocks = time.process_time() - processor, time.monotonic() - started
            stats |= timing_stats(usage, *clocks, settings.print_time or settings.record_time)
            self.stats = stats
            return stats

        try:
            solution = solve(problem, settings.options, callback, started=started)
        except KeyboardInterrupt as interrupt:
            result = getattr(interrupt, "result", None)
            if result is not None:
                record(result)
            if settings.error_on_fail and isinstance(interrupt, ModelInterrupt):
                failure = _InterruptedFailure("nlpsol process failed: KeyboardInterrupt")
                vars(failure).update(vars(interrupt))
                raise failure from None
            raise
        outputs = outputs_at(solution, self._parameter_multipliers(functions, solution))
        stats = record(solution)
        if settings.show_eval_warnings and not solution.success:
            if functions.failure:  # CasADi's solvers print these too
                print(f"{self.name}: {functions.failure}", file=sys.stderr)
            if solution.status == Status.INVALID_START:
                warnings.warn(f"{self.name}: {solution.message}", RuntimeWarning, stacklevel=2)
        if functions.is_worth_keeping:
            self._memory[_SPARE] = functions
        return outputs, stats

    def _parameter_multipliers(self, functions: BoundGraph, solution: Solution) -> Vector:
        if self.graph.parameters and self.settings.calc_lam_p:
            try:
                return -functions.parameter_gradient(solution.x, solution.multipliers)
            except RuntimeError:
                message = "lam_p is NaN: the model has no derivative in p. Set calc_lam_p=False."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return np.full(self.graph.parameters, np.nan)


def _usage(functions: BoundGraph, solution: Solution) -> dict[str, tuple[int, float]]:
    used = functions.usage()
    return {
        "nlp_f": (solution.nfev, used["objective"][1]),
        "nlp_grad_f": (solution.njev, 0.0),  # found in one sweep with f
        "nlp_g": used["values"],
        "nlp_grad": used["gradient"],
        "nlp_jac_g": used["jacobian"],
        "nlp_hess_l": (solution.nhev, used["hessian"][1]),
    }


def check_limits(inputs: Mapping[str, Vector]) -> None:
    for name in "xg":
        lower, upper = inputs[f"lb{name}"], inputs[f"ub{name}"]
        valid = (lower <= upper) & (lower != np.inf) & (upper != -np.inf)
        if np.count_nonzero(valid) < len(valid):
            i = valid.argmin()
            raise RuntimeError(
                f"Ill-posed problem detected: no {name}[{i}] lies between "
                f"lb{name}[{i}] = {lower[i]:g} and ub{name}[{i}] = {upper[i]:g}."
            )
