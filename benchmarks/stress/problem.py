"""A generated problem, with what is known of it, and the same problem in other units."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from cgbackend.backend import Vector
from cgbackend_bench.harness import IndependentJudge, Nlp, flat
from cgbackend_bench.problems.algebra import CasadiBackend, Formula, Vec


class Finding(StrEnum):
    """What is true of a problem, or what a solver says of it."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NONE = "no verdict"


class RandomRow(NamedTuple):
    """One constraint, lower <= body <= upper, or as many as the limits have entries."""

    body: Formula
    lower: float | Vector
    upper: float | Vector


class OtherUnits(NamedTuple):
    """The factors by which the objective, each row and each variable are multiplied."""

    objective: float
    rows: Vector
    variables: Vector


@dataclass(frozen=True)
class RandomProblem:
    """A generated problem, with what is known to be true of it."""

    objective: Formula
    rows: Sequence[RandomRow]
    x0: Vector
    lower: Vector
    upper: Vector
    truth: Finding = Finding.SOLVED
    convex: bool = True
    #: The planted answer. Each part is given only where it is unique.
    least: float | None = None
    solution: Vector | None = None
    multipliers: Vector | None = None
    #: If this is a problem in other units: that problem, by which answers are graded.
    origin: tuple[RandomProblem, OtherUnits] | None = None

    @cached_property
    def nlp(self) -> Nlp:
        symbol = ca.MX.sym("x", self.x0.size)
        x = Vec(symbol, CasadiBackend())
        g = ca.vertcat(ca.MX(0, 1), *(row.body(x).data for row in self.rows))
        lbg = np.hstack([[], *(row.lower for row in self.rows)])
        ubg = np.hstack([[], *(row.upper for row in self.rows)])
        return Nlp(symbol, self.objective(x).data, g, self.x0, self.lower, self.upper, lbg, ubg)

    @cached_property
    def scalar_nlp(self) -> Nlp:
        return self.nlp.expanded()

    @cached_property
    def judge(self) -> IndependentJudge:
        return IndependentJudge.of_graph(self.nlp)

    @property
    def row_count(self) -> int:
        return sum(np.size(row.lower) for row in self.rows)

    def in_units(self, units: OtherUnits) -> RandomProblem:
        def rescale(formula: Formula, factor: float | Vector) -> Formula:
            return lambda x: factor * formula(x / units.variables)

        ends = np.cumsum([np.size(row.lower) for row in self.rows], dtype=int)
        rows = [
            RandomRow(rescale(row.body, factor), factor * row.lower, factor * row.upper)
            for row, factor in zip(self.rows, np.split(units.rows, ends), strict=False)
        ]
        box = (v * units.variables for v in (self.x0, self.lower, self.upper))
        x0, lower, upper = box
        objective = rescale(self.objective, units.objective)
        return RandomProblem(
            objective, rows, x0, lower, upper, self.truth, self.convex, origin=(self, units)
        )


def value_at(formula: Formula, point: Vector) -> Vector:
    x = ca.MX.sym("x", point.size)
    return flat(ca.Function("at", [x], [formula(Vec(x, CasadiBackend())).data])(point))


def slope_at(formula: Formula, point: Vector) -> tuple[float, Vector]:
    """Return a scalar formula's value and gradient."""
    x = ca.MX.sym("x", point.size)
    f = formula(Vec(x, CasadiBackend())).data
    value, gradient = ca.Function("at", [x], [f, ca.gradient(f, x)])(point)
    return float(value), flat(gradient)
