"""The engine that factors nothing: an augmented Lagrangian, minimised by the named CG rule.

This is Algorithm 4.1 of Birgin and Martinez, Practical Augmented Lagrangian Methods (2014).

Departures: the subproblems' tolerance follows their first residual, a subproblem that runs away is
repeated with a larger penalty, and a paper's Himmelblau stop applies to the outer iterations.
"""

import math
from dataclasses import dataclass

import numpy as np

from cgbackend._cg.descent import Descent, Exit
from cgbackend._cg.merit import Merit
from cgbackend._constrained.barrier.engine import Watch
from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation, Values
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.scaled.scaling import row_slopes
from cgbackend._constrained.tracker import ROUNDING, Tracker
from cgbackend._linalg.kernels import dot, largest
from cgbackend._precondition.choice import Preconditioning
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Vector
from cgbackend._problem.run import Stop
from cgbackend._problem.solution import Status


@dataclass(frozen=True)
class LagrangianConstants:
    """The book's constants, under its names, and those of our departures."""

    rho_1: float = 10.0
    gamma: float = 10.0
    tau: float = 0.5
    mu_max: float = 1e20
    #: A subproblem ends when its residual has fallen to this share.
    inner_share: float = 0.02
    #: The engine gives up after this many outer iterations without progress.
    patience: int = 10
    himmelblau: float = 1e-5


CONSTANTS = LagrangianConstants()


