"""Sparse Jacobians and Hessians: a symbolic phase once, then gathers and sums.

With U the gradients of the forms, the Jacobian is some rows of U, and the Hessian is the sum of
w U_a' U_b over the pairs of operands (a, b) of each node, where w is the node's adjoint times its
second partial derivative.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cgbackend.backend import Hessian, Indices, Mask, Triplets, Vector
from cgbackend_casadi.terms._affine import expand
from cgbackend_casadi.terms._layers import Layers

_MAX_FILL = 16  # the most entries of a Hessian block for each entry of its two gradients
_MOST_TERMS = 2e6  # of a Hessian, to be listed one by one unless they are short
_SHORT_TERMS = 16  # for each pair


def is_long(a: NDArray[Any], b: NDArray[Any]) -> Mask:
    """Tell whether the product of two gradients of these lengths is best left factored."""
    return np.asarray(a * b > _MAX_FILL * (a + b))


def _narrow(indices: NDArray[Any]) -> NDArray[Any]:
    """Halve the memory of indices that are kept."""
    return indices.astype(np.int32) if indices.max(initial=0) < 2**31 else indices


def _keys(rows: NDArray[Any], columns: NDArray[Any], n: int) -> Indices:
    keys = np.multiply(rows, n, dtype=np.int64)
    keys += columns
    return keys


def _sorted(rows: NDArray[Any], columns: NDArray[Any], n: int) -> tuple[Indices | None, Mask]:
    """Return the row-major order, or None if they are in it, and mark each new position there."""
    keys, order = _keys(rows, columns, n), None
    if not (keys[1:] >= keys[:-1]).all():
        order = np.argsort(keys, kind="stable")  # the keys come in long sorted runs
        keys = keys[order]
    new = np.ones(keys.size, bool)
    np.not_equal(keys[1:], keys[:-1], out=new[1:])
    return order, new


def _merge(rows: NDArray[Any], columns: NDArray[Any], n: int) -> tuple[Any, Any, Indices | None]:
    """Return the distinct positions in row-major order, and where each went if any moved."""
    order, new = _sorted(rows, columns, n)
    if order is None and new.all():
        return rows, columns, None
    order = np.arange(new.size) if order is None else order
    target = np.empty(new.size, np.intp)
    target[order] = np.cumsum(new) - 1
    return rows[order[new]], columns[order[new]], target


def _by_position(
    rows: NDArray[Any], columns: NDArray[Any], n: int, *terms: NDArray[Any]
) -> list[Any]:
    """Sort terms by position. Return the distinct positions, where their terms start, and those."""
    order, new = _sorted(rows, columns, n)
    firsts = new.nonzero()[0]
    pointers = _narrow(np.append(firsts, new.size))
    if order is not None:
        firsts, terms = order[firsts], tuple(column[order] for column in terms)
    return [rows[firsts], columns[firsts], pointers, *terms]


def _sums(target: Indices | None, terms: Vector, size: int) -> Vector:
    return terms if target is None else np.bincount(target, terms, size).astype(float, copy=False)


class _Stage(NamedTuple):
    """One level: the entries of its forms' gradients, then those of its nodes' gradients."""

    form_entries: slice
    #: Each row gives a form's entry from the entries of the nodes of earlier levels.
    from_nodes: csr_array
    #: The form that each entry belongs to, and the node's entry that it adds to.
    forms: NDArray[Any]
    target: Indices | None
    node_entries: slice


class Tangents:
    """The gradients of the wanted forms, by a forward sweep, as the rows of a sparse matrix."""

    def __init__(self, layers: Layers, free: Indices, wanted: Mask) -> None:
        affine, n = layers.affine, free.size
        self.variable_count = n
        self.counts = np.zeros(affine.form_count, np.intp)
        self._stages: list[_Stage] = []
        node_starts, node_counts = np.zeros((2, affine.node_count), np.intp)
        node_starts[free], node_counts[free] = np.arange(n), 1
        node_columns, node_end = np.arange(n, dtype=np.int32), n
        form_end, form_columns = 0, [node_columns[:0]]
        ranges = [(level.forms, level.nodes) for level in layers.levels]
        ranges.append((layers.outputs, slice(0, 0)))
        ranges = [(forms, nodes) for forms, nodes in ranges if wanted[forms].any()]
        for forms, nodes in ranges:
            entries = affine.entries(forms)
            lengths = np.diff(affine.indptr[forms.start : forms.stop + 1])
            rows = np.repeat(np.arange(lengths.size, dtype=np.int32), lengths)
            sources = affine.indices[entries]
            counts = node_counts[sources] * wanted[forms][rows]
            source = _narrow(expand(node_starts[sources], counts))
            rows, columns, pointers, source, factors = _by_position(
                rows.repeat(counts),
                node_columns[source],
                n,
                source,
                affine.data[entries].repeat(counts),
            )
            self.counts[forms] = np.bincount(rows, minlength=lengths.size)
            form_columns.append(columns)
            form_entries = slice(form_end, form_end + rows.size)
            form_end, node_start, target = form_entries.stop, node_end, None
            if forms is not ranges[-1][0]:  # or nothing reads the nodes
                owners, columns, target = _merge(
                    layers.owner[forms][rows] - nodes.start, columns, n
                )
                counts = np.bincount(owners, minlength=nodes.stop - nodes.start)
                node_counts[nodes] = counts
                node_starts[nodes] = node_end + np.cumsum(counts) - counts
                node_end += columns.size
                if node_end > node_columns.size:
                    node_columns = np.concatenate([node_columns, np.empty(node_end, np.int32)])
                node_columns[node_start:node_end] = columns
            owners, node_entries = rows + forms.start, slice(node_start, node_end)
            from_nodes = csr_array((factors, source, pointers), (rows.size, node_start))
            self._stages.append(_Stage(form_entries, from_nodes, owners, target, node_entries))
        self._node_entry_count = node_end
        self.starts = np.cumsum(self.counts) - self.counts
        self.columns: NDArray[np.int32] = np.concatenate(form_columns)

    def values(self, partials: Vector) -> Vector:
        """Return the entries, given each operation's derivative by each of its operands."""
        nodes, forms = np.empty(self._node_entry_count), np.empty(self.columns.size)
        nodes[: self.variable_count] = 1.0
        for stage in self._stages:
            entries = stage.from_nodes @ nodes[: stage.node_entries.start]
            forms[stage.form_entries] = entries
            if (out := nodes[stage.node_entries]).size:
                entries *= partials.take(stage.forms, mode="clip")
                out[:] = _sums(stage.target, entries, out.size)
        return forms


