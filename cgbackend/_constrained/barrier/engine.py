"""The barrier engine: Algorithm A of Waechter and Biegler (2006), whose steps `search` takes.

Departures:
- It ends only when what is left to gain is negligible beside the objective, and `finish` has then
  put the point on its active limits. Where those are plain to see, that is tried earlier.
- The first mu is small enough not to swamp the objective, and short steps may raise it a little.
  Where such a mu needs restoration, it hands back, to start again with the paper's.
- Where the multipliers run away, each row may miss its limit by a multiple of mu y.
- It hands back at once where `trouble` shows that another scaling or a penalty would do better.
- Restoration also follows many short steps, and must lessen the violation by more. None is soft.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.barrier.finish import Finish
from cgbackend._constrained.barrier.interior import Interior, inside
from cgbackend._constrained.barrier.restoration import restore
from cgbackend._constrained.barrier.search import FilterSearch
from cgbackend._constrained.barrier.trouble import (
    StepRecord,
    has_faded,
    has_outgrown,
    has_shrunk,
    has_steepened,
    is_on_a_plateau,
)
from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.tracker import shaken
from cgbackend._linalg.kernels import largest
from cgbackend._linalg.newton_system import NewtonSystem
from cgbackend._problem.problem import Vector

#: Looks at an iterate, and ends the engine if it shows the problem to be unbounded.
Watch = Callable[[Linearisation], EngineOutcome | None]
_OUTGROWN = "its variables have outgrown their units"


@dataclass(frozen=True)
class BarrierConstants:
    """The paper's constants, under its names, and those of our departures."""

    mu_0: float = 0.1
    kappa_1: float = 1e-2
    kappa_epsilon: float = 10.0
    kappa_mu: float = 0.2
    theta_mu: float = 1.5
    kappa_resto: float = 0.7
    lambda_max: float = 1e3
    #: From this mu on, the solution is near.
    near_mu: float = 2e-4
    #: A start with a mu below this goes on from the end of an earlier pass.
    late_mu: float = 1e-7
    #: The last mu is at most this share of `tol`. After a failed finish it falls by this factor.
    goal_share: float = 0.3
    least_goal: float = 1e-30
    late_factor: float = 0.01
    #: Below this error, so many steps that leave this share of it mean that rounding has ended it.
    rounding_error: float = 1e-6
    rounding_patience: int = 3
    secant_patience: int = 25
    idle_share: float = 0.9
    #: A violation or a gain is negligible at this share of the barrier's effect on the objective.
    worth_share: float = 0.1
    #: So many short steps raise mu by at least this factor, up to this multiple of the first.
    short_steps: int = 3
    least_raise: float = 5.0
    most_raise: float = 6.0
    most_raises: int = 10
    #: A point is feasible with this residual. For restoration, so it is with this share of mu.
    feasible: float = 1e-9
    restored_share: float = 1e-5
    least_restored: float = 1e-12
    #: An objective is constant if a move of this share of x leaves it the same.
    shake: float = 1e-2
    most_steps: int = 3000


CONSTANTS = BarrierConstants()


