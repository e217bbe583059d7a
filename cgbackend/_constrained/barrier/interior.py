"""An iterate of the primal-dual barrier method of Waechter and Biegler (2006), and its Newton step.

Departures:
- No bound is relaxed, so no function is evaluated outside the bounds.
- The distances to the bounds are stored apart from v, so that they may fall below v's rounding.
- Large multipliers excuse no error in the products of gaps and multipliers, which have no units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgbackend._constrained.barrier.filter import Filter, Pair
from cgbackend._constrained.barrier.inertia import InertiaCorrection
from cgbackend._constrained.outcome import Linearisation, Values
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.tracker import EPS
from cgbackend._linalg.kernels import dot, largest, max_norm, same, total_size
from cgbackend._linalg.newton_system import NewtonSystem
from cgbackend._linalg.sums import sum_by
from cgbackend._problem.problem import Hessian, Mask, Vector


@dataclass(frozen=True)
class InteriorConstants:
    """The paper's constants, under its names, and those of our departures."""

    kappa_d: float = 1e-5
    kappa_sigma: float = 1e10
    s_max: float = 100.0
    tau_min: float = 0.99
    tau_max: float = 1 - 1e3 * EPS
    #: The shares of the push off the bounds to try, until the functions are defined.
    pushes: tuple[float, ...] = (1.0, 1e-2, 1e-5)
    #: Within this share of its bound, a variable follows its stored gap.
    resolution: float = 1e-6
    least_gap: float = 1e-300
    #: Restoration resets the bounds' multipliers if one is larger than this.
    largest_kept_z: float = 1e3
    #: Once softened, each row may miss its limit by this times mu y.
    softness: float = 1e-6


CONSTANTS = InteriorConstants()
_SIGNS = np.array([1.0, -1.0])


class NewtonStep(NamedTuple):
    """The change of v, of the rows' multipliers and of the gaps."""

    dv: Vector
    dy: Vector
    dgaps: Vector
    #: What each product of a gap and its multiplier aims at, beyond mu.
    extra: Vector | float = 0.0


def pushed_inside(form: StandardForm, v: Vector, push: float) -> Vector:
    """Section 3.6: move v off its bounds, by `push` times their size or their distance apart."""
    lower, upper = form.lower, form.upper
    room = upper - lower
    floor = lower + push * np.minimum(np.maximum(np.abs(lower), 1.0), room)
    ceiling = upper - push * np.minimum(np.maximum(np.abs(upper), 1.0), room)
    return np.fmin(np.fmax(v, floor), ceiling)  # NaN stands for no bound


def inside(
    form: StandardForm, at: Linearisation, push: float
) -> tuple[Linearisation, Vector] | None:
    """Return a smooth point just inside the bounds, and its v."""
    for share in CONSTANTS.pushes:
        v = pushed_inside(form, form.v_at(at), share * push)
        x = form.x_at(v)
        if there := at if same(x, at.x) else form.tracker.visit(x):
            v[form.n :] = pushed_inside(form, form.v_at(there), push)[form.n :]
            if len(form.carried) and largest(form.residual(v, there)) > 0:
                moved = form.carry(v, Values(*there[:3]), form.residual(v, there))
                there = form.tracker.visit(moved.x)
            return there and (there, v)
    return None


def longest_step(positive: Vector, change: Vector, tau: float) -> float:
    """Equation (15), the fraction to the boundary."""
    if not len(positive):
        return 1.0
    ratios = change / positive
    worst = -ratios.item(ratios.argmin())
    return tau / worst if worst > tau else 1.0


def _gaps_at(
    v: Vector, bounds: Vector, sign: Vector, gaps: Vector, resolution: Vector
) -> tuple[Vector, Mask]:
    """Far from a bound, v gives the gap. Also mark where it is so near that the gap gives v."""
    measured = sign * (v - bounds)
    near = gaps <= np.maximum(resolution, 4 * np.abs(measured - gaps))
    return np.where(near, gaps, measured), near


def _near_centre(z: Vector, gaps: Vector, mu: float) -> Vector:
    central, spread = mu / gaps, CONSTANTS.kappa_sigma
    return np.minimum(np.maximum(z, central / spread), central * spread)


