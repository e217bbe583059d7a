"""The `hessp` preconditioner, for a Hessian that is known only by its products, or dear to factor.

Each direction is a truncated Newton step: linear CG on the Newton equations (Nocedal and Wright,
Algorithm 7.1). We depart from it in two ways, so that the objective's units do not matter: the
forcing term is relative to the first gradient, and a first direction of negative curvature gets
its length from that curvature.
"""

import math
import sys
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from cgbackend._linalg.kernels import add_scaled, combine, dot
from cgbackend._precondition.metrics import Metric, State
from cgbackend._problem.problem import Functions, Hessian, Indices, Triplets, Vector
from cgbackend._problem.run import Run

#: Maps x and v to the objective's Hessian at x, times v.
Product = Callable[[Vector, Vector], Vector]

_LOOSEST_FORCING = 0.1
# Rounding makes CG need more than n steps on an ill-conditioned matrix.
_STEPS_PER_VARIABLE = 10
# Bounds spoil a sharp step while the active ones still change.
_FORCING_IN_BOUNDS = 0.5
# So that a solve that needs a factor comes up for review.
_MOST_MATRIX_STEPS = 200


@runtime_checkable
class _OffersProducts(Protocol):
    """Functions that may have a `Product`."""

    def hessian_product(self) -> Product | None: ...


def offered_product(functions: Functions, run: Run) -> Product | None:
    allowed = run.options.hessian_approximation == "exact"
    return (
        functions.hessian_product() if allowed and isinstance(functions, _OffersProducts) else None
    )


class TruncatedNewton(Metric):
    """Solves the Newton equations on the free variables, more exactly as the gradient falls."""

    name = "hessp"
    sigma = 0.5
    unit_step = True

    def __init__(self, product: Product, run: Run, diagonal: Vector | None = None) -> None:
        """`diagonal` is an estimate of the inverse of the Hessian's diagonal."""
        self._product, self._run = product, run
        self._diagonal = 1.0 if diagonal is None else diagonal
        self._first = 0.0
        self._forcing, self._most_steps = _LOOSEST_FORCING, sys.maxsize
        #: The products taken so far.
        self.count = 0

    def learn(self, state: State, direction: Vector, change: Vector) -> bool:
        return False  # the next direction comes from other equations, so there is no conjugacy

    def apply(self, state: State, v: Vector, out: Vector) -> None:
        residual = v.copy()
        diagonal = self._diagonal if state.free is None else self._diagonal * state.free
        scaled = diagonal * residual
        direction = scaled.copy()
        size = dot(residual, direction)
        self._first = max(self._first, size)
        out.fill(0.0)
        if not size > 0:
            return
        goal = size * min(self._forcing**2, math.sqrt(size / self._first))
        for step in range(min(_STEPS_PER_VARIABLE * len(v), self._most_steps)):
            self._run.check_time()
            product = self._product(state.x, direction)
            self.count += 1
            curvature = dot(direction, product)
            if state.free is not None and not math.isfinite(curvature):
                product = np.where(state.free, product, 0.0)
                curvature = dot(direction, product)
            if not 0 < curvature < math.inf:
                if not step:
                    add_scaled(out, -size / curvature if curvature < 0 else 1.0, direction)
                return
            add_scaled(out, size / curvature, direction)
            add_scaled(residual, -size / curvature, product)
            np.multiply(diagonal, residual, out=scaled)
            before, size = size, dot(residual, scaled)
            if size <= goal:
                return
            combine(direction, size / before, 1.0, scaled, 0.0, scaled)


class _HessianMatrix:
    """A Hessian in the form that multiplies fastest. Its layout lasts as long as its pattern."""

    def __init__(self) -> None:
        self._pattern: tuple[Indices, Indices] | None = None
        self._values = np.empty(0)

    def _lay_out(self, triangle: Triplets, n: int) -> None:
        rows, columns, _ = triangle
        mirrored = np.flatnonzero(rows != columns)
        places = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
        entries = np.append(np.arange(len(rows)), mirrored)
        self._matrix = sp.csr_array((entries, places), (n, n))
        self._pattern, self._order = (rows, columns), self._matrix.data

    def load(self, hessian: Hessian, n: int) -> bool:
        """Take the values, and return whether they are known to be the last ones again."""
        triangle, outer, weights = hessian
        known = self._pattern is not None and all(
            map(np.array_equal, self._pattern, triangle[:2], strict=True)
        )
        if not known:
            self._lay_out(triangle, n)
        before, self._values = self._values, _finite(triangle.values)
        self._matrix.data = self._values.take(self._order)
        self.diagonal, self._outer = self._matrix.diagonal(), None
        if outer is not None and weights is not None:
            weights, values = _finite(weights), _finite(outer.values)
            vectors = sp.csr_array((values, outer[:2]), (len(weights), n))
            self._outer = vectors.T, weights, vectors
            self.diagonal += np.bincount(outer.columns, weights[outer.rows] * values**2, n)
        return known and outer is None and np.array_equal(before, self._values)

    def multiply(self, _: Vector, v: Vector) -> Vector:
        product: Vector = self._matrix @ v
        if self._outer is not None:
            transposed, weights, vectors = self._outer
            product += transposed @ (weights * (vectors @ v))
        return product


def _finite(values: Vector) -> Vector:
    """A second derivative may be infinite where the first is not, as x^1.5 has at 0."""
    return np.where(np.isfinite(values), values, 0.0)


class MatrixNewton(TruncatedNewton):
    """Truncated Newton steps with the sparse Hessian itself, scaled by its diagonal.

    Within bounds, one product costs a fraction of a step of the descent and gains as much.
    """

    def __init__(self, hessian: Callable[[Vector], Hessian], run: Run) -> None:
        self._hessian, self._matrix = hessian, _HessianMatrix()
        super().__init__(self._matrix.multiply, run)
        self._forcing, self._most_steps = _FORCING_IN_BOUNDS, _MOST_MATRIX_STEPS
        self._age = self._life = 0

    def restart(self, state: State, out: Vector) -> None:
        self._age += 1
        if self._age > self._life:
            # A Hessian that has not changed is looked at ever less often.
            constant = self._matrix.load(self._hessian(state.x), len(out))
            self._age, self._life = 0, (2 * self._life + 1) * constant
            sizes = np.abs(self._matrix.diagonal)
            curved = sizes > 0
            usual = sizes[curved].mean() if curved.any() else 1.0
            self._diagonal = 1 / np.where(curved, sizes, usual)
        super().restart(state, out)
