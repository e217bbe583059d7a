"""The signs that the barrier method should change course, or give up."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.barrier.interior import Interior
from cgbackend._constrained.evidence.accuracy import Accuracy, grown_variables
from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.scaled.units import objective_terms, sizes_in_rows
from cgbackend._linalg.kernels import is_all, largest


@dataclass(frozen=True)
class TroubleConstants:
    """All sizes are those of the scaled problem."""

    #: It gives up after so many steps that neither halve an error nor lower the objective.
    patience: int = 60
    least_fall: float = 1e-4
    short_step: float = 0.1
    #: It is jammed if so many steps in a row add up to less than a short one.
    jammed_steps: int = 10
    #: Multipliers run away once they are huge, or large for so many full but shifted steps.
    huge_multiplier: float = 1e10
    large_multiplier: float = 1e4
    shifted_steps: int = 4
    full_step: float = 0.9
    #: The scaling has ceased to fit once a variable, or the objective, has reached such a size.
    #: The barrier alone pushes a free variable out to 1e5, which must not count.
    outgrown: float = 1e7
    faded: float = 1e-4
    #: Or once the objective has such a slope, which is at least this share of the multipliers.
    steep: float = 1e4
    explained: float = 1e-2
    #: Or once a variable is this share of mu, and every row holds to this share of its terms.
    shrunk: float = 1e-4
    held_share: float = 0.1


CONSTANTS = TroubleConstants()


def has_outgrown(form: StandardForm, at: Linearisation) -> bool:
    return largest(form.growths(at)) > CONSTANTS.outgrown


def is_on_a_plateau(interior: Interior, accuracy: Accuracy) -> bool:
    """Tell whether a variable has grown so large that a slope too weak to move it is worth much."""
    form, at = interior.form, interior.at
    x = interior.v[: form.n] * grown_variables(form, at)
    return largest(x * interior.dual_residual[: form.n]) > accuracy.allowed_gain(at)


def has_faded(interior: Interior) -> bool:
    """Scaled at a far start, an objective can fade until only the barrier moves the point."""
    scale = interior.form.scaling.objective
    return scale < CONSTANTS.faded and scale * objective_terms(interior.at) < CONSTANTS.faded


def has_steepened(interior: Interior) -> bool:
    """Multipliers that are large only because the objective's slopes have grown are no fault."""
    slope = largest(interior.gradient)
    return slope > max(CONSTANTS.steep, CONSTANTS.explained * largest(interior.y))


def has_shrunk(interior: Interior, accuracy: Accuracy) -> bool:
    """Tell whether the rows keep a variable far nearer to 0 than the barrier would."""
    form, tiny = interior.form, CONSTANTS.shrunk * interior.mu
    if is_all(interior.gaps > tiny):
        return False
    # Unless the rows hold beside their own terms, the variables may be on their way to 0.
    if not accuracy.tiny_rows_hold(interior.at, CONSTANTS.held_share):
        return False
    return bool((sizes_in_rows(form.tracker, interior.at)[form.free] < tiny * form.units).any())


class StepRecord:
    """Follows one engine's steps."""

    def __init__(self) -> None:
        #: The values of mu, the error, the violation and the objective that count as progress.
        self._wanted = [np.inf] * 4
        self._idle = self._shifted = 0
        #: How many of the latest steps were short.
        self.short_steps = 0
        self._lengths = deque([1.0], CONSTANTS.jammed_steps)
        self._multiplier = 0.0
        #: The objective after each of the latest steps, and that step's length.
        self._latest: deque[tuple[float, float]] = deque(maxlen=CONSTANTS.patience)

    def add(self, interior: Interior, moved: bool) -> None:
        value = interior.form.value(interior.v, interior.at)
        now = interior.mu, interior.error(), largest(interior.residual), value
        further = now[0], now[1] / 2, now[2] / 2, value - CONSTANTS.least_fall * abs(value)
        if now[0] < self._wanted[0]:
            self._wanted[1:] = [np.inf] * 3
        self._idle += 1
        for i, reached in enumerate(now):
            if reached < self._wanted[i]:
                self._wanted[i], self._idle = further[i], 0
        self._latest.append((value, interior.length * moved))
        if self.has_ended and self._is_still_falling():
            self._idle = 0
        if moved:
            self._lengths.append(interior.length)
            self.short_steps = self.short_steps + 1 if interior.length < CONSTANTS.short_step else 0
        self._multiplier = largest(interior.y)
        shifted = self._multiplier > CONSTANTS.large_multiplier and interior.correction.shift > 1
        self._shifted = self._shifted + (interior.length > CONSTANTS.full_step) if shifted else 0

    def _is_still_falling(self) -> bool:
        """An early point may have set a record that a long, steady fall has yet to reach."""
        steps, middle = np.array(self._latest), CONSTANTS.patience // 2
        before, later = steps[:middle, 0].min(), steps[middle:, 0].min()
        brisk = np.median(steps[middle:, 1]) >= CONSTANTS.short_step
        return bool(brisk and later < before - CONSTANTS.least_fall * abs(before))

    def forget_steps(self) -> None:
        self._lengths.append(1.0)

    @property
    def has_ended(self) -> bool:
        return self._idle >= CONSTANTS.patience

    @property
    def is_jammed(self) -> bool:
        """Short steps with large multipliers: the linearised rows can hardly be met."""
        large = self._multiplier > CONSTANTS.large_multiplier
        return large and sum(self._lengths) < CONSTANTS.short_step

    @property
    def multipliers_run_away(self) -> bool:
        huge = self._multiplier > CONSTANTS.huge_multiplier
        return huge or self._shifted >= CONSTANTS.shifted_steps