class BarrierEngine:
    """Follows the central path from one start."""

    #: Whether mu must wait although its problem is solved.
    on_hold = False

    def __init__(
        self,
        form: StandardForm,
        system: NewtonSystem,
        watch: Watch,
        may_rescale: bool = False,
        may_jam: bool = False,
        may_start_low: bool = False,
    ) -> None:
        """The flags let it end early: for a new scaling, as `JAMMED`, and as `STARTED_LOW`."""
        self.form, self.system, self._watch = form, system, watch
        self._may_rescale, self._may_jam = may_rescale, may_jam
        self._may_start_low, self._started_low = may_start_low, False
        self.tracker, self.accuracy = form.tracker, Accuracy(form)
        self._note, self._progress = form.tracker.run.log.note, StepRecord()
        self._idle = self._raises = 0
        self._least_error, self._most_mu = np.inf, CONSTANTS.mu_0
        exact = form.has_exact_hessian
        self._patience = CONSTANTS.rounding_patience if exact else CONSTANTS.secant_patience
        #: As it ended: mu, and a nearby x from which to look for a lower solution than a saddle.
        self.mu = CONSTANTS.mu_0
        self.way_down: Vector | None = None

    def start(self, at: Linearisation, mu: float, y: Vector | None) -> Interior | None:
        """Section 3.6. A warm start has multipliers and a small mu, and keeps near its bounds."""
        found = inside(self.form, at, min(CONSTANTS.kappa_1, mu**0.5))
        if found is None:
            return None
        if y is None and self._may_start_low:
            mu = self._first_mu(found[0])
            self._most_mu = min(CONSTANTS.most_raise * mu, CONSTANTS.mu_0)
            self._started_low = self._most_mu < CONSTANTS.mu_0
        interior = Interior(self.form, self.system, *found, mu)
        if y is None:
            interior.z *= mu / CONSTANTS.mu_0
            if self.tracker.rows_are_linear:  # the Hessian needs no multipliers
                interior.update_duals()
            else:
                interior.estimate_multipliers(CONSTANTS.lambda_max)
        else:
            if mu < CONSTANTS.late_mu:  # the barrier would undo what the last pass has gained
                self._most_mu = CONSTANTS.most_raise * mu
            interior.take_multipliers(y)
        return interior

    def _first_mu(self, at: Linearisation) -> float:
        """The barrier shifts the objective by mu for each bound, which must not swamp it."""
        form = self.form
        bounds = int(np.isfinite(form.lower).sum() + np.isfinite(form.upper).sum())
        force = float(np.abs(form.objective_slopes(at)).sum()) or np.inf
        return min(max(force / max(bounds, 1), CONSTANTS.near_mu), CONSTANTS.mu_0)

    def run(
        self, at: Linearisation, mu: float = CONSTANTS.mu_0, y: Vector | None = None
    ) -> EngineOutcome:
        interior = self.start(at, mu, y)
        if interior is None:
            reason = "the functions are undefined just inside the bounds"
            return EngineOutcome(End.STUCK, at, np.zeros(self.tracker.m), reason)
        self.interior, self._search = interior, FilterSearch(interior)
        self._finish = Finish(interior, self.form, self.accuracy)
        outcome = self._iterate(at)
        self.mu, self.way_down = interior.mu, self._finish.way_down
        return outcome if outcome.is_final else self._finish.inside or outcome

    def _iterate(self, start: Linearisation) -> EngineOutcome:
        interior, run, moved = self.interior, self.tracker.run, True
        last_step = run.nit + CONSTANTS.most_steps
        while run.nit < last_step:
            if outcome := self._update_mu(moved) or self._change_course():
                return outcome
            if moved := self._search.advance():
                interior.record("barrier")
            elif interior.error() < CONSTANTS.rounding_error:
                self._idle = self._patience
            elif outcome := self.recover("no step is acceptable"):
                return outcome
            if outcome := self._watch(interior.at) or self._without_objective(start):
                return outcome
            self._progress.add(interior, moved)
            if self._progress.has_ended:
                return self.stuck("its steps make no progress")
            if moved and self._progress.short_steps >= CONSTANTS.short_steps:
                self._raise_mu()
        return self.stuck(f"it took {CONSTANTS.most_steps} steps")

    def stuck(self, reason: str, ending: End = End.STUCK) -> EngineOutcome:
        multipliers = self.form.user_multipliers(self.interior.y)
        return EngineOutcome(ending, self.interior.at, multipliers, reason)

    def _change_course(self) -> EngineOutcome | None:
        interior, progress = self.interior, self._progress
        in_trouble = progress.is_jammed or progress.multipliers_run_away
        if in_trouble and self._may_rescale and has_steepened(interior):
            return self.stuck("its objective is far steeper than at first", End.STEEP)
        if progress.is_jammed and (outcome := self.on_jam()):
            return outcome
        if self._may_rescale and interior.length and has_faded(interior):
            return self.stuck("its objective is far smaller than at first", End.SHRUNK)
        early = interior.mu > CONSTANTS.near_mu
        if self._may_rescale and early and has_shrunk(interior, self.accuracy):
            return self.stuck("its variables are far smaller than their units", End.SHRUNK)
        if progress.multipliers_run_away and not interior.softness:
            if self._has_outgrown():
                return self.stuck(_OUTGROWN)
            self._note("Softening the rows, since their multipliers run away")
            interior.soften()
        return None

    def on_jam(self) -> EngineOutcome | None:
        """Such steps are all acceptable, and would crawl on for hundreds more."""
        if self._may_jam:
            return self.stuck("its steps are too short", End.JAMMED)
        if largest(self.interior.residual) <= self.interior.mu:
            return None
        self._progress.forget_steps()
        return self.recover("its steps are too short")

    def _has_outgrown(self) -> bool:
        return self._may_rescale and has_outgrown(self.form, self.interior.at)

    def _without_objective(self, start: Linearisation) -> EngineOutcome | None:
        """With a constant objective any feasible point will do, however far from the centre."""
        at = self.interior.at
        if at.fun != start.fun or at.gradient.any() or not self.interior.length:
            return None
        none = np.zeros(self.tracker.m)
        ending = self.accuracy.verdict(at, self.tracker.point(at, none), 0.0)
        if not (ending and self.interior.remaining()[1] <= self.accuracy.step):
            return None
        # At a maximum, an objective that is not constant has no slope either.
        near = self.tracker.values(self.tracker.box.pushed_inside(shaken(at.x, CONSTANTS.shake)))
        return EngineOutcome(ending, at, none) if near.fun == at.fun else None

    def _update_mu(self, moved: bool) -> EngineOutcome | None:
        """Step A-3: lower mu while its problem is solved. Returns an outcome at the end."""
        interior, finish, error = self.interior, self._finish, self.interior.error()
        if error < CONSTANTS.idle_share * self._least_error or error > CONSTANTS.rounding_error:
            self._idle, self._least_error = 0 if moved else self._idle, error
        else:
            self._idle += 1
        settled, stepped = interior.tiny or self._has_settled(), interior.length > 0
        # Where solutions are not unique, steps along them keep the error up but gain nothing.
        flat = stepped and error < CONSTANTS.rounding_error and interior.gain < self._negligible()
        while settled or flat or self._is_centred():
            if (outcome := self.on_centre()) or self.on_hold:
                return outcome
            self.accuracy.hessian = interior.hessian
            mu, goal = interior.mu, self._goal()
            if mu > goal:
                if stepped and mu <= CONSTANTS.near_mu and finish.limits_are_plain():
                    if outcome := finish.early():
                        return self._if_tiny_rows_hold(outcome)
                    stepped = False
                mu = max(goal / 2, min(CONSTANTS.kappa_mu * mu, mu**CONSTANTS.theta_mu))
            elif not (settled or (stepped and self._nothing_to_gain())):
                break
            elif outcome := finish.final():
                return self._if_tiny_rows_hold(outcome)
            elif outcome := self._after_failed_finish():
                return outcome
            else:
                mu, stepped = mu * CONSTANTS.late_factor, False
            finish.note_centre()
            interior.set_mu(mu)
            settled, flat, self._idle, self._least_error = False, False, 0, np.inf
        return None

    def _has_settled(self) -> bool:
        """A secant Hessian gets more time, unless the differences' error hides the slopes."""
        if not CONSTANTS.rounding_patience <= self._idle < self._patience:
            return self._idle >= self._patience
        interior = self.interior
        multipliers = self.form.user_multipliers(interior.y)
        error = self.tracker.functions.gradient_error(interior.at.x, 1.0, multipliers)
        return error is not None and interior.stationarity() <= largest(error)

    def _if_tiny_rows_hold(self, solution: EngineOutcome) -> EngineOutcome:
        if self._finish.steady_rows_hold(solution.at):
            return solution
        self._finish.inside = None
        return self.stuck("some rows are far smaller than their scale", End.SHRUNK)

    def _after_failed_finish(self) -> EngineOutcome | None:
        if self._has_outgrown():
            return self.stuck(_OUTGROWN)
        if self._may_rescale and is_on_a_plateau(self.interior, self.accuracy):
            return self.stuck("a large variable is on a plateau", End.PLATEAU)
        reason = "no point near its last one meets the tolerances"
        return self.stuck(reason) if self._finish.is_spent else None

    def _negligible(self) -> float:
        return CONSTANTS.worth_share * self.interior.mu * len(self.interior.z)

    def _is_centred(self) -> bool:
        interior, bound = self.interior, CONSTANTS.kappa_epsilon * self.interior.mu
        # With large multipliers, a violation that passes the first test may still be worth much.
        return interior.error() <= bound and interior.worth() <= max(self._negligible(), bound)

    def _raise_mu(self) -> None:
        """With too small a mu, iterates that have left the central path jam against the bounds."""
        interior = self.interior
        wanted = min(largest(interior.residual), self._most_mu)
        if wanted > CONSTANTS.least_raise * interior.mu and self._raises < CONSTANTS.most_raises:
            self._note("Raising mu, since the point is far from the central path")
            self._raises += 1
            interior.set_mu(wanted)

    def on_centre(self) -> EngineOutcome | None:
        """Called when the barrier problem is solved, before mu falls."""
        return None

    def _goal(self) -> float:
        """Return the mu at which the barrier's own effect on the objective is negligible."""
        interior, accuracy = self.interior, self.accuracy
        goal = CONSTANTS.goal_share * accuracy.tol
        if interior.mu < CONSTANTS.near_mu and len(interior.z):
            each = accuracy.allowed_gain(interior.at) / len(interior.z)
            goal = min(goal, max(each, CONSTANTS.least_goal))
        return goal

    def _nothing_to_gain(self) -> bool:
        interior, accuracy = self.interior, self.accuracy
        near = CONSTANTS.worth_share * accuracy.tol
        if not self.form.has_exact_hessian and interior.stationarity() > near:
            return False  # one more step would not close that gap, as it does for Newton's method
        gain, to_feasible = interior.remaining()
        return gain <= accuracy.allowed_gain(interior.at) and to_feasible <= accuracy.step

    def recover(self, cause: str) -> EngineOutcome | None:
        """Step A-9: lessen the violation until the filter allows a step."""
        interior, form = self.interior, self.form
        if largest(interior.residual) < CONSTANTS.feasible:
            return self.stuck("no step from a feasible point lowers the objective")
        if self._started_low:
            return self.stuck(f"{cause} with so small a mu", End.STARTED_LOW)
        self._note(f"Restoration, since {cause}")
        before = interior.pair_at(interior.v, interior.gaps, interior.at, interior.y)[0]
        interior.filter.add(before)
        restored = max(CONSTANTS.restored_share * interior.mu, CONSTANTS.least_restored)

        def enough(v: Vector, gaps: Vector, at: Linearisation) -> bool:
            pair = interior.pair_at(v, gaps, at, 0 * interior.y)[0]
            if pair.theta <= CONSTANTS.kappa_resto * before.theta and interior.filter.allows(pair):
                return True
            # The filter may bar even a feasible point, and is then in the way.
            if feasible := largest(form.residual(v, at)) <= restored:
                interior.filter.clear()
            return feasible

        mu = max(interior.mu, largest(interior.residual))
        outcome, end = restore(form, self.system, interior.at, interior.v, mu, enough, interior)
        if outcome.ending is not End.FEASIBLE:
            return outcome
        self._note("Barrier method again, since the violation has fallen")
        self._raise_mu()
        interior.resume(end.v[: len(form.lower)], end.gaps, end.at)
        return None
