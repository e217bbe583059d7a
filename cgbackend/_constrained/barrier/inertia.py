"""Shifts the Newton system until its step leads downhill.

This is Algorithm IC of Waechter and Biegler (2006). The slacks are eliminated first, so the system
has one row for each variable and one for each constraint.

Departures: a solve that stays inaccurate under pivoting counts as a singular matrix. A huge step
gets a shift too, since it shows a flat direction whose pivot rounding has kept from 0. The first
shift grows with the objective's scaling.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._linalg.newton_system import Inertia, NewtonSystem
from cgbackend._linalg.sums import sum_by
from cgbackend._problem.problem import Vector


@dataclass(frozen=True)
class InertiaConstants:
    """The paper's constants, under its names."""

    delta_w_min: float = 1e-20
    delta_w_0: float = 1e-4
    delta_w_max: float = 1e40
    kappa_w_minus: float = 1 / 3
    kappa_w_plus: float = 8.0
    kappa_w_plus_first: float = 100.0
    delta_c: float = 1e-8
    kappa_c: float = 0.25
    #: After this many singular systems in a row, the rows count as dependent throughout.
    dependent_after: int = 3
    most_gain: float = 1e4
    longest_step: float = 1e8


CONSTANTS = InertiaConstants()


class InertiaCorrection:
    """Remembers the latest shifts, from which the next search begins."""

    def __init__(self, system: NewtonSystem, form: StandardForm) -> None:
        self._system, self._form = system, form
        #: A variable that carries a cost follows its row, so it needs no shift.
        self._shifted = np.ones(len(form.lower))
        self._shifted[form.carried] = 0.0
        #: The Hessian's shift in the present factor, and the latest that was not 0.
        self.shift = self._last_shift = 0.0
        self._singular_steps = 0
        # A mesh's objective is scaled up, and its first shift with it.
        gain = min(max(form.weight * form.scaling.objective, 1.0), CONSTANTS.most_gain)
        self._first_shift = CONSTANTS.delta_w_0 * gain
        #: The inverse of each slack's diagonal entry.
        self.give: Vector = np.empty(0)

    def _factorize(self, diagonal: Vector, dual: float) -> Inertia:
        rows, n, m = self._form.slack_rows, self._form.n, self._form.m
        self.give = 1 / diagonal[n:]
        return self._system.factorize(diagonal[:n], sum_by(rows, self.give, m) + dual)

    def factorize_plain(self) -> bool:
        """Factor with the identity as the diagonal."""
        return self._factorize(self._shifted, CONSTANTS.delta_c) is Inertia.CONVEX

    def solve[T](
        self,
        diagonal: Vector,
        softness: float,
        mu: float,
        solve: Callable[[], T],
        reach: Callable[[T], float],
    ) -> T | None:
        """Factor with the least shifts found to suffice, and return what `solve` then gives.

        `reach` measures a step against the variables' sizes.
        """
        system, self.shift = self._system, 0.0
        needed = CONSTANTS.delta_c * mu**CONSTANTS.kappa_c
        dual = needed if self._singular_steps >= CONSTANTS.dependent_after else 0.0
        while self.shift <= CONSTANTS.delta_w_max:
            inertia = self._factorize(diagonal + self.shift * self._shifted, softness + dual)
            while inertia is Inertia.CONVEX:
                step = solve()
                if system.accurate and not self.shift and reach(step) > CONSTANTS.longest_step:
                    break
                if system.accurate:
                    self._last_shift = self.shift or self._last_shift
                    self._singular_steps = self._singular_steps + 1 if dual else 0
                    return step
                inertia = system.factorize_better()
            if inertia is Inertia.SINGULAR and not dual:
                dual = needed
            else:
                self._raise_shift()
        return None

    def _raise_shift(self) -> None:
        c, last = CONSTANTS, self._last_shift
        if self.shift:
            self.shift *= c.kappa_w_plus if last else c.kappa_w_plus_first
        else:
            self.shift = max(c.delta_w_min, c.kappa_w_minus * last) if last else self._first_shift
