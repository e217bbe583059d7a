"""A model written down once, which can be edited and then solved through Pyomo or CasADi."""

import math
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from cgbackend.backend import Problem, Vector
from cgbackend_pyomo import read_model

INF = math.inf


@dataclass
class SheetVariable:
    """`guarded` marks one that is the argument of a log or a root."""

    family: str
    index: int
    symbol: Any
    lower: float
    upper: float
    start: float
    guarded: bool


@dataclass
class SheetRow:
    """The constraint lower <= sum(terms) <= upper."""

    family: str
    index: int
    terms: list[Any]
    lower: float
    upper: float


@dataclass
class Sheet:
    """`library` is pyomo.environ or casadi, which name their functions alike."""

    library: Any
    variables: list[SheetVariable] = field(default_factory=list)
    rows: list[SheetRow] = field(default_factory=list)
    objective: Any = 0.0

    def __post_init__(self) -> None:
        self._model = pyo.ConcreteModel()
        self._counts: dict[str, int] = {}

    def declare(
        self,
        family: str,
        count: int,
        lower: Any = -INF,
        upper: Any = INF,
        start: Any = 0.0,
        guarded: bool = False,
    ) -> list[Any]:
        if self.library is ca:
            symbols = ca.vertsplit(ca.SX.sym(family, count))
        else:
            self._model.add_component(family, variable := pyo.Var(range(count)))
            symbols = list(variable.values())
        numbers = (np.broadcast_to(v, count).astype(float).tolist() for v in (lower, upper, start))
        for i, entry in enumerate(zip(symbols, *numbers, strict=True)):
            self.variables.append(SheetVariable(family, i, *entry, guarded))  # type: ignore[call-arg]
        return list(symbols)

    def require(
        self, family: str, terms: list[Any], lower: float = 0.0, upper: float | None = None
    ) -> SheetRow:
        """Add a row. Without `upper`, it is an equation."""
        index = self._counts[family] = self._counts.get(family, -1) + 1
        self.rows.append(
            SheetRow(family, index, terms, float(lower), float(lower if upper is None else upper))
        )
        return self.rows[-1]

    def name(self, item: SheetVariable | SheetRow) -> str:
        """Return the name by which a message would call it."""
        if self.library is not ca:
            return f"{item.family}[{item.index}]"
        items, letter = (self.rows, "g") if isinstance(item, SheetRow) else (self.variables, "x")
        return f"{letter}[{[id(other) for other in items].index(id(item))}]"

    def variables_in(self, row: SheetRow) -> list[SheetVariable]:
        body = sum(row.terms)
        if self.library is ca:
            used = {symbol.name() for symbol in ca.symvar(body)}
            return [v for v in self.variables if v.symbol.name() in used]
        ids = set(map(id, identify_variables(body)))
        return [v for v in self.variables if id(v.symbol) in ids]

    def through_pyomo(self) -> tuple[Problem, list[Any]]:
        """Return the problem, and the symbol of each entry of its x."""
        model = self._model
        model.del_component("objective")
        model.objective = pyo.Objective(expr=self.objective)
        for v in self.variables:
            v.symbol.bounds = v.lower, v.upper
            v.symbol.set_value(v.start, skip_validation=True)
        for family, last in self._counts.items():
            model.del_component(family)
            model.add_component(family, pyo.Constraint(range(last + 1)))
        for row in self.rows:
            model.component(row.family)[row.index] = row.lower, sum(row.terms), row.upper
        return read_model(model)[:2]

    def through_casadi(self) -> tuple[dict[str, Any], dict[str, Vector]]:
        """Return the problem for `nlpsol`, and the solver's inputs."""
        variables, rows = self.variables, self.rows
        problem = {
            "x": ca.vcat([v.symbol for v in variables]),
            "f": self.objective,
            "g": ca.vcat([sum(row.terms) for row in rows]),
        }
        x0, lbx, ubx = np.array([(v.start, v.lower, v.upper) for v in variables]).T
        lbg, ubg = np.array([(row.lower, row.upper) for row in rows]).T
        return problem, {"x0": x0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