class PenaltyFunction(Merit):
    """weight * f plus the Powell-Hestenes-Rockafellar penalty: the book's equation (4.3)."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__(tracker.functions, tracker.run)
        self._tracker = tracker
        self.weight, self.estimate, self.rho = 1.0, np.zeros(tracker.m), np.ones(tracker.m)
        self._latest = self._accepted = (math.nan, self.estimate, self.estimate)

    def __call__(self, x: Vector, gradient: Vector) -> float:
        _, fun, constraints = self._tracker.values(x)
        limits, estimate, rho = self._tracker.limits, self.estimate, self.rho
        c = np.where(self._tracker.limited, constraints, 0.0)
        over, above = c - limits.row_upper, c - limits.row_lower
        # Written in each row's shift t, nothing cancels.
        t = np.minimum(np.maximum(-estimate / rho, over), above)
        multipliers = np.maximum(estimate + rho * over, 0) + np.minimum(estimate + rho * above, 0)
        value = self.weight * fun + dot(t, estimate + 0.5 * rho * t)
        self._latest = fun, constraints, multipliers
        if math.isfinite(value):
            self.functions.gradient(x, self.weight, multipliers, gradient)
        return value

    def accept(self, step: float) -> None:
        self._accepted = self._latest

    def point(self, x: Vector, value: float, gradient: Vector) -> Point:
        return Point(x, self._accepted[0], gradient, *self._accepted[1:])


class LagrangianEngine:
    """The outer loop: one CG minimisation for each estimate of the multipliers."""

    def __init__(self, form: StandardForm, watch: Watch, *, in_units: bool = False) -> None:
        """With `in_units` the form's units scale the steps, and otherwise only the user's do."""
        self._form, self._watch, self._accuracy = form, watch, Accuracy(form)
        self._tracker = tracker = form.tracker
        self._merit, box = PenaltyFunction(tracker), tracker.limits.box
        scaled = tracker.options.nlp_scaling_method == "user-scaling"
        scale = tracker.problem.variable_scale if scaled else None
        if in_units:
            scale = 1 / form.scaling.units
        choice = Preconditioning(tracker.functions, tracker.run, box, tracker.n, scale)
        choice.cost = None  # this engine factors no Hessian
        self._descent = Descent(self._merit, box, np.empty(tracker.n), choice, self._record)
        self._patience = max(20, min(tracker.n, 500))

    def _record(self, point: Point, residual: float, step: float, length: float, kind: str) -> None:
        self._tracker.record_point(point, self._merit.weight > 0, residual, step, length, kind)

    def _here(self) -> tuple[Linearisation, Vector]:
        point = self._descent.point
        at = Values(point.x.copy(), point.fun, point.constraints)
        return self._tracker.linearise(at), point.multipliers

    def _row_sizes(self, at: Linearisation) -> Vector:
        scaling = self._form.scaling
        return np.maximum(row_slopes(self._tracker, at, scaling.units), 0.1 / scaling.rows)

    def _minimize(self, tol: float) -> Exit:
        ending = Exit.SMALL_CHANGE
        while ending is Exit.SMALL_CHANGE:
            left = self._last_step - self._tracker.run.nit
            ending = self._descent.minimize(tol, self._patience, steps=left)
        return ending

    def run(self, at: Linearisation, estimate: Vector, most_steps: float) -> EngineOutcome:
        self._last_step = self._tracker.run.nit + most_steps
        tracker, merit, descent, form = self._tracker, self._merit, self._descent, self._form
        sizes, scale = self._row_sizes(at), form.scaling.objective
        force = max(largest((at.gradient * form.scaling.units)[tracker.free]), 1 / scale)
        penalty = CONSTANTS.rho_1 / max(1.0, largest(tracker.violations(at) / sizes))
        tol = last_shift = least_error = math.inf
        idle, goal = 0, 0.1 * tracker.options.stationarity_tol * min(1.0, 1 / scale)
        while idle < CONSTANTS.patience and tracker.run.nit < self._last_step:
            tracker.run.log.show("penalty", penalty)
            merit.weight, merit.estimate, merit.rho = 1.0, estimate, penalty * force / sizes**2
            if not descent.start(at.x):
                break
            descent.watch_growth()
            tol = max(CONSTANTS.inner_share * min(descent.state.residual, 10 * tol), goal)
            ending, idle, before = self._minimize(tol), idle + 1, at
            if tracker.functions.sharpen(descent.state.x):
                descent.start()
            at, multipliers = self._here()
            if ending is Exit.RUNAWAY:
                if outcome := self._watch(at):
                    return outcome
                if largest(tracker.violations(at) / sizes) > 1e-3 * largest(at.x):
                    at, penalty = before, penalty * CONSTANTS.gamma**2
                continue
            shift = largest((multipliers - estimate) / merit.rho / sizes)
            error = max(shift, largest(descent.state.projected * form.scaling.units) * scale)
            if error < 0.7 * least_error:
                idle, least_error = 0, error
            if outcome := self._finished(before, at, multipliers, error, idle):
                return outcome
            if shift > max(CONSTANTS.tau * last_shift, error / 100):
                penalty *= CONSTANTS.gamma
            elif ending is not Exit.STATIONARY and error > 100 * shift:
                penalty /= CONSTANTS.gamma  # its rounding is what holds the solve back
            estimate, last_shift = np.clip(multipliers, -CONSTANTS.mu_max, CONSTANTS.mu_max), shift
            sizes = np.clip(self._row_sizes(at), sizes / 100, sizes * 100)
        return EngineOutcome(End.STUCK, at, estimate, "its error no longer falls")

    def _finished(
        self, before: Linearisation, at: Linearisation, multipliers: Vector, error: float, idle: int
    ) -> EngineOutcome | None:
        accuracy, options = self._accuracy, self._tracker.options
        share = options.acceptable_tol if idle >= CONSTANTS.patience else ROUNDING * (idle > 0)
        ending = accuracy.verdict(at, self._tracker.point(at, multipliers), share)
        small = error <= max(accuracy.step, share)
        small = small and accuracy.drift(at, multipliers) <= accuracy.allowed_gain(at)
        if ending and (small or options.preset == "paper"):
            return EngineOutcome(ending, at, multipliers)
        size = abs(before.fun) if abs(before.fun) > CONSTANTS.himmelblau else 1.0
        still = abs(at.fun - before.fun) < CONSTANTS.himmelblau * size
        if options.himmelblau and still and self._tracker.is_feasible(at):
            message = "The objective changed by less than 1e-5: the paper's Himmelblau rule."
            self._tracker.choose(at, multipliers)
            raise Stop(Status.SMALL_CHANGE, f"{message} This need not be a minimum.")
        return None

    def restore(self, at: Linearisation) -> EngineOutcome:
        """Minimise the squared violations alone, for as long as that makes headway."""
        tracker, merit, descent = self._tracker, self._merit, self._descent
        tracker.run.log.show(None)
        merit.weight, merit.estimate = 0.0, np.zeros(tracker.m)
        merit.rho, value, multipliers = self._row_sizes(at) ** -2.0, math.inf, merit.estimate
        going = descent.start(at.x)
        while going and not tracker.is_feasible(at):
            descent.minimize(0.0, self._patience, steps=5 * self._patience)
            (at, multipliers), going = self._here(), descent.state.value < 0.99 * value
            value = descent.state.value
        ending = End.FEASIBLE if tracker.is_feasible(at) else End.LEAST_VIOLATION
        return EngineOutcome(ending, at, multipliers, "no step lessens the violation")
