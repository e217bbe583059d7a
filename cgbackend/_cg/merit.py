"""The functions that the CG driver minimises: the objective, or an augmented Lagrangian."""

from abc import ABC, abstractmethod
from typing import Protocol, runtime_checkable

import numpy as np

from cgbackend._problem.point import NO_ROWS, Point
from cgbackend._problem.problem import Functions, Vector
from cgbackend._problem.run import Run


@runtime_checkable
class _LendsGradients(Protocol):
    """Functions whose gradient already lies in a buffer, which need not be copied."""

    def lend_objective(self, x: Vector) -> tuple[float, Vector]: ...


class Merit(ABC):
    """A function to minimise, with the way from its iterate back to the problem's terms."""

    #: Whether a point on a quadratic may be interpolated rather than evaluated.
    interpolates = False
    #: Whether `value` saves the gradient's work.
    separate = False

    def __init__(self, functions: Functions, run: Run) -> None:
        self.functions, self.run = functions, run

    @abstractmethod
    def __call__(self, x: Vector, gradient: Vector) -> float:
        """Return the value and write the gradient."""

    def trial(self, x: Vector, spare: Vector) -> tuple[float, Vector]:
        """Return the value and the gradient: in `spare`, or on loan until the next evaluation."""
        return self(x, spare), spare

    def value(self, x: Vector) -> float:
        """Return the value alone. Needed only if `separate`."""
        raise NotImplementedError

    def gradient(self, x: Vector, out: Vector) -> None:
        """Write the gradient where `value` was last taken. Needed only if `separate`."""
        raise NotImplementedError

    @abstractmethod
    def accept(self, step: float) -> None:
        """Take the latest evaluation as the iterate, reached by this step length."""

    @abstractmethod
    def point(self, x: Vector, value: float, gradient: Vector) -> Point:
        """Describe the iterate in the problem's own terms."""


class Objective(Merit):
    """The objective itself, for a problem without general constraints."""

    interpolates = True

    def __init__(self, functions: Functions, run: Run, row_count: int) -> None:
        super().__init__(functions, run)
        self._no_multipliers = np.zeros(row_count)
        self.separate = functions.separate_gradient
        self._lender = functions if isinstance(functions, _LendsGradients) else None

    def __call__(self, x: Vector, gradient: Vector) -> float:
        self.run.count_evaluation()
        return float(self.functions.objective(x, gradient))

    def trial(self, x: Vector, spare: Vector) -> tuple[float, Vector]:
        if self._lender is None:
            return super().trial(x, spare)
        self.run.count_evaluation()
        return self._lender.lend_objective(x)

    def value(self, x: Vector) -> float:
        self.run.count_evaluation()
        return float(self.functions.values(x)[0])

    def gradient(self, x: Vector, out: Vector) -> None:
        self.functions.gradient(x, 1.0, self._no_multipliers, out)

    def accept(self, step: float) -> None:
        pass

    def point(self, x: Vector, value: float, gradient: Vector) -> Point:
        return Point(x, value, gradient, NO_ROWS, self._no_multipliers)
