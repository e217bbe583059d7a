"""The filter that accepts or rejects a trial step: Waechter and Biegler (2006), section 2.3.

A point is a pair: its infeasibility theta and its barrier objective phi.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cgbackend._constrained.tracker import EPS


@dataclass(frozen=True)
class FilterConstants:
    """The paper's constants, under its names."""

    gamma_theta: float = 1e-5
    gamma_phi: float = 1e-8
    gamma_alpha: float = 0.05
    eta_phi: float = 1e-8
    s_theta: float = 1.1
    s_phi: float = 2.3
    #: theta_min and theta_max are the first theta, divided and multiplied by this.
    theta_range: float = 1e4
    #: A step may not raise phi by more than this multiple of its size.
    largest_rise: float = 1e5


CONSTANTS = FilterConstants()


class Pair(NamedTuple):
    """A point's infeasibility and barrier objective."""

    theta: float
    phi: float


class Filter:
    """The pairs that later points must improve on."""

    def __init__(self, first_theta: float) -> None:
        self._theta_min = max(1.0, first_theta) / CONSTANTS.theta_range
        self._theta_max = max(1.0, first_theta) * CONSTANTS.theta_range
        self._pairs: list[Pair] = []

    def clear(self) -> None:
        self._pairs.clear()

    def add(self, point: Pair) -> None:
        """Equation (22)."""
        new = _with_margins(point)
        self._pairs = [old for old in self._pairs if old.theta < new.theta or old.phi < new.phi]
        self._pairs.append(new)

    def allows(self, trial: Pair) -> bool:
        return trial.theta <= self._theta_max and all(_improves(trial, old) for old in self._pairs)

    def is_nearly_feasible(self, point: Pair) -> bool:
        return point.theta <= self._theta_min

    def least_step(self, point: Pair, slope: float) -> float:
        """Equation (23): no shorter step along a direction with this slope of phi can pass."""
        least = CONSTANTS.gamma_theta
        if slope < 0:
            least = min(least, CONSTANTS.gamma_phi * point.theta / -slope)
            if self.is_nearly_feasible(point):
                least = min(least, _switching_step(point, slope))
        return CONSTANTS.gamma_alpha * least

    def accepts(self, point: Pair, trial: Pair, step: float, slope: float) -> bool:
        """Steps A-5.3, A-5.4 and A-7: test the trial, and enter the point if the paper says so."""
        rise = trial.phi - point.phi
        if not (self.allows(trial) and rise < CONSTANTS.largest_rise * max(10.0, abs(point.phi))):
            return False
        descends = slope < 0 and step > _switching_step(point, slope)
        armijo = rise <= CONSTANTS.eta_phi * step * slope + 10 * EPS * abs(point.phi)
        if descends and armijo:
            return True
        needs_armijo = descends and self.is_nearly_feasible(point)
        if needs_armijo or not _improves(trial, _with_margins(point)):
            return False
        self.add(point)
        return True


def _switching_step(point: Pair, slope: float) -> float:
    """Equation (19): beyond this step, the fall of phi matters more than that of theta."""
    if not point.theta:
        return 0.0
    power = CONSTANTS.s_theta * math.log(point.theta) - CONSTANTS.s_phi * math.log(-slope)
    return math.exp(min(power, 700.0))


def _with_margins(point: Pair) -> Pair:
    theta, phi = point
    return Pair((1 - CONSTANTS.gamma_theta) * theta, phi - CONSTANTS.gamma_phi * theta)


def _improves(trial: Pair, old: Pair) -> bool:
    return trial.theta < old.theta or trial.phi <= old.phi + 10 * EPS * abs(old.phi)
