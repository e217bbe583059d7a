"""Evaluating a CasADi Function on numpy arrays, without its element-by-element conversions."""

import re
from collections.abc import Callable
from math import isfinite
from time import perf_counter
from typing import Any

import casadi
import numpy as np

from cgbackend.backend import Vector
from cgbackend.helpers import dot
from cgbackend_casadi._graph.survey import has_nodes

Expression = Any  # casadi.SX or casadi.MX

# Below this length, copying an array is cheaper than pointing CasADi at it.
COPY_LIMIT = 4096


class ModelInterrupt(KeyboardInterrupt):
    """Ctrl-C inside a Python Callback of the model, which CasADi reports as a RuntimeError."""


def dense_column(matrix: Expression) -> Expression:
    """Each call into CasADi that takes an expression is slow, so make only those that matter."""
    matrix = matrix if matrix.is_column() else casadi.vec(matrix)
    return matrix if matrix.is_dense() else casadi.densify(matrix)


def guarded(function: casadi.Function) -> casadi.Function:
    """Return the Function with room before its work array, if it has a spline.

    The derivatives of a B-spline of degree 1 write just before that array. Inside Ipopt that hits
    spare memory, and on its own it aborts the process. A switch between two Functions first copies
    an input whose pattern differs between them to the front of the array, which makes the room.
    """
    if not has_nodes(function, {casadi.OP_BSPLINE}):
        return function
    symbols = function.mx_in()
    outputs = function.call(symbols)
    rooms = casadi.MX.sym("room", casadi.Sparsity.lower(4)), casadi.MX.sym("room", 4, 4)
    cases = [casadi.Function("case", [*symbols, room], outputs) for room in rooms]
    switch = casadi.Function.if_else("switch", *cases)
    return casadi.Function(function.name(), symbols, switch.call([1, *symbols, casadi.MX(4, 4)]))


def _inspected(function: casadi.Function) -> tuple[casadi.Function | None, bool]:
    """Return a guarded form if one is needed, and whether it can fail. Repeated solves ask once."""
    if (found := vars(function).get("_cgbackend_inspected")) is None:
        # A plain SX graph has no way to fail, which saves asking after each call.
        can_fail = not function.is_a("SXFunction") or bool(function.find_functions(0))
        safe = guarded(function) if can_fail else function
        found = vars(function)["_cgbackend_inspected"] = (
            None if safe is function else safe,
            can_fail,
        )
    return found


class Kernel:
    """One caller's access to a Function through `Function.buffer()`.

    The first input and the last output change with each call. The other inputs are arrays that
    the caller fills in place, and the other outputs appear in `outputs`.
    """

    #: Why the latest failed evaluation failed.
    failure = ""
    calls, seconds = 0, 0.0
    #: May give another Kernel to try where a result is not finite.
    where_undefined: Callable[[], Kernel | None] | None = None

    def __init__(self, function: casadi.Function, *others: Vector) -> None:
        safe, self._can_fail = _inspected(function)
        function = function if safe is None else safe
        # CasADi holds raw pointers only, so everything it points at is kept here.
        self._function = function
        self._buffer, self._trigger = function.buffer()
        self.outputs = [np.empty(function.nnz_out(i)) for i in range(function.n_out() - 1)]
        self._size = function.nnz_out(function.n_out() - 1)
        self._copies = max(function.nnz_in(0), self._size) < COPY_LIMIT
        self._others = others
        for i, array in enumerate(others, 1):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self.outputs):
            self._buffer.set_res(i, array.data)
        if self._copies:
            self._first, self._last = np.empty(function.nnz_in(0)), np.empty(self._size)
            self._point_at(self._first, self._last)

    @property
    def is_short(self) -> bool:
        """Whether it holds little memory, and reads its other inputs afresh at each call."""
        return type(self) is Kernel and self._copies

    def _point_at(self, first: Vector, last: Vector) -> None:
        self._buffer.set_arg(0, first.data)
        self._buffer.set_res(len(self.outputs), last.data)

    def __call__(self, first: Vector, last: Vector | None = None) -> Vector:
        """Evaluate into `last` or a new array. A failure, of an integrator say, gives NaN."""
        if last is None:
            last = np.empty(self._size)
        if self._copies:
            self._first[:] = first
        else:
            self._point_at(first, last)
        started = perf_counter()
        try:
            self._trigger()
            failed = self._can_fail and self._buffer.ret()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise ModelInterrupt from None
            self.failure = re.sub(r"^\S+:\d+: ", "", str(error).strip().rpartition("\n")[2])
            failed = True
        self.seconds += perf_counter() - started
        self.calls += 1
        if failed:
            for array in (*self.outputs, last):
                array.fill(np.nan)
        elif self._copies:
            last[:] = self._last
        if self.where_undefined and not self._is_finite(last) and (other := self.where_undefined()):
            other(first, last)
            for ours, theirs in zip(self.outputs, other.outputs, strict=True):
                ours[:] = theirs
        return last

    def _is_finite(self, last: Vector) -> bool:
        """The output before the last, if there is one, is f. A sum that overflows does no harm."""
        return isfinite(dot(last, last) + (self.outputs[0].item() if self.outputs else 0.0))
