"""The values and the Jacobian of one entry of `constraints`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cgbackend._finite_differences.jacobian import Differences
from cgbackend._problem.box import Box
from cgbackend._problem.problem import Vector
from cgbackend._scipy.arguments import ConstraintSpec, read_limits
from cgbackend._scipy.calls import UNDEFINED, Caller, read_matrix, read_pair, read_vector


@dataclass
class BlockAtPoint:
    """What has been evaluated of one block at one point."""

    x: Vector
    values: Vector | None = None
    jacobian: Any = None


class ConstraintBlock:
    """One entry of `constraints`."""

    def __init__(
        self, spec: ConstraintSpec, name: str, call: Caller, x: Vector, box: tuple[Vector, Vector]
    ) -> None:
        self.spec, self.name, self._call = spec, name, call
        if spec.matrix is not None:
            self.size = spec.matrix.shape[0]
        else:
            # The size comes from a call where the solver will start: just inside the bounds,
            # if the constraint is undefined on them.
            first = self._evaluate(x)[0] if np.isfinite(x).all() else UNDEFINED
            if first is UNDEFINED and np.isfinite(x).all():
                first = self._evaluate(Box(*box).pushed_inside(x))[0]
            self.size = np.size(spec.lower if first is UNDEFINED else first)
        self.lower = read_limits(spec.lower, self.size, -np.inf, f"The lower limits of {name}")
        self.upper = read_limits(spec.upper, self.size, np.inf, f"The upper limits of {name}")
        self.differences = None
        if spec.matrix is None and spec.jac is None and self.size:
            sample = call.timed(lambda x: self.values(BlockAtPoint(x)))
            self.differences = Differences(sample, *box)

    def _evaluate(self, x: Vector) -> tuple[Any, Any]:
        assert self.spec.fun is not None
        returned = self._call(self.spec.fun, x)
        if self.spec.jac is not True:
            return returned, None
        complaint = f"With 'jac': True, {self.name} must return its values and their Jacobian."
        return read_pair(returned, complaint)

    def _read_jacobian(self, returned: Any, n: int) -> Any:
        return read_matrix(returned, (self.size, n), f"{self.name}'s jac")

    def values(self, at: BlockAtPoint) -> Vector:
        if at.values is None and self.spec.matrix is not None:
            at.values = self.spec.matrix @ at.x
        if at.values is None:
            values, jacobian = self._evaluate(at.x)
            at.values = read_vector(values, self.size, self.name).copy()
            if self.spec.jac is True:
                at.jacobian = self._read_jacobian(jacobian, len(at.x))
        return at.values

    def jacobian(self, at: BlockAtPoint) -> Any:
        if self.spec.matrix is not None:
            return self.spec.matrix
        if not self.size:
            return np.empty((0, len(at.x)))
        if at.jacobian is None:
            if callable(self.spec.jac):
                at.jacobian = self._read_jacobian(self._call(self.spec.jac, at.x), len(at.x))
            elif self.differences is not None:
                at.jacobian = self.differences(at.x, self.values(at))
            else:
                self.values(at)
        return at.jacobian
