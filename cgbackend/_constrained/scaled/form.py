"""The scaled problem in the form that the Newton engines work on.

minimise f(x)  subject to  c(x) - s = 0  and bounds on v = (x, s)

Fixed variables and rows without limits are left out. Only an inequality has a slack s.
"""

import numpy as np

from cgbackend._constrained.outcome import Linearisation, Values
from cgbackend._constrained.scaled.cost_variables import CostVariables, without_carriers
from cgbackend._constrained.scaled.hessians import ExactHessian, HessianSource
from cgbackend._constrained.scaled.scaling import Scaling
from cgbackend._constrained.scaled.submatrix import Submatrix, places_of
from cgbackend._constrained.tracker import Tracker
from cgbackend._linalg.kernels import dot
from cgbackend._linalg.sums import sum_by, sum_products_by
from cgbackend._problem.box import clipped
from cgbackend._problem.problem import Hessian, Triplets, Vector


def size_or(v: Vector, least: Vector | float) -> Vector:
    return np.maximum(np.abs(v), least)


class StandardForm:
    """Converts between the user's problem and the scaled one."""

    #: The objective's weight, and the second derivatives that the form itself adds.
    weight = 1.0
    stiffness: Vector | float = 0.0

    def __init__(
        self,
        tracker: Tracker,
        scaling: Scaling,
        hessian: HessianSource | None,
        carriers: CostVariables | None,
    ) -> None:
        self.tracker, self.scaling, self.hessian_source = tracker, scaling, hessian
        self.has_exact_hessian = isinstance(hessian, ExactHessian)
        self.free, self.rows = places_of(tracker.free), places_of(tracker.limited)
        self.units, self.row_scale = scaling.units[self.free], scaling.rows[self.rows]
        self.n, self.m = len(self.units), len(self.row_scale)
        #: Turn the user's slopes into scaled ones, and scaled multipliers into the user's.
        self.slope_scale = self.units * scaling.objective
        self._multiplier_scale = self.row_scale / scaling.objective
        self._least_sizes = scaling.sizes[self.free] / self.units
        self.row_lower = tracker.limits.row_lower[self.rows] * self.row_scale
        self.row_upper = tracker.limits.row_upper[self.rows] * self.row_scale
        is_inequality = self.row_lower != self.row_upper
        self._targets = np.where(is_inequality, 0.0, self.row_lower)
        #: The row from which each entry of v after x is subtracted.
        self.slack_rows = slacks = is_inequality.nonzero()[0]
        box = tracker.box
        self.lower = np.concatenate((box.lower[self.free] / self.units, self.row_lower[slacks]))
        self.upper = np.concatenate((box.upper[self.free] / self.units, self.row_upper[slacks]))
        units, free, memory = self.units, tracker.free, tracker.memory
        self._jacobian = Submatrix(
            "jacobian", memory, (tracker.limited, free), (self.row_scale, units)
        )
        self._triangle = Submatrix("hessian", memory, (free, free), (units, units))
        self._outer: Submatrix | None = None
        self._carriers = carriers
        #: The places in v of the variables that carry a cost, and their rows.
        self.carried = self._carried_rows = np.empty(0, np.intp)
        if carriers is not None:
            self.carried = np.cumsum(free)[carriers.variables] - 1
            self._carried_rows = np.cumsum(tracker.limited)[carriers.rows] - 1

    def carry(self, v: Vector, at: Values, residual: Vector) -> Values:
        """Move the cost variables, in v, so that their rows lose this residual.

        Returns the values that their slopes predict there.
        """
        if (carriers := self._carriers) is None:
            return at
        change = -(residual / self.row_scale)[self._carried_rows]
        moves, constraints = change / carriers.coefficients, at.constraints.copy()
        v[self.carried] += moves / self.units[self.carried]
        constraints[carriers.rows] += change
        return Values(self.x_at(v), at.fun + dot(moves, carriers.costs), constraints)

    def v_at(self, at: Values | Linearisation) -> Vector:
        """Return v at this point, with each slack as near to its row as its limits allow."""
        v = np.concatenate((at.x[self.free] / self.units, self.scaled_rows(at)[self.slack_rows]))
        return clipped(v, self.lower, self.upper)

    def x_at(self, v: Vector) -> Vector:
        n, box = self.n, self.tracker.box
        x = box.lower.copy()
        x[self.free] = v[:n] * self.units
        return clipped(x, box.lower, box.upper)

    def scaled_rows(self, at: Values | Linearisation) -> Vector:
        return at.constraints[self.rows] * self.row_scale

    def residual(self, v: Vector, at: Values | Linearisation) -> Vector:
        residual = self.scaled_rows(at) - self._targets
        if len(self.slack_rows):
            residual -= self.by_row(v[self.n :])
        return residual

    def by_row(self, of_slacks: Vector) -> Vector:
        """Return, for each row, the sum over its slacks."""
        return sum_by(self.slack_rows, of_slacks, self.m)

    def value(self, v: Vector, at: Values | Linearisation) -> float:
        return self.scaling.objective * at.fun

    def gradient(self, v: Vector, at: Linearisation) -> Vector:
        gradient = np.zeros(len(v))
        gradient[: self.n] = at.gradient[self.free] * self.slope_scale
        return gradient

    def objective_slopes(self, at: Linearisation) -> Vector:
        """Return the scaled objective's gradient, as if each cost variable were substituted."""
        gradient = without_carriers(self.tracker, at, self._carriers)
        return gradient[self.free] * self.slope_scale

    def jacobian(self, at: Linearisation) -> Triplets:
        return self._jacobian(at.jacobian)

    def pull(self, jacobian: Triplets, y: Vector) -> Vector:
        """Return the residual's Jacobian by v, transposed, times y."""
        rows, columns, values = jacobian
        on_x = sum_products_by(columns, values, y, rows, self.n)
        return np.concatenate((on_x, -y[self.slack_rows])) if len(self.slack_rows) else on_x

    def hessian(self, at: Linearisation, y: Vector) -> Hessian:
        assert self.hessian_source is not None
        scaling = self.scaling
        multipliers = self.user_multipliers(y) * scaling.objective
        weight = self.weight * scaling.objective
        triangle, outer, weights = self.hessian_source(at, weight, multipliers, scaling.units)
        if outer is None or weights is None:
            return Hessian(self._triangle(triangle))
        if self._outer is None:
            ones = np.ones(len(weights))
            kept = ones > 0, self.tracker.free
            self._outer = Submatrix("outer", self.tracker.memory, kept, (ones, self.units))
        return Hessian(self._triangle(triangle), self._outer(outer), weights)

    def user_multipliers(self, y: Vector) -> Vector:
        multipliers = np.zeros(self.tracker.m)
        multipliers[self.rows] = y * self._multiplier_scale
        return multipliers

    def scaled_multipliers(self, multipliers: Vector) -> Vector:
        return multipliers[self.rows] / self._multiplier_scale

    def growths(self, at: Linearisation) -> Vector:
        """Return the factor by which each variable exceeds both its unit and its expected size."""
        return np.abs(at.x[self.free]) / self.units / np.maximum(self._least_sizes, 1.0)

    def sizes(self, v: Vector) -> Vector:
        """Return each variable's own size: its value, or the size on which it varies if larger."""
        return size_or(v[: self.n], self._least_sizes)


