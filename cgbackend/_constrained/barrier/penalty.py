"""The barrier method inside an augmented Lagrangian: Algorithm NCL (Ma, Judd, Orban and Saunders
2018). Its subproblems are always feasible and their rows independent, so it goes on where the
plain barrier method is stopped by degenerate rows or by a point of least violation.

Departure: each subproblem is solved for one value of mu, which falls as the estimates improve.
"""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.barrier.engine import BarrierEngine
from cgbackend._constrained.barrier.interior import Interior, inside
from cgbackend._constrained.outcome import End, EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import RelaxedForm
from cgbackend._constrained.tracker import ROUNDING
from cgbackend._linalg.kernels import largest
from cgbackend._problem.problem import Vector


@dataclass(frozen=True)
class PenaltyConstants:
    """The penalty's first value, growth and limit, and the progress that leaves it as it is."""

    first: float = 1e3
    growth: float = 10.0
    most: float = 1e13
    progress: float = 0.25
    #: It gives up if multipliers this large leave this share of the violation.
    huge_multiplier: float = 1e6
    still: float = 0.99
    push: float = 1e-2


CONSTANTS = PenaltyConstants()


class PenaltyEngine(BarrierEngine):
    """Follows the central paths of a sequence of relaxed problems."""

    def start(self, at: Linearisation, mu: float, y: Vector | None) -> Interior | None:
        form = self.form
        found = inside(form, at, CONSTANTS.push)
        if found is None:
            return None
        at, v = found
        misses = form.residual(v, at)
        self._relaxed, self._miss = RelaxedForm(form, 1.0), np.inf
        self._penalty = CONSTANTS.first / max(1.0, largest(misses))
        self._reset_at: Linearisation | None = None
        v = np.concatenate((v, misses))
        self._relaxed.set_terms(v, np.zeros(form.m), self._penalty, 0.0)
        return Interior(self._relaxed, self.system, at, v, mu)

    def on_centre(self) -> EngineOutcome | None:
        interior = self.interior
        miss = largest(interior.v[self._relaxed.first_miss :])
        self.on_hold = miss > max(interior.mu, ROUNDING)
        if self.on_hold and miss > CONSTANTS.progress * self._miss:
            self._penalty *= CONSTANTS.growth
            huge = largest(interior.y) > CONSTANTS.huge_multiplier
            if (huge and miss > CONSTANTS.still * self._miss) or self._penalty > CONSTANTS.most:
                return self.stuck("no penalty lessens the violation", End.LEAST_VIOLATION)
            self._note(f"Penalty {self._penalty:.1e}, since the violation falls slowly")
        self._miss = miss
        self._relaxed.set_terms(interior.v, interior.y, self._penalty, 0.0)
        interior.move_to(interior.v, interior.at)
        interior.set_mu(interior.mu)
        self._idle = 0
        return None

    def on_jam(self) -> EngineOutcome | None:
        """A relaxed problem has no violation to lessen."""
        return None

    def recover(self, cause: str) -> EngineOutcome | None:
        """A relaxed problem is restored at once: each row's miss is set to its violation."""
        interior, size = self.interior, self._relaxed.first_miss
        if interior.at is self._reset_at:
            return self.stuck("no step lowers the penalised objective")
        self._reset_at = interior.at
        interior.v[size:] = self.form.residual(interior.v[:size], interior.at)
        interior.move_to(interior.v, interior.at)
        interior.set_mu(interior.mu)
        return None
