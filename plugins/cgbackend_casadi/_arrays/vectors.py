"""Runs a vectorised MX Function with numpy, in a fraction of CasADi's time.

Slices cost nothing, uniform constants are not stored, whole powers are products, elementary
functions use the processor's vector units, and long sums lose fewer digits.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import casadi
import numpy as np

from cgbackend.backend import Vector
from cgbackend_casadi._arrays import steps
from cgbackend_casadi._arrays.program import ArrayNode, ArrayProgram, play_quietly
from cgbackend_casadi._arrays.steps import Grid
from cgbackend_casadi._graph.buffers import Kernel
from cgbackend_casadi._graph.conversions import to_numpy

_HIGHEST_PRODUCT = 16  # higher powers are left to pow(), which rounds only once


def _codes(names: str) -> set[int]:
    return {getattr(casadi, f"OP_{name}") for name in names.split()}


_RESHAPES = _codes("RESHAPE SPARSITY_CAST")
_JOINS = _codes("VERTCAT HORZCAT DIAGCAT")
_SPLITS = _codes("VERTSPLIT HORZSPLIT DIAGSPLIT")
_WRITES = _codes("SETNONZEROS ADDNONZEROS")
_POWERS = _codes("POW CONSTPOW")
# These cannot fail, so CasADi may do them one at a time between numpy's steps.
_PLAIN = _WRITES | _codes(
    "GETNONZEROS MTIMES TRANSPOSE PROJECT HORZREPMAT HORZREPSUM BILIN RANK1 NORM1 NORMINF MMIN "
    "MMAX LOGSUMEXP"
)


class UntranslatableError(Exception):
    """The graph has a call, a linear solve, an assertion or the like."""


class VectorProgram(ArrayProgram):
    """A translated MX Function."""

    def __init__(self, function: casadi.Function) -> None:
        super().__init__(map(function.nnz_in, range(function.n_in())))
        segments: list[dict[int, int]] = [{} for _ in range(function.n_out())]
        registers: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code, node = function.instruction_id(k), function.instruction_MX(k)
            if code == casadi.OP_INPUT:
                info = node.info()
                results = [self._part(info["ind"], info["offset"], info["offset"] + node.nnz())]
            else:
                sources = function.instruction_input(k)
                if not all(source in registers for source in sources):
                    raise UntranslatableError
                operands = [registers[source] for source in sources]
                if code == casadi.OP_OUTPUT:
                    info = node.info()
                    segments[info["ind"]][info["segment"]] = operands[0]
                    continue
                results = self._translate(code, node, operands)
            registers.update(zip(function.instruction_output(k), results, strict=True))
        self._finish([self._join([part[i] for i in sorted(part)]) for part in segments])

    def _uniform_value(self, node: int) -> float | None:
        constant = self._nodes[node].constant
        return constant.item(0) if constant is not None and steps.is_uniform(constant) else None

    def _part(self, whole: int, start: int, stop: int) -> int:
        return self._add(ArrayNode(stop - start, (whole,), view=lambda array: array[start:stop]))

    def _join(self, parts: list[int]) -> int:
        if len(parts) < 2:
            return parts[0] if parts else self._constant(np.empty(0))
        size = sum(self._nodes[part].size for part in parts)
        return self._add(ArrayNode(size, tuple(parts), steps.concatenation))

    def _power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self._power(self._apply(np.reciprocal, base), -exponent)
        if exponent == 1:
            return base
        square = self._apply(np.square, self._power(base, exponent // 2))
        return self._apply(np.multiply, square, base) if exponent % 2 else square

    def _translate(self, code: int, node: casadi.MX, operands: list[int]) -> list[int]:
        if code in _SPLITS:
            return [self._part(operands[0], *ends) for ends in pairwise(node.info()["offset"])]
        result = self._with_numpy(code, node, operands)
        if result is None:
            if not (code in _PLAIN or node.is_unary() or node.is_binary()):
                raise UntranslatableError
            symbols = [
                casadi.MX.sym("operand", node.dep(i).sparsity()) for i in range(node.n_dep())
            ]
            alone = casadi.project(node.eval_mx(symbols)[0], node.sparsity())
            run = steps.by_casadi(casadi.Function("operation", symbols, [alone]))
            result = self._add(ArrayNode(node.nnz(), tuple(operands), run))
        return [result]

    def _with_numpy(self, code: int, node: casadi.MX, operands: list[int]) -> int | None:
        if code == casadi.OP_CONST:
            return self._constant(to_numpy(node.to_DM()))
        if code in _RESHAPES or (code == casadi.OP_TRANSPOSE and node.is_vector()):
            return operands[0]
        if code in _JOINS:
            return self._join(operands)
        if code in _POWERS and self._nodes[operands[0]].size == node.nnz():
            exponent = self._uniform_value(operands[1])
            if exponent and exponent.is_integer() and abs(exponent) <= _HIGHEST_PRODUCT:
                return self._power(operands[0], int(exponent))
        if code in steps.UFUNCS:
            return self._apply(steps.UFUNCS[code], *operands)
        if code in (casadi.OP_DOT, casadi.OP_NORMF):
            total = self._add(ArrayNode(1, (operands[0], operands[-1]), steps.inner_product))
            return total if code == casadi.OP_DOT else self._apply(np.sqrt, total)
        if code == casadi.OP_MTIMES:
            return self._product(node, *operands)
        if code == casadi.OP_GETNONZEROS or code in _WRITES:
            return self._indexed(node, tuple(operands))
        return None

    def _product(self, node: casadi.MX, base: int, left: int, right: int) -> int | None:
        if not all(node.dep(i).is_dense() and node.dep(i).nnz() for i in range(3)):
            return None
        run = steps.inner_product if node.is_scalar() else steps.dense_product(*node.shape)
        product = self._add(ArrayNode(node.nnz(), (left, right), run))
        return product if self._uniform_value(base) == 0 else self._apply(np.add, base, product)

    def _indexed(self, node: casadi.MX, operands: tuple[int, ...]) -> int | None:
        info, size, reads = node.info(), node.nnz(), len(operands) == 1
        if "nz" in info:
            indices = np.array(info["nz"], dtype=np.intp)
            if reads and indices.min(initial=0) >= 0:  # -1 stands for a zero
                return self._add(ArrayNode(size, operands, steps.gather(indices)))
            return None
        grid = Grid.of(info)
        if reads and len(grid.shape) == 1:
            return self._add(ArrayNode(size, operands, view=grid.view))
        if reads:
            return self._add(ArrayNode(size, operands, grid.gather))
        if grid.may_repeat:
            return None
        return self._add(ArrayNode(size, operands, grid.scatter(info["add"]), overwrites=1))

    def bind(self, inputs: Sequence[Vector]) -> tuple[Callable[[], None], list[Vector]]:
        """Return a call that evaluates at the current values of `inputs`, and its outputs."""
        calls, outputs = self._calls(inputs, list(map(_aligned, self._buffer_sizes)), cut=True)
        return partial(play_quietly, calls), outputs


class ArrayKernel(Kernel):
    """A `Kernel` for a translated Function."""

    def __init__(self, program: VectorProgram, size: int, *others: Vector) -> None:
        self._first = _aligned(size)
        self._trigger, (*self.outputs, self._last) = program.bind([self._first, *others])
        self._size, self._copies, self._can_fail = self._last.size, True, False


def _aligned(size: int) -> Vector:
    """Return an array that starts at a cache line, which vector units fill twice as fast."""
    memory = np.empty(size + 7)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]
