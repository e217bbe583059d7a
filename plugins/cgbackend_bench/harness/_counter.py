"""The wrapper through which every solver reaches a problem's objective."""

import math
import time
from typing import Any

import numpy as np

from cgbackend.backend import Vector


class OutOfTimeError(Exception):
    """Ends a solver that has no time limit of its own."""


class Counter:
    """Counts and times the calls of one function that gives value and gradient together.

    `nf` and `ng` count what was asked for. `evaluations` counts the function's runs: asking for
    the value and then for the gradient at the same point is one.
    """

    def __init__(self, function: Any) -> None:
        self.nf = self.ng = self.evaluations = 0
        self.seconds = 0.0
        self.deadline = math.inf
        self._buffer, self._run = function.buffer()
        self._value = np.empty(1)
        self._buffer.set_res(0, self._value.data)
        self._point = np.full(function.numel_in(0), np.nan)
        self._point_value = math.nan
        self._point_gradient = np.empty_like(self._point)

    def both(self, x: Vector) -> tuple[float, Vector]:
        gradient = np.empty_like(self._point)
        return self.both_into(gradient, x), gradient

    def both_into(self, gradient: Vector, x: Vector) -> float:
        self.nf += 1
        self.ng += 1
        return self._evaluate(x, gradient)

    def value(self, x: Vector) -> float:
        self.nf += 1
        self._visit(x)
        return self._point_value

    def gradient(self, x: Vector) -> Vector:
        gradient = np.empty_like(self._point)
        self.gradient_into(gradient, x)
        return gradient

    def gradient_into(self, gradient: Vector, x: Vector) -> float:
        self.ng += 1
        self._visit(x)
        gradient[:] = self._point_gradient
        return self._point_value

    def _visit(self, x: Vector) -> None:
        if not np.array_equal(x, self._point):
            self._point[:] = x
            self._point_value = self._evaluate(self._point, self._point_gradient)

    def _evaluate(self, x: Vector, gradient: Vector) -> float:
        started = time.perf_counter()
        if started > self.deadline:
            raise OutOfTimeError
        self.evaluations += 1
        x = np.ascontiguousarray(x, dtype=float)
        self._buffer.set_arg(0, x.data)
        self._buffer.set_res(1, gradient.data)
        self._run()
        self.seconds += time.perf_counter() - started
        return float(self._value[0])


class SeparateCounter(Counter):
    """For a solver that asks for a gradient only where it has asked for the value.

    A value then costs no gradient, and the evaluations are the values.
    """

    def __init__(self, function: Any, value: Any) -> None:
        super().__init__(function)
        self._value_buffer, self._run_value = value.buffer()
        self._value_buffer.set_res(0, self._value.data)

    def value(self, x: Vector) -> float:
        started = time.perf_counter()
        self.evaluations = self.nf = self.nf + 1
        self._value_buffer.set_arg(0, x.data)
        self._run_value()
        self.seconds += time.perf_counter() - started
        return float(self._value[0])

    def gradient(self, x: Vector) -> Vector:
        self.ng += 1
        self._evaluate(x, self._point_gradient)
        self.evaluations = self.nf
        return self._point_gradient
