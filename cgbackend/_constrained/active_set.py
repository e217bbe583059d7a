"""Newton's method on the first-order conditions, with the active limits held exactly.

It starts near a solution: at the end of the barrier method, whose iterates never quite reach a
limit, or at a warm start. The active limits are corrected by the primal-dual active-set rule
(Hintermueller, Ito and Kunisch 2002). There is no line search, so it gives up when the error grows.

Where the barrier method has already shown that nothing is left to gain, the steps are damped as in
stabilised SQP (Wright 1998). They then stay short where x or the multipliers are not unique.
"""

from dataclasses import dataclass

import numpy as np

from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.outcome import EngineOutcome, Linearisation
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.sides import (
    if_held,
    not_borne,
    on_limits,
    or_way_inside,
    rightly_signed,
    way_to_limits,
)
from cgbackend._constrained.tracker import EPS, ROUNDING
from cgbackend._linalg.active_set import ActiveSet, update_active_set
from cgbackend._linalg.kernels import dot, is_all, is_finite, largest, max_norm, same
from cgbackend._linalg.newton_system import OUT, Inertia, NewtonSystem
from cgbackend._problem.presolve import has_limit
from cgbackend._problem.problem import Mask, Vector


@dataclass(frozen=True)
class ActiveSetConstants:
    """The limits on steps and on guesses of the active limits, and the progress required."""

    most_steps: int = 12
    most_guesses: int = 6
    #: A step of this many times a variable's size shows that no solution is near.
    longest_move: float = 10.0
    #: Without an exact Hessian, progress is judged over this many steps.
    secant_patience: int = 3
    #: Rows whose terms are all tiny get this many steps. Their root may be 0, so no more.
    tiny_row_steps: int = 3
    least_progress: float = 0.5
    #: With a scaled error below this, another step would add no digits worth having.
    exact: float = 1e-10
    #: With a `tol` above this, no step is spent on further digits.
    fine_tol: float = 1e-8
    #: Below this error, rough differences give way to accurate ones.
    sharp_error: float = 1e-5
    old_factor_margin: float = 0.1
    #: Keeps the system solvable where active rows depend on each other.
    least_damping: float = 1e-14
    most_damping: float = 1e-6
    #: Where it explains all but this share of the slopes, x's damping falls by this factor, twice.
    drag_share: float = 0.5
    easing: float = 1e-3
    #: The solves that take the damping's effect on the rows out of a step, unless that is below
    #: this share of the tolerance.
    undamping_solves: int = 2
    harmless_share: float = 1e-2


CONSTANTS = ActiveSetConstants()