class Interior:
    """An iterate strictly inside the bounds.

    Each finite bound has an entry in `index`, `sign`, `gaps` and `z`: sign (v[index] - bound) is
    the gap, and z its multiplier.
    """

    def __init__(
        self, form: StandardForm, system: NewtonSystem, at: Linearisation, v: Vector, mu: float
    ) -> None:
        self.form, self.system, self._tracker = form, system, form.tracker
        below, above = np.isfinite(form.lower), np.isfinite(form.upper)
        places = below.nonzero()[0], above.nonzero()[0]
        self.index, self.sign = np.concatenate(places), _SIGNS.repeat([*map(len, places)])
        self._bounds = np.concatenate((form.lower[below], form.upper[above]))
        self._resolution = CONSTANTS.resolution * np.abs(self._bounds)
        # Section 3.7: a slight pull towards a lone bound, from which the barrier pushes for ever.
        self._damping = CONSTANTS.kappa_d * (below != above)[self.index]
        self._pull = self.sign * self._damping
        self.gaps = np.maximum(self.sign * (v[self.index] - self._bounds), CONSTANTS.least_gap)
        self.y, self.z = np.zeros(form.m), np.ones(len(self.index))
        self.correction = InertiaCorrection(system, form)
        first = form.residual(v, at)
        self.filter = Filter(total_size(first))
        self.hessian: Hessian | None = None
        #: The latest step, its length, and whether it was too small to measure.
        self.step, self.length, self.tiny = NewtonStep(0 * v, 0 * self.y, 0 * self.z), 0.0, False
        #: What that step expected to gain in the objective, feasibility's part included.
        self.gain = np.inf
        #: The barrier problems begun so far.
        self.problems, self._softened = 0, False
        #: The latest gaps whose barrier term was worked out, and that term.
        self._barrier: tuple[Vector | None, float] = None, 0.0
        self.move_to(v, at)
        self.set_mu(mu)

    def gather(self, per_bound: Vector) -> Vector:
        return sum_by(self.index, per_bound, len(self.v))

    def move_to(self, v: Vector, at: Linearisation) -> None:
        """Take this point, whose gaps and multipliers are already set."""
        form = self.form
        self.v, self.at = v, at
        self.gradient, self.jacobian = form.gradient(v, at), form.jacobian(at)
        self.residual = form.residual(v, at)
        self.update_duals()

    def update_duals(self) -> None:
        self._lagrangian = self.gradient + self.form.pull(self.jacobian, self.y)
        self.dual_residual = self._lagrangian - self.gather(self.sign * self.z)
        mean = (total_size(self.y) + total_size(self.z)) / (len(self.y) + len(self.z) or 1)
        self._dual_error = largest(self.dual_residual) / max(1.0, mean / CONSTANTS.s_max)
        self._error: float | None = None

    def set_mu(self, mu: float) -> None:
        """Begin a new barrier problem."""
        self.mu, self.tau = mu, min(max(CONSTANTS.tau_min, 1 - mu), CONSTANTS.tau_max)
        self.softness = CONSTANTS.softness * mu * self._softened
        self.filter.clear()
        self.tiny, self.problems, self._error = False, self.problems + 1, None

    def error(self) -> float:
        """Equation (5): the scaled error in the barrier problem's optimality conditions."""
        if self._error is None:
            products = largest(self.gaps * self.z - self.mu)
            self._error = max(
                self._dual_error, largest(self._soft(self.residual, self.y)), products
            )
        return self._error

    def _soft(self, residual: Vector, y: Vector) -> Vector:
        return residual - self.softness * y if self.softness else residual

    def worth(self) -> float:
        """Return what the rows' residual is worth in the objective."""
        return abs(dot(self.y, self._soft(self.residual, self.y)))

    def pair_at(
        self, v: Vector, gaps: Vector, at: Values | Linearisation, y: Vector
    ) -> tuple[Pair, Vector]:
        """Return a point's infeasibility and barrier objective, and its rows' residual."""
        here = v is self.v and at is self.at
        residual = self._soft(self.residual if here else self.form.residual(v, at), y)
        if gaps is not self._barrier[0]:
            self._barrier = gaps, dot(self._damping, gaps) - float(np.add.reduce(np.log(gaps)))
        phi = self.form.value(v, at) + self.mu * self._barrier[1]
        if self.softness:
            phi += 0.5 * self.softness * dot(y, y)
        return Pair(total_size(residual), phi), residual

    def estimate_multipliers(self, most: float) -> None:
        """Equation (36): start from the least-squares multipliers, unless they are large."""
        form = self.form
        self._load(0.0)
        self.y = np.zeros(form.m)
        self.update_duals()
        if self.correction.factorize_plain():
            y = self.solve(np.zeros(form.m), self.dual_residual).dy
            if max_norm(y) <= most:
                self.y = y
                self.update_duals()

    def take_multipliers(self, y: Vector) -> None:
        """Start from these multipliers of the rows, and let the bounds bear what is left."""
        self.y = y
        self.update_duals()
        self.z = np.maximum(self.sign * self._lagrangian[self.index], self.mu / self.gaps)
        self.z = np.minimum(self.z, self.mu**0.5 * CONSTANTS.s_max / self.gaps)
        self.update_duals()

    def resume(self, v: Vector, gaps: Vector, at: Linearisation) -> None:
        """Go on from the point that restoration has found, with fresh multipliers."""
        dz = (self.mu - self.z * (gaps - self.gaps)) / self.gaps - self.z
        z = self.z + longest_step(self.z, dz, self.tau) * dz
        self.z = z if largest(z) <= CONSTANTS.largest_kept_z else np.ones(len(z))
        self.y, self.gaps, self.length, self.tiny = np.zeros(len(self.y)), gaps, 0.0, False
        self.move_to(v, at)

    def _load(self, share: float = 1.0) -> None:
        """Give the system this point's Jacobian, and this share of its Hessian."""
        form = self.form
        self.hessian = triangle, outer, weights = form.hessian(self.at, self.y)
        if not share:
            triangle = triangle._replace(values=np.zeros(len(triangle.values)))
            weights = None if weights is None else np.zeros(len(weights))
        self.system.load(Hessian(triangle, outer, weights), self.jacobian, form.n, form.m)

    def _barrier_slopes(self) -> Vector:
        return self.gather(self._pull - self.sign / self.gaps) * self.mu

    def remaining(self) -> tuple[float, float]:
        """Estimate, with the last factor, what is left to gain and how far feasibility is."""
        forces, form = self._lagrangian + self._barrier_slopes(), self.form
        step, sizes = self.solve(self.residual, forces), form.sizes(self.v)
        gain = abs(dot(forces, step.dv)) + abs(dot(self.y + step.dy, self.residual))
        if largest(step.dv[: form.n] / sizes) > EPS**0.5:
            step = self.solve(self.residual, np.zeros(len(forces)))
        return gain, largest(step.dv[: form.n] / sizes)

    def solve(
        self, residual: Vector, forces: Vector | None = None, rough: bool = False
    ) -> NewtonStep:
        """Equation (13) with the present factor, for these residuals of the rows."""
        form, n = self.form, self.form.n
        forces = self._forces if forces is None else forces
        rows, give = form.slack_rows, self.correction.give
        if len(rows):
            residual = residual + form.by_row(give * forces[n:])
        if rough:
            dv, dy = self.system.solve_roughly(-forces[:n], -residual)
        else:
            floor = EPS * max(1.0, largest(self.v[:n]), largest(self.y))
            dv, dy = self.system.solve(-forces[:n], -residual, floor)
        if len(rows):
            dv = np.concatenate((dv, give * (dy[rows] - forces[n:])))
        return NewtonStep(dv, dy, self.sign * dv[self.index])

    def soften(self) -> None:
        """Let each row miss its limit by a multiple of mu y, which keeps y bounded."""
        self._softened = True
        self.set_mu(self.mu)

    def newton_step(self, residual: Vector) -> tuple[NewtonStep, float] | None:
        """Factor the system here. Returns its step, and the barrier objective's slope along it."""
        self._load()
        # A row's error is worth its multiplier times as much.
        if largest(self.y) > CONSTANTS.s_max:
            self.system.weigh_rows(np.maximum(np.abs(self.y) / CONSTANTS.s_max, 1.0))
        barrier = self._barrier_slopes()
        self._forces = self._lagrangian + barrier
        diagonal = self.gather(self.z / self.gaps) + self.form.stiffness
        step = self.correction.solve(
            diagonal, self.softness, self.mu, lambda: self.solve(residual), self._reach
        )
        if step is None:
            return None
        self.step = step
        self.gain = abs(dot(self._forces, step.dv)) + total_size((self.y + step.dy) * residual)
        self._slopes = self.gradient + barrier
        return step, self.slope(step)

    def slope(self, step: NewtonStep) -> float:
        """Return the barrier objective's slope along a step from the latest factor."""
        return dot(self._slopes, step.dv) + self.softness * dot(self.y, step.dy)

    def _reach(self, step: NewtonStep) -> float:
        return largest(step.dv[: self.form.n] / self.form.sizes(self.v))

    def longest(self, step: NewtonStep) -> float:
        return longest_step(self.gaps, step.dgaps, self.tau)

    def change_of_z(self, step: NewtonStep) -> Vector:
        """Equation (12)."""
        return (self.mu + step.extra - self.z * step.dgaps) / self.gaps - self.z

    def along(self, step: NewtonStep, length: float) -> tuple[Vector, Vector]:
        """Return v and its gaps after a step of this length."""
        v, gaps = self.v + length * step.dv, self.gaps + length * step.dgaps
        gaps, marks = _gaps_at(v[self.index], self._bounds, self.sign, gaps, self._resolution)
        if len(near := marks.nonzero()[0]):
            v[self.index[near]] = self._bounds[near] + self.sign[near] * gaps[near]
        return v, gaps

    def take_step(
        self, step: NewtonStep, length: float, v: Vector, gaps: Vector, at: Linearisation
    ) -> None:
        """Equations (14) and (16): move to the point that the search has accepted."""
        dz = self.change_of_z(step)
        self.z = _near_centre(self.z + longest_step(self.z, dz, self.tau) * dz, gaps, self.mu)
        self.y, self.gaps, self.length = self.y + length * step.dy, gaps, length
        self.move_to(v, at)

    def stationarity(self) -> float:
        """Return the largest slope of the Lagrangian, in the user's units."""
        form = self.form
        return largest(self.dual_residual[: form.n] / form.slope_scale)

    def record(self, kind: str) -> None:
        form, n = self.form, self.form.n
        self._tracker.run.log.show("mu", self.mu)
        move = self.step.dv[:n] * form.units
        multipliers = form.user_multipliers(self.y if form.weight else 0 * self.y)
        self._tracker.record(
            self.at, multipliers, kind, self.length, dot(move, move) ** 0.5, self.stationarity()
        )
