"""The point and the multipliers from which the engines start."""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.tracker import Tracker, shaken
from cgbackend._linalg.kernels import is_finite, largest
from cgbackend._problem.problem import Vector
from cgbackend._problem.run import Stop
from cgbackend._problem.solution import Status


@dataclass(frozen=True)
class StartConstants:
    """The move off a kink, and the error at which given multipliers are worse than none."""

    nudge: float = 1e-2
    #: As a multiple of the objective's largest slope.
    misleading: float = 100.0


CONSTANTS = StartConstants()


def first_point(tracker: Tracker, x: Vector) -> Linearisation:
    """Evaluate the start, from just inside the bounds if it is singular on them."""
    first = tracker.linearise(tracker.values(x))
    tracker.choose(first, np.zeros(tracker.m))
    if tracker.is_defined(first) and tracker.is_smooth(first):
        return first
    rows, _, values = first.jacobian
    binding = tracker.violations(first)[rows] > 0
    if tracker.is_defined(first) and is_finite(first.gradient) and is_finite(values[binding]):
        # Only rows that hold have a kink or a cusp here, which says nothing against the start.
        x = shaken(x, CONSTANTS.nudge)
    x = tracker.box.pushed_inside(x)
    if np.array_equal(x, first.x) or not (start := tracker.visit(x)):
        raise Stop(Status.INVALID_START, "The model is undefined at the starting point.")
    return start


def given_multipliers(tracker: Tracker) -> Vector | None:
    """Return a warm start's multipliers of the rows, less those that claim an absent limit."""
    problem, limits = tracker.problem, tracker.limits
    given, of_bounds = problem.multipliers, problem.bound_multipliers
    if given is None or not tracker.options.warm_start_init_point:
        return None
    if not (np.count_nonzero(given) or (of_bounds is not None and of_bounds.any())):
        return None
    bounds = np.where(given > 0, limits.row_upper, limits.row_lower)
    return np.where(np.isfinite(bounds) & np.isfinite(given), given, 0.0)


def are_misleading(form: StandardForm, at: Linearisation, multipliers: Vector) -> bool:
    """Tell whether the multipliers leave far larger slopes than none would."""
    tracker = form.tracker
    slopes = tracker.judge.stationarity(tracker.point(at, multipliers))
    error = largest(slopes * form.scaling.units) * form.scaling.objective
    return not error < CONSTANTS.misleading * max(1.0, largest(form.gradient(form.lower, at)))


def seems_solved(tracker: Tracker, at: Linearisation) -> bool:
    """A start on a bound with no slope, as for x y at 0, may well be left with profit."""
    slopes = tracker.judge.stationarity(tracker.point(at, np.zeros(tracker.m)))
    if largest(slopes) > tracker.options.tol:
        return False
    flat = (at.gradient == 0) & tracker.free & ~tracker.box.inside(at.x)
    return tracker.is_feasible(at) and not (flat.any() and tracker.run.may_step)
