"""The user's Python functions, as the core's `Functions`."""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeWarning

from cgbackend._finite_differences.hessian import approximate_hessian
from cgbackend._linalg.kernels import max_norm
from cgbackend._options.options import Options
from cgbackend._precondition.products import Product
from cgbackend._problem.problem import Functions, Hessian, HessianCost, Mask, Triplets, Vector
from cgbackend._problem.run import Stop
from cgbackend._scipy.arguments import ConstraintSpec, ObjectiveSpec
from cgbackend._scipy.calls import Caller, read_matrix
from cgbackend._scipy.constraint_hessian import SecantUpdates
from cgbackend._scipy.constraints import BlockAtPoint, ConstraintBlock
from cgbackend._scipy.objective import ObjectiveAtPoint, UserObjective
from cgbackend._scipy.pattern import GrowingPattern, triplets

_MAX_DENSE_HESSIAN = 2000
# Over this part of its size, a variable changes even an inexact slope by far more than its error.
_PROBE = 1e-4


class _Known:
    """What has been evaluated at one point."""

    def __init__(self, x: Vector, block_count: int) -> None:
        self.x = x.copy()
        self.objective = ObjectiveAtPoint(self.x)
        self.blocks = [BlockAtPoint(self.x) for _ in range(block_count)]
        self.jacobian: Triplets | None = None


