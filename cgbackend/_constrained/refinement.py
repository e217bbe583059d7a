"""Refines a given solution by the active-set Newton method alone, for sensitivity analysis."""

from time import monotonic

import numpy as np

from cgbackend._constrained.active_set import ActiveSetNewton
from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.scaled.forms import Forms
from cgbackend._constrained.tracker import EPS, Tracker
from cgbackend._linalg.active_set import ActiveSet
from cgbackend._linalg.newton_system import NewtonSystem
from cgbackend._options.options import resolve_options
from cgbackend._problem.log import Log
from cgbackend._problem.presolve import Limits
from cgbackend._problem.problem import Problem, Vector
from cgbackend._problem.run import Run
from cgbackend._problem.solution import Iterate


def refine_solution(problem: Problem, multipliers: Vector, active_set: ActiveSet) -> Iterate | None:
    """Return the KKT point near `problem.x0`, to rounding error, or None without convergence.

    `multipliers` estimates those of the constraints. `active_set` is the initial guess, with an
    entry for each variable and then each constraint. Unlike `solve`, this does not leave a saddle
    point or search for another minimum.
    """
    n, options = len(problem.x0), resolve_options("ntt_prp", {"tol": EPS})
    run = Run(options, Log(problem, options, None), None, monotonic(), n)
    tracker = Tracker(problem, Limits(problem), run)
    start = tracker.linearise(tracker.values(problem.x0))
    form = Forms(tracker, start).first
    newton = ActiveSetNewton(form, NewtonSystem(run), Accuracy(form), damped=True)
    sides = np.concatenate((active_set[:n][form.free], active_set[n:][form.rows]))
    if (outcome := newton.run(start, form.scaled_multipliers(multipliers), sides)) is None:
        return None
    return tracker.report.iterate(tracker.point(outcome.at, outcome.multipliers, outcome.beside))
