"""The linear system of a Newton step with constraints: [[H + diag(dx), J'], [J, -diag(dy)]].

The low-rank part of a Hessian is held as further rows, so that it fills nothing.

A factor without pivoting is several times quicker, and is used for as long as it is accurate. It
exists for every order once both blocks have a small shift (Vanderbei 1995), whose effect iterative
refinement then removes. Too small a shift leaves rounding errors, and too large a one a bias, so
each solve measures both and the next factor balances them. Where no shift serves, it pivots.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from cgbackend._linalg.condensed import condense
from cgbackend._linalg.factor import Factor, PivotingFactor, SparseFactor, analyse
from cgbackend._linalg.kernels import dot, largest, max_norm, same
from cgbackend._linalg.krylov import refine
from cgbackend._problem.problem import Hessian, Indices, Triplets, Vector
from cgbackend._problem.run import Run

#: A diagonal entry of this size takes its variable or row out of the system.
OUT = 1e100
_KEY = "newton_system"
_BLOCK_SIGNS, _NO_SIGNS = np.array([1.0, -1.0, 0.0]), np.empty(0)


@dataclass(frozen=True)
class SystemConstants:
    """The shift that stands in for pivoting, and the residuals that a solve aims at and accepts."""

    first_shift: float = 1e-11
    least_shift: float = 1e-16
    most_shift: float = 1e-6
    #: The most that the shift changes at once, and how often it may for one matrix.
    shift_change: float = 100.0
    shift_tries: int = 2
    longest_check_interval: int = 8
    wanted_error: float = 1e-6
    accepted_error: float = 1e-5
    #: A pivoted solve may also leave this share of its solution, up to this of its right side.
    rounding: float = 1e-13
    worst_error: float = 1e-4
    most_refinements: int = 8
    most_rough_solves: int = 3
    #: With this much work for each of the factor's entries, dense blocks make pivoting the quicker.
    blocked_work: float = 50.0
    pivoting_work: float = 1e7
    most_waiting: int = 1000
    most_kept: float = 1e6
    #: The work of a solve for each of the factor's entries, and that of the calls round it.
    solve_work: float = 4.0
    call_work: float = 1e5


CONSTANTS = SystemConstants()


class Inertia(Enum):
    """What a factorisation shows of the matrix."""

    #: H + diag(dx) is positive definite on the constraints' tangent space.
    CONVEX = auto()
    NOT_CONVEX = auto()
    SINGULAR = auto()


class _Ordered(NamedTuple):
    """A pattern, and the factor that was chosen and ordered for it."""

    pattern: list[Indices]
    shape: tuple[int, int, int]
    factor: Factor

    def suits(self, pattern: list[Indices], shape: tuple[int, int, int]) -> bool:
        return (shape, len(pattern)) == (self.shape, len(self.pattern)) and all(
            new is old or same(new, old) for new, old in zip(pattern, self.pattern, strict=True)
        )


def _choose_factor(rows: Indices, columns: Indices, n: int, size: int) -> Factor:
    if condensed := condense(rows, columns, n, size):
        return condensed
    factor = analyse(rows, columns, size)
    blocked = factor.work > CONSTANTS.blocked_work * factor.entries + CONSTANTS.pivoting_work
    return PivotingFactor(factor) if blocked and isinstance(factor, SparseFactor) else factor


class NewtonSystem:
    """Holds the matrix and its factor. The ordering lasts for as long as the pattern."""

    def __init__(self, run: Run, memory: dict[str, Any] | None = None) -> None:
        """`memory` carries an ordering over from one solve of a model to the next."""
        self._run, self._memory = run, memory
        self._ordered: _Ordered | None = None
        self._shape = (0, 0, 0)
        self.factor: Factor
        #: The shift for the next factor without pivoting, and that of the present one.
        self._next_shift = self._shift = CONSTANTS.first_shift
        self._least_shift = CONSTANTS.least_shift
        self._unchecked, self._check_interval, self._rough_solves = 0, 1, 0
        #: Whether the latest solve was accurate enough to use.
        self.accurate = True
        #: Whether an inaccurate factor may be replaced by one that pivots.
        self.may_pivot = True

    def load(self, hessian: Hessian, jacobian: Triplets, n: int, m: int) -> None:
        triangle, outer, weights = hessian
        parts = [triangle, jacobian] + ([outer] if outer is not None else [])
        self._analyse(parts, (n, m, 0 if weights is None else len(weights)))
        entries, self._signs, self._negatives = [triangle.values, jacobian.values], _NO_SIGNS, m
        if outer is not None and weights is not None:
            weights = np.where(np.isfinite(weights), weights, 0.0)
            entries.append(outer.values * np.sqrt(np.abs(weights))[outer.rows])
            self._signs = np.where(weights < 0, -1.0, 1.0)
            self._negatives += int(np.count_nonzero(self._signs > 0))
        self._values = values = np.concatenate(entries)
        # A second derivative may be infinite where the first is not, as x^1.5 has at 0.
        if not math.isfinite(dot(values, values)):
            values[~np.isfinite(values)] = 0.0
        self._pivots_left -= 1
        if not self._pivots_left and self.factor is self._pivoting:
            self.factor, self._least_shift = self._pivoting.plain, CONSTANTS.least_shift
        self.factor.load(values)
        self._row_weights: Vector | None = None

    def weigh_rows(self, weights: Vector) -> None:
        """Until the next `load`, count each row's error in a solve this many times."""
        self._row_weights = weights

    def _analyse(self, parts: list[Triplets], shape: tuple[int, int, int]) -> None:
        pattern = [indices for part in parts for indices in part[:2]]
        if self._ordered and self._ordered.suits(pattern, shape):
            return
        n, m, k = shape
        # Taken out while in use, since another thread may be solving the same model.
        ordered = self._memory.pop(_KEY, None) if self._memory is not None else None
        if not (ordered and ordered.suits(pattern, shape)):
            offsets = zip(parts, (0, n, n + m), strict=False)
            rows = np.concatenate([part.rows + offset for part, offset in offsets]).astype(np.intp)
            columns = np.concatenate([part.columns for part in parts]).astype(np.intp)
            ordered = _Ordered(pattern, shape, _choose_factor(rows, columns, n, n + m + k))
        self._ordered, self.factor = ordered, ordered.factor
        self._shape, self._zeros = shape, np.zeros(k)
        #: Pivoting lasts for one matrix, and three times as many each time that it is needed.
        self._pivoting: PivotingFactor | None = None
        self._pivots_left, self._pivot_spell = 0, 1
        self._blocks = _BLOCK_SIGNS.repeat(shape)

    def release(self) -> None:
        """Leave the ordering for the next solve, unless its factor would hold much memory."""
        ordered = self._ordered
        if self._memory is not None and ordered and ordered.factor.entries <= CONSTANTS.most_kept:
            self._memory[_KEY] = ordered

    def multiply(self, p: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Return Hp + J'y and Jp."""
        n, m, k = self._shape
        v = np.concatenate((p, y, self._zeros))
        product = self.factor.multiply(v)
        if k:
            v[n + m :] = self._signs * product[n + m :]
            product = self.factor.multiply(v)
        return product[:n], product[n : n + m]

    def factorize(self, dx: Vector, dy: Vector) -> Inertia:
        self._set_diagonal(dx, dy)
        return self._factorize()

    def _set_diagonal(self, dx: Vector, dy: Vector) -> None:
        self._diagonal, self._tries = np.concatenate((dx, -dy, -self._signs)), 0
        # A large diagonal entry has a large right side, which must not hide the other rows' errors.
        self._weights = 1 / np.sqrt(np.maximum(np.abs(self._diagonal), 1.0))
        if self._row_weights is not None:
            self._weights[len(dx) : len(dx) + len(dy)] *= self._row_weights

    def _factorize(self) -> Inertia:
        self._run.check_time_for(self.factor.work, "Factoring the Newton system")
        pivots, self._shift = self.factor.pivots, self._next_shift
        diagonal = self._diagonal if pivots else self._diagonal + self._shift * self._blocks
        negatives = self.factor.factorize(diagonal)
        if negatives == self._negatives:
            return Inertia.CONVEX
        if negatives is not None and negatives > self._negatives:
            return Inertia.NOT_CONVEX if pivots else self._look_again()
        # With the shift, only rounding can give a zero pivot or too few negative ones.
        self._next_shift = min(self._shift * CONSTANTS.shift_change, CONSTANTS.most_shift)
        self._least_shift = min(10 * self._shift, self._next_shift)
        return self.factorize_better()

    def _look_again(self) -> Inertia:
        """The shift loosens the rows, which can let negative curvature in. Now and then, check."""
        self._unchecked += 1
        if self._unchecked < self._check_interval or self._shift <= CONSTANTS.least_shift:
            return Inertia.NOT_CONVEX
        self._unchecked = 0
        diagonal = self._diagonal + CONSTANTS.least_shift * self._blocks
        if self.factor.factorize(diagonal) != self._negatives:
            self._check_interval = min(2 * self._check_interval, CONSTANTS.longest_check_interval)
            return Inertia.NOT_CONVEX
        self._check_interval = 1
        self._next_shift = self._shift = self._least_shift = CONSTANTS.least_shift
        return Inertia.CONVEX

    def factorize_better(self) -> Inertia:
        """Factor the same matrix again after an inaccurate solve. SINGULAR if nothing is better."""
        if not isinstance(self.factor, SparseFactor):
            return Inertia.SINGULAR
        self._tries += 1
        if self._tries > CONSTANTS.shift_tries or 0.3 < self._next_shift / self._shift < 3:
            if not self.may_pivot or self._pivoting_would_fill():
                return Inertia.SINGULAR
            self._run.log.note("Pivoting, since the factor without it is not accurate")
            self.factor = self._pivoting = self._pivoting or PivotingFactor(self.factor)
            self._pivots_left, self._pivot_spell = self._pivot_spell, 3 * self._pivot_spell
        return self._factorize()

    def _pivoting_would_fill(self) -> bool:
        """Tiny pivots wait for their variables. Thousands that share a few make a dense block."""
        assert self._ordered is not None
        (n, m, _), (rows, columns) = self._shape, self._ordered.pattern[2:4]
        waiting, most = self._diagonal[n : n + m] > -CONSTANTS.most_shift, CONSTANTS.most_waiting
        surplus = int(np.count_nonzero(waiting)) - n
        return surplus > most and int(np.bincount(columns[waiting[rows]], minlength=1).max()) > most

    def _times(self, v: Vector) -> Vector:
        return self.factor.multiply(v) + self._diagonal * v

    def solve(self, for_x: Vector, for_y: Vector, floor: float = 0.0) -> tuple[Vector, Vector]:
        """Solve, and set `accurate`. A residual below `floor` is rounding in the right side."""
        n, m, _ = self._shape
        right = np.concatenate((for_x, for_y, self._zeros))
        v = self._solve(right, largest(right * self._weights), floor)
        return v[:n], v[n : n + m]

    def solve_roughly(self, for_x: Vector, for_y: Vector) -> tuple[Vector, Vector]:
        """Apply the factor once, with no check of the result."""
        n, m, _ = self._shape
        v = self.factor.solve(np.concatenate((for_x, for_y, self._zeros)))
        return v[:n], v[n : n + m]

    @property
    def _solve_work(self) -> float:
        return CONSTANTS.solve_work * self.factor.entries

    @property
    def rough_solve_work(self) -> float:
        return self._solve_work + CONSTANTS.call_work

    @property
    def solves_a_factor_costs(self) -> float:
        """The work of the factor over that of `solve_roughly`, or 0 if that is of no use."""
        return self.factor.work / self.rough_solve_work

    def _solve(self, right: Vector, size: float, floor: float) -> Vector:
        factor, weights = self.factor, self._weights
        goal = max(CONSTANTS.wanted_error * size, 1e-18)
        v = factor.solve(right)
        residual = (right - self._times(v)) * weights
        if not (error := max_norm(residual)) <= goal:
            if not factor.pivots:
                self._balance(residual, self._shift * self._blocks * v * weights)
            steps = CONSTANTS.most_refinements
            v, error = refine(self._times, factor.solve, right, v, residual, weights, goal, steps)
        if factor.pivots:  # on a fine mesh the multipliers are huge, and so is their rounding
            floor = max(floor, min(CONSTANTS.rounding * max_norm(v), CONSTANTS.worst_error * size))
        self.accurate = error <= max(CONSTANTS.accepted_error * size, floor)
        # Small errors in one step after another hold the iterates back, as a large one does.
        rough = error > max(goal, floor) and not factor.pivots
        self._rough_solves = self._rough_solves + 1 if rough else 0
        if self._rough_solves >= CONSTANTS.most_rough_solves:
            self.accurate, self._tries = False, CONSTANTS.shift_tries
        return v

    def _balance(self, residual: Vector, bias: Vector) -> None:
        """The bias grows with the shift and the rounding falls with it, so aim at their mean."""
        ratio = max_norm(residual - bias) / max(largest(bias), 1e-300)
        most = CONSTANTS.shift_change
        change = min(max(ratio**0.5, 1 / most), most) if ratio < math.inf else most
        self._next_shift = min(max(self._shift * change, self._least_shift), CONSTANTS.most_shift)
