"""Makes one solve's scaled problems. What they share is worked out once, and only if needed."""

from functools import cached_property

import numpy as np

from cgbackend._constrained.outcome import Linearisation
from cgbackend._constrained.scaled.cost_variables import CostVariables, find_cost_variables
from cgbackend._constrained.scaled.form import StandardForm
from cgbackend._constrained.scaled.hessians import BfgsHessian, ExactHessian, choose_hessian
from cgbackend._constrained.scaled.scaling import measure, power_of_two
from cgbackend._constrained.scaled.units import choose_units, is_ordinary
from cgbackend._constrained.tracker import Tracker
from cgbackend._problem.problem import Vector


class Forms:
    """The second derivatives, and the variables' sizes and units as the start shows them."""

    def __init__(self, tracker: Tracker, start: Linearisation) -> None:
        self.tracker, self._start = tracker, start
        #: None if nothing may be factored.
        self.hessian = choose_hessian(tracker, start)

    @cached_property
    def _fit(self) -> tuple[Vector, list[Vector]]:
        return choose_units(self.tracker, self._start)

    @cached_property
    def _carriers(self) -> CostVariables | None:
        exact = isinstance(self.hessian, ExactHessian)
        return find_cost_variables(self.tracker, self._start) if exact else None

    @property
    def sizes(self) -> Vector:
        return self._fit[0]

    @property
    def units(self) -> list[Vector]:
        """The units to try, in order."""
        return self._fit[1]

    @cached_property
    def first(self) -> StandardForm:
        form = self.at(self._start, self.units[0], self.sizes)
        scaling, smaller = form.scaling, np.minimum(self.units[0], self.sizes)
        if not np.array_equal(smaller, scaling.units):
            scaling = measure(self.tracker, self._start, smaller, self.sizes, self._carriers)
        self.tracker.tighten_small_rows(scaling.rows)
        self.tracker.sizes = self.sizes
        return form

    def at(self, at: Linearisation, units: Vector, sizes: Vector) -> StandardForm:
        """Return the problem in these units, with its rows and objective scaled at this point."""
        scaling = measure(self.tracker, at, units, sizes, self._carriers)
        return StandardForm(self.tracker, scaling, self.hessian, self._carriers)

    def local(self, at: Linearisation, sizes: Vector) -> StandardForm:
        """Return the problem in units that suit this point."""
        return self.at(at, power_of_two(np.maximum(np.abs(at.x), sizes)), sizes)

    def shrunk(self, at: Linearisation, sizes: Vector) -> StandardForm:
        """As `local`, for tiny sizes, beside which the steps of differences would be huge."""
        form = self.local(at, sizes)
        cost = self.tracker.functions.hessian_cost() if form.has_exact_hessian else None
        if cost is None or cost.exact:
            return form
        return StandardForm(self.tracker, form.scaling, BfgsHessian(self.tracker), self._carriers)

    def with_rows_alike(self, at: Linearisation) -> StandardForm:
        """Return the local problem with one scale for all rows: that of the most violated."""
        scaling = self.local(at, self.sizes).scaling
        rows = np.full(self.tracker.m, scaling.rows[self.tracker.violations(at).argmax()])
        return StandardForm(self.tracker, scaling._replace(rows=rows), self.hessian, self._carriers)

    def for_warm_start(self) -> StandardForm:
        """A warm start shows the sizes by itself, which spares a control loop the fit."""
        tracker, ones = self.tracker, np.ones(self.tracker.n)
        if not is_ordinary(tracker, self._start.x):
            return self.first
        scaling = measure(tracker, self._start, ones, ones, None)
        return StandardForm(tracker, scaling, self.hessian, None)
