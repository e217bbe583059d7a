"""Line searches on phi(a) = f(x + a d), where q = phi'(0) < 0.

Interpolation follows Nocedal and Wright, Numerical Optimization, section 3.5.
[HZ] is Hager and Zhang 2005, section 4.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

_MAX_GROWTH = 1e3
# A search that needs more trials may be lost in rounding, which only slopes can show.
_PLAIN_TRIALS = 3
_LEAST_BY_VALUES = 0.01
# An exponential has no minimum, so aim for this share of the first slope, or of the latest.
_LEFT_OF_FIRST, _LEFT_OF_LATEST = 0.03, 0.3
# The power in `_foot`: the least that it uses, and the least estimate that it believes.
_LEAST_POWER, _LEAST_BELIEVED = 1e-3, -0.2


class Sample(NamedTuple):
    """phi and phi' at one step. Both are NaN where undefined, and phi' until it is asked for."""

    step: float
    value: float
    slope: float
    #: g.(x(a) - x), which is a q until a bound bends the path.
    predicted: float = 0.0
    bent: bool = False


class Trials(Protocol):
    """Where a search gets its samples. A value may cost less than a slope."""

    def value(self, step: float) -> Sample: ...

    def complete(self, trial: Sample) -> Sample: ...


@dataclass(slots=True)
class Conditions:
    """What a step must satisfy. `sigma1` and `sigma2` limit the slope from below and above."""

    kind: str
    delta: float
    delta1: float
    sigma1: float
    sigma2: float
    p1: float = 0.1
    p2: float = 0.5
    max_trials: int = 50
    accept_last_trial: bool = False
    #: Whether to use the savings of the tuned preset, which a study of the rules does without.
    tuned: bool = False

    def decreases(self, origin: Sample, trial: Sample, dd: float, noise: float) -> bool:
        """Sufficient decrease, or [HZ]'s stand-in where the change is within `noise`."""
        change, q = trial.value - origin.value, origin.slope
        allowed = self.delta * trial.predicted
        if self.kind == "mwwp":  # Li and Yuan 2018, (5)
            allowed += min(-self.delta1 * trial.predicted, self.delta * trial.step**2 * dd / 2)
        if change <= allowed and change < 0:
            return True
        return noise > 0 and abs(change) <= noise and trial.slope <= (2 * self.delta - 1) * q

    def needs_slope(
        self, origin: Sample, trial: Sample, dd: float, noise: float, count: int = 1
    ) -> bool:
        """A trial that is too high fails whatever its slope, unless rounding may be the cause."""
        if noise > 0 and (count > _PLAIN_TRIALS or abs(trial.value - origin.value) < 100 * noise):
            return True
        return self.decreases(origin, trial, dd, 0.0)

    def flattens(self, origin: Sample, trial: Sample, dd: float) -> bool:
        q = origin.slope
        floor = self.sigma1 * q
        if self.kind == "mwwp":  # Li and Yuan 2018, (6)
            floor += min(-self.delta1 * q, self.delta * trial.step * dd)
        return floor <= trial.slope <= -self.sigma2 * q


class SearchResult(NamedTuple):
    """The accepted step or, failing that, the best one: the origin if none was lower."""

    sample: Sample
    accepted: bool
    #: Rounding error seen in phi, where it exceeds the `noise` that was given.
    noise: float = 0.0


