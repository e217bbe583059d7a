"""Looks for a place from which to reach a lower solution than the one that an engine has found.

A symmetric start holds every method on a saddle or a ridge. An exact Hessian shows a smooth one,
which `barrier/saddle.py` leaves. Here the slopes nearby are probed instead, for a kink or a fall
of higher order. Without a Hessian they are probed for negative curvature, by Lanczos's method.

Departure: the curvature is the Lagrangian's in any direction, not only along the constraints. So
a way down is a guess, which only a lower solution confirms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cgbackend._constrained.evidence.accuracy import Accuracy
from cgbackend._constrained.outcome import EngineOutcome, Linearisation
from cgbackend._constrained.scaled.forms import Forms
from cgbackend._constrained.scaled.hessians import ExactHessian
from cgbackend._linalg.kernels import dot, largest
from cgbackend._linalg.lanczos import estimate_eigenpair
from cgbackend._problem.problem import Mask, Vector


@dataclass(frozen=True)
class LowerConstants:
    """Lengths are shares of the variables' sizes."""

    #: A point is surely lower by this share of the objective, if that is also this multiple of
    #: both the gain that is negligible and what the point's violations are worth.
    least_share: float = 1e-4
    margin: float = 100.0
    #: Values that differ by less than this count as equal.
    same: float = 1e-6
    #: A slope that changes as much over both of these lengths has a jump.
    kink_probes: tuple[float, float] = (1e-5, 1e-7)
    curvature_probe: float = 1e-2
    lanczos_steps: int = 4
    move: float = 0.1
    #: The Hessian is flat if it explains less than this share of a slope's change.
    flat: float = 1e-3


CONSTANTS = LowerConstants()


class LowerSearch:
    """Examines one solution."""

    def __init__(self, forms: Forms, solution: EngineOutcome) -> None:
        self._forms, self._tracker = forms, forms.tracker
        self._at, self._multipliers = solution.at, solution.multipliers

    @cached_property
    def _least_gain(self) -> float:
        form = self._forms.first
        return CONSTANTS.margin * Accuracy(form).allowed_gain(self._at) / form.scaling.objective

    def is_lower(self, at: Linearisation) -> bool:
        worth = dot(np.abs(self._multipliers), self._tracker.violations(at))
        return self._at.fun - at.fun > self._least_gain + CONSTANTS.margin * worth

    def point_seen(self) -> Linearisation | None:
        """Return the lowest feasible iterate, if the solve has since gone well above it."""
        tracker, fun = self._tracker, self._at.fun
        gain = fun - tracker.lowest_feasible_value
        if not (gain > CONSTANTS.least_share * abs(fun) and gain > self._least_gain):
            return None
        best = tracker.visit(tracker.result(False)[0].x)
        return best if best and self.is_lower(best) else None

    def is_refuted(self, lowest_before: float) -> bool:
        """Tell whether the way down has led to a feasible point that is lower beyond doubt."""
        lowest = self._tracker.lowest_feasible_value
        return min(lowest_before, self._at.fun) - lowest > self._least_gain

    def point_off_a_ridge(self, start: Linearisation) -> Linearisation | None:
        """Return a nearby point, if symmetry may have kept the solve from falling towards it."""
        tracker, x = self._tracker, self._at.x
        self._sizes = np.minimum(np.maximum(np.abs(x), self._forms.sizes), tracker.box.width)
        exact = isinstance(self._forms.hessian, ExactHessian)
        held = np.abs(x - start.x) <= CONSTANTS.same * self._sizes
        held = held & self._unforced() if exact else held | self._in_step(start.x)
        held &= tracker.box.inside(x)
        if not held.any():
            return None
        self._slopes = tracker.point(self._at, self._multipliers).gradient
        scatter = np.cos(np.arange(tracker.n)) * held
        if not exact:
            way = self._most_concave(scatter, held)
        elif (way := self._across_a_kink(scatter)) is None:
            way = self._beyond_a_flat(scatter * self._has_room(CONSTANTS.move))
        if way is None:
            return None
        return tracker.visit(tracker.box.moved(x, CONSTANTS.move * way * self._sizes))

    def _unforced(self) -> Mask:
        """Mark the variables on which no row pulls."""
        return self._tracker.pull(self._at.jacobian, self._multipliers) == 0

    def _in_step(self, start: Vector) -> Mask:
        """Mark the variables that began as large as another, and still are."""
        first, last = np.abs(start), np.abs(self._at.x)
        order = np.lexsort((last, first))
        alike = np.diff(last[order]) <= CONSTANTS.same * self._sizes[order[1:]]
        alike &= np.diff(first[order]) == 0
        marks = np.zeros(len(start), bool)
        marks[order[1:][alike]] = marks[order[:-1][alike]] = True
        return marks

    def _response(self, way: Vector) -> Vector:
        """Return the change of the Lagrangian's slopes over this move, times the sizes."""
        tracker, x = self._tracker, self._at.x + way * self._sizes
        if not (near := tracker.visit(x)):
            return np.zeros(len(x))
        return (tracker.point(near, self._multipliers).gradient - self._slopes) * self._sizes

    def _across_a_kink(self, scatter: Vector) -> Vector | None:
        far, near = CONSTANTS.kink_probes
        scatter = scatter * self._has_room(far)
        falls = -np.sign(scatter) * self._response(far * scatter)
        if not (jumps := falls > self._least_gain).any():
            return None
        jumps &= -np.sign(scatter) * self._response(near * scatter) > falls / 2
        return scatter * jumps if jumps.any() else None

    def _beyond_a_flat(self, scatter: Vector) -> Vector | None:
        """Find the variables that fall although their second derivatives are 0, as in x y z."""
        for way in (scatter, -scatter) if scatter.any() else ():
            falls = -np.sign(way) * self._response(CONSTANTS.move * way)
            if (falling := falls > self._least_gain).any():
                falling &= CONSTANTS.move * self._curvatures(way) < CONSTANTS.flat * falls
                if falling.any():
                    return way * falling
        return None

    def _curvatures(self, way: Vector) -> Vector:
        """Return the largest response to this move that the Hessian could explain."""
        form, product = self._forms.first, np.zeros(len(way))
        accuracy = Accuracy(form)
        accuracy.hessian = form.hessian(self._at, form.scaled_multipliers(self._multipliers))
        moves = np.abs(way * self._sizes)[form.free] / form.units
        product[form.free] = accuracy.curvature_times(moves) / form.slope_scale
        return product * self._sizes

    def _has_room(self, length: float) -> Mask:
        box, x, reach = self._tracker.box, self._at.x, length * self._sizes
        return box.inside(x - reach) & box.inside(x + reach)

    def _most_concave(self, v: Vector, held: Mask) -> Vector | None:
        probe, held = CONSTANTS.curvature_probe, held & self._has_room(CONSTANTS.curvature_probe)
        v = v * held
        # A few steps would not find one concave variable among many, so begin with any such.
        if (falling := v * self._response(probe * v) < 0).any():
            v = v * falling

        def multiply(u: Vector) -> Vector:
            return self._response(probe * u) * held / probe

        pair = estimate_eigenpair(multiply, v, CONSTANTS.lanczos_steps, largest=False)
        if not (pair and pair.value < -self._least_gain):
            return None
        return pair.vector / largest(pair.vector)
