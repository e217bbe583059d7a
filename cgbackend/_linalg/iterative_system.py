"""A Newton system whose factor is dear, as on a 3-D mesh: CG steps stand in for most factors.

A solve may take as many CG steps as one factor would cost. Only if they fall short is the matrix
factored, and that factor then preconditions the following systems. Before there is one, a diagonal
H is its own factor: x is eliminated, and CG runs on J H^-1 J' + diag(dy), scaled by its diagonal.
Any other H is cut down to its diagonal in the preconditioner, if that makes the factor far cheaper.
A diagonal H is tried in this way even on a somewhat cheaper factor, until it first falls short.

An old factor does not show the new matrix's inertia, so a step from it must have positive
curvature (Chiang and Zavala 2016).
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cgbackend._linalg.constraint_preconditioner import ConstraintPreconditioner
from cgbackend._linalg.kernels import dot, max_norm
from cgbackend._linalg.krylov import conjugate_gradients
from cgbackend._linalg.newton_system import Inertia, NewtonSystem
from cgbackend._linalg.sums import sum_by
from cgbackend._problem.problem import Hessian, Triplets, Vector

#: The most entries that a factor may have: about 2 GB with its copies.
MOST_ENTRIES = 5e7


@dataclass(frozen=True)
class IterativeConstants:
    """Work is in the units of `HessianCost`."""

    #: A factor is dear if it costs more than this, and more than this many solves with it.
    dear_work: float = 2e8
    dear_solves: float = 15.0
    #: CG on a diagonal H fails at little cost, and is tried from a lower work and count of solves.
    trial_work: float = 1e7
    trial_solves: float = 8.0
    #: The work of a pivoting factor beside that of a plain one.
    blocked_share: float = 0.3
    #: The most work that a factor with only H's diagonal may take, beside that of the whole.
    cheaper_share: float = 0.05
    wanted_error: float = 1e-6
    #: A matrix is held by diagonals if that reads, and stores, at most so many numbers an entry.
    most_padding: float = 2.0
    most_stored: float = 5.0


CONSTANTS = IterativeConstants()


def _for_products(matrix: Triplets, shape: tuple[int, int]) -> sp.csr_array | sp.dia_array:
    """A regular mesh's matrix has a few full diagonals, whose product needs no indices."""
    rows, columns, values = matrix
    places = columns - rows + shape[0]
    used = np.bincount(places, minlength=1) > 0
    offsets = used.nonzero()[0] - shape[0]
    read, stored = len(offsets) * min(shape), len(offsets) * shape[1]
    if read > CONSTANTS.most_padding * len(values) or stored > CONSTANTS.most_stored * len(values):
        return sp.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)
    diagonals = np.zeros((len(offsets), shape[1]))
    diagonals[(used.cumsum() - 1)[places], columns] = values
    return sp.dia_array((diagonals, offsets), shape)


