"""The descent on a problem whose variables are divided by their scales.

A change of variables, unlike a diagonal preconditioner, also reaches the first trial steps, the
shifts and the probes. The scales are powers of two, so it adds no rounding.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cgbackend._cg.descent import Descent
from cgbackend._cg.merit import Objective
from cgbackend._linalg.kernels import largest
from cgbackend._precondition.choice import Preconditioning
from cgbackend._precondition.products import Product, offered_product
from cgbackend._problem.box import Box
from cgbackend._problem.point import Point
from cgbackend._problem.problem import Functions, Hessian, HessianCost, Vector
from cgbackend._problem.run import Run
from cgbackend._verdict.curvature import difference_hessian, scaled_hessian

#: Hears of a step: the point, its residual, the step length, |d| and the kind of step.
Report = Callable[[Point, float, float, float, str], None]


class ScaledFunctions(Functions):
    """The objective as a function of x / scales."""

    def __init__(self, functions: Functions, scales: Vector, box: Box | None, run: Run) -> None:
        self._functions, self._scales, self._box, self._run = functions, scales, box, run
        self.work = functions.work + 2 * len(scales)
        self.separate_gradient = functions.separate_gradient

    def objective(self, x: Vector, gradient: Vector) -> float:
        value = self._functions.objective(x * self._scales, gradient)
        gradient *= self._scales
        return value

    def values(self, x: Vector) -> tuple[float, Vector]:
        return self._functions.values(x * self._scales)

    def gradient(self, x: Vector, weight: float, multipliers: Vector, out: Vector) -> None:
        self._functions.gradient(x * self._scales, weight, multipliers, out)
        out *= self._scales

    def hessian_cost(self) -> HessianCost | None:
        return self._functions.hessian_cost()

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Hessian:
        cost = self.hessian_cost()
        if cost is not None and cost.exact:
            hessian = self._functions.hessian(x * self._scales, weight, multipliers)
            return scaled_hessian(hessian, self._scales)

        def slopes(at: Vector) -> Vector:
            out = np.empty_like(at)
            self.gradient(at, weight, multipliers, out)
            return out

        return difference_hessian(slopes, x, slopes(x), np.maximum(np.abs(x), 0.01), self._box)

    def hessian_product(self) -> Product | None:
        product, scales = offered_product(self._functions, self._run), self._scales
        return product and (lambda x, v: scales * product(x * scales, v * scales))


def _unscaled(point: Point, scales: Vector) -> Point:
    return point._replace(x=point.x * scales, gradient=point.gradient / scales)


def _hear(
    report: Report, scales: Vector, box: Box | None, point: Point, _: float, *step: Any
) -> None:
    """Pass a step on, with its point and residual in the user's units."""
    plain = _unscaled(point, scales)
    slopes = plain.gradient * box.movable(point.x, point.gradient) if box else plain.gradient
    report(plain, largest(slopes), *step)


class ScaledDescent:
    """A descent with its preconditioner. Its own methods speak in the user's units."""

    def __init__(
        self,
        functions: Functions,
        run: Run,
        box: Box | None,
        x: Vector,
        row_count: int,
        report: Report,
        scales: Vector | None = None,
    ) -> None:
        """Take over `x`. Nothing is evaluated until `start`."""
        self.scales = None if scales is None else np.exp2(np.round(np.log2(scales)))
        self._box = copy.copy(box)
        if self.scales is not None:
            if box is not None:
                self.confine(box)
            functions = ScaledFunctions(functions, self.scales, self._box, run)
        self.preconditioning = Preconditioning(functions, run, self._box, len(x), None, row_count)
        if self.scales is not None and run.preconditioner == "none":
            run.preconditioner = "diagonal"
        merit = Objective(functions, run, row_count)
        hear = report if self.scales is None else partial(_hear, report, self.scales, self._box)
        self.descent = Descent(merit, self._box, self.inward(x), self.preconditioning, hear)
        self.state = self.descent.state

    def inward(self, x: Vector) -> Vector:
        return x if self.scales is None else x / self.scales

    def outward(self, x: Vector) -> Vector:
        return x if self.scales is None else x * self.scales

    @property
    def point(self) -> Point:
        """The iterate, which may share the descent's buffers."""
        point = self.descent.point
        return point if self.scales is None else _unscaled(point, self.scales)

    @property
    def slopes(self) -> Vector:
        """The projected gradient."""
        return self.inward(self.state.projected)

    def start(self, x: Vector | None = None) -> bool:
        return self.descent.start(None if x is None else self.inward(x))

    def confine(self, box: Box) -> None:
        """Search within this box from the next `start` on, and keep the preconditioner."""
        assert self._box is not None
        self._box.reset(self.inward(box.lower), self.inward(box.upper))