class ActiveSetNewton:
    """Holds an iterate (x, y) and its active limits."""

    _at: Linearisation
    _y: Vector
    #: The largest scaled residual of the first-order conditions.
    _error: float

    def __init__(
        self, form: StandardForm, system: NewtonSystem, accuracy: Accuracy, damped: bool
    ) -> None:
        self._form, self._system, self._accuracy = form, system, accuracy
        self._tracker, self._damped, n = form.tracker, damped, form.n
        self._lower = np.concatenate((form.lower[:n], form.row_lower))
        self._upper = np.concatenate((form.upper[:n], form.row_upper))
        self._equal = self._lower == self._upper
        self._beside: Mask | None = None
        self.first_error, self._polishes = np.inf, accuracy.tol <= CONSTANTS.fine_tol
        self._polishes &= form.has_exact_hessian
        self._least_scale = min(form.scaling.objective, 1.0)
        self._has_limits = bool(np.count_nonzero(has_limit(form.lower, form.upper)))
        #: The sides for which the system is factored.
        self._factored: ActiveSet | None = None
        #: The share of x's damping that is in use, and the force that it put up to the last step.
        self._ease, self._drag = 1.0, np.zeros(n)

    def from_warm_start(self, at: Linearisation, y: Vector) -> EngineOutcome | None:
        """Read the active limits off the start. No step is spent on digits beyond `tol`."""
        n, x = self._form.n, at.x[self._form.free] / self._form.units
        on_bounds = (x >= self._upper[:n]) * 1.0 - (x <= self._lower[:n])
        self._polishes = False
        return self.run(at, y, np.sign(np.concatenate((on_bounds, y))).astype(np.int8))

    def run(
        self,
        at: Linearisation,
        y: Vector,
        sides: ActiveSet,
        share: float = ROUNDING,
        beside: Mask | None = None,
    ) -> EngineOutcome | None:
        """Return a solution, or None. `share` is what `Accuracy.verdict` may excuse."""
        form, tracker, n = self._form, self._tracker, self._form.n
        self._sides = np.where(self._equal, np.int8(1), sides)
        self._beside = beside
        start, x = at, at.x[form.free] / form.units
        if not self._move(at, x, if_held(self._sides[n:], y, 0.0)):
            return None
        self.first_error = self._error
        recorded, last_error, best = start, np.inf, None
        state = self._at, self._y, self._sides, self._beside
        patience = 1 if form.has_exact_hessian else CONSTANTS.secant_patience
        errors: list[float] = []
        tol = self._accuracy.tol
        for count in range(CONSTANTS.most_steps * patience):
            earlier = errors[-patience] if len(errors) >= patience else np.inf
            slow = not self._error < CONSTANTS.least_progress * earlier
            near = slow or self._error < CONSTANTS.sharp_error
            if near and tracker.functions.sharpen(self._at.x):
                self._take(tracker.linearise(self._at), self._y)
                slow, errors, last_error = False, [], np.inf
            errors.append(self._error)
            slow = slow and not self._eases_damping()
            last = slow and (self._damped or count > 1 or best is not None)
            if last and self._damped and self._error > last_error:
                at, y, self._sides, self._beside = state
                self._take(at, y)
            if outcome := self._judged(share if slow else 0.0):
                best = outcome
                enough = tol if count and self._damped else 0.0
                polished = self._error < max(CONSTANTS.exact, enough)
                unmoved = self._at is start and (not self._damped or self._error < tol)
                if unmoved or not self._polishes:
                    break
                if polished and self._slopes_are_spent() and self._tiny_rows_hold(count):
                    break
            if last or (best and not (tracker.run.may_step and tracker.run.evaluations_left)):
                break
            tracker.run.check_iterations()
            last_error, state = self._error, (self._at, self._y, self._sides, self._beside)
            if not ((self._old_factor_serves(errors) or self._factorize_here()) and self._step()):
                break
            self._record(self._at, state[0])
            recorded = self._at
        if best and best.at is not recorded and tracker.run.may_step:
            self._describe(best.at, best.multipliers)
            self._record(best.at, recorded)
        return best

    def _eases_damping(self) -> bool:
        """Damp x less, if the damping is what holds up slopes that are still worth something."""
        if not self._damped or self._ease < CONSTANTS.easing or self._slopes_are_spent():
            return False
        unexplained = largest(self._unbalanced + self._drag)
        if unexplained > CONSTANTS.drag_share * largest(self._unbalanced):
            return False
        self._ease *= CONSTANTS.easing
        return True

    def _old_factor_serves(self, errors: list[float]) -> bool:
        """Tell whether a step as good as the last one, from the same factor, would be enough."""
        if self._damped or self._factored is None or len(errors) < 2:
            return False
        wanted = CONSTANTS.exact if self._polishes else self._accuracy.tol * self._least_scale
        return errors[-1] ** 2 < CONSTANTS.old_factor_margin * wanted * errors[-2]

    def _slopes_are_spent(self) -> bool:
        """The scaled error says too little of a large variable, or beside a tiny objective."""
        worth = largest(self._unbalanced * self._sizes)
        return worth <= self._accuracy.allowed_gain(self._at)

    def _tiny_rows_hold(self, count: int) -> bool:
        return count >= CONSTANTS.tiny_row_steps or self._accuracy.tiny_rows_hold(self._at)

    def _judged(self, share: float) -> EngineOutcome | None:
        """Return the present iterate, if it is a solution."""
        form, tracker = self._form, self._tracker
        point = self._point
        if self._beside is None and not share and self._slope > tracker.options.stationarity_tol:
            return None  # the verdict would take far longer to say so
        if self._beside is not None:
            pressed = np.zeros(tracker.n, bool)
            pressed[form.free] = self._sides[: form.n] * point.gradient[form.free] < 0
            point = point._replace(held=pressed & self._beside)
        ending = self._accuracy.verdict(self._at, point, share)
        if ending and self._nothing_to_gain():
            return EngineOutcome(ending, self._at, point.multipliers, beside=point.held)
        return None

    def _record(self, at: Linearisation, before: Linearisation) -> None:
        move, tracker, multipliers = at.x - before.x, self._tracker, self._point.multipliers
        tracker.run.log.show(None)
        tracker.record(at, multipliers, "newton", 1.0, dot(move, move) ** 0.5, self._slope)

    def _describe(self, at: Linearisation, multipliers: Vector) -> None:
        """Note the point, and its largest slope, in the user's units."""
        self._point = self._tracker.point(at, multipliers)
        self._slope = largest(self._tracker.judge.stationarity(self._point))

    def _move(self, before: Linearisation, x: Vector, y: Vector) -> bool:
        """Go to x, with the held variables on their bounds if the functions are smooth there."""
        form, tracker, n = self._form, self._tracker, self._form.n
        sides = self._sides[:n]
        target = form.x_at(on_limits(sides, x, self._lower[:n], self._upper[:n]))
        for _ in range(2):
            if self._beside is not None:
                target[self._beside] = before.x[self._beside]
            if same(target, before.x):
                return self._take(before, y)
            values = tracker.values(target.copy())
            if not tracker.is_defined(values):
                singular = np.zeros(tracker.n, bool)
                singular[form.free] = sides != 0
            else:
                at = tracker.linearise(values)
                if tracker.is_smooth(at):
                    return self._take(at, y)
                # An infinite slope does no harm where it presses a variable against its bound.
                slopes = at.gradient + tracker.pull(at.jacobian, form.user_multipliers(y))
                pressed = ~tracker.box.movable(at.x, slopes) & ~np.isnan(slopes)
                singular = ~(np.isfinite(slopes) | pressed) & tracker.free
                if not singular.any():
                    return self._take(at, y)
            singular &= target != before.x
            self._beside = singular if self._beside is None else singular | self._beside
        return False

    def _take(self, at: Linearisation, y: Vector) -> bool:
        form, n, sides = self._form, self._form.n, self._sides
        self._at, self._y = at, rightly_signed(sides[n:], y, self._equal[n:])
        self._w = np.concatenate((at.x[form.free] / form.units, form.scaled_rows(at)))
        self._sizes = form.sizes(self._w)
        self._describe(at, form.user_multipliers(self._y))
        self._slopes = self._point.gradient[form.free] * form.slope_scale
        if not is_finite(at.gradient) or not is_finite(at.jacobian.values):
            slopes = (form.gradient(form.lower, at) + form.pull(form.jacobian(at), self._y))[:n]
            self._slopes = np.where(np.isfinite(slopes), slopes, -1.0 * sides[:n])
        self._held = sides, self._misses(sides)
        misses = self._held[1][n:]
        if len(form.slack_rows):
            misses = or_way_inside(sides[n:], misses, self._w[n:], form.row_lower, form.row_upper)
        self._unbalanced = not_borne(sides[:n], self._slopes)
        self._error = max(max_norm(self._unbalanced), max_norm(misses))
        self._loaded = False
        return bool(self._error < np.inf)

    def _misses(self, sides: ActiveSet) -> Vector:
        """Return the way from each held variable and active row to its limit."""
        misses = way_to_limits(sides, self._w, self._lower, self._upper)
        if self._beside is not None:
            misses[: self._form.n][self._beside[self._form.free]] = 0.0
        return misses

    def _factorize_here(self) -> bool:
        if not self._loaded:
            form = self._form
            self._accuracy.hessian = hessian = form.hessian(self._at, self._y)
            self._system.load(hessian, form.jacobian(self._at), form.n, form.m)
            self._damping = min(self._error, CONSTANTS.most_damping) if self._damped else 0.0
            self._loaded, self._factored = True, None
        return self._factorize(self._sides)

    def _factorize(self, sides: ActiveSet) -> bool:
        if self._factored is not None and same(sides, self._factored):
            return True
        n, damping = self._form.n, max(self._damping, CONSTANTS.least_damping)
        size = self._accuracy.ordinary_size(self._at) if self._damped else damping
        self._on_x = self._ease * (damping * size) ** 0.5 / self._sizes**2
        diagonal = if_held(sides[:n], OUT, self._on_x), if_held(sides[n:], damping, OUT)
        inertia = self._system.factorize(*diagonal)
        usable = inertia is Inertia.CONVEX or (self._damped and inertia is Inertia.NOT_CONVEX)
        self._factored = sides if usable else None
        return usable

    def _solve(self, sides: ActiveSet) -> tuple[Vector, Vector]:
        """Return the steps in x and y that reach these limits and balance the other slopes."""
        n, system = self._form.n, self._system
        misses = self._held[1] if sides is self._held[0] else self._misses(sides)
        of_x, of_rows = sides[:n], sides[n:]
        dx, dy = misses[:n], if_held(of_rows, 0.0, -self._y)
        for_x, for_y = -self._slopes, misses[n:]
        if max_norm(dx) or max_norm(dy):
            pull, change = system.multiply(dx, dy)
            for_x, for_y = for_x - pull, for_y - change
        floor = 4 * EPS * max(1.0, largest(self._w[:n]), largest(self._y))
        for_x, for_y = if_held(of_x, 0.0, for_x), if_held(of_rows, for_y, 0.0)
        more = system.solve(for_x, for_y, floor)
        # Damping lets each row miss by a little, which is much where all its terms are tiny.
        allowed_for = np.zeros(len(for_y))
        for _ in range(CONSTANTS.undamping_solves * self._damped):
            miss = if_held(of_rows, max(self._damping, CONSTANTS.least_damping) * more[1], 0.0)
            if self._is_harmless(miss - allowed_for):
                break
            more, allowed_for = system.solve(for_x, for_y - miss, floor), miss
        return if_held(of_x, dx, more[0]), if_held(of_rows, dy + more[1], dy)

    def _is_harmless(self, misses: Vector) -> bool:
        """Tell whether the rows may miss by so much, beside both their terms and the tolerance."""
        form, tracker = self._form, self._tracker
        most = np.minimum(self._accuracy.tol * tracker.row_terms(self._at), tracker.allowed)
        return is_all(np.abs(misses) <= CONSTANTS.harmless_share * most[form.rows] * form.row_scale)

    def _step(self) -> bool:
        n, sides = self._form.n, self._sides
        for guess in range(CONSTANTS.most_guesses + 1):
            dx, dy = self._solve(sides)
            while not self._system.accurate:
                if self._system.factorize_better() is not Inertia.CONVEX:
                    return False
                dx, dy = self._solve(sides)
            corrected = self._corrected(sides, dx, dy)
            if same(corrected, sides):
                break
            if guess == CONSTANTS.most_guesses or not self._factorize(corrected):
                return False
            sides = corrected
        if not largest(dx / self._sizes) <= CONSTANTS.longest_move:
            return False
        self._sides, self._drag = sides, if_held(sides[:n], 0.0, self._on_x * dx)
        if self._beside is not None:
            self._beside = self._beside.copy()
            self._beside[self._form.free] &= sides[:n] != 0
        return self._move(self._at, self._w[:n] + dx, self._y + dy)

    def _corrected(self, sides: ActiveSet, dx: Vector, dy: Vector) -> ActiveSet:
        """Add the limits that the step crosses, and drop those that pull the wrong way."""
        if not self._has_limits:
            return sides
        pull, change = self._system.multiply(dx, dy)
        w = self._w + np.concatenate((dx, change))
        forces = np.concatenate((-(self._slopes + pull), self._y + dy))
        noise = ROUNDING * max(1e-3, largest(self._y))
        tolerance = 4 * EPS * np.maximum(np.abs(w), 1e-3)
        return update_active_set(sides, w, forces, (self._lower, self._upper), tolerance, noise)

    def _nothing_to_gain(self) -> bool:
        """Tell whether the next Newton step is negligible, in x or in the objective."""
        accuracy, n = self._accuracy, self._form.n
        multipliers, gaps = self._point.multipliers, self._tracker.judge.gaps(self._point)
        if self._damped:
            return accuracy.drift(self._at, multipliers, gaps) <= accuracy.allowed_gain(self._at)
        if self._factored is None and not self._factorize_here():
            return False
        dx, dy = self._solve(self._sides)
        if not self._system.accurate:
            return False
        moves = largest(dx / self._sizes)
        gain = abs(dot(if_held(self._sides[:n], 0.0, self._slopes), dx))
        gain += accuracy.drift(self._at, self._form.user_multipliers(self._y + dy), gaps)
        return moves <= accuracy.step and gain <= accuracy.allowed_gain(self._at)