class IterativeSystem(NewtonSystem):
    """Behaves as a `NewtonSystem` unless its factor is dear."""

    #: The factor is of an older matrix, or there is none.
    _stale = _has_factor = False
    #: H is diagonal, and CG steps with it are still to be tried.
    is_separable = False
    #: H + diag(dx), if it is diagonal and positive and is to be eliminated.
    _pivots: Vector | None = None
    _loaded_factor: object = None
    #: The system with only H's diagonal, while its factor is worth using, and whether it is in use.
    _cheaper: ConstraintPreconditioner | None = None
    _uses_cheaper = False

    @property
    def _work(self) -> float:
        return CONSTANTS.blocked_share * self.factor.work

    @property
    def is_dear(self) -> bool:
        return self._costs_more_than(CONSTANTS.dear_work, CONSTANTS.dear_solves)

    def _costs_more_than(self, work: float, solves: float) -> bool:
        return self._work > max(work, solves * self._solve_work)

    @property
    def solves_a_factor_costs(self) -> float:
        return 0.0 if self._stale else super().solves_a_factor_costs

    @property
    def fits(self) -> bool:
        """Whether the factor could be stored."""
        return self.factor.entries <= MOST_ENTRIES

    def load(self, hessian: Hessian, jacobian: Triplets, n: int, m: int) -> None:
        super().load(hessian, jacobian, n, m)
        if self.factor is not self._loaded_factor:
            self._loaded_factor, self._has_factor = self.factor, False
            self._cheaper = ConstraintPreconditioner(self._run)
        self.is_separable = False
        worth_a_trial = self._costs_more_than(CONSTANTS.trial_work, CONSTANTS.trial_solves)
        if (self.is_dear or worth_a_trial) and not self._has_factor and hessian.outer is None:
            rows, columns, _ = hessian.triangle
            values, on_diagonal = self._values[: len(rows)], rows == columns
            self.is_separable = not values[~on_diagonal].any()
            self._curvatures = sum_by(rows, values * on_diagonal, n)
            if self.is_separable:
                self._jacobian = jacobian._replace(values=self._values[len(rows) :])
                self._for_rows = _for_products(self._jacobian, (m, n))
            elif self._cheaper and self.is_dear:
                self._cheaper.load(hessian, jacobian, n, m)
                if self._cheaper.factor.work > CONSTANTS.cheaper_share * self._work:
                    self._cheaper = None
        else:
            self._cheaper = None

    def factorize(self, dx: Vector, dy: Vector) -> Inertia:
        self._set_diagonal(dx, dy)
        self._stale = self.is_dear or (self.is_separable and not self._has_factor)
        self._pivots, self._uses_cheaper = None, False
        if self._stale and self._has_factor:
            return Inertia.CONVEX
        if self._stale and self.is_separable:
            if (pivots := self._curvatures + dx).min() > 0:
                self._pivots = pivots
                return Inertia.CONVEX
            if not self.fits:
                return Inertia.NOT_CONVEX
        elif self._stale and self._cheaper and self._cheaper.factorize(dx, dy) is Inertia.CONVEX:
            self._uses_cheaper = True
            return Inertia.CONVEX
        return self.factorize_better() if self._stale else self._factorize()

    def factorize_better(self) -> Inertia:
        if not self._stale:
            return super().factorize_better()
        if not (self.fits or self._run.options.preconditioner == "hessian"):
            return Inertia.SINGULAR
        if self._has_factor or self._pivots is not None or self._uses_cheaper:
            self._run.log.note("Factoring, since CG steps would cost more")
        self._stale, self._pivots = False, None
        inertia = self._factorize()
        self._loaded_factor, self._has_factor = self.factor, inertia is Inertia.CONVEX
        return inertia

    def _solve(self, right: Vector, size: float, floor: float) -> Vector:
        if not self._stale:
            return super()._solve(right, size, floor)
        goal = max(CONSTANTS.wanted_error * size, floor)
        if self._pivots is not None:
            kind, (v, error, steps) = "the diagonal", self._with_diagonal(right, goal, self._pivots)
        elif self._uses_cheaper:
            kind, (v, error, steps) = "a cheaper factor", self._with_cheaper_factor(right, goal)
        else:
            kind, (v, error, steps) = "an old factor", self._with_old_factor(right, goal)
        self._run.log.note(f"{steps} CG steps, preconditioned by {kind}")
        self.accurate = error <= 10 * goal
        return v

    def _with_cheaper_factor(self, right: Vector, goal: float) -> tuple[Vector, float, int]:
        assert self._cheaper is not None
        v, left, error, count = np.zeros(len(right)), right, np.inf, 0
        most = self._work / self._cheaper.step_work
        while error > goal:  # the factor's rounding may need a second round
            more, steps = self._cheaper.solve_whole(left, goal / 2, most - count)
            count += steps
            if more is None:
                break
            left = right - self._times(v + more)
            if not (size := max_norm(left * self._weights)) < error / 2:
                break
            v, error = v + more, size
        return v, error, count

    def _with_old_factor(self, right: Vector, goal: float) -> tuple[Vector, float, int]:
        def invert(v: Vector) -> Vector:
            self._run.check_time()
            return self.factor.solve(v)

        most = self._work / self._solve_work
        v, error, steps = conjugate_gradients(self._times, invert, right, self._weights, goal, most)
        n, m, _ = self._shape
        dx, dy = v[:n], v[n : n + m]
        curvature = dot(dx, self.multiply(dx, np.zeros(m))[0] + self._diagonal[:n] * dx)
        convex = curvature >= dot(dy, self._diagonal[n : n + m] * dy)
        return v, error if convex else np.inf, steps

    def _with_diagonal(
        self, right: Vector, goal: float, pivots: Vector
    ) -> tuple[Vector, float, int]:
        (n, m, _), (rows, columns, values) = self._shape, self._jacobian
        gives, divided = -self._diagonal[n:], values / pivots[columns]
        scales = 1 / np.maximum(sum_by(rows, values * divided, m) + gives, 1e-300)
        jacobian = self._for_rows
        moves = _for_products(Triplets(columns, rows, divided), (n, m))

        def multiply(y: Vector) -> Vector:
            self._run.check_time()
            return jacobian @ (moves @ y) + gives * y

        most, free_move = self._work / (3 * len(values) + 10 * len(right) + 3e4), right[:n] / pivots
        reduced = jacobian @ free_move - right[n:]
        dy, error, steps = conjugate_gradients(
            multiply, scales.__mul__, reduced, self._weights[n:], goal, most
        )
        return np.concatenate((free_move - moves @ dy, dy)), error, steps
