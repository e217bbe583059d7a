"""What follows from a model's layers and the choice of free inputs, whatever their values."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cgbackend.backend import HessianCost, Indices, Mask, Vector
from cgbackend_casadi.terms._affine import as_slice
from cgbackend_casadi.terms._cost import estimate
from cgbackend_casadi.terms._layers import Layers
from cgbackend_casadi.terms._operations import Operation
from cgbackend_casadi.terms._patterns import HessianPattern, JacobianPattern, Tangents
from cgbackend_casadi.terms._sharing import find_shared_sums, split_sums, thins_jacobian

_FEW_ENTRIES = 1e4  # of gradients: a sweep over them is mostly numpy's overhead
_GROUP_WORK = 8000.0  # nanoseconds of numpy overhead in one group's value and gradient


class Fold(NamedTuple):
    """The weight of each `outer` pair, times (factor * partial)^2, counts for its `inner` one."""

    outer: Indices
    inner: Indices
    partials: Indices
    factors: Vector


class Structure:
    """Each part is built on first use, and shared by later solves."""

    def __init__(self, layers: Layers, free: Indices) -> None:
        self.layers = layers
        self.free = free
        self.symbolic = all(isinstance(group.operation, Operation) for group in layers.groups)
        #: Where x lies in z.
        self.place: slice | Indices = as_slice(free) or free
        self.work = 1.3 * layers.affine.data.size + 0.5 * free.size
        self.work += sum(_GROUP_WORK + group.size * group.operation.work for group in layers.groups)

    def free_nodes(self) -> Vector:
        """Return a vector like z, with 1 for the free inputs and 0 elsewhere."""
        marks = np.zeros(self.layers.affine.node_count)
        marks[self.place] = 1.0
        return marks

    @cached_property
    def widths(self) -> Vector:
        """An upper bound on the number of variables in each form; 0 only for a constant."""
        layers, affine, n = self.layers, self.layers.affine, self.free.size
        nodes, forms = self.free_nodes(), np.empty(affine.form_count)
        for level in layers.levels:
            forms[level.forms] = np.minimum(affine.pattern.multiply(level.forms, nodes), n)
            for group in level.groups:
                nodes[group.nodes] = sum(forms[operand] for operand in group.operands)
        forms[layers.outputs] = np.minimum(affine.pattern.multiply(layers.outputs, nodes), n)
        return forms

    @cached_property
    def linear_rows(self) -> Mask:
        layers, affine = self.layers, self.layers.affine
        varies, curved = self.widths > 0, np.zeros(affine.node_count)
        for group in layers.groups:
            straight = np.zeros(group.size, bool)
            for slots in ((), *group.operation.affine_in):
                others = [varies[form] for k, form in enumerate(group.operands) if k not in slots]
                straight |= ~np.any(others, axis=0)
            for operand in group.operands:
                straight &= affine.pattern.multiply(operand, curved) == 0
            curved[group.nodes] = ~straight
        return np.asarray(affine.pattern.multiply(layers.rows, curved) == 0)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        """The two operands of every second partial derivative, group by group."""
        first, second = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for group in self.layers.groups:
            for a, b in group.operation.pairs:
                first.append(np.arange(group.operands[a].start, group.operands[a].stop))
                second.append(np.arange(group.operands[b].start, group.operands[b].stop))
        return np.concatenate(first), np.concatenate(second)

    @cached_property
    def folds(self) -> list[Fold]:
        """The chains f(a + c g(u)), outermost first. Each needs one Hessian term, not two."""
        affine, (first, second) = self.layers.affine, self.pairs
        own_pair, folds, end = np.full(affine.node_count, -1), [], 0
        for group in self.layers.groups:
            start, end = end, end + group.size * len(group.operation.pairs)
            forms = first[start:end]
            lone = affine.indptr[forms + 1] - affine.indptr[forms] == 1
            outer = start + np.flatnonzero(lone & (forms == second[start:end]))
            entries = affine.indptr[first[outer]]
            inner = own_pair[affine.indices[entries]]
            if (chained := inner >= 0).any():
                inner = inner[chained]
                folds.append(
                    Fold(outer[chained], inner, first[inner], affine.data[entries[chained]])
                )
            if group.operation.arity == 1 and end > start:
                own_pair[group.nodes] = np.arange(start, end)
        return folds[::-1]

    @cached_property
    def unfolded(self) -> Mask:
        """The pairs that have a Hessian term of their own."""
        kept = np.ones(self.pairs[0].size, bool)
        for fold in self.folds:
            kept[fold.outer] = False
        return kept

    def _own_pairs(self) -> tuple[Indices, Indices]:
        return self.pairs[0][self.unfolded], self.pairs[1][self.unfolded]

    def with_sources(self, wanted: Mask) -> Mask:
        """Also mark every form on which a marked one depends."""
        layers, affine = self.layers, self.layers.affine
        nodes = np.zeros(affine.node_count)
        affine.pattern.add_transposed(layers.outputs, wanted[layers.outputs], nodes)
        for level in reversed(layers.levels):
            wanted[level.forms] |= nodes[layers.owner[level.forms]] > 0
            affine.pattern.add_transposed(level.forms, wanted[level.forms], nodes)
        return wanted

    @cached_property
    def _curved_forms(self) -> Mask:
        """The forms whose gradients the Hessian needs."""
        first, second = self._own_pairs()
        varies = self.widths > 0
        both = varies[first] & varies[second]
        wanted = np.zeros(varies.size, bool)
        wanted[first[both]] = wanted[second[both]] = True
        return self.with_sources(wanted)

    @cached_property
    def _row_forms(self) -> Mask:
        """The forms whose gradients the Jacobian needs."""
        wanted = np.zeros(self.layers.affine.form_count, bool)
        wanted[self.layers.rows] = True
        return self.with_sources(wanted)

    @cached_property
    def _joint_tangents(self) -> Tangents | None:
        """One sweep for both matrices, unless either alone would be much the cheaper."""
        either = self._row_forms | self._curved_forms
        work = self.widths.sum(where=either)
        if work > 2 * self.widths.sum(where=self._row_forms) + _FEW_ENTRIES:
            return None
        return Tangents(self.layers, self.free, either)

    @cached_property
    def jacobian(self) -> JacobianPattern:
        tangents = self._joint_tangents or Tangents(self.layers, self.free, self._row_forms)
        return JacobianPattern(tangents, self.layers.rows)

    @cached_property
    def hessian(self) -> HessianPattern:
        joint = self._joint_tangents if "jacobian" in vars(self) else None
        tangents = joint or Tangents(self.layers, self.free, self._curved_forms)
        return HessianPattern(tangents, *self._own_pairs())

    @cached_property
    def with_shared_sums(self) -> tuple[Structure, Indices] | None:
        """The model with an input for each long sum that many rows share, and those sums' nodes."""
        layers, n = self.layers, self.free.size
        nodes = find_shared_sums(layers, self.free, self.widths)
        if not nodes.size:
            return None
        free = np.append(self.free, layers.input_count + np.arange(nodes.size))
        split = Structure(split_sums(layers, nodes), free)
        rows, columns = split.jacobian.rows, split.jacobian.columns
        m = layers.rows.stop - layers.rows.start
        return (split, nodes) if thins_jacobian(rows, columns, m, n) else None

    @cached_property
    def hessian_cost(self) -> HessianCost:
        return estimate(
            self.layers, self.free, self.widths, self._own_pairs(), self._curved_forms, self.work
        )