class JacobianPattern:
    """Where the Jacobian's entries lie among those of the tangents."""

    def __init__(self, tangents: Tangents, rows: slice) -> None:
        self.tangents = tangents
        counts = tangents.counts[rows]
        self.rows = np.repeat(np.arange(counts.size), counts)
        self._start = tangents.columns.size - self.rows.size
        self.columns = tangents.columns[self._start :].astype(np.intp)

    def evaluate(self, gradients: Vector) -> Triplets:
        return Triplets(self.rows, self.columns, gradients[self._start :].copy())


class _Outer:
    """The long pairs, as V' diag(weights) V.

    A square has one row of V. A product has two, since a'b + b'a = ((a+b)'(a+b) - (a-b)'(a-b))/2.
    """

    def __init__(self, tangents: Tangents, pairs: Indices, a: Indices, b: Indices) -> None:
        same = a == b
        self._squares, self._products = pairs[same], pairs[~same]
        squares, products = self._squares.size, self._products.size
        plus = squares + np.arange(products)
        forms = np.concatenate([a[same], a[~same], b[~same], a[~same], b[~same]])
        rows = np.concatenate([np.arange(squares), plus, plus, plus + products, plus + products])
        self._counts = tangents.counts[forms]
        self._source = expand(tangents.starts[forms], self._counts)
        columns = tangents.columns[self._source].astype(np.intp)
        self._rows, self._columns, self._target = _merge(
            np.repeat(rows, self._counts), columns, tangents.variable_count
        )

    def evaluate(self, gradients: Vector, weights: Vector) -> tuple[Triplets, Vector]:
        entries, squares = gradients[self._source], self._squares.size
        sizes = np.maximum.reduceat(np.abs(entries), np.cumsum(self._counts) - self._counts)
        a, b = sizes[squares:].reshape(4, -1)[:2]
        # Scaled to the same size, or the difference of the squares would lose the smaller one.
        over_a, over_b = 1 / np.where(a > 0, a, 1.0), 1 / np.where(b > 0, b, 1.0)
        factors = np.concatenate([np.ones(squares), over_a, over_b, over_a, -over_b])
        entries *= np.repeat(factors, self._counts)
        outer = Triplets(self._rows, self._columns, _sums(self._target, entries, self._rows.size))
        half = weights[self._products] * a * b / 2
        return outer, np.concatenate([weights[self._squares], half, -half])