class Callables(Functions):
    """Joins the objective and the constraints, and calls none of them twice at one point."""

    def __init__(
        self,
        spec: ObjectiveSpec,
        specs: list[ConstraintSpec],
        x: Vector,
        bounds: tuple[Vector, Vector] | tuple[None, None],
        options: Options,
    ) -> None:
        self._n = n = len(x)
        if spec.hessp is not None and specs and n > _MAX_DENSE_HESSIAN:
            message = (
                f"With constraints and over {_MAX_DENSE_HESSIAN:,} variables, hessp is unused."
            )
            warnings.warn(f"{message} Give a sparse hess.", OptimizeWarning, stacklevel=3)
        self.call = Caller(options)
        lower, upper = bounds
        self._start, self._bounded = x, lower is not None
        if lower is None or upper is None:
            lower, upper = np.broadcast_to(-np.inf, n), np.broadcast_to(np.inf, n)
        self._box = lower, upper
        self.fun = UserObjective(spec, self.call, self._box, options.stationarity_tol)
        with np.errstate(all="ignore"):
            self.blocks = [
                ConstraintBlock(
                    given, f"constraints[{i}]", self.call, np.clip(x, lower, upper), self._box
                )
                for i, given in enumerate(specs)
            ]
        self._ends = np.cumsum([block.size for block in self.blocks], dtype=int)
        #: The finite differences of the objective and of each block, or None where exact.
        self._sources = [self.fun.differences, *(block.differences for block in self.blocks)]
        self._has_hessian = spec.hess is not None or spec.hessp is not None
        #: The numbers of the blocks that may curve, but have no `hess`.
        self._unknown = [i for i, s in enumerate(specs) if s.matrix is None and s.hess is None]
        self._updates = SecantUpdates(n) if self._has_hessian and self._unknown else None
        self._hessian_asked_for = options.preconditioner == "hessian"
        self.work = (1e4 + 10 * n) * (1 + len(specs)) * (n + 1 if spec.jac is None else 1)
        self.separate_gradient = spec.jac is not True
        self._known: _Known | None = None
        self._jacobian_pattern, self._hessian_pattern = GrowingPattern(n), GrowingPattern(n)

    def _at(self, x: Vector) -> _Known:
        if self._known is None or not np.array_equal(x, self._known.x):
            self._known = _Known(x, len(self.blocks))
        return self._known

    def _jacobians(self, known: _Known) -> list[Any]:
        return list(map(ConstraintBlock.jacobian, self.blocks, known.blocks, strict=True))

    def _split(self, multipliers: Vector) -> list[Vector]:
        return np.split(multipliers, self._ends)[:-1]

    def objective(self, x: Vector, gradient: Vector) -> float:
        value, slopes = self.lend_objective(x)
        np.copyto(gradient, slopes)
        return value

    def lend_objective(self, x: Vector) -> tuple[float, Vector]:
        """Return the value, and a gradient that may be the user's own buffer."""
        if not self.blocks and (self._known is None or not np.array_equal(x, self._known.x)):
            return self.fun.once(x)  # CG on its own never asks twice
        at = self._at(x).objective
        gradient = self.fun.gradient(at)
        return self.fun.value(at), gradient

    def values(self, x: Vector) -> tuple[float, Vector]:
        known = self._at(x)
        value = self.fun.value(known.objective)
        rows = map(ConstraintBlock.values, self.blocks, known.blocks, strict=True)
        return value, np.concatenate([np.empty(0), *rows])

    def gradient(self, x: Vector, weight: float, multipliers: Vector, out: Vector) -> None:
        known = self._at(x)
        np.multiply(self.fun.gradient(known.objective), weight, out=out)
        for jacobian, part in zip(self._jacobians(known), self._split(multipliers), strict=True):
            if part.any():  # a row that counts for nothing may be undefined
                out += jacobian.T @ part

    def jacobian(self, x: Vector) -> Triplets:
        known = self._at(x)
        if known.jacobian is None:
            pairs = zip(self._jacobians(known), self._ends, strict=True)
            parts = [triplets(jacobian, end - jacobian.shape[0]) for jacobian, end in pairs]
            fields = zip(triplets(np.empty((0, 0))), *parts, strict=True)
            known.jacobian = self._jacobian_pattern(Triplets(*map(np.concatenate, fields)))
        return known.jacobian._replace(values=known.jacobian.values.copy())

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Hessian:
        """Use each `hess` that was given, and approximate only the rest."""
        parts, outer, weights = self._split(multipliers), None, None
        if self._has_hessian:
            total = weight * self.fun.hessian(x)
        else:
            total = self._by_differences(x, weight, parts)
        for block, part in zip(self.blocks, parts, strict=True):
            if block.spec.hess is not None:
                returned = self.call(block.spec.hess, x, part.copy())
                total = total + read_matrix(returned, (self._n, self._n), f"{block.name}'s hess")
        if self._updates is not None:
            self._learn(self._updates, x)
            if rest := self._updates.matrix([parts[i] for i in self._unknown]):
                diagonal, outer, weights = rest
                total = total + (
                    sp.diags_array(diagonal) if sp.issparse(total) else np.diag(diagonal)
                )
        upper = sp.triu(total, format="csr") if sp.issparse(total) else np.triu(np.asarray(total))
        return Hessian(self._hessian_pattern(triplets(upper)), outer, weights)

    def _learn(self, updates: SecantUpdates, x: Vector) -> None:
        points = [self._at(x)]
        if updates.is_new:
            # With no step yet to learn from, take a short one in every variable.
            lower, upper = self._box
            step = _PROBE * self._sizes(x) * (1.5 + np.cos(np.arange(self._n)))
            near = np.clip(np.where(x + step <= upper, x + step, x - step), lower, upper)
            points.insert(0, _Known(near, len(self.blocks)))
        for at in points:
            jacobians = [self.blocks[i].jacobian(at.blocks[i]) for i in self._unknown]
            if all(np.isfinite(abs(jacobian).sum()) for jacobian in jacobians):
                updates.learn(at.x, jacobians)

    def _sizes(self, x: Vector) -> Vector:
        """Near 0 a variable's size says nothing, so its size at the start stands in."""
        first = np.where(self._start != 0, np.abs(self._start), self._box[1] - self._box[0])
        return np.maximum(np.abs(x), 0.01 * np.minimum(first, 1.0))

    def _by_differences(self, x: Vector, weight: float, parts: list[Vector]) -> Vector:
        """Take each function apart, since an inexact gradient needs far longer steps."""
        known = self._at(x)
        total = self._differences_of(0, known, np.array([weight]))
        for i in self._unknown:
            total += self._differences_of(i + 1, known, parts[i])
        return total

    def _differences_of(self, number: int, known: _Known, weights: Vector) -> Vector:
        """Return the weighted Hessian of the objective, which is number 0, or of a block."""

        def gradient(at: _Known) -> Vector:
            if number:
                return self.blocks[number - 1].jacobian(at.blocks[number - 1]).T @ weights
            return weights[0] * self.fun.gradient(at.objective)

        if not weights.any():
            return np.zeros((self._n, self._n))
        x, here, source = known.x, gradient(known), self._sources[number]
        sample = self.call.timed(lambda near: gradient(_Known(near, len(self.blocks))))
        steps = 1e-8 * self._sizes(x) if source is None else _PROBE * source.lengths(x)
        return approximate_hessian(sample, x, here, steps, *self._box, central=source is not None)

    def hessian_cost(self) -> HessianCost | None:
        n = self._n
        if not self._has_hessian:
            # Differences of differences cost n^2 calls, and a secant update costs none.
            twice = any(self._sources[i] for i in (0, *(i + 1 for i in self._unknown)))
            if n > _MAX_DENSE_HESSIAN or (twice and not self._hessian_asked_for):
                return None
            return HessianCost(n * n / 2, 0.0, n * self.work, exact=False)
        if n > _MAX_DENSE_HESSIAN and not self.fun.has_matrix(np.clip(self._start, *self._box)):
            return None
        if self.fun.spec.hess is None:
            return HessianCost(n * n / 2, 0.0, n * (1e4 + 10 * n))
        # The size is unknown until the first call, after which the factor's own cost counts.
        return HessianCost(n, 0.0, 5 * self.work + 1e5)

    def hessian_product(self) -> Product | None:
        """Offer `hessp`, where it is all the curvature that there is."""
        return self.fun.product if self.fun.spec.hessp is not None and not self.blocks else None

    def contradicts_gradient(self, x: Vector) -> bool:
        """Go a little uphill, by the gradient, and see whether the value falls instead."""
        if self.fun.spec.jac is None or not (self.blocks or self._bounded):
            return False
        gradient = np.empty(self._n)
        with suppress(Stop):
            value, size = self.objective(x, gradient), max_norm(gradient)
            ratios = []
            # A variable at 0 shows its size only through its slope.
            guess = 1 / np.maximum(np.abs(gradient) / max(abs(value), 1.0), 1.0)
            sizes = np.where(x != 0, np.abs(x), guess)
            for step in (1e-5, 1e-6) if 1e-4 < size < math.inf else ():
                near = np.clip(x + step * np.sign(gradient) * sizes, *self._box)
                rise = float(gradient @ (near - x))
                if not rise > 1e3 * np.spacing(abs(value)):
                    return False
                ratios.append((self.fun.value(ObjectiveAtPoint(near)) - value) / rise)
                if not ratios[-1] < 0:
                    return False
            # Neither noise nor curvature would give two steps the same rate.
            return bool(ratios) and abs(ratios[0] - ratios[1]) < -0.1 * ratios[1]
        return False

    def linear_rows(self) -> Mask:
        linear = [block.spec.matrix is not None for block in self.blocks]
        return np.repeat(linear, [block.size for block in self.blocks])

    def gradient_error(self, x: Vector, weight: float, multipliers: Vector) -> Vector | None:
        if not any(self._sources):
            return None
        error, parts = np.zeros(self._n), [np.array([weight]), *self._split(multipliers)]
        for source, part in zip(self._sources, parts, strict=True):
            if source is not None and (counts := part != 0).any():
                errors = np.broadcast_to(source.error(x), (len(part), self._n))
                error += np.abs(part[counts]) @ errors[counts]
        return error

    def sharpen(self, x: Vector) -> bool:
        changed = [source is not None and source.sharpen(x) for source in self._sources]
        if (known := self._known) is not None and any(changed):
            known.jacobian = None
            if changed[0]:
                known.objective.gradient = None
            for at, stale in zip(known.blocks, changed[1:], strict=True):
                at.jacobian = None if stale else at.jacobian
        return any(changed)
