"""Forms the search direction: the inner products for a rule, then one update in place."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from cgbackend._linalg.kernels import combine, dot, inner_products
from cgbackend._precondition.metrics import IDENTITY, Metric, State
from cgbackend._problem.problem import Vector
from cgbackend._problem.run import Run
from cgbackend._rules.formulas import Coefficients, Products
from cgbackend._rules.registry import method_info

# A direction counts as downhill if its cosine with -g is above this. It is scale-free.
_LEAST_COSINE = 1e-10
# Steepest descent in these metrics is another method's step.
_RESTART_KINDS = {"hessian": "newton", "hessp": "newton", "lbfgs": "lbfgs"}


class Change(NamedTuple):
    """What a step did to the gradient."""

    y: Vector
    #: g.d0.
    end_slope: float
    #: g.g, g.y and y.y, if they came for free.
    products: tuple[float, float, float] | None = None


class Direction:
    """The current search direction, with the inner products that the next one needs."""

    def __init__(self, n: int, run: Run) -> None:
        self._run = run
        self._rule = partial(method_info(run.options.method).rule, **run.options.parameters)
        self._powell = run.options.powell_restart
        self.vector: Vector = np.zeros(n)
        #: g.d, |d|^2, and |d|^2 in the metric.
        self.slope = self.square = self.metric_square = math.nan
        #: Whether the rule made this direction, rather than a restart.
        self.conjugate = False
        #: The kind of step that it makes, and its coefficient of the previous direction.
        self.kind, self.beta = "restart", 0.0
        #: |g|^2, in the metric.
        self.gg = math.nan
        self._value = self._curvature = math.nan
        self._scaled: tuple[Vector, Vector] | None = None

    @property
    def descent(self) -> float:
        """g.d / |g|^2, in the metric."""
        return self.slope / self.gg

    def restart(self, state: State, metric: Metric) -> None:
        metric.restart(state, self.vector)
        self._measure(state)
        self.gg = self.metric_square = -self.slope
        self.conjugate, self._curvature, self._value = False, 1.0, state.value
        self.kind, self.beta = _RESTART_KINDS.get(metric.name, "restart"), 0.0

    def turn(self, state: State, metric: Metric, last: Change) -> None:
        """Follow the rule from the step just taken, or restart."""
        change, end_slope, known = last
        d, g, free = self.vector, state.projected, state.free
        if state.box is not None and free is not None:
            change *= free
            d *= state.box.inside(state.x)
        if not metric.learn(state, d, change):
            return self.restart(state, metric)
        scaled_g, scaled_y = self._scale(state, metric, change)
        if known is None or metric is not IDENTITY:
            known = dot(g, scaled_g), dot(g, scaled_y), dot(change, scaled_y)
        gg, gy, yy = known
        if metric is IDENTITY and free is None:
            gd, g0d, g0g0 = end_slope, self.slope, self.gg
            dy = gd - g0d
        else:  # the metric or the free variables may have changed
            gd, dy, g0g0 = dot(g, d), dot(d, change), gg - 2 * gy + yy
            g0d = gd - dy
        if abs(gg - gy) >= self._powell * gg:
            return self.restart(state, metric)
        dd = self.metric_square
        products = gg, gy, yy, gd, dy, dd, g0g0, g0d, state.step, self._curvature
        coefficients = self._follow(Products(*products, f=state.value, f0=self._value))
        if coefficients is not None:
            a, b, c = coefficients
            self.square = combine(d, b, a, scaled_g, c, scaled_y)
            self.slope = a * gg + b * gd + c * gy
            if state.box is not None:
                self._measure(state)
            self.metric_square = self.square
            if metric is not IDENTITY:
                square = a * a * gg + b * b * dd + c * c * yy
                square += 2 * (a * b * gd + a * c * gy + b * c * dy)
                self.metric_square = max(square, self.slope * self.slope / gg) if gg > 0 else 0.0
            if gg > 0 and -self.slope > _LEAST_COSINE * gg**0.5 * self.metric_square**0.5:
                self.gg, self.conjugate, self._value = gg, True, state.value
                # The L-BFGS matrix has just learnt the last step, so little is left to the rule.
                self.kind, self.beta = "lbfgs" if metric.name == "lbfgs" else "rule", b
                self._curvature = dy / (state.step * dd) if state.step * dd > 0 else 1.0
                return None
        self._run.restarts += 1
        return self.restart(state, metric)

    def _scale(self, state: State, metric: Metric, change: Vector) -> tuple[Vector, Vector]:
        """Return M g and M y."""
        if metric is IDENTITY:
            return state.projected, change
        if self._scaled is None:
            self._scaled = np.empty_like(change), np.empty_like(change)
        scaled_g, scaled_y = self._scaled
        metric.apply(state, state.projected, scaled_g)
        metric.apply_to_change(state, self.vector, change, scaled_y)
        if state.free is not None:
            scaled_g *= state.free
            scaled_y *= state.free
        return self._scaled

    def _follow(self, products: Products) -> Coefficients | None:
        """Return the rule's coefficients, or None where it is undefined."""
        if not min(products.gg, products.yy, products.dd, products.g0g0) >= 0:
            return None
        try:
            a, b, c = self._rule(products)
        except ArithmeticError:
            return None
        return (a, b, c) if math.isfinite(a + b + c) else None

    def _measure(self, state: State) -> None:
        if state.box is not None:
            state.box.drop_outward(state.x, self.vector)
        self.slope, _, self.square = inner_products(state.projected, self.vector)
