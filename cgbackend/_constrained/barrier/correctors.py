"""Lengthens a Newton step of the barrier method, by further solves with its factor.

The first corrector is the second-order term of Mehrotra (1992). Where a factor costs several
solves, the centrality correctors of Gondzio (1996) follow.

Departures:
- The predictor aims at the present mu, not at 0, and its term is weighted by its two lengths.
- A corrector is kept only if the product of the primal and dual lengths does not fall.
- None is tried where the Hessian is approximate or shifted, since the step is then not Newton's.
- Nor without an objective, since the bounds' multipliers then mean nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgbackend._constrained.barrier.interior import Interior, NewtonStep, longest_step
from cgbackend._linalg.kernels import max_norm
from cgbackend._problem.problem import Vector


@dataclass(frozen=True)
class CorrectorConstants:
    """The constants of the centrality correctors."""

    most: int = 2
    #: They are tried where a factor costs this many solves, and between these lengths. A shorter
    #: step is jammed, which they would hide but not mend.
    least_cost: float = 2.0
    least_length: float = 0.05
    enough_length: float = 0.9
    #: Each aims at this multiple of the lengths, plus delta, and must gain this factor.
    stretch: float = 1.5
    delta: float = 0.3
    least_gain: float = 1.02
    #: The products of gaps and multipliers are moved to within this factor of mu.
    beta: float = 10.0


CONSTANTS = CorrectorConstants()


class _Measured(NamedTuple):
    """A step, its change of the bounds' multipliers, and how far each may be taken."""

    step: NewtonStep
    dz: Vector
    primal: float
    dual: float

    @property
    def reach(self) -> float:
        return self.primal * self.dual


def _measured(interior: Interior, step: NewtonStep) -> _Measured:
    dz = interior.change_of_z(step)
    return _Measured(step, dz, interior.longest(step), longest_step(interior.z, dz, interior.tau))


def _aimed(interior: Interior, step: NewtonStep, extra: Vector) -> _Measured:
    """Return the step whose products of gaps and multipliers aim this much higher."""
    forces = interior.gather(-interior.sign * extra / interior.gaps)
    more = interior.solve(np.zeros(len(interior.y)), forces, rough=True)
    dv, dy, dgaps = step.dv + more.dv, step.dy + more.dy, step.dgaps + more.dgaps
    return _measured(interior, NewtonStep(dv, dy, dgaps, step.extra + extra))


def _centred(interior: Interior, now: _Measured) -> _Measured:
    primal, dual = (min(1.0, CONSTANTS.stretch * each + CONSTANTS.delta) for each in now[2:])
    products = (interior.gaps + primal * now.step.dgaps) * (interior.z + dual * now.dz)
    low, high = interior.mu / CONSTANTS.beta, interior.mu * CONSTANTS.beta
    return _aimed(interior, now.step, np.maximum(products.clip(low, high) - products, -high))


def corrected(interior: Interior, step: NewtonStep) -> NewtonStep:
    """Return a step that goes at least as far as this one before it meets a bound."""
    cost = interior.system.solves_a_factor_costs
    is_newton = interior.form.has_exact_hessian and not interior.correction.shift
    if not (len(interior.z) and cost and is_newton and max_norm(interior.at.gradient)):
        return step
    plain = _measured(interior, step)
    best = _aimed(interior, step, -plain.reach * step.dgaps * plain.dz)
    if not best.reach >= plain.reach:
        best = plain
    if cost >= CONSTANTS.least_cost and plain.primal >= CONSTANTS.least_length:
        for _ in range(CONSTANTS.most):
            if min(best.primal, best.dual) > CONSTANTS.enough_length:
                break
            if not (other := _centred(interior, best)).reach > CONSTANTS.least_gain * best.reach:
                break
            best = other
    return best.step
