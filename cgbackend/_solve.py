"""The core's entry point: a `Problem` goes in and a `Solution` comes out."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from time import monotonic

import numpy as np

from cgbackend._cg.bounded import BoundedSolver
from cgbackend._constrained.solver import ConstrainedSolver
from cgbackend._linalg.kernels import max_norm
from cgbackend._options.options import Options, resolve_options
from cgbackend._problem.hidden import HiddenVariables
from cgbackend._problem.log import Log
from cgbackend._problem.opposite import maximise
from cgbackend._problem.presolve import Limits
from cgbackend._problem.problem import Problem, Vector
from cgbackend._problem.run import Run, Stop
from cgbackend._problem.solution import Iterate, Residuals, Solution, Status


def solve(
    problem: Problem,
    options: Options | None = None,
    callback: Callable[[Iterate], object] | None = None,
    write: Callable[[str], object] | None = None,
    started: float | None = None,
) -> Solution:
    """Solve the problem, by default with `ntt_prp`.

    `callback` sees the start and every iterate, and stops the solve by returning true. `write`
    takes the log. `started` is the `time.monotonic()` from which the time limit counts.
    On Ctrl-C, the `KeyboardInterrupt` carries the best point so far as `result`.
    """
    options = options or resolve_options("ntt_prp", {})
    if options.obj_scaling_factor < 0:
        return maximise(solve, problem, options, callback, write, started)
    log, started = Log(problem, options, write), monotonic() if started is None else started
    solution = _solve_as_given(problem, options, log, callback, started)
    if not solution.success:
        from cgbackend._diagnosis.explain import explain  # slow to load, and seldom needed

        deadline = started + options.max_wall_time
        solution = explain(problem, solution, options, deadline, _solve_quietly)
    log.summary(solution)
    return solution


def _solve_quietly(problem: Problem, options: Options) -> Solution:
    """Many of a diagnosis's problems are infeasible, and none needs that proved."""
    log = Log(problem, replace(options, print_level=0), None)
    return _solve_as_given(problem, options, log, None, monotonic(), persists=False)


def _solve_as_given(
    problem: Problem,
    options: Options,
    log: Log,
    callback: Callable[[Iterate], object] | None,
    started: float,
    persists: bool = True,
) -> Solution:
    if options.nlp_scaling_method == "user-scaling":
        factor = options.obj_scaling_factor * abs(problem.objective_scale)
        options = replace(options, obj_scaling_factor=factor)
    hidden = HiddenVariables(problem)
    run = Run(options, log, hidden.listener(callback), started, len(problem.x0))
    run.persists = persists
    return hidden.solve(lambda solved: _attempt(solved, run), run)


def _attempt(problem: Problem, run: Run) -> Solution:
    limits, x = Limits(problem), np.array(problem.x0, dtype=float)
    solver: BoundedSolver | ConstrainedSolver | None = None
    with np.errstate(all="ignore"):
        try:
            try:
                _prepare(problem, limits, run, x)
                kind = ConstrainedSolver if limits.has_rows else BoundedSolver
                solver = kind(problem, limits, run, x)
                solver.solve()
            except Stop as stop:
                solution = _conclude(problem, limits, run, solver, stop, may_evaluate=True)
        except KeyboardInterrupt as interrupt:
            cause = Stop(Status.STOPPED, "Interrupted.")
            result = _conclude(problem, limits, run, solver, cause, may_evaluate=False)
            interrupt.result = result  # type: ignore[attr-defined]
            raise
    return solution


def _prepare(problem: Problem, limits: Limits, run: Run, x: Vector) -> None:
    limits.check()
    if limits.box is not None:
        limits.box.project(x)
    if (undefined := ~np.isfinite(x)).any():
        i = int(undefined.argmax())
        message = f"The initial value of {problem.variable_name(i)} is {x[i]}."
        raise Stop(Status.INVALID_START, message)
    limits.absorb_rows(x, run)
    if limits.box is not None:
        limits.box.project(x)


def _conclude(
    problem: Problem,
    limits: Limits,
    run: Run,
    solver: BoundedSolver | ConstrainedSolver | None,
    stop: Stop,
    may_evaluate: bool,
) -> Solution:
    n, m = len(problem.x0), len(problem.row_lower)
    if not stop.status.success:  # a success may be followed by a closer solve
        run.lift_deadline()
    status, message = stop.status, stop.message
    if solver is None:
        unknown = np.full(m, math.nan)
        iterate = Iterate(np.array(problem.x0), math.nan, unknown, np.zeros(m), np.zeros(n), 0)
        jac, residuals = np.full(n, math.nan), Residuals(math.nan, math.nan, math.nan)
    else:
        if isinstance(solver, ConstrainedSolver):
            point, jac = solver.result(may_evaluate)
        else:
            with suppress(Stop):
                if may_evaluate:
                    solver.descent.settle()
            point, jac = solver.point, solver.point.gradient
        iterate = solver.report.iterate(point, may_evaluate)
        residuals = solver.judge.residuals(point)
        if m:
            residuals = residuals._replace(
                feasibility=max_norm(limits.violations(iterate.constraints))
            )
        tol = run.options.feasibility_tol
        if status.success and not limits.absorbed_rows_hold(point.x, iterate.constraints, tol):
            status = Status.STALLED
            name = problem.row_name(int(limits.violations(iterate.constraints).argmax()))
            message = f"Rounding hides the limit of {name}. Start nearer, or rescale the model."
        elif status is Status.CONVERGED and not residuals.feasibility <= tol:
            status, message = Status.ACCEPTABLE, "The constraints hold as well as rounding allows."
    return Solution(
        **vars(iterate),
        jac=jac,
        status=status,
        message=message,
        residuals=residuals,
        nfev=run.nfev,
        njev=run.nfev,
        nhev=run.nhev,
        restarts=run.restarts,
        preconditioner=run.preconditioner,
        history=run.history,
        steps=dict(run.steps),
        wall_time=monotonic() - run.started,
    )
