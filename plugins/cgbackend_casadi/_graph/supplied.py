"""A graph whose derivatives come ready-made, from the user's options or a compiled library."""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from cgbackend.backend import HessianCost, Mask
from cgbackend_casadi._graph.buffers import Expression
from cgbackend_casadi._graph.forms import SetupError, Symbolic
from cgbackend_casadi._graph.graph import Graph, built_once
from cgbackend_casadi._graph.sparse import SparseMatrix, whole_matrix


def library_derivatives(library: casadi.Importer) -> dict[str, casadi.Function]:
    """Find the derivatives that `generate_dependencies` wrote."""
    names = ("grad_f", "jac_g", "hess_l", "grad")
    found = {
        n: casadi.external(f"nlp_{n}", library) for n in names if library.has_function(f"nlp_{n}")
    }
    if "hess_l" in found:
        found["hess_lag"] = found.pop("hess_l")
    return found


class SuppliedGraph(Graph):
    """Takes grad_f, jac_g and hess_lag in Ipopt's forms, and differentiates for any left out."""

    def __init__(
        self,
        problem: Symbolic,
        derivatives: Mapping[str, casadi.Function],
        expand: bool | None,
        jit: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(*problem, expand=bool(expand), jit=jit)
        n, m = self.n, self.m
        shapes = {"grad_f": (n, 1), "jac_g": (m, n), "hess_lag": (n, n), "grad": problem.p.shape}
        self._given: dict[str, Expression] = {}
        for name, function in derivatives.items():
            arguments = [self._x, self._p]
            if name in ("hess_lag", "grad"):
                arguments += casadi.vertsplit(self._weights, [0, 1, 1 + m])
            if function.n_in() != len(arguments):
                raise SetupError(f"{name} must have {len(arguments)} inputs: {function}")
            result = function.call(arguments)[-1]
            result = casadi.vec(result) if name == "grad_f" else result
            if result.shape != shapes[name] and (result.numel() or np.prod(shapes[name])):
                raise SetupError(f"The last output of {name} must be {shapes[name]}: {function}")
            self._given[name] = result
        if "hess_lag" in self._given and not self._given["hess_lag"].is_triu():
            raise SetupError("The Hessian must be upper triangular in hess_lag.")

    def _objective_gradient(self) -> Expression:
        return self._given["grad_f"] if "grad_f" in self._given else super()._objective_gradient()

    def _lagrangian_gradient(self) -> Expression:
        if not self._given.keys() & {"grad_f", "jac_g"}:
            return super()._lagrangian_gradient()
        gradient = self._weights[0] * self._objective_gradient()
        if not self.m:
            return gradient
        if "jac_g" in self._given:
            return gradient + casadi.mtimes(self._given["jac_g"].T, self._weights[1:])
        return gradient + casadi.jtimes(self._g, self._x, self._weights[1:], True)

    def _parameter_gradient(self) -> Expression:
        return self._given["grad"] if "grad" in self._given else super()._parameter_gradient()

    @built_once
    def jacobian(self) -> SparseMatrix:
        if "jac_g" not in self._given:
            return super().jacobian
        return whole_matrix("jacobian", [self._x, self._p], self._given["jac_g"])

    @built_once
    def hessian(self) -> SparseMatrix:
        if "hess_lag" not in self._given:
            return super().hessian
        return whole_matrix("hessian", self._inputs, self._given["hess_lag"])

    def overruns(self, matrix: str, seconds: float) -> bool:
        given = {"jacobian": "jac_g", "hessian": "hess_lag"}[matrix] in self._given
        return not given and super().overruns(matrix, seconds)

    @built_once
    def lifted(self) -> None:
        return None

    @built_once
    def split(self) -> None:
        return None

    @built_once
    def symbolic(self) -> bool:
        return False

    @built_once
    def hessian_cost(self) -> HessianCost | None:
        if "hess_lag" not in self._given:
            return super().hessian_cost
        entries = self._given["hess_lag"].nnz()
        return HessianCost(entries, 100.0 * entries, self.work + entries)

    @built_once
    def linear_rows(self) -> Mask:
        return np.zeros(self.m, dtype=bool) if "jac_g" in self._given else super().linear_rows
