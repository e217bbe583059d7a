"""A CasADi graph as the core's `Functions`, for one solve."""

import math
from contextlib import suppress
from functools import cached_property, partial
from time import monotonic

import casadi
import numpy as np
from numpy.typing import ArrayLike

from cgbackend import Status
from cgbackend.backend import (
    INFINITE_BOUND,
    Functions,
    Hessian,
    HessianCost,
    Mask,
    SharedSums,
    Triplets,
    UndefinedOperation,
    Vector,
)
from cgbackend.helpers import Stop
from cgbackend_casadi._graph.buffers import Kernel
from cgbackend_casadi._graph.graph import SYMBOLIC_LOCK, Graph
from cgbackend_casadi._graph.lifting import LiftedHessian
from cgbackend_casadi._graph.undefined import find_undefined

_LARGE = 1e20  # stands in for an infinite parameter
_TOO_SHORT_TO_MATTER = 0.1  # seconds


def _folded_kernel(
    made: dict[int, Kernel | None], graph: Graph, function: casadi.Function, *inputs: Vector
) -> Kernel | None:
    """Return the function without the terms that the first input, p, switches off."""
    if id(function) not in made:
        simpler = graph.folded(function, inputs[0])
        made[id(function)] = simpler and Kernel(simpler, *inputs)
    return made[id(function)]


