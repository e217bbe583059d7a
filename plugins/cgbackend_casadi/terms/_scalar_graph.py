"""Small and very deep models, where numpy's cost for each call dominates, as one SX graph."""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from cgbackend.backend import (
    Functions,
    Hessian,
    HessianCost,
    Indices,
    Mask,
    SharedSums,
    Triplets,
    UndefinedOperation,
    Vector,
)
from cgbackend_casadi._graph.graph import SYMBOLIC_LOCK, Graph
from cgbackend_casadi.terms._affine import Affine
from cgbackend_casadi.terms._functions import LayeredFunctions, all_finite
from cgbackend_casadi.terms._layers import Group
from cgbackend_casadi.terms._operations import FIXED_POWERS, OPERATIONS, Operation
from cgbackend_casadi.terms._structure import Structure

# Nanoseconds for each scalar instruction: one value and gradient, and a share of building the
# graph spread over a few hundred evaluations.
_INSTRUCTION_WORK = 20.0
_FEW_VARIABLES = 32  # so few that a dense Hessian is cheap to derive
_MANY_LEVELS = 64
# CasADi rewrites sqrt(x)^2 as x, and sqrt(x^2) as |x|, whose value or slope exists where the
# model's does not. Factors that it does not know to be 1 prevent that.
_ROOTS = (OPERATIONS["sqrt"], FIXED_POWERS[0.5])


def prefers_graph(structure: Structure) -> bool:
    layers = structure.layers
    if not structure.symbolic:
        return False
    instructions = 2 * layers.affine.data.size + layers.affine.node_count
    return structure.free.size > 0 and _INSTRUCTION_WORK * instructions < structure.work


class _Forms:
    """Evaluates ranges of forms on SX, with few calls, none of which reads the whole of z.

    Every form ends with an entry for its constant, which multiplies a 1 kept at the end of z.
    """

    def __init__(self, affine: Affine) -> None:
        self._starts, self._one = affine.indptr.tolist(), affine.node_count
        self._nodes, self._factors = affine.indices.tolist(), affine.data.tolist()
        self._constants = affine.constants.tolist()

    def __call__(self, forms: slice, z: ca.SX) -> ca.SX:
        nodes, factors, starts = [], [], [0]
        for form in range(forms.start, forms.stop):
            entries = slice(self._starts[form], self._starts[form + 1])
            nodes += [*self._nodes[entries], self._one]
            factors += [*self._factors[entries], self._constants[form]]
            starts.append(len(nodes))
        pattern = ca.Sparsity(len(nodes), len(starts) - 1, starts, [*range(len(nodes))])
        return ca.mtimes(ca.SX(pattern, factors).T, z.nz[nodes])


def _values(group: Group, operands: list[ca.SX], one: ca.SX) -> ca.SX:
    assert isinstance(group.operation, Operation)
    if group.operation in _ROOTS:
        return ca.sqrt(operands[0] * one) * one
    if group.exponents is not None:
        operands.append(ca.SX(ca.DM(group.exponents.tolist())))
    return group.operation.expression(*operands)


def build_graph(structure: Structure) -> Graph:
    """Return the graph whose parameters are the inputs that are not free, in order, then a 1."""
    layers = structure.layers
    held = np.delete(np.arange(layers.input_count), structure.free)
    with SYMBOLIC_LOCK:
        x, p = ca.SX.sym("x", structure.free.size), ca.SX.sym("p", held.size + 1)
        one, evaluate = p[-1], _Forms(layers.affine)
        z = ca.SX.ones(layers.affine.node_count + 1)
        z.nz[structure.free.tolist()] = x
        if held.size:
            z.nz[held.tolist()] = p[:-1]
        for level in layers.levels:
            ends = [each.stop - level.forms.start for g in level.groups for each in g.operands]
            forms = evaluate(level.forms, z)
            operands = (forms[start:stop] for start, stop in pairwise([0, *ends]))
            for group in level.groups:
                z.nz[group.nodes] = _values(group, [next(operands) for _ in group.operands], one)
        outputs = evaluate(layers.outputs, z)
        graph = Graph(x, p, outputs[0], outputs[1:, 0])
    graph.folds_parameters = False  # the terms have folded theirs
    return graph