def search(
    line: Trials,
    origin: Sample,
    first: Sample,
    conditions: Conditions,
    dd: float,
    noise: float,
    longest: float = math.inf,
) -> SearchResult:
    """Look for a step up to `longest` that meets the conditions, starting from the trial `first`.

    `dd` is |d|^2. Invariant: `low` has a negative slope and enough decrease, and `high`, the
    longer step, is undefined, too high or rising. So an acceptable step lies between them.
    """
    if conditions.kind == "armijo":
        return _backtrack(line, origin, first, conditions, noise)
    low = before = best = origin
    high: Sample | None = None
    trial, widths, undefined = first, (math.inf, math.inf), 0
    repeated: set[int] = set()
    for count in range(1, conditions.max_trials + 1):
        if conditions.needs_slope(origin, trial, dd, noise, count):
            trial = line.complete(trial)
        decreases = conditions.decreases(origin, trial, dd, noise)
        if decreases and conditions.flattens(origin, trial, dd):
            return SearchResult(trial, True)
        if trial.value < best.value:
            best = trial
        # A bent path has kinks, where no slope may be small enough.
        if count >= 3 and best.bent and high and conditions.decreases(origin, best, dd, 0.0):
            return SearchResult(best, True)
        if noise > 0 and high:
            ends = _repeated_ends(trial, low, high)
            if ends and best.value < origin.value - noise:
                return SearchResult(best, conditions.decreases(origin, best, dd, 0.0))
            repeated = repeated | ends if ends else set()
            if conditions.tuned and len(repeated) == 2:  # rounding leaves no point between them
                break
        if count == conditions.max_trials:
            if conditions.accept_last_trial and not math.isnan(
                (last := line.complete(trial)).value
            ):
                return SearchResult(last, True)
            break
        if noise > 0 and _is_rounding(low, trial, noise) and not _in_line(low, trial, high):
            return SearchResult(best, False, abs(trial.value - low.value))
        if decreases and trial.slope < 0 and trial.value <= low.value + noise:
            before, low = low, trial
        else:
            high = trial
        if high is None:
            if low.step >= longest:
                return SearchResult(low, True)
            step = min(_extrapolate(before, low, noise, conditions.tuned), longest)
        else:
            width = high.step - low.step
            if width <= 1e-14 * high.step:
                break
            if math.isnan(high.value):
                undefined += trial is high
                step = low.step + width * (0.5 if low.step else 0.5**undefined**2)
            elif width > 0.5 * widths[0]:
                step = _middle(low, high)
            else:
                step = _interpolate(low, high, noise, conditions.tuned)
            widths = widths[1], width
        if not 0 < step < math.inf:
            break
        trial = line.value(step)
    return SearchResult(best, False)


def _backtrack(
    line: Trials, origin: Sample, trial: Sample, conditions: Conditions, noise: float
) -> SearchResult:
    """Armijo's search, as in Arzuka et al. 2016, Algorithm 1, step 3."""
    for _ in range(conditions.max_trials):
        if conditions.needs_slope(origin, trial, 0.0, noise):
            trial = line.complete(trial)
        if conditions.decreases(origin, trial, 0.0, noise):
            return SearchResult(trial, True)
        step = 0.0 if math.isnan(trial.value) else _interpolate(origin, trial, noise)
        trial = line.value(min(max(step, conditions.p1 * trial.step), conditions.p2 * trial.step))
    return SearchResult(origin, False)


def _is_rounding(low: Sample, trial: Sample, noise: float) -> bool:
    """Tell whether phi rose though its slopes say that it fell, and no hump is likely between."""
    rise, width = trial.value - low.value, trial.step - low.step
    if noise < rise < 100 * noise and trial.slope <= -low.slope:
        return True
    steady = abs(trial.slope - low.slope) <= -1e-3 * low.slope
    return steady and rise > noise - 30 * low.slope * width


def _repeated_ends(trial: Sample, *ends: Sample) -> set[int]:
    """Return the places of the ends that rounding takes to the same point as the trial."""
    return {
        k for k, end in enumerate(ends) if trial.value == end.value and trial.slope == end.slope
    }


def _in_line(low: Sample, trial: Sample, high: Sample | None) -> bool:
    """Tell whether phi rises in proportion to the step, as a wrong gradient makes it do."""
    if high is None:
        return False
    share = (trial.step - low.step) / (high.step - low.step)
    rise = trial.value - low.value
    return abs(rise - share * (high.value - low.value)) < 0.1 * rise


