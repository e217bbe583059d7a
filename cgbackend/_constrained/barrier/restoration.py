"""Minimises the rows' violation alone: to find a more feasible point, or one of least violation.

This is the restoration phase of Waechter and Biegler (2006), section 3.3, run by the same steps.

Departures: the violation is a sum of squares, not of sizes, so it needs no further bounds. Its
weight grows as it falls, which keeps the forces at one size. The point from which x should not
drift moves along with each barrier problem, so it does not bias the end.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.barrier.interior import Interior, inside
from cgbackend._constrained.barrier.saddle import way_down
from cgbackend._constrained.barrier.search import FilterSearch
from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import RelaxedForm, StandardForm
from cgbackend._linalg.kernels import dot, largest
from cgbackend._linalg.newton_system import NewtonSystem
from cgbackend._problem.problem import Vector

#: Tells from v, its gaps and its values whether the point is feasible enough.
Enough = Callable[[Vector, Vector, Linearisation], bool]


@dataclass(frozen=True)
class RestorationConstants:
    """The paper's constants, under its names, and the end of the search."""

    rho: float = 1e3
    kappa_epsilon: float = 10.0
    kappa_mu: float = 0.2
    theta_mu: float = 1.5
    #: The violation is least once the barrier's effect on it is below this share.
    accuracy: float = 1e-10
    #: It has stalled if this many steps leave this share of its square.
    patience: int = 60
    idle_share: float = 0.98
    #: A barrier problem that leaves this share of it has not lowered it.
    still_share: float = 0.9
    least_value: float = 1e-300
    most_saddles: int = 3
    saddle_mu: float = 1e-2


CONSTANTS = RestorationConstants()


def restore(
    form: StandardForm,
    system: NewtonSystem,
    at: Linearisation,
    v: Vector,
    mu: float,
    enough: Enough,
    source: Interior | None = None,
    saddles: int = 0,
) -> tuple[EngineOutcome, Interior]:
    """Start from v, which is inside the bounds, or from the iterate of `source`."""
    relaxed, size = RelaxedForm(form, 0.0), len(form.lower)
    misses = form.residual(v, at)
    v = np.concatenate((v, misses))
    relaxed.set_terms(v, np.zeros(form.m), 1.0, 0.0)
    interior = Interior(relaxed, system, at, v, mu)
    search = FilterSearch(interior)
    if source is not None:
        interior.gaps = source.gaps
    interior.z = np.minimum(mu / interior.gaps, CONSTANTS.rho)

    def begin(mu: float) -> float:
        """Set up the barrier problem for mu. Returns the violation."""
        misses = form.residual(interior.v[:size], interior.at)
        violation = max(largest(misses), CONSTANTS.least_value)
        interior.v[size:], interior.y = misses, misses * (CONSTANTS.rho / violation)
        relaxed.set_terms(interior.v, np.zeros(form.m), CONSTANTS.rho / violation, min(mu**0.5, mu))
        interior.move_to(interior.v, interior.at)
        interior.set_mu(mu)
        return violation

    def end(ending: End, reason: str) -> tuple[EngineOutcome, Interior]:
        weights = form.user_multipliers(interior.v[size:])
        return EngineOutcome(ending, interior.at, weights, reason), interior

    violation, least, idle, fresh = begin(mu), np.inf, 0, True
    while idle < CONSTANTS.patience:
        if moved := search.advance():
            interior.record("restoration")
            if enough(interior.v[:size], interior.gaps, interior.at):
                return end(End.FEASIBLE, "")
        misses = form.residual(interior.v[:size], interior.at)
        idle += 1
        if dot(misses, misses) < CONSTANTS.idle_share * least:
            least, idle = dot(misses, misses), 0
        stuck, fresh = not moved and fresh, not moved
        if stuck or interior.tiny or interior.error() <= CONSTANTS.kappa_epsilon * mu:
            worth = CONSTANTS.rho * dot(misses, misses) / violation
            goal = CONSTANTS.accuracy * min(worth, CONSTANTS.rho) / max(len(interior.z), 1)
            if mu <= goal and largest(misses) > CONSTANTS.still_share * violation:
                lower = way_down(interior) if saddles < CONSTANTS.most_saddles else None
                if lower is None or not (there := form.tracker.visit(lower)):
                    break
                form.tracker.run.log.note("Leaving a saddle point of the violation")
                if not (found := inside(form, there, CONSTANTS.saddle_mu)):
                    break
                return restore(form, system, *found, CONSTANTS.saddle_mu, enough, None, saddles + 1)
            lower_mu = min(CONSTANTS.kappa_mu * mu, mu**CONSTANTS.theta_mu)
            mu = max(lower_mu, goal / 2, CONSTANTS.least_value)
            violation, idle = begin(mu), idle // 2
        elif not moved:
            violation = begin(mu)
    return end(End.LEAST_VIOLATION, "no step lessens the violation")
