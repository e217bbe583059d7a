"""Constraints in the form lower <= body <= upper, split by the rules of `Constraint.body`.

The same split matters because a dual's sign is that of the body's gradient.
"""

import math
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import is_fixed, is_potentially_variable
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)
from pyomo.core.kernel.matrix_constraint import _MatrixConstraintData

from cgbackend.backend import Mask, Vector
from cgbackend_pyomo._translate.bulk import boxed, by_type, pick
from cgbackend_pyomo._translate.nodes import Node, sides
from cgbackend_pyomo._translate.survey import listed
from cgbackend_pyomo._translate.values import limits
from cgbackend_pyomo._translate.walk import Batch


def _holds_relation(sample: Any) -> bool:
    """The others, such as pyomo.kernel's, have a body and bounds that are set separately."""
    return isinstance(sample, ConstraintData) and hasattr(sample, "_expr")


def definitions(constraints: list[Any]) -> list[Any]:
    """Return objects of which one is replaced whenever the body of a constraint changes."""
    found = []
    for cls, alike, _ in by_type(constraints):
        if _holds_relation(alike[0]):
            found += [constraint.expr for constraint in alike]
        elif issubclass(cls, _MatrixConstraintData):
            found += [constraint.parent.x for constraint in alike]  # the matrix is read-only
        elif alike[0]._linear_canonical_form and hasattr(cls, "terms"):
            for constraint in alike:
                found += [constraint, *(item for term in constraint.terms for item in term)]
        else:
            found += [constraint.body for constraint in alike]
    return found


def _varying(nodes: list[Node]) -> Mask:
    mask = np.empty(len(nodes), bool)
    for _, alike, where in by_type(nodes):
        mask[where] = is_potentially_variable(alike[0])
    return mask


class Rows:
    """The bodies of a model's constraints, and the way to read their limits again."""

    def __init__(self, constraints: list[Any]) -> None:
        self._constraints = constraints
        count = len(constraints)
        lower, body, subtracted, upper = (np.full(count, None, object) for _ in range(4))
        self._is_difference = np.zeros(count, bool)
        self._separate: list[tuple[int, Any]] = []
        self._moving_limits: list[tuple[Any, Node]] = []

        relations = np.full(count, None, object)
        for _, alike, where in by_type(constraints):
            if _holds_relation(alike[0]):
                relations[where] = boxed([constraint.expr for constraint in alike])
        for cls, alike, where in by_type(relations.tolist()):
            rows = np.arange(count)[where]
            if issubclass(cls, EqualityExpression | InequalityExpression):
                left, right = sides(alike)
                varies = _varying(right)
                flipped, difference = varies & ~(both := _varying(left)), varies & both
                limit = np.where(flipped, boxed(left), boxed(right))
                limit[difference] = 0
                body[rows] = np.where(flipped, boxed(right), boxed(left))
                subtracted[rows[difference]] = boxed(right)[difference]
                self._is_difference[rows] = difference
                equal = issubclass(cls, EqualityExpression)
                lower[rows[flipped | equal]] = limit[flipped | equal]
                upper[rows[~flipped | equal]] = limit[~flipped | equal]
            elif issubclass(cls, RangedExpression):
                for k, column in enumerate((lower, body, upper)):
                    column[rows] = boxed([relation.args[k] for relation in alike])
                for ends in (lower[rows], upper[rows]):
                    moving = _varying(ends.tolist())
                    owners = pick(constraints, rows[moving])
                    self._moving_limits += zip(owners, ends[moving], strict=True)
            elif cls is type(None):
                self._separate = list(zip(rows.tolist(), pick(constraints, rows), strict=True))
                body[rows] = boxed([constraint.body for _, constraint in self._separate])
            else:
                names = listed(pick(constraints, rows))
                raise ValueError(f"Constraint {names} is not an equality, inequality or range.")
        self._lower, self._upper = lower.tolist(), upper.tolist()
        self._body, self._subtracted = body.tolist(), subtracted.tolist()

    def limits(self) -> tuple[Vector, Vector]:
        """Evaluate the lower and upper limits of every constraint."""
        for constraint, limit in self._moving_limits:
            if not is_fixed(limit):
                raise ValueError(
                    f"Constraint '{constraint.name}' is a range with a variable bound. "
                    "Write it as two inequalities."
                )
        lower, upper = list(self._lower), list(self._upper)
        for row, constraint in self._separate:
            lower[row], upper[row] = constraint.lb, constraint.ub
        owners = self._constraints
        return limits(lower, -math.inf, owners), limits(upper, math.inf, owners)

    def limit_expressions(self) -> tuple[list[Node], list[Node]]:
        """Return the limits as the model has them: numbers, expressions or None."""
        lower, upper = list(self._lower), list(self._upper)
        for row, constraint in self._separate:
            lower[row], upper[row] = constraint.lower, constraint.upper
        return lower, upper

    def bodies(self, kept: Mask) -> Batch:
        """Return the bodies of the kept constraints, for forms numbered from 0."""
        differences = np.flatnonzero(self._is_difference[kept])
        count = int(kept.sum())
        return Batch(
            pick(self._body, kept) + pick(self._subtracted, kept & self._is_difference),
            np.concatenate([np.arange(count), differences]),
            np.repeat([1.0, -1.0], [count, len(differences)]),
        )
