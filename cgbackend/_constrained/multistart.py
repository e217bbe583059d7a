"""Looks for a feasible point from scattered starts, since a least violation may only be local.

It stops by the rule of Boender and Rinnooy Kan (1987): after N searches that found w different
minima, the share of starts that lead to some other one is about w (w + 1) / (N (N - 1)).

Departure: minima are told apart by the rows' violations, since x need not be unique.
"""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.barrier.passes import BarrierPasses
from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.scaled.forms import Forms
from cgbackend._constrained.tracker import Tracker
from cgbackend._linalg.kernels import largest
from cgbackend._problem.problem import Vector


@dataclass(frozen=True)
class MultistartConstants:
    """The size of model that random starts can cover, how far they lie, and when they end."""

    most_variables: int = 100
    #: Beside the variables' sizes.
    reach: float = 3.0
    unseen_share: float = 0.2
    most_starts: int = 20
    #: Two minima count as one if their violations differ by less than this share.
    same: float = 1e-2


CONSTANTS = MultistartConstants()


def shaken_start(
    tracker: Tracker, x: Vector, sizes: Vector, reach: float, random: np.random.Generator
) -> Linearisation | None:
    """Return a random point within the bounds, at most `reach` times each size from x."""
    sizes = np.minimum(np.maximum(np.abs(x), sizes), tracker.box.width)
    x = x + reach * sizes * random.uniform(-1, 1, tracker.n)
    return tracker.visit(tracker.box.pushed_inside(x))


class Multistart:
    """Remembers the rows' violations at each minimum, so that a search ends once it nears one."""

    def __init__(self, forms: Forms, barrier: BarrierPasses) -> None:
        self._forms, self._barrier, self._tracker = forms, barrier, forms.tracker
        self._minima: list[Vector] = []

    @property
    def suits(self) -> bool:
        few = np.count_nonzero(self._tracker.free) <= CONSTANTS.most_variables
        return bool(few) and self._forms.hessian is not None

    def feasible_point(self, x: Vector) -> Linearisation | None:
        """Return the first that restoration reaches from a start scattered round x."""
        tracker, forms, random = self._tracker, self._forms, np.random.default_rng(1)
        for count in range(1, CONSTANTS.most_starts + 1):
            if start := shaken_start(tracker, x, forms.sizes, CONSTANTS.reach, random):
                end = self._barrier.feasible_near(start, forms.first, self._is_known).at
                if tracker.is_feasible(end):
                    return end
                if not self._is_known(end):
                    self._minima.append(tracker.violations(end))
            seen = len(self._minima)
            if seen * (seen + 1) < CONSTANTS.unseen_share * count * (count - 1):
                break
        return None

    def _is_known(self, at: Linearisation) -> bool:
        here, scales = self._tracker.violations(at), self._forms.first.scaling.rows
        near = CONSTANTS.same * largest(here * scales)
        return any(largest((here - known) * scales) <= near for known in self._minima)
