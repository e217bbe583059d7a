"""The elementwise operations of a model, each defined once, as a CasADi expression.

CasADi differentiates the scalar expression, and its instructions are replayed on whole arrays.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cgbackend.backend import Vector
from cgbackend_casadi._arrays.program import ElementwiseProgram
from cgbackend_casadi._arrays.steps import UFUNCS
from cgbackend_casadi._graph.graph import built_once


def _multiply_keeping_zero(a: Vector, b: Vector, out: Vector) -> None:
    out[:] = np.where((a == 0) | (b == 0), 0.0, a * b)


_QUICK = ("exp", "log", "sqrt")
_SMOOTH = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_INVERSE = ("asin", "acos", "atan", "asinh", "acosh", "atanh")


@dataclass(eq=False)
class Operation:
    """A function of `arity` operands, then of one constant for each node if `has_constant`.

    Every program's inputs are the operands and the constant; derivatives also get the value and
    a weight, by which they are multiplied.
    """

    arity: int
    expression: Callable[..., Any]
    #: Nanoseconds for one value and derivative.
    work: float = 2.0
    has_constant: bool = False
    #: The sets of operands in which it is affine while the others are constant.
    affine_in: tuple[tuple[int, ...], ...] = ()
    #: Whether a zero partial derivative means that the operand has no influence nearby.
    selects: bool = False
    #: Whether 0 * inf in a derivative stands for its limit, 0.
    keep_zero: bool = False
    #: For messages. Set below, from the tables.
    name: str = "power"

    @built_once
    def _symbols(self) -> list[Any]:
        arguments = [ca.SX.sym("u") for _ in range(self.arity + 1)]
        value = self.expression(*arguments[: self.arity + self.has_constant])
        return [*arguments, value, ca.SX.sym("weight")]

    def _derivative(self, *slots: int) -> Any:
        result = self._symbols[-2]
        for slot in sorted(slots):  # for pow, the other order divides by the base
            result = ca.densify(ca.jacobian(result, self._symbols[slot]))
        return result

    def _weighted(self, derivatives: Iterable[Any]) -> ElementwiseProgram:
        outputs = [derivative * self._symbols[-1] for derivative in derivatives]
        ufuncs = (UFUNCS | {ca.OP_MUL: _multiply_keeping_zero}) if self.keep_zero else UFUNCS
        return ElementwiseProgram(self._symbols, outputs, ufuncs)

    @built_once
    def value(self) -> ElementwiseProgram:
        return ElementwiseProgram(self._symbols[:-2], [self._symbols[-2]], UFUNCS)

    @built_once
    def first(self) -> ElementwiseProgram:
        """One output for each operand."""
        return self._weighted(map(self._derivative, range(self.arity)))

    @built_once
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of operands whose second derivative is not identically zero."""
        every = [(a, b) for a in range(self.arity) for b in range(a + 1)]
        return [] if self.selects else [p for p in every if not self._derivative(*p).is_zero()]

    @built_once
    def second(self) -> ElementwiseProgram:
        """One output for each of `pairs`."""
        return self._weighted(self._derivative(*pair) for pair in self.pairs)


def _extreme(pick: Callable[[Any, Any], Any]) -> Operation:
    # fmin and fmax skip a NaN; dividing by "the two are ordered" keeps the result undefined.
    return Operation(2, lambda a, b: pick(a, b) / ((a <= b) + (b < a)), 8.0, selects=True)


def _fixed_power(exponent: float) -> Operation:
    whole, half = divmod(abs(exponent), 1)

    def power(a: Any) -> Any:
        value = ca.sqrt(a) if half else a ** int(whole)
        return 1 / value if exponent < 0 else value

    return Operation(1, power, 4.0 if half or exponent < 0 else 1.0)


OPERATIONS: dict[str, Operation] = {
    "identity": Operation(1, lambda a: a, 1.0, affine_in=((0,),)),
    "mul": Operation(2, lambda a, b: a * b, affine_in=((0,), (1,))),
    "div": Operation(2, lambda a, b: a / b, 4.0, affine_in=((0,),)),
    "pow": Operation(2, lambda a, b: a**b, 60.0, keep_zero=True),
    "powc": Operation(1, ca.constpow, 40.0, has_constant=True),
    **{name: Operation(1, getattr(ca, name), 15.0) for name in (*_SMOOTH, *_INVERSE)},
    **{name: Operation(1, getattr(ca, name), 4.0) for name in _QUICK},
    "log10": Operation(1, lambda a: ca.log(a) / float(np.log(10.0)), 15.0),
    "atan2": Operation(2, ca.atan2, 30.0),
    "abs": Operation(1, ca.fabs),
    "min": _extreme(ca.fmin),
    "max": _extreme(ca.fmax),
    **{name: Operation(1, getattr(ca, name), selects=True) for name in ("floor", "ceil")},
    **{name: Operation(2, getattr(ca, name), selects=True) for name in ("lt", "le", "eq", "ne")},
    "and": Operation(2, ca.logic_and, selects=True),
    "or": Operation(2, ca.logic_or, selects=True),
    "not": Operation(1, ca.logic_not, selects=True),
    "if_else": Operation(3, ca.if_else, 10.0, affine_in=((1, 2),), selects=True),
}

#: Exponents that need no call of pow. 0 and 1 are here because c * x^(c - 1), or its derivative,
#: would be 0 * inf at x = 0.
FIXED_POWERS: dict[float, Operation] = {
    0.0: Operation(1, lambda a: ca.SX.ones(a.shape), selects=True),
    1.0: OPERATIONS["identity"],
    **{c: _fixed_power(c) for c in (2.0, 3.0, 4.0, 5.0, 6.0, 8.0, -1.0, -2.0, -3.0, 0.5, -0.5)},
}

#: The operations that messages do not call by their key.
_WORDS = {"mul": "product", "div": "division", "pow": "power", "powc": "power"}
for _key, _operation in OPERATIONS.items():
    _operation.name = _WORDS.get(_key, _key)
