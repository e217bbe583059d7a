"""A test problem of a collection: one formula, at any of its sizes, for CasADi or Pyomo."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from cgbackend.backend import Vector
from cgbackend_bench.problems.algebra import CasadiBackend, Formula, PyomoBackend, Vec


@dataclass(frozen=True)
class TestProblem:
    """Minimise a function without constraints. Every method first rounds n with `size`."""

    __test__ = False  # not a class for pytest to collect

    name: str
    title: str
    formula: Formula
    #: A pattern to repeat, or a function of the array 1, 2, ..., n.
    x0: float | Sequence[float] | Callable[[Vector], Vector]
    #: The least value: for all sizes, by size, or as a function of the array 1, 2, ..., n.
    least: float | Mapping[int, float] | Callable[[Vector], float] | None = None
    #: Valid sizes are the multiples of `block` from `smallest` to `largest`.
    block: int = 1
    smallest: int = 2
    largest: int | None = None
    #: Whether the definition was checked against a source.
    confirmed: bool = True

    def size(self, n: int) -> int:
        """Return the valid size nearest to n, the smaller of two."""
        if n < 1:
            raise ValueError(f"the size of {self.name} must be at least 1, not {n}")
        nearest = (n + (self.block - 1) // 2) // self.block * self.block
        nearest = max(nearest, self.smallest, self.block)
        return nearest if self.largest is None else min(nearest, self.largest)

    def start(self, n: int) -> Vector:
        """Return the standard starting point, as a new array."""
        if callable(self.x0):
            return self.x0(self._index(n))
        pattern = np.atleast_1d(np.asarray(self.x0, dtype=float))
        return np.tile(pattern, self.size(n) // len(pattern) + 1)[: self.size(n)]

    def minimum(self, n: int) -> float | None:
        """Return the least value, if known. A solver may rightly stop at a higher local one."""
        if isinstance(self.least, Mapping):
            return self.least.get(self.size(n))
        if self.least is None:
            return None
        return float(self.least(self._index(n)) if callable(self.least) else self.least)

    def casadi(self, n: int) -> dict[str, ca.MX]:
        """Return the problem as `nlpsol` takes it."""
        x = ca.MX.sym("x", self.size(n))
        return {"x": x, "f": self.formula(Vec(x, CasadiBackend())).data}

    def pyomo(self, n: int) -> pyo.ConcreteModel:
        """Return a model with `objective`, and variables `x[0]`, `x[1]`, ... at the start."""
        model = pyo.ConcreteModel(self.name)
        model.x = pyo.Var(range(self.size(n)), initialize=dict(enumerate(self.start(n).tolist())))
        x = Vec(PyomoBackend.array(list(model.x.values())), PyomoBackend(model))
        model.objective = pyo.Objective(expr=self.formula(x).data[0])
        return model

    def _index(self, n: int) -> Vector:
        return np.arange(1.0, self.size(n) + 1)