class BoundGraph(Functions):
    """A graph with values for its parameters, and buffers that are its own.

    It stops a solve that began at `started` rather than build a matrix beyond its `time_limit`.
    """

    def __init__(
        self, graph: Graph, p: ArrayLike, started: float = 0.0, time_limit: float = math.inf
    ) -> None:
        self._graph, self._p = graph, np.array(p, dtype=float).ravel()
        if self._p.size != graph.parameters:
            raise ValueError(f"expected {graph.parameters} parameter values, got {self._p.size}")
        self._started, self._time_limit = started, time_limit
        self._hidden: BoundGraph | None = None
        self._weights = np.empty(1 + graph.m)
        self._multipliers = self._weights[1:]
        self.work = graph.work
        self._kernels: list[Kernel] = []
        self._folded: dict[int, Kernel | None] = {}

    @property
    def is_worth_keeping(self) -> bool:
        """Whether `renew` may follow. A short Kernel takes several evaluations to make."""
        plain = self._hidden is None and not vars(self).get("_lifted_hessian")
        return plain and all(kernel.is_short for kernel in self._kernels)

    def renew(self, p: Vector, started: float) -> None:
        """Begin another solve, with these parameters."""
        self._p[:], self._started = p, started
        self._folded.clear()
        for kernel in self._kernels:
            kernel.failure, kernel.calls, kernel.seconds = "", 0, 0.0

    @cached_property
    def symbolic(self) -> bool:  # type: ignore[override]
        return self._graph.symbolic

    def _kernel(self, function: casadi.Function, *others: Vector, by_numpy: bool = True) -> Kernel:
        graph, p = self._graph, self._p
        kernel = (
            graph.kernel(function, p, *others)
            if by_numpy
            else Kernel(graph.compiled(function), p, *others)
        )
        if p.size and graph.folds_parameters:
            kernel.where_undefined = partial(
                _folded_kernel, self._folded, graph, function, p, *others
            )
        return self._listed(kernel)

    def _listed(self, kernel: Kernel) -> Kernel:
        self._kernels.append(kernel)
        return kernel

    def _check_time(self, matrix: str) -> None:
        left = self._started + self._time_limit - monotonic()
        if left < math.inf and self._graph.overruns(matrix, max(left, _TOO_SHORT_TO_MATTER)):
            limit = f"the time limit (max_wall_time = {self._time_limit:g} s)"
            raise Stop(Status.TIME_LIMIT, f"Building the {matrix.title()} would pass {limit}.")

    @cached_property
    def _objective(self) -> Kernel:
        return self._kernel(self._graph.objective)

    @cached_property
    def _values(self) -> Kernel:
        return self._kernel(self._graph.values)

    @cached_property
    def _gradient(self) -> Kernel:
        return self._kernel(self._graph.gradient, self._weights)

    @cached_property
    def _jacobian(self) -> Kernel:
        self._check_time("jacobian")
        return self._kernel(self._graph.jacobian.function, by_numpy=False)

    @cached_property
    def _hessian(self) -> Kernel:
        self._check_time("hessian")
        return self._kernel(self._graph.hessian.function, self._weights, by_numpy=False)

    @cached_property
    def _parameter_gradient(self) -> Kernel:
        return self._listed(Kernel(self._graph.parameter_gradient, self._p, self._weights))

    @cached_property
    def _parameter_slopes(self) -> Kernel:
        return self._listed(Kernel(self._graph.parameter_slopes, self._p))

    @cached_property
    def _lifted_hessian(self) -> tuple[Kernel, LiftedHessian] | None:
        if self._graph.lifted is None:
            return None
        whole, definitions, sums = self._graph.lifted
        bound = self._alike(whole), self._alike(definitions)
        bound[0]._check_time("hessian")
        return Kernel(sums, self._p), LiftedHessian(*bound, self._graph.n, whole.hessian[1:])

    def _alike(self, graph: Graph) -> BoundGraph:
        return BoundGraph(graph, self._p, self._started, self._time_limit)

    def _weigh(self, weight: float, multipliers: Vector) -> None:
        self._weights[0] = weight
        self._multipliers[:] = multipliers

    def objective(self, x: Vector, gradient: Vector) -> float:
        if "_gradient" in vars(self) and "_objective" not in vars(self):
            # A constrained solve asks for this once, which does not repay another derivative.
            self.gradient(x, 1.0, np.zeros(self._graph.m), gradient)
            if np.isfinite(gradient).all():
                return self.values(x)[0]
        kernel = self._objective
        kernel(x, gradient)
        return kernel.outputs[0].item()

    def values(self, x: Vector) -> tuple[float, Vector]:
        if not self._graph.m:
            return self.objective(x, np.empty(x.size)), np.empty(0)
        kernel = self._values
        rows = kernel(x)
        return kernel.outputs[0].item(), rows

    def gradient(self, x: Vector, weight: float, multipliers: Vector, out: Vector) -> None:
        if self._graph.m:
            self._weigh(weight, multipliers)
            self._gradient(x, out)
        else:
            self._objective(x, out)
            out *= weight

    def jacobian(self, x: Vector) -> Triplets:
        values = self._jacobian(x)
        return Triplets(*self._graph.jacobian[1:], values)

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Hessian:
        if self._lifted_hessian:
            sums, hessian = self._lifted_hessian
            return hessian(x, sums(x), weight, multipliers)
        self._weigh(weight, multipliers)
        values = self._hessian(x)
        return Hessian(Triplets(*self._graph.hessian[1:], values))

    def hessian_cost(self) -> HessianCost | None:
        return self._graph.hessian_cost

    def linear_rows(self) -> Mask:
        return self._graph.linear_rows

    def row_terms(self, x: Vector) -> Vector:
        """A constant in a row is no larger than the row and its other terms."""
        rows, columns, values = self.jacobian(x)
        sizes = np.abs(self.values(x)[1])
        sizes += np.bincount(rows, np.abs(values * x[columns]), self._graph.m)
        if self._p.size:
            with suppress(RuntimeError):  # a called Function may have no derivative in p
                slopes = self._parameter_slopes(x)
                sizes += np.where(np.isfinite(slopes), slopes, 0.0)
        return sizes

    def undefined_operation(self, x: Vector, rows: Mask | None = None) -> UndefinedOperation | None:
        graph = self._graph
        counted = np.append(True, np.ones(graph.m, bool) if rows is None else rows)
        with SYMBOLIC_LOCK, suppress(RuntimeError):  # `failure` tells of an evaluation that fails
            folded = graph.folded(graph.values, self._p) if self._p.size else None
            return find_undefined(folded or graph.values, x, self._p, counted)
        return None

    def shared_sums(self) -> SharedSums | None:
        if self._graph.split is None:
            return None
        graph, sums = self._graph.split
        self._hidden = self._hidden or self._alike(graph)
        return SharedSums(self._hidden, Kernel(sums, self._p))

    def row_limits(self, x: Vector, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """Return the limits without those that an infinite parameter lifts, as in x - p <= 0."""
        if not (self._graph.m and np.isinf(self._p).any()):
            return lower, upper
        with np.errstate(all="ignore"):
            lifted = self._lifted_rows(x, lower, upper)
        return np.where(lifted, -np.inf, lower), np.where(lifted, np.inf, upper)

    def _lifted_rows(self, x: Vector, lower: Vector, upper: Vector) -> Mask:
        rows = self.values(x)[1]
        lifted = np.where(rows > 0, upper >= INFINITE_BOUND, lower <= -INFINITE_BOUND)
        # The parameter must be what makes the row infinite, and not through the row's slope.
        finite = self._alike(self._graph)
        finite._p = np.nan_to_num(self._p, nan=np.nan, posinf=_LARGE, neginf=-_LARGE)
        lifted &= np.isinf(rows) & np.isfinite(finite.values(x)[1])
        entries = self.jacobian(x)
        lifted[entries.rows[~np.isfinite(entries.values)]] = False
        return lifted

    def parameter_gradient(self, x: Vector, multipliers: Vector) -> Vector:
        """Return the gradient of f + multipliers . g with respect to p's stored entries."""
        self._weigh(1.0, multipliers)
        return self._parameter_gradient(x)

    def usage(self) -> dict[str, tuple[int, float]]:
        """Return the calls and seconds spent on each kind of evaluation."""
        kinds = ("objective", "values", "gradient", "jacobian", "hessian")
        kernels = {kind: vars(self).get(f"_{kind}") for kind in kinds}
        used = {kind: (k.calls, k.seconds) if k else (0, 0.0) for kind, k in kernels.items()}
        for kind, (calls, seconds) in (self._hidden.usage() if self._hidden else {}).items():
            used[kind] = used[kind][0] + calls, used[kind][1] + seconds
        return used

    @property
    def failure(self) -> str:
        """What CasADi said of an evaluation that failed, or nothing."""
        hidden = self._hidden.failure if self._hidden else ""
        return next((kernel.failure for kernel in self._kernels if kernel.failure), hidden)