def _middle(low: Sample, high: Sample) -> float:
    if high.step > 100 * low.step > 0:
        return math.sqrt(low.step) * math.sqrt(high.step)
    return 0.5 * (low.step + high.step)


def _model_minimum(near: Sample, far: Sample, noise: float, tuned: bool) -> float:
    """Return the minimiser of a model through two samples, as a multiple of their distance.

    The result is NaN or inf where the model has none.
    """
    width = far.step - near.step
    q, turn = near.slope * width, (far.slope - near.slope) * width
    excess = far.value - near.value - q
    if not q < 0:
        return math.nan
    if math.isnan(turn):  # with no slope at `far`, a parabola
        return -q / (2 * excess) if excess > 0 else math.inf
    level = tuned and noise and far.value == near.value
    if level or abs(excess - turn / 2) <= (noise and max(noise, 1e-6 * turn)):
        # The values add nothing to the slopes but their rounding.
        return -q / turn if turn > 0 else math.inf
    if turn > -q and 0 < 3 * excess < turn:
        # Steeper than any cubic: fit q t + excess t^power.
        return (-q / turn) ** (1 / (turn / excess - 1))
    if falling := -1e-6 * q < turn < -q:
        # Far from a minimum, a sum of squares often falls as (t - least)^4.
        rest = (1 + turn / q) ** (1 / 3)
        quartic = q * (1 - rest**4) / (4 * (1 - rest)) - q
        if abs(excess - quartic) < 0.3 * abs(quartic - turn / 2):
            return 1 / (1 - rest)
    square, cube = (3 * excess - turn) / -q, (turn - 2 * excess) / -q
    discriminant = square * square + 3 * cube
    if discriminant < 0:  # the slope flattens without crossing zero
        if tuned and falling and (foot := _foot(1 + turn / q, 1 + excess / q)):
            return foot
        return -q / turn if turn > 0 else math.inf
    denominator = square + math.sqrt(discriminant)
    return 1 / denominator if denominator > 0 else math.inf


def _foot(slope: float, mean: float) -> float | None:
    """Return the step at which a flattening line has lost nearly all of its slope.

    `slope` is phi' at step 1 and `mean` its mean up to there, both over phi'(0). The model is the
    homogeneous function of Jacobson and Oksman 1972, along one line: a power of phi' is linear in
    the step. Power 1 is a parabola and 0 an exponential. We interpolate it by the mean.
    """
    exponential, parabola = (1 - slope) / -math.log(slope), (1 + slope) / 2
    if not parabola > exponential:
        return None
    power = (mean - exponential) / (parabola - exponential)
    if not power > _LEAST_BELIEVED:
        return None
    power, left = max(power, _LEAST_POWER), min(_LEFT_OF_FIRST, _LEFT_OF_LATEST * slope)
    return float((1 - left**power) / (1 - slope**power))


def _interpolate(low: Sample, high: Sample, noise: float, tuned: bool = False) -> float:
    fraction = _model_minimum(low, high, noise, tuned)
    if not 0 <= fraction < 1:
        return _middle(low, high)
    least = 1e-3 if low.step else 1e-6
    if math.isnan(high.slope):  # on a steep wall, a parabola's minimum is far too near
        least = _LEAST_BY_VALUES
    return low.step + min(max(fraction, least), 0.999) * (high.step - low.step)


def _extrapolate(before: Sample, low: Sample, noise: float, tuned: bool) -> float:
    multiple = _model_minimum(before, low, noise, tuned)
    if not 1 < multiple < math.inf:
        # No curvature to go by: lengthen faster each time, to cross any scale in a few trials.
        growth = low.step / before.step if before.step else 2.0
        return low.step * min(max(2 * growth, 4.0), _MAX_GROWTH)
    width = low.step - before.step
    return before.step + min(max(multiple, 1.1), _MAX_GROWTH) * width
