"""A problem's CasADi graph, with the derivatives and estimates that its solves share."""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, wraps
from typing import Any, NamedTuple

import casadi
import numpy as np

from cgbackend.backend import (
    HessianCost,
    Mask,
    Vector,
)
from cgbackend_casadi._arrays.vectors import ArrayKernel, UntranslatableError, VectorProgram
from cgbackend_casadi._graph.buffers import Expression, Kernel, dense_column
from cgbackend_casadi._graph.compiler import Compiler
from cgbackend_casadi._graph.conversions import to_dm
from cgbackend_casadi._graph.forecast import count_colours, seconds_to_build
from cgbackend_casadi._graph.lifting import lift
from cgbackend_casadi._graph.linearity import affine_rows
from cgbackend_casadi._graph.sparse import (
    DENSE_JACOBIAN,
    LONG_SUM,
    SMALL,
    SparseMatrix,
    line_lengths,
    long_lines,
    sparse_hessian,
    sparse_jacobian,
    whole_matrix,
)
from cgbackend_casadi._graph.sums import split_graph
from cgbackend_casadi._graph.survey import GLANCE, Size, has_side_effects, survey
from cgbackend_casadi._graph.switches import Switches

#: CasADi releases the GIL, and not every build of it can share expressions between threads.
SYMBOLIC_LOCK = threading.RLock()

_CALL_WORK = 2e3  # the way from Python into CasADi and back
_TINY = 2e4  # variables times operations
_NUMPY_SHARE = 0.5  # of the time that CasADi takes for long vectors
_SURELY_QUICK = 1e-5  # seconds for each variable and operation, more than any derivative takes
_WORTH_A_LOOK = 1e6  # entries of a Jacobian with few rows or columns, were it dense
_MOST_EXPANDED, _MOST_COMPILED = 1e6, 1e5  # operations, and entries of a Hessian
_SIGN_PATTERNS = 3
_SWEEP = 3  # a derivative sweep over a graph, in evaluations of that graph


def built_once[T](build: Callable[[Any], T]) -> cached_property[T]:
    """A cached property for symbolic work, which threads take turns at."""

    @wraps(build)
    def locked(self: Any) -> T:
        with SYMBOLIC_LOCK:
            if build.__name__ not in vars(self):
                vars(self)[build.__name__] = build(self)
            return vars(self)[build.__name__]

    return cached_property(locked)


class LiftedGraphs(NamedTuple):
    """The graphs of a `LiftedHessian`, and (x, p) -> the values of the long sums."""

    whole: Graph
    definitions: Graph
    sums: casadi.Function


