"""Notices a solution that was judged on a scale far larger than its own.

Once a fit's amplitude has all but vanished, the objective is tiny whatever the other variables
are. Every gain then looks negligible, until the problem is scaled for that point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.evidence.accuracy import Accuracy, grown_variables
from cgbackend._constrained.outcome import EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.scaled.forms import Forms
from cgbackend._constrained.scaled.units import sizes_in_rows
from cgbackend._constrained.tracker import ROUNDING, Tracker, nudged
from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.problem import Mask, Vector
from cgbackend._problem.run import Stop


@dataclass(frozen=True)
class FarStartConstants:
    """The signs of a far start."""

    #: A variable has vanished at this share of its start, and a row's data at this scaled size.
    vanished: float = 1e-3
    #: The scaled objective is tiny below this, also after a move by this share of each variable.
    tiny: float = 1e-6
    shake: float = 0.1
    #: Objectives differ clearly by this share.
    clear: float = 1e-3


CONSTANTS = FarStartConstants()


class OwnScale:
    """Judges points on the scale of a solution whose `small` variables have these sizes."""

    def __init__(self, forms: Forms, at: Linearisation, small: Mask, sizes: Vector) -> None:
        self.form = forms.shrunk(at, sizes)
        self._forms, self._tracker, self._at, self._small = forms, forms.tracker, at, small
        accuracy = Accuracy(self.form)
        self._error = accuracy.noisy_step
        least_gain = accuracy.allowed_gain(at) / self.form.scaling.objective
        self._margin = CONSTANTS.clear * abs(at.fun) + least_gain

    def confirms(self, solution: EngineOutcome) -> bool:
        """Tell whether the first-order conditions hold on this scale too, and not on a plateau."""
        at, judge, scaling = solution.at, self._tracker.judge, self.form.scaling
        point = self._tracker.point(at, solution.multipliers)
        gain = largest(judge.stationarity(point) * scaling.units)
        gain += dot(np.abs(point.multipliers), judge.gaps(point))
        drifted = grown_variables(self._forms.first, at).any()
        return gain * scaling.objective <= self._error and self._rows_hold(at) and not drifted

    def starts(self, x0: Vector) -> Iterator[tuple[str, Linearisation, StandardForm]]:
        """Yield the places from which to solve again: a name, the point and its scaled problem."""
        # With no objective to hold them, the other variables may have drifted onto a plateau.
        if again := self._tracker.visit(np.where(self._small, self._at.x, x0)):
            yield "the start", again, self._forms.shrunk(again, self.form.scaling.sizes)
        yield "the first solution", self._at, self.form

    def is_as_good(self, at: Linearisation) -> bool:
        """The solution may be lower only because it misses rows that are tiny."""
        lower = at.fun <= self._at.fun + self._margin
        return self._rows_hold(at) and (lower or not self._rows_hold(self._at))

    def is_clearly_lower(self, at: Linearisation) -> bool:
        return at.fun < self._at.fun - self._margin and self._rows_hold(at)

    def _rows_hold(self, at: Linearisation) -> bool:
        return largest(self.form.scaling.rows * self._tracker.violations(at)) <= self._error


def find_own_scale(forms: Forms, start: Vector, at: Linearisation) -> OwnScale | None:
    """Return a solution's scale, if the start's was large enough to hide the objective."""
    tracker, scaling = forms.tracker, forms.first.scaling
    if not 0 < scaling.objective * abs(at.fun) < CONSTANTS.tiny:
        return None
    before = np.maximum(np.maximum(scaling.units, scaling.sizes), np.abs(start))
    least = CONSTANTS.vanished * before
    vanished = tracker.free & (np.abs(at.x) < least)
    # A start of 0 shows no size. One that is as tiny as the solution has shown the right one.
    shown = 0 < CONSTANTS.vanished * largest(start[vanished]) <= largest(at.x[vanished])
    if shown or not (vanished.any() and (without := _tiny_data(forms.first, at, vanished))):
        return None
    # A variable may be near 0 only because the barrier has put it there, so go by its effect.
    sizes = sizes_in_rows(tracker, without)
    if not (vanished & (sizes < least)).any():
        return None
    if (unknown := vanished & (sizes >= least)).any():
        value = max(abs(at.fun), abs(without.fun))
        sizes = np.fmin(sizes, np.sqrt(value / _curvatures(tracker, at, least * unknown)))
        sizes = np.where(sizes < least, sizes, sizes_in_rows(tracker, at))
    small = vanished & (sizes < least)
    sizes = np.where(small, np.maximum(sizes, ROUNDING * before), scaling.sizes)
    return OwnScale(forms, at, small, sizes)


def _tiny_data(form: StandardForm, at: Linearisation, vanished: Mask) -> Linearisation | None:
    """Return the point nearby with these variables at 0, if only tiny constants are left there.

    With no such constant in the objective or in a row, the problem looks the same at every scale.
    """
    tracker, scaling = form.tracker, form.scaling
    x = np.where(vanished, 0.0, nudged(at.x, CONSTANTS.shake))
    if not (without := _probe(tracker, x)):
        return None
    value, missed = scaling.objective * abs(without.fun), scaling.rows * tracker.violations(without)
    data = value > ROUNDING**2 or largest(missed[missed < CONSTANTS.vanished]) > ROUNDING
    return without if data and value < CONSTANTS.tiny else None


def _curvatures(tracker: Tracker, at: Linearisation, moves: Vector) -> Vector:
    """Return how fast each moved variable's slope changes, and 0 for the others."""
    if not (near := _probe(tracker, tracker.box.moved(at.x, moves))):
        return np.zeros(tracker.n)
    return np.where(near.x != at.x, np.abs((near.gradient - at.gradient) / (near.x - at.x)), 0.0)


def _probe(tracker: Tracker, x: Vector) -> Linearisation | None:
    """No step has led to x, so the user's code may refuse it. That must not lose a solution."""
    try:
        return tracker.visit(np.clip(x, tracker.box.lower, tracker.box.upper))
    except Stop:
        raise
    except Exception:
        return None
