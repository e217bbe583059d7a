"""What the walk knows about Pyomo's expression nodes: their kinds, and where their operands are.

The accessors read slots, which is several times faster than the public `args`, and they are list
comprehensions, which CPython runs faster than `map(attrgetter(...))`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from numbers import Real
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types, value
from pyomo.core.base.external import _PythonCallbackFunctionID
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.boolean_value import BooleanConstant
from pyomo.core.expr.numvalue import NonNumericValue

from cgbackend.backend import Indices
from cgbackend_pyomo._translate.external import ExternalCall, external_call

Node = Any

UNARY_FUNCTIONS = frozenset(
    {"exp", "log", "log10", "sqrt", "abs", "ceil", "floor"}
    | {a + f + h for a in ("", "a") for f in ("sin", "cos", "tan") for h in ("", "h")}
)


class Kind(Enum):
    """The classes of expression node that the walk treats alike."""

    NUMBER = auto()
    VARIABLE = auto()
    #: Anything without variables that Pyomo evaluates for us, once in each solve.
    PARAMETER = auto()
    NAMED = auto()
    SUM = auto()
    NEGATION = auto()
    PRODUCT = auto()
    DIVISION = auto()
    POWER = auto()
    UNARY = auto()
    #: The less common operations, which `as_call` describes one node at a time.
    CALL = auto()
    UNSUPPORTED = auto()


@dataclass(eq=False)
class Call:
    """One of the vectoriser's operations, applied to Pyomo nodes or to further calls."""

    operation: str | ExternalCall
    args: tuple[Node, ...]


class Stretch(numeric.SumExpression):
    """Consecutive terms of a list that several sums share."""

    __slots__ = ()


_FOLDS = {
    numeric.MaxExpression: "max",
    numeric.MinExpression: "min",
    logical.AndExpression: "and",
    logical.OrExpression: "or",
}
_DIRECT = {
    numeric.Expr_ifExpression: "if_else",
    relational.EqualityExpression: "eq",
    relational.NotEqualExpression: "ne",
    logical.NotExpression: "not",
}
_COMPARISONS = (relational.InequalityExpression, relational.RangedExpression)
_KINDS = (
    (numeric.SumExpression, Kind.SUM),
    (numeric.NegationExpression, Kind.NEGATION),
    (numeric.ProductExpression, Kind.PRODUCT),
    (numeric.DivisionExpression, Kind.DIVISION),
    (numeric.PowExpression, Kind.POWER),
    (numeric.UnaryFunctionExpression, Kind.UNARY),
    ((numeric.NPV_ExternalFunctionExpression, BooleanConstant), Kind.PARAMETER),
    ((Call, numeric.ExternalFunctionExpression, *_COMPARISONS, *_FOLDS, *_DIRECT), Kind.CALL),
)


def is_number(cls: type) -> bool:
    if cls in native_numeric_types:
        return not issubclass(cls, complex | np.complexfloating)
    return issubclass(cls, Real | np.bool_)


def kind_of(node: Node) -> Kind:
    """Classify a node. The answer holds for every node of the same type."""
    if is_number(type(node)):
        return Kind.NUMBER
    for classes, kind in _KINDS:
        if isinstance(node, classes):
            return kind
    if not isinstance(node, numeric.NumericValue):
        return Kind.UNSUPPORTED
    if node.is_named_expression_type():
        return Kind.NAMED
    if node.is_variable_type():
        return Kind.VARIABLE
    if node.is_expression_type() or node.is_potentially_variable():
        return Kind.UNSUPPORTED
    return Kind.PARAMETER


def as_call(node: Node) -> Call:
    if isinstance(node, Call):
        return node
    args = tuple(node.args)
    if isinstance(node, relational.InequalityExpression):
        return _comparison(node.strict, args)
    if isinstance(node, relational.RangedExpression):
        below, above = node.strict
        return Call("and", (_comparison(below, args[:2]), _comparison(above, args[1:])))
    if isinstance(node, numeric.ExternalFunctionExpression):
        opaque = (str, NonNumericValue, _PythonCallbackFunctionID)
        constants = tuple((i, value(a)) for i, a in enumerate(args) if isinstance(a, opaque))
        numbers = tuple(a for a in args if not isinstance(a, opaque))
        return Call(external_call(node._fcn, constants), numbers)
    operation = next(name for cls, name in (_DIRECT | _FOLDS).items() if isinstance(node, cls))
    return _fold(operation, args) if operation in _FOLDS.values() else Call(operation, args)


def _comparison(strict: bool, args: tuple[Node, ...]) -> Call:
    return Call("lt" if strict else "le", args)


def _fold(operation: str, args: tuple[Node, ...]) -> Call:
    """Apply an idempotent binary operation to any number of operands, as a balanced tree."""
    if len(args) <= 2:
        return Call(operation, (args[0], args[-1]))
    halves = args[: len(args) // 2], args[len(args) // 2 :]
    return Call(operation, tuple(h[0] if len(h) == 1 else _fold(operation, h) for h in halves))


def first_owner(components: Iterable[tuple[Any, Node]], test: Callable[[Node], bool]) -> Any:
    """Find the first component with a node that passes the test. Slow: for error messages."""
    seen: dict[int, Node] = {}
    for component, expression in components:
        stack = [(component, expression)]
        while stack:
            owner, node = stack.pop()
            if test(node):
                return owner
            if type(node) not in native_types and id(node) not in seen:
                seen[id(node)] = node
                owner = node if kind_of(node) is Kind.NAMED else owner
                stack.extend((owner, child) for child in getattr(node, "args", ()))
    return None


def contains(node: Node, inner: Node) -> bool:
    below = [(node, child) for child in node.args]
    return first_owner(below, lambda found: found is inner) is not None


def contents(named: list[Node]) -> list[Node]:
    return [node.args[0] for node in named]


def compact(counts: list[int]) -> Indices | int:
    """Return the one count if all are equal: numpy repeats by it faster."""
    return counts[0] if counts.count(counts[0]) == len(counts) else np.array(counts)


def operands(nodes: list[Node]) -> list[Node]:
    return [node._arg for node in nodes]


def sides(nodes: list[Node]) -> tuple[list[Node], list[Node]]:
    return [node._l_arg for node in nodes], [node._r_arg for node in nodes]


def term_lists(sums: list[Node]) -> list[list[Node]]:
    """Return the lists that hold the sums' terms. Only the first `_nargs` of each count."""
    return [node._args for node in sums]