class Graph:
    """f(x, p) and g(x, p), all SX or all MX, with each derivative built when first needed.

    MX is expanded to SX if `expand` is true, or if it is None and expanding pays. `jit` holds the
    options with which `casadi.Function` compiles what a solve evaluates.
    """

    #: Whether a result that is not finite is tried again without the terms that p switches off.
    folds_parameters = True

    def __init__(
        self,
        x: Expression,
        p: Expression,
        f: Expression,
        g: Expression,
        expand: bool | None = None,
        jit: Mapping[str, Any] | None = None,
    ) -> None:
        with SYMBOLIC_LOCK:
            self.n, self.m, self.parameters = x.numel(), g.numel(), p.nnz()
            self.patterns = x.sparsity(), p.sparsity(), g.sparsity()
            self._programs: dict[str, VectorProgram | None] = {}
            self._compiler = Compiler(jit) if jit and jit.get("jit") else None
            self._switches: dict[str, Switches] = {}
            self._may_expand = expand is None or expand
            self._adopt(x, p, f, g)
            if isinstance(x, casadi.MX) and (self._should_expand() if expand is None else expand):
                self._expand(required=bool(expand))

    def _adopt(self, x: Expression, p: Expression, f: Expression, g: Expression) -> None:
        self._x, self._p = dense_column(x), p
        self._f, self._g = dense_column(f), dense_column(g)
        self._weights = type(x).sym("weights", 1 + self.m)

    def _should_expand(self) -> bool:
        return survey(self.values, GLANCE).is_scalar_code and not has_side_effects(self.values)

    def _expand(self, required: bool) -> None:
        x, p = casadi.SX.sym("x", self.n), casadi.SX.sym("p", self._p.sparsity())
        try:
            f, g = self.values.call([x, p], True, False)
        except RuntimeError:
            if required:
                raise
        else:
            self._adopt(x, p, f, g)
            del self.values

    def check(self) -> None:
        """Raise CasADi's error for free or repeated symbols now, rather than in a solve."""
        _ = self._size
        if self._compiler is not None:  # nor should the first solve wait for the compiler
            (self.split[0] if self.split else self).compile()

    def compile(self) -> None:
        functions = [self.objective]
        if self.m:
            functions += [self.values, self.gradient, self.jacobian.function]
        if self.hessian_cost and not self.lifted and self.hessian_cost.entries <= _MOST_COMPILED:
            functions.append(self.hessian.function)
        for function in functions:
            self.compiled(function)

    def compiled(self, function: casadi.Function) -> casadi.Function:
        with SYMBOLIC_LOCK:
            return self._compiler(function) if self._compiler else function

    def folded(self, function: casadi.Function, p: Vector) -> casadi.Function | None:
        """Return a Function of this graph without the terms that p multiplies by zero."""
        if not self.symbolic:
            return None
        with SYMBOLIC_LOCK:
            if (name := function.name()) not in self._switches:
                may_expand = self._may_expand and self._size.operations <= _MOST_EXPANDED
                self._switches[name] = Switches(function, may_expand)
            return self._switches[name].folded(p)

    def kernel(self, function: casadi.Function, *others: Vector) -> Kernel:
        """Return one solve's access to a Function of this graph, through numpy where that pays."""
        if self._compiler or not self._size.is_vector_code:
            return Kernel(self.compiled(function), *others)
        with SYMBOLIC_LOCK:
            if (name := function.name()) not in self._programs:
                program = None
                with suppress(UntranslatableError):
                    program = VectorProgram(function)
                self._programs[name] = program
        program = self._programs[name]
        return ArrayKernel(program, self.n, *others) if program else Kernel(function, *others)

    @built_once
    def values(self) -> casadi.Function:
        """(x, p) -> (f, g)"""
        return casadi.Function("nlp", [self._x, self._p], [self._f, self._g])

    @built_once
    def oracle(self) -> casadi.Function:
        """`values`, with the names and shapes of a problem for `casadi.nlpsol`."""
        x_pattern, _, g_pattern = self.patterns
        x = type(self._x).sym("x", x_pattern)
        f, g = self.values.call([casadi.vec(x), self._p], True, False)
        outputs = [f, casadi.reshape(g, g_pattern.shape)]
        return casadi.Function("nlp", [x, self._p], outputs, ["x", "p"], ["f", "g"])

    @built_once
    def objective(self) -> casadi.Function:
        """(x, p) -> (f, gradient of f)"""
        gradient = dense_column(self._objective_gradient())
        return casadi.Function("objective", [self._x, self._p], [self._f, gradient])

    @built_once
    def gradient(self) -> casadi.Function:
        """(x, p, weights) -> gradient of weights . (f, g)"""
        return casadi.Function("gradient", self._inputs, [self._gradient])

    @built_once
    def parameter_gradient(self) -> casadi.Function:
        """(x, p, weights) -> gradient of weights . (f, g) with respect to p"""
        gradient = casadi.project(self._parameter_gradient(), self._p.sparsity())
        return casadi.Function("parameter_gradient", self._inputs, [gradient])

    @built_once
    def jacobian(self) -> SparseMatrix:
        """(x, p) -> Jacobian of g"""
        inputs = [self._x, self._p]
        if min(self.m, self.n) <= SMALL:
            return whole_matrix("jacobian", inputs, casadi.jacobian(self._g, self._x))
        rows, columns = long_lines(self._row_lengths), long_lines(self._column_lengths)
        return sparse_jacobian(inputs, self._g, rows, columns)

    @built_once
    def _row_lengths(self) -> Vector:
        return line_lengths(self.values)

    @built_once
    def _column_lengths(self) -> Vector:
        return line_lengths(self.values, of_rows=False)

    def overruns(self, matrix: str, seconds: float) -> bool:
        """Tell whether building the "jacobian" or the "hessian" would take longer than this."""
        size = self._size
        if matrix in vars(self) or not self.n or (matrix == "jacobian" and not self.m):
            return False
        if _SURELY_QUICK * self.n * (size.operations + size.nodes + self.n) < seconds:
            return False
        with SYMBOLIC_LOCK:
            if matrix == "jacobian":
                lengths = self._row_lengths, self._column_lengths
                return seconds_to_build(self.values, size, *lengths) > seconds
            size = Size(_SWEEP * size.nodes, _SWEEP * size.operations, size.opaque)
            function = self.gradient if self.m else self.objective
            return seconds_to_build(function, size, self._hessian_lengths) > seconds

    @built_once
    def split(self) -> tuple[Graph, casadi.Function] | None:
        """The graph with hidden variables for its shared sums, and (x, p) -> their values."""
        shorter, most = min(self.m, self.n), self.m * self.n
        if shorter < LONG_SUM or (shorter <= SMALL and most < _WORTH_A_LOOK):
            return None
        # Only sharing lets a Jacobian have more entries than its graph has operations.
        entries = self._row_lengths.sum()
        if entries < max(DENSE_JACOBIAN, 2 * self._size.operations):
            return None
        may_expand = self._may_expand and self.symbolic and self._size.operations <= _MOST_EXPANDED
        split = split_graph(self._x, self._p, self._f, self._g, entries, may_expand)
        if split is None:
            return None
        graph = Graph(split.variables, split.p, split.f, split.rows, expand=False)
        graph.split, graph._compiler = None, self._compiler
        return graph, split.sums()

    @built_once
    def symbolic(self) -> bool:
        """Whether CasADi sees every operation, and none has a side effect."""
        return not self._size.opaque and (
            isinstance(self._x, casadi.SX) or not has_side_effects(self.values)
        )

    @built_once
    def parameter_slopes(self) -> casadi.Function:
        """(x, p) -> how g moves as p grows in proportion to itself, with a few patterns of signs"""
        p = casadi.vec(self._p)
        signs = np.random.default_rng(0).standard_normal((p.numel(), _SIGN_PATTERNS))
        seeds = [[casadi.reshape(p * to_dm(column), self._p.shape)] for column in signs.T]
        slopes = [casadi.fabs(g) for (g,) in casadi.forward([self._g], [self._p], seeds)]
        return casadi.Function("slopes", [self._x, self._p], [dense_column(sum(slopes))])

    @built_once
    def hessian(self) -> SparseMatrix:
        """(x, p, weights) -> upper triangle of the Hessian of weights . (f, g)"""
        if self._is_tiny:
            matrix = casadi.jacobian(self._gradient, self._x, {"symmetric": True})
            return whole_matrix("hessian", self._inputs, casadi.triu(matrix))
        return sparse_hessian(self._inputs, self._gradient, self._hessian_lengths)

    @built_once
    def lifted(self) -> LiftedGraphs | None:
        """The graph with its long sums lifted out, if they are what makes the Hessian dense."""
        if self.n <= SMALL or isinstance(self._x, casadi.SX):
            return None
        if (parts := lift(self.values, self._x, self._f, self._g)) is None:
            return None
        z, rows = casadi.vertcat(self._x, parts.s), casadi.vertcat(parts.g, parts.definitions)
        whole = Graph(z, self._p, parts.f, rows, expand=False)
        whole.lifted = None
        definitions = Graph(z, self._p, casadi.MX(0), parts.definitions, expand=False)
        sums = casadi.Function("sums", [self._x, self._p], [parts.sums])
        return LiftedGraphs(whole, definitions, sums)

    @built_once
    def hessian_cost(self) -> HessianCost | None:
        if self._size.opaque and not self._has_second_derivatives():
            return None
        if self._is_tiny:
            function, rows, _ = self.hessian
            return HessianCost(float(rows.size), 0.0, _CALL_WORK + function.n_instructions())
        if self.lifted and (cost := self.lifted.whole.hessian_cost):
            outer = 2.0 * self.n * self.lifted.definitions.m
            extra = 3 * self.work + 10 * outer
            return HessianCost(cost.entries + outer, 1.5 * cost.set_up, cost.evaluation + extra)
        lengths = self._hessian_lengths
        short, colours = lengths[~long_lines(lengths)], count_colours(lengths)
        entries = (lengths.sum() + self.n) / 2
        nodes, operations = _SWEEP * self._size.nodes, _SWEEP * self._size.operations
        pattern = 300 * entries + 10 * (short**2).sum()
        if isinstance(self._x, casadi.SX):  # sweeps are symbolic, and their zeros drop out
            evaluation = min(colours * operations, _SWEEP * (operations + entries))
            set_up = 80 * colours * operations + 400 * evaluation
        else:
            evaluation = colours * _SWEEP * self._size.work * 1.4
            set_up = colours * (2e4 * nodes + 12 * operations)
        return HessianCost(
            float(entries), float(3e5 + pattern + set_up), float(_CALL_WORK + evaluation + entries)
        )

    @built_once
    def linear_rows(self) -> Mask:
        if not self.m or not self.n:
            return np.ones(self.m, dtype=bool)
        return affine_rows(self._x, self._p, self._g)

    @property
    def work(self) -> float:
        share = _NUMPY_SHARE if self._size.is_vector_code else 1.0
        return _CALL_WORK + share * _SWEEP * self._size.work

    @built_once
    def _size(self) -> Size:
        if self.m or isinstance(self._x, casadi.MX):
            return survey(self.values)
        # Sorting a large SX graph is slow, and without constraints `values` is never needed.
        size = survey(self.objective)
        return size._replace(operations=size.operations / _SWEEP)

    @property
    def _is_tiny(self) -> bool:
        """Tell whether the Hessian is as quick to build as its cost is to estimate."""
        size = self._size
        small = 0 < self.n <= SMALL and self.n * size.operations <= _TINY
        return small and not size.nodes and not size.opaque

    @property
    def _inputs(self) -> list[Expression]:
        return [self._x, self._p, self._weights]

    @property
    def _lagrangian(self) -> Expression:
        if not self.m:
            return self._weights * self._f
        return casadi.dot(self._weights, casadi.vertcat(self._f, self._g))

    @built_once
    def _gradient(self) -> Expression:
        return dense_column(self._lagrangian_gradient())

    def _objective_gradient(self) -> Expression:
        return casadi.gradient(self._f, self._x)

    def _lagrangian_gradient(self) -> Expression:
        return casadi.gradient(self._lagrangian, self._x)

    def _parameter_gradient(self) -> Expression:
        return casadi.gradient(self._lagrangian, self._p)

    @built_once
    def _hessian_lengths(self) -> Vector:
        if self.n > SMALL:
            return line_lengths(self.gradient if self.m else self.objective)
        pattern = casadi.jacobian_sparsity(self._gradient, self._x)
        return np.diff(pattern.colind()).astype(float)

    def _has_second_derivatives(self) -> bool:
        try:
            casadi.jtimes(self._gradient, self._x, type(self._x).sym("v", self.n))
        except RuntimeError:
            return False
        return True
