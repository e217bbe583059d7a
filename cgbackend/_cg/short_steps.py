"""Lengthens secant steps that keep falling short, as they do on the way to a flat minimum.

On f = t^p the secant method shrinks t by the root r of r^(p-1) + r^(p-2) = 1, so each step leaves
r^(p-1) of the slope: 0.38 for p = 3, 0.43 for p = 4, and 1/2 in the limit of an exponential. The
classical cure is Schröder's, who multiplies Newton's step by the order of the root. We only double,
since a longer step would magnify the error in the variables whose curvature was predicted well.
"""

from cgbackend._cg.line_search import Sample

_LEAST_LEFT, _MOST_LEFT = 0.35, 0.55  # the shares above, with some room
_IN_A_ROW = 2
_LONGER = 2.0


class ShortSteps:
    """Counts the first trials in a row that were accepted with that share of the slope left."""

    def __init__(self) -> None:
        self._count, self._trial = 0, 0.0

    def first_trial(self, predicted: float) -> float:
        """Return the step to try, given the one that the curvature over earlier steps predicts."""
        self._trial = predicted * (_LONGER if self._count >= _IN_A_ROW else 1.0)
        return self._trial

    def see(self, origin: Sample, accepted: Sample) -> None:
        left = accepted.slope / origin.slope
        short = accepted.step == self._trial and _LEAST_LEFT < left < _MOST_LEFT
        self._count, self._trial = self._count + 1 if short else 0, 0.0