def _matrix(triplets: Triplets, least_height: int, width: int) -> Any:
    rows, columns, values = triplets
    return csr_array((values, (rows, columns)), (max(rows.max(initial=0) + 1, least_height), width))


def _jacobian_in_pattern(jacobian: Triplets, rows: Indices, columns: Indices, n: int) -> Triplets:
    """Return these entries of the matrix: the core expects one pattern throughout a solve."""
    return Triplets(rows, columns, _matrix(jacobian, int(rows.max()) + 1, n)[rows, columns])


def _hessian_in_pattern(hessian: Hessian, rows: Indices, columns: Indices, n: int) -> Hessian:
    """The same for the layers' Hessian, and a pattern in the upper triangle."""
    lower, outer, weights = hessian
    upper = _matrix(lower, n, n).T
    if outer is not None and weights is not None:
        vectors = _matrix(outer, weights.size, n)
        upper = upper + vectors.T @ (vectors * weights[:, None])
    return Hessian(Triplets(rows, columns, upper.tocsr()[rows, columns]))


class GraphFunctions(Functions):
    """Evaluates through the graph, and asks the layers whenever a derivative is not finite.

    CasADi lets a NaN out of a branch that is not taken; the layers do not.
    """

    def __init__(self, graph: Functions, layered: LayeredFunctions, structure: Structure) -> None:
        self.work, self.symbolic = graph.work, True
        self._graph = graph
        self._layered = layered
        self._graph_has_matrices = (
            structure.free.size <= _FEW_VARIABLES or len(structure.layers.levels) > _MANY_LEVELS
        )

    def objective(self, x: Vector, gradient: Vector) -> float:
        value = self._graph.objective(x, gradient)
        if all_finite(gradient) or not np.isfinite(value):
            return value
        return self._layered.objective(x, gradient)

    def values(self, x: Vector) -> tuple[float, Vector]:
        return self._graph.values(x)

    def gradient(self, x: Vector, weight: float, multipliers: Vector, out: Vector) -> None:
        self._graph.gradient(x, weight, multipliers, out)
        if not all_finite(out):
            self._layered.gradient(x, weight, multipliers, out)

    def jacobian(self, x: Vector) -> Triplets:
        if not self._graph_has_matrices:
            return self._layered.jacobian(x)
        jacobian = self._graph.jacobian(x)
        if all_finite(jacobian.values):
            return jacobian
        return _jacobian_in_pattern(self._layered.jacobian(x), *jacobian[:2], x.size)

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Hessian:
        if not self._graph_has_matrices:
            return self._layered.hessian(x, weight, multipliers)
        hessian = self._graph.hessian(x, weight, multipliers)
        if all_finite(hessian.triangle.values):
            return hessian
        layered = self._layered.hessian(x, weight, multipliers)
        return _hessian_in_pattern(layered, *hessian.triangle[:2], x.size)

    def hessian_cost(self) -> HessianCost | None:
        return (self._graph if self._graph_has_matrices else self._layered).hessian_cost()

    def linear_rows(self) -> Mask:
        return self._layered.linear_rows()

    def gradient_terms(self, x: Vector, weight: float, multipliers: Vector) -> Vector:
        return self._layered.gradient_terms(x, weight, multipliers)

    def row_terms(self, x: Vector) -> Vector:
        return self._layered.row_terms(x)

    def undefined_operation(self, x: Vector, rows: Mask | None = None) -> UndefinedOperation | None:
        return self._layered.undefined_operation(x, rows)

    def shared_sums(self) -> SharedSums | None:
        return self._layered.shared_sums()