class RelaxedForm(StandardForm):
    """Lets each row miss its limits by r, at the price estimate . r + penalty |r|^2 / 2.

    So v = (x, s, r), every point is feasible, and the rows' gradients are independent. A further
    term nearness |(x - centre) / size|^2 / 2 keeps x from drifting where nothing else holds it.
    """

    def __init__(self, form: StandardForm, weight: float) -> None:
        vars(self).update(vars(form))
        self.weight, self.plain = weight, form
        self.slack_rows = np.concatenate((form.slack_rows, np.arange(self.m)))
        self.lower = np.concatenate((form.lower, np.full(self.m, -np.inf)))
        self.upper = np.concatenate((form.upper, np.full(self.m, np.inf)))
        #: Where r begins in v.
        self.first_miss = len(form.lower)

    def set_terms(self, v: Vector, estimate: Vector, penalty: float, nearness: float) -> None:
        self.penalty = penalty
        self._centre, self._slopes, self.stiffness = np.zeros((3, len(self.lower)))
        self._centre[: self.n] = v[: self.n]
        self._slopes[self.first_miss :] = estimate
        self.stiffness[: self.n] = nearness / self.sizes(v) ** 2
        self.stiffness[self.carried] = 0.0
        self.stiffness[self.first_miss :] = penalty

    def value(self, v: Vector, at: Values | Linearisation) -> float:
        offset = v - self._centre
        added = dot(offset, self._slopes + 0.5 * self.stiffness * offset)
        return self.weight * super().value(v, at) + added

    def gradient(self, v: Vector, at: Linearisation) -> Vector:
        added = self._slopes + self.stiffness * (v - self._centre)
        return self.weight * super().gradient(v, at) + added
