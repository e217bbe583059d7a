"""MX operations as numpy calls on the stored entries of their operands.

Each function here takes the operands' arrays, then the result's, and returns the calls to make.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.lib.stride_tricks import as_strided

from cgbackend.backend import Indices, Vector
from cgbackend.helpers import dot

#: A call with its arguments, output array included.
Step = tuple[Callable[..., object], tuple[Any, ...]]
Steps = Callable[..., list[Step]]
Ufunc = Callable[..., Any]


def _if_else_zero(condition: Vector, value: Vector, out: Vector) -> None:
    out[:] = np.where(condition != 0, value, 0.0)


def _twice(value: Vector, out: Vector) -> None:
    np.multiply(value, 2.0, out)


_SAME_NAME = "sqrt exp expm1 log log1p sin cos tan sinh cosh tanh sign floor ceil fmin fmax"
_OTHER_NAME = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "sq": np.square},
    **{"neg": np.negative, "inv": np.reciprocal, "pow": np.power, "constpow": np.power},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal},
    **{"and": np.logical_and, "or": np.logical_or, "not": np.logical_not},
    **{"fabs": np.absolute, "twice": _twice, "if_else_zero": _if_else_zero},
    **{
        f"a{n}": getattr(np, f"arc{n}")
        for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
    },
}
UFUNCS: dict[int, Ufunc] = {
    getattr(casadi, f"OP_{name.upper()}"): ufunc
    for name, ufunc in ({n: getattr(np, n) for n in _SAME_NAME.split()} | _OTHER_NAME).items()
}


def play(steps: Iterable[Step]) -> None:
    for function, arguments in steps:
        function(*arguments)


def is_uniform(array: Vector) -> bool:
    """Constants with one value throughout are stored once, with a stride of 0."""
    return array.size > 0 and array.strides[0] == 0


def elementwise(ufunc: Ufunc) -> Steps:
    return lambda *arrays: [(ufunc, arrays)]


def concatenation(*arrays: Vector) -> list[Step]:
    return [(np.concatenate, (arrays[:-1], 0, arrays[-1]))]


def inner_product(u: Vector, v: Vector, out: Vector) -> list[Step]:
    for weight, terms in ((u, v), (v, u)):
        if is_uniform(weight):
            return [
                (np.add.reduce, (terms, 0, None, out, True)),
                (np.multiply, (out, weight[0], out)),
            ]
    if u.flags.c_contiguous and v.flags.c_contiguous:
        return [(lambda: out.fill(dot(u, v)), ())]
    return [(lambda: out.fill(np.einsum("i,i", u, v)), ())]


def dense_product(rows: int, columns: int) -> Steps:
    """CasADi stores by columns, so numpy sees the transposes."""

    def steps(left: Vector, right: Vector, out: Vector) -> list[Step]:
        factors = right.reshape(columns, -1), left.reshape(-1, rows)
        return [(np.matmul, (*factors, out.reshape(columns, rows)))]

    return steps


class Grid(NamedTuple):
    """Evenly spaced entries of an array: a slice, or a slice repeated along another."""

    start: int
    shape: tuple[int, ...]
    steps: tuple[int, ...]

    @classmethod
    def of(cls, info: dict[str, Any]) -> Grid:
        slices = [info[key] for key in ("slice", "outer", "inner") if key in info]
        ranges = [range(s["start"], s["stop"], s["step"]) for s in slices]
        start = sum(r.start for r in ranges)
        return cls(start, tuple(map(len, ranges)), tuple(r.step for r in ranges))

    def view(self, array: Vector) -> Vector:
        strides = [step * array.strides[0] for step in self.steps]
        return as_strided(array[self.start :], self.shape, strides)

    @property
    def may_repeat(self) -> bool:
        (short, count), *longer = sorted(zip(map(abs, self.steps), self.shape, strict=True))
        return short == 0 or any(step < short * count for step, _ in longer)

    def gather(self, source: Vector, out: Vector) -> list[Step]:
        return [(np.copyto, (out.reshape(self.shape), self.view(source)))]

    def scatter(self, add: bool) -> Steps:
        def steps(base: Vector, values: Vector, out: Vector) -> list[Step]:
            target, values = self.view(out), values.reshape(self.shape)
            write: Step = (
                (np.add, (target, values, target)) if add else (np.copyto, (target, values))
            )
            return (
                [write]
                if np.shares_memory(out[:1], base[:1])
                else [(np.copyto, (out, base)), write]
            )

        return steps


def gather(indices: Indices) -> Steps:
    return lambda source, out: [(source.take, (indices, 0, out, "clip"))]  # the unbuffered mode


def by_casadi(function: casadi.Function) -> Steps:
    """Leave one operation to CasADi, which reads contiguous memory only."""

    def steps(*arrays: Vector) -> list[Step]:
        *operands, out = arrays
        buffer, trigger = function.buffer()
        packed = [np.ascontiguousarray(operand) for operand in operands]
        for i, array in enumerate(packed):
            buffer.set_arg(i, array.data)
        buffer.set_res(0, out.data)
        copies: list[Step] = [
            (np.copyto, (copy, operand))
            for copy, operand in zip(packed, operands, strict=True)
            if copy is not operand and not is_uniform(operand)
        ]
        # CasADi holds raw pointers only, so the call keeps what they point at.
        return [*copies, (lambda *_kept: trigger(), (buffer, function, packed, out))]

    return steps