class _ListedTriangle:
    """The short pairs, as the lower triangle of U_a' diag(w) U_b, from a list of all its terms."""

    def __init__(self, tangents: Tangents, pairs: Indices, a: Indices, b: Indices) -> None:
        lengths = tangents.counts[a]
        left = expand(tangents.starts[a], lengths)
        same, starts = (a == b).repeat(lengths), tangents.starts[b].repeat(lengths)
        # A square has only the terms up to its diagonal, and a product has those on it twice.
        counts = np.where(same, left - starts + 1, tangents.counts[b].repeat(lengths))
        terms = left.repeat(counts), expand(starts, counts), pairs.repeat(lengths).repeat(counts)
        first, second = tangents.columns[terms[0]], tangents.columns[terms[1]]
        if (twice := ((first == second) & (terms[0] != terms[1])).nonzero()[0]).size:
            first, second, *longer = (np.append(k, k[twice]) for k in (first, second, *terms))
            terms = longer[0], longer[1], longer[2]
        rows, columns, pointers, self._left, self._right, self._pairs = _by_position(
            np.maximum(first, second), np.minimum(first, second), tangents.variable_count, *terms
        )
        term_count = self._pairs.size
        #: Adds up the consecutive terms of each entry.
        self._summation = csr_array(
            (np.ones(term_count), np.arange(term_count, dtype=pointers.dtype), pointers),
            (rows.size, term_count),
        )
        self._rows, self._columns = rows.astype(np.intp), columns.astype(np.intp)

    def evaluate(self, gradients: Vector, weights: Vector) -> Triplets:
        products = gradients.take(self._left, mode="clip")
        products *= gradients.take(self._right, mode="clip")
        products *= weights.take(self._pairs, mode="clip")
        return Triplets(self._rows, self._columns, self._summation @ products)


class _MultipliedTriangle:
    """The same by a sparse product, whose memory follows the entries and not the many terms."""

    def __init__(self, tangents: Tangents, pairs: Indices, a: Indices, b: Indices) -> None:
        self._n = n = tangents.variable_count
        twice = a != b
        self._pairs = np.append(pairs, pairs[twice])
        a, b = np.append(a, b[twice]), np.append(b, a[twice])

        def rows_of(forms: Indices) -> Any:
            counts = tangents.counts[forms]
            source = _narrow(expand(tangents.starts[forms], counts))
            pointers = _narrow(np.append(0, np.cumsum(counts)))
            return csr_array((source, tangents.columns[source], pointers), shape=(forms.size, n))

        #: Their entries are places among the gradients.
        self._right = rows_of(b)
        self._left = (rows_of(a) if twice.any() else self._right).T.tocsr()
        self._right_counts = tangents.counts[b]
        ones = np.ones(self._left.nnz, bool)
        rows, columns, _ = self._product(ones, ones)
        self._size, self._lower = rows.size, np.flatnonzero(rows >= columns)
        self._rows, self._columns = (k[self._lower].astype(np.intp) for k in (rows, columns))

    def _product(self, left: NDArray[Any], right: NDArray[Any]) -> tuple[Any, Any, Any]:
        first, second = (
            csr_array((data, pattern.indices, pattern.indptr), pattern.shape)
            for data, pattern in ((left, self._left), (right, self._right))
        )
        product = first @ second
        rows = np.arange(self._n, dtype=np.int32).repeat(np.diff(product.indptr))
        return rows, product.indices, product.data

    @cached_property
    def _sorted_keys(self) -> tuple[Indices, Indices]:
        keys = _keys(self._rows, self._columns, self._n)
        order = keys.argsort()
        return keys[order], order

    def evaluate(self, gradients: Vector, weights: Vector) -> Triplets:
        right = gradients[self._right.data]
        right *= weights[self._pairs].repeat(self._right_counts)
        rows, columns, values = self._product(gradients[self._left.data], right)
        del right
        if values.size == self._size:
            return Triplets(self._rows, self._columns, values[self._lower])
        # The product leaves out entries that come to exactly 0.
        keys, order = self._sorted_keys
        lower = np.flatnonzero(rows >= columns)
        triangle = np.zeros(keys.size)
        triangle[order[keys.searchsorted(_keys(rows[lower], columns[lower], self._n))]] = values[
            lower
        ]
        return Triplets(self._rows, self._columns, triangle)


class HessianPattern:
    """The Hessian's sparse triangle and its outer products."""

    def __init__(self, tangents: Tangents, first: Indices, second: Indices) -> None:
        self.tangents = tangents
        a, b = tangents.counts[first], tangents.counts[second]
        is_outer = is_long(a, b)
        long, short = np.flatnonzero(is_outer), np.flatnonzero(~is_outer & (a * b > 0))
        listed = (a * b)[short].sum() <= max(_MOST_TERMS, _SHORT_TERMS * short.size)
        kind = _ListedTriangle if listed else _MultipliedTriangle
        self._triangle = kind(tangents, short, first[short], second[short])
        self._outer = _Outer(tangents, long, first[long], second[long]) if long.size else None

    def evaluate(self, gradients: Vector, weights: Vector) -> Hessian:
        """`weights` has one entry for each pair of operands."""
        triangle = self._triangle.evaluate(gradients, weights)
        if self._outer is None:
            return Hessian(triangle)
        return Hessian(triangle, *self._outer.evaluate(gradients, weights))
