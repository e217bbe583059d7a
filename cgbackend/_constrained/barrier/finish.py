"""Turns the barrier method's iterate into a solution that lies on its active limits.

Tapia's indicators tell which limits those are (El-Bakry, Tapia and Zhang 1994), and `active_set`
moves onto them.
"""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.active_set import ActiveSetNewton
from cgbackend._constrained.barrier.interior import Interior
from cgbackend._constrained.barrier.saddle import way_down
from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.tracker import ROUNDING
from cgbackend._linalg.active_set import ActiveSet
from cgbackend._linalg.kernels import largest
from cgbackend._linalg.sums import sum_by
from cgbackend._problem.problem import Mask, Vector


@dataclass(frozen=True)
class FinishConstants:
    """When the active limits are plain to see, and how often the finish is tried."""

    #: Each indicator has gone this share of the way that it goes at a clear limit.
    plain_share: float = 0.5
    #: Each further try excuses this many times the rounding of the one before.
    leniency: float = 100.0
    #: After this many tries, a solution just inside its limits will do.
    exact_tries: int = 3
    most_tries: int = 6
    #: A row's terms are steady if they have fallen by less than this share since mu last fell.
    steady: float = 0.1


CONSTANTS = FinishConstants()


class Finish:
    """The end of one run of the barrier engine."""

    def __init__(self, interior: Interior, form: StandardForm, accuracy: Accuracy) -> None:
        """`form` is the problem itself, of which the iterate may solve a relaxed one."""
        self._interior, self._form, self._accuracy = interior, form, accuracy
        self._tracker, self._tries = form.tracker, 0
        #: The point at which mu last fell, that mu, and each z over its gap there.
        self._centre: tuple[Linearisation | None, float, Vector | float] = None, np.inf, 1.0
        #: After a solution that may be a saddle: a nearby x from which to look for a lower one.
        self.way_down: Vector | None = None
        #: The latest iterate that was a solution as it stood.
        self.inside: EngineOutcome | None = None

    def note_centre(self) -> None:
        """Call this before mu falls."""
        interior = self._interior
        if interior.at is not self._centre[0]:
            self._centre = interior.at, interior.mu, interior.z / interior.gaps

    def _activity(self) -> Vector:
        """Positive at an active limit: as mu falls its gap does, and not its multiplier."""
        return np.log(self._interior.z / self._interior.gaps / self._centre[2])

    def limits_are_plain(self) -> bool:
        interior = self._interior
        if interior.correction.shift or not len(interior.z):
            return False
        fall = np.log(self._centre[1] / interior.mu)
        return bool(np.abs(self._activity()).min() > CONSTANTS.plain_share * fall)

    def steady_rows_hold(self, at: Linearisation) -> bool:
        """Terms that do not fall with mu are real, however tiny, so their row must hold to them."""
        tracker, before = self._tracker, self._centre[0]
        terms, violations = tracker.row_terms(self._interior.at), tracker.violations(at)
        broken = violations > self._accuracy.step * terms
        if before is None or not broken.any():
            return True
        broken &= tracker.row_terms(before) - terms < CONSTANTS.steady * terms
        return not broken.any() or not (violations > self._borrowed_rounding(at))[broken].any()

    def _borrowed_rounding(self, at: Linearisation) -> Vector:
        """A flow that is 0 carries the rounding of its largest row into all its other rows."""
        tracker, (rows, columns, values) = self._tracker, at.jacobian
        slopes, errors = np.abs(values), np.zeros(tracker.n)
        np.fmax.at(errors, columns, tracker.row_terms(at)[rows] / np.where(values, slopes, np.inf))
        errors = ROUNDING * np.minimum(errors, self._form.scaling.sizes)
        return sum_by(rows, slopes * errors[columns], tracker.m)

    @property
    def is_spent(self) -> bool:
        return self._tries >= CONSTANTS.most_tries

    def early(self) -> EngineOutcome | None:
        """Try undamped steps, which must themselves show that nothing is left to gain."""
        system = self._interior.system
        system.may_pivot = False  # that could cost more than all the barrier steps that are left
        try:
            return self._newton(False, self._interior.y, ROUNDING, self._activity() > 0, None)
        finally:
            system.may_pivot = True

    def final(self) -> EngineOutcome | None:
        """Try damped steps, once the barrier method has nothing left to gain."""
        interior, accuracy = self._interior, self._accuracy
        if self._tracker.functions.sharpen(interior.at.x):
            interior.move_to(interior.v, self._tracker.linearise(interior.at))
        share = min(ROUNDING * CONSTANTS.leniency**self._tries, 1.0)
        self._tries += 1
        if self._is_noisy():
            return None
        self.way_down = way_down(interior)
        active, beside = self._activity() > 0, None
        if self._tries > 1:
            active, beside = self._with_traces(active)
        multipliers = self._form.user_multipliers(interior.y)
        # Where the multipliers are not unique, damped steps from 0 find modest ones.
        afresh = accuracy.multipliers_run_away(interior.at, multipliers)
        for y in (0 * interior.y, interior.y) if afresh else (interior.y,):
            if outcome := self._newton(True, y, share, active, beside):
                return outcome
        if (held := accuracy.holds_inside(interior.at, multipliers)) is not None:
            reason = "it is too degenerate for its active limits to be met exactly"
            self.inside = EngineOutcome(End.ACCEPTABLE, interior.at, multipliers, reason, held)
        return self.inside if self._tries >= CONSTANTS.exact_tries else None

    def _is_noisy(self) -> bool:
        """Tell whether rounding would excuse a violation that leaves x in doubt."""
        tracker, at = self._tracker, self._interior.at
        if largest(tracker.violations(at)) <= tracker.options.feasibility_tol:
            return False
        return tracker.is_feasible(at) and self._interior.remaining()[1] > self._accuracy.noisy_step

    def _with_traces(self, active: Mask) -> tuple[Mask, Mask]:
        """A trace amount is too near its bound for the bound's force to be taken away."""
        interior, form = self._interior, self._form
        sizes = np.append(form.sizes(interior.v), np.zeros(len(interior.v) - form.n))
        near = ~active & (interior.gaps <= self._accuracy.step * sizes[interior.index])
        beside = np.zeros(self._tracker.n, bool)
        beside[self._tracker.free.nonzero()[0][interior.index[near]]] = True
        return active | near, beside

    def _newton(
        self, damped: bool, y: Vector, share: float, active: Mask, beside: Mask | None
    ) -> EngineOutcome | None:
        interior = self._interior
        newton = ActiveSetNewton(self._form, interior.system, self._accuracy, damped)
        return newton.run(interior.at, y, self._sides(active), share, beside)

    def _sides(self, active: Mask) -> ActiveSet:
        interior, form = self._interior, self._form
        ratios = interior.sign * np.where(active, 1 / interior.gaps, 0.0)
        of_v = -np.sign(interior.gather(ratios)).astype(np.int8)
        sides = np.zeros(form.n + form.m, np.int8)
        sides[: form.n] = of_v[: form.n]
        sides[form.n + form.slack_rows] = of_v[form.n : len(form.lower)]
        return sides
