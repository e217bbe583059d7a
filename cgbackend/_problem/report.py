"""Describes points in the user's terms, for the history, the callback and the result."""

from contextlib import suppress

import numpy as np

from cgbackend._linalg.kernels import largest
from cgbackend._problem.point import Point
from cgbackend._problem.presolve import Limits
from cgbackend._problem.problem import Functions
from cgbackend._problem.run import Run, Stop
from cgbackend._problem.solution import Iterate
from cgbackend._verdict.judge import Judge


class Reporter:
    """Called with each accepted point, which it passes on to the history and the callback."""

    def __init__(self, functions: Functions, limits: Limits, judge: Judge, run: Run) -> None:
        self._functions, self._limits, self._judge, self._run = functions, limits, judge, run

    def iterate(self, point: Point, may_evaluate: bool = True) -> Iterate:
        """Describe a point in terms of the rows and bounds as they were given."""
        x, of_rows, constraints = point.x.copy(), point.multipliers.copy(), point.constraints.copy()
        box = self._limits.box
        of_bounds = box.multipliers(x, point.gradient) if box else np.zeros(len(x))
        touching = x
        if box is not None and point.held is not None:
            of_bounds[point.held] = -point.gradient[point.held]
            touching = np.where(point.held, np.where(of_bounds > 0, box.upper, box.lower), x)
        self._limits.restore_multipliers(touching, of_rows, of_bounds)
        if len(constraints) < len(of_rows):
            constraints = np.full(len(of_rows), np.nan)
            with suppress(Stop):
                constraints = self._functions.values(x)[1] if may_evaluate else constraints
        return Iterate(x, point.fun, constraints, of_rows, of_bounds, self._run.nit)

    def __call__(
        self, point: Point, residual: float, step: float, length: float, kind: str = "rule"
    ) -> None:
        violation = largest(self._judge.violations(point))
        self._run.record(
            point.fun, residual, violation, step, length, lambda: self.iterate(point), kind
        )
