"""A compiled model, and the choice of how it is evaluated: as a CasADi graph or by layers."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cgbackend.backend import Functions, Mask, Vector
from cgbackend_casadi._graph.bound import BoundGraph
from cgbackend_casadi._graph.graph import Graph
from cgbackend_casadi.terms._constants import fold_constants, limited, pruned
from cgbackend_casadi.terms._functions import LayeredFunctions
from cgbackend_casadi.terms._layers import Layers
from cgbackend_casadi.terms._scalar_graph import GraphFunctions, build_graph, prefers_graph
from cgbackend_casadi.terms._structure import Structure


class CompiledTerms:
    """A compiled model. It holds no values of inputs, so solves and threads can share it."""

    def __init__(self, layers: Layers) -> None:
        self._layers = layers
        self._latest: tuple[Structure, Graph | None] | None = None
        self._pruned: tuple[Mask, Mask, CompiledTerms] | None = None

    @cached_property
    def used(self) -> Mask:
        """The inputs that the objective or a row depends on."""
        used = np.zeros(self._layers.affine.node_count, bool)
        used[self._layers.affine.indices] = True
        return used[: self._layers.input_count].copy()

    @cached_property
    def has_nan(self) -> bool:
        """Whether a coefficient or a constant is NaN."""
        affine = self._layers.affine
        return bool(np.isnan(affine.data).any() or np.isnan(affine.constants).any())

    def simplified(
        self, values: Vector, varies: Mask, limits: tuple[Vector, Vector] | None = None
    ) -> tuple[CompiledTerms, Mask]:
        """Return the model without what its constants switch off, and the rows that it keeps.

        The inputs that do not vary are held at `values`. With the rows' `limits`, a row goes if
        an infinite constant in it leaves it none.
        """
        with np.errstate(all="ignore"):
            dead, offsets = fold_constants(self._layers, values, varies)
            rows = np.ones(offsets.size, bool) if limits is None else limited(offsets, *limits)
        if rows.all() and not dead.any():
            return self, rows
        last = self._pruned
        if last is None or not (np.array_equal(last[0], dead) and np.array_equal(last[1], rows)):
            last = self._pruned = dead, rows, CompiledTerms(pruned(self._layers, dead, rows))
        return last[2], rows

    def bind(self, values: ArrayLike, free: ArrayLike) -> Functions:
        """Return the functions of the inputs numbered `free`, with the rest held at `values`."""
        values = np.array(values, dtype=float)
        free = np.array(free, dtype=np.intp)
        if values.shape != (self._layers.input_count,):
            raise ValueError(f"expected {self._layers.input_count} input values, got {values.size}")
        latest = self._latest
        if latest is None or not np.array_equal(latest[0].free, free):
            structure = Structure(self._layers, free)
            graph = build_graph(structure) if prefers_graph(structure) else None
            latest = self._latest = structure, graph
        structure, graph = latest
        layered = LayeredFunctions(structure, values)
        if graph is None:
            return layered
        parameters = np.append(np.delete(values, free), 1.0)
        return GraphFunctions(BoundGraph(graph, parameters), layered, structure)
