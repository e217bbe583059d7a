"""Runs the barrier engine, and runs it again where the way that it ended shows how to go on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.barrier.engine import BarrierEngine
from cgbackend._constrained.barrier.interior import inside
from cgbackend._constrained.barrier.penalty import PenaltyEngine
from cgbackend._constrained.barrier.restoration import restore
from cgbackend._constrained.barrier.trouble import has_outgrown
from cgbackend._constrained.evidence.runaway import RunawayWatch
from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.scaled.forms import Forms
from cgbackend._constrained.scaled.scaling import power_of_two
from cgbackend._constrained.scaled.units import sizes_in_rows
from cgbackend._linalg.kernels import largest
from cgbackend._linalg.newton_system import NewtonSystem
from cgbackend._problem.problem import Vector


@dataclass(frozen=True)
class PassConstants:
    """The limits on further passes, and the values of mu from which they start."""

    most_rescalings: int = 4
    most_saddles: int = 5
    saddle_mu: float = 1e-4
    least_warm_mu: float = 1e-6
    most_warm_mu: float = 1e-2
    #: The most and the least by which a start moves off its bounds.
    push: float = 1e-2
    least_push: float = 1e-12


CONSTANTS = PassConstants()


class BarrierPasses:
    """One solve's uses of the barrier engine."""

    def __init__(self, forms: Forms, system: NewtonSystem, watch: RunawayWatch) -> None:
        self._forms, self._system, self._watch = forms, system, watch
        self._tracker, self._note = forms.tracker, forms.tracker.run.log.note
        self._penalty_tried = False
        #: Whether a cold start may take a mu below the usual one.
        self._low = True

    def run(self, start: Linearisation, form: StandardForm) -> EngineOutcome:
        """Solve from a cold start, and change the scaling whenever it has ceased to fit."""
        first = at, form = self._pushed_inside(start, form)
        y, rescalings, mu = None, 0, CONSTANTS.least_warm_mu
        while True:
            may_rescale = rescalings < CONSTANTS.most_rescalings
            may_jam = not (self._penalty_tried or self._tracker.rows_are_linear)
            engine = BarrierEngine(form, self._system, self._watch, may_rescale, may_jam, self._low)
            outcome = engine.run(at) if y is None else engine.run(at, mu, y)
            outcome = self._past_saddles(engine, outcome)
            if outcome.ending is End.STARTED_LOW:
                self._note(f"Engine: barrier method from the start again, since {outcome.reason}")
                self._low = False
                return self.run(*first)
            if outcome.ending is End.JAMMED:
                if (other := self._with_a_penalty(*first, outcome)).is_final:
                    return other
                self._note(f"Engine: barrier method again, since {other.reason}")
                continue
            late = engine.mu < CONSTANTS.least_warm_mu
            if outcome.is_final or not may_rescale:
                return outcome
            sizes, most = form.scaling.sizes, np.maximum(form.scaling.units, form.scaling.sizes)
            if outcome.ending is End.SHRUNK:
                sizes = np.minimum(sizes, sizes_in_rows(self._tracker, outcome.at))
            elif outcome.ending in (End.PLATEAU, End.STEEP) or has_outgrown(form, outcome.at):
                if ray := self._watch.after_failure(outcome.at):
                    return ray
                most = np.full(len(most), np.inf)
            elif not (late and y is None and outcome.ending is End.STUCK):
                return outcome
            self._note(f"Engine: barrier method with a new scaling, since {outcome.reason}")
            at, rescalings = outcome.at, rescalings + 1
            units = power_of_two(np.minimum(np.maximum(np.abs(at.x), sizes), most))
            form = self._forms.at(at, units, sizes)
            y = form.scaled_multipliers(outcome.multipliers) if late else None
            mu = engine.mu if outcome.ending is End.PLATEAU else CONSTANTS.least_warm_mu

    def other_ways(self, start: Linearisation) -> Iterator[EngineOutcome]:
        """After a failure, try from the same start with a penalty, and then in other units."""
        forms = self._forms
        if not self._penalty_tried:
            yield self._with_a_penalty(*self._pushed_inside(start, forms.first), None)
        for units in forms.units[1:]:
            self._note("Engine: barrier method, from the start again in other units")
            yield self.run(start, forms.at(start, units, forms.sizes))

    def warm(
        self, start: Linearisation, form: StandardForm, multipliers: Vector, error: float = 0.0
    ) -> EngineOutcome:
        """Keep near a start at which the first-order conditions have this scaled error."""
        mu = min(max(error**2, CONSTANTS.least_warm_mu), CONSTANTS.most_warm_mu)
        engine = BarrierEngine(form, self._system, self._watch)
        outcome = engine.run(start, mu, form.scaled_multipliers(multipliers))
        return self._past_saddles(engine, outcome)

    def feasible_near(
        self,
        at: Linearisation,
        form: StandardForm,
        will_do: Callable[[Linearisation], bool] = lambda _: False,
    ) -> EngineOutcome:
        """Look by restoration alone for a point that is feasible, or that `will_do` instead."""
        tracker = self._tracker
        miss = min(largest(form.residual(form.v_at(at), at)), CONSTANTS.push)
        if not (found := inside(form, at, max(miss, CONSTANTS.least_push))):
            reason = "the functions are undefined nearby"
            return EngineOutcome(End.STUCK, at, np.zeros(tracker.m), reason)
        system = NewtonSystem(tracker.run)  # the engine that is being watched keeps its factor

        def enough(v: Vector, gaps: Vector, there: Linearisation) -> bool:
            return tracker.is_feasible(there) or will_do(there)

        return restore(form, system, *found, miss, enough)[0]

    def _pushed_inside(
        self, start: Linearisation, form: StandardForm
    ) -> tuple[Linearisation, StandardForm]:
        """The first iterate lies inside the bounds, where the slopes may be very different."""
        found = inside(form, start, CONSTANTS.push)
        if not found or found[0] is start:
            return start, form
        return found[0], self._forms.at(found[0], form.scaling.units, form.scaling.sizes)

    def _with_a_penalty(
        self, start: Linearisation, form: StandardForm, after: EngineOutcome | None
    ) -> EngineOutcome:
        cause = f"since {after.reason}" if after else "from the start again"
        self._note(f"Engine: barrier method in an augmented Lagrangian, {cause}")
        self._penalty_tried = True
        return PenaltyEngine(form, self._system, self._watch).run(start)

    def _past_saddles(self, engine: BarrierEngine, outcome: EngineOutcome) -> EngineOutcome:
        """Go on from below any saddle at which the engine has ended."""
        form = engine.form
        for _ in range(CONSTANTS.most_saddles):
            if not (outcome.solved or outcome.ending is End.SHRUNK) or engine.way_down is None:
                break
            if not (near := self._tracker.visit(engine.way_down)):
                break
            self._note("Leaving a saddle point")
            gain = engine.accuracy.allowed_gain(outcome.at) / form.scaling.objective
            engine = BarrierEngine(form, self._system, self._watch)
            y = form.scaled_multipliers(outcome.multipliers)
            further = engine.run(near, CONSTANTS.saddle_mu, y)
            lower = further.solved and further.at.fun < outcome.at.fun - gain
            if not (lower or further.ending is End.UNBOUNDED):
                break
            outcome = further
        return outcome
