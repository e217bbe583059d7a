"""Predicts the size of a sparse LDL' factor: QDLDL cannot be asked beforehand, nor interrupted."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from cgbackend._linalg.kernels import dot
from cgbackend._problem.problem import Indices, Vector

# An exact count takes a millisecond, and about this much work for each entry of the matrix.
_COUNTING_WORK = 1500
_QUICK_SIZE = 5_000
_QUICK_ENTRIES = 5e6
_RANDOM_SHARE = 0.3  # of a band's columns, that a minimum-degree order fills on a random graph


class Fill(NamedTuple):
    """The predicted cost of one factorisation."""

    #: In the units of `HessianCost`.
    work: float
    entries: float


def fill_of(counts: Vector) -> Fill:
    """Return the cost of a factor whose columns have this many entries."""
    entries = float(counts.sum())
    return Fill(1e5 + 30 * len(counts) + 10 * entries + 0.4 * dot(counts, counts), entries)


def predict_fill(pattern: sp.csr_array) -> Fill:
    """Take a band's fill as a bound and, if that is large, count a minimum-degree order's.

    The pattern has both triangles and the whole diagonal.
    """
    size = pattern.shape[0]
    # Long rows are ordered last, where at worst they fill up.
    short = np.diff(pattern.indptr) <= max(16, 10 * size**0.5)
    border = size - int(short.sum())
    last = np.arange(border, dtype=float)
    if border == size:
        return fill_of(last)
    pattern = pattern[short][:, short] if border else pattern
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    widths = _band_widths(pattern, np.argsort(order))
    fill = fill_of(np.append(widths + border, last))
    if fill.work < 1e6 + 0.5 * _COUNTING_WORK * pattern.nnz:
        return fill
    wider_than_a_mesh = widths.mean() > 3 * size ** (2 / 3)
    if wider_than_a_mesh and (part := _part_that_fills_up(pattern, order)):
        return max(part, fill_of(np.append(_RANDOM_SHARE * widths + border, last)))
    return min(fill, fill_of(np.append(_counts(pattern) + border, last)))


def _band_widths(pattern: sp.csr_array, place: Indices) -> Vector:
    return (place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])).astype(float)


def _part_that_fills_up(pattern: sp.csr_array, order: Indices) -> Fill | None:
    """Try growing parts first: on a random graph, ordering the whole could take minutes."""
    size = _QUICK_SIZE
    while size < len(order):
        part = order[-size:]
        fill = fill_of(_counts(pattern[part][:, part]))
        if fill.entries > _QUICK_ENTRIES:
            return fill
        size += size if fill.entries < _QUICK_ENTRIES / 100 else size // 4
    return None


def _counts(pattern: sp.csr_array) -> Vector:
    return column_counts(pattern, _minimum_degree_order(pattern))


def _minimum_degree_order(pattern: sp.csr_array) -> Indices:
    """Return each row's place. SuperLU gives it with an incomplete factor that drops everything."""
    matrix = sp.csc_array(pattern, copy=True)
    matrix.data.fill(1e-12)
    matrix.setdiag(1.0)
    settings = {"SymmetricMode": True, "Equil": False}
    factor = spilu(matrix, 0.5, 1.0, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, settings)
    return factor.perm_c.astype(np.intp)


def column_counts(pattern: sp.csr_array, place: Indices) -> Vector:
    """Count the entries below the diagonal in each column of L (Gilbert, Ng and Peyton 1994).

    Row i of L is the union of the elimination tree's paths from its entries in A up to i.
    """
    n, entries = len(place), pattern.tocoo()
    rows, columns = place[entries.row], place[entries.col]
    below = rows > columns
    parent = _elimination_tree(rows[below], columns[below], n)
    tree = sp.csr_array((np.ones(n), (parent, np.arange(n))), (n + 1, n + 1))
    visited = depth_first_order(tree, n, return_predecessors=False)
    rank = np.argsort(visited)
    keys = np.sort((rows * (n + 1) + rank[columns])[rows >= columns])
    rows, ranks = np.divmod(keys, n + 1)
    same = rows[1:] == rows[:-1]
    # Between two nodes of a preorder, the highest parent is their common ancestor.
    parents = np.append(parent, n)[visited]
    joins = _range_maxima(parents, ranks[:-1][same] + 1, ranks[1:][same])
    marks = np.bincount(visited[ranks], minlength=n + 1)
    marks -= np.bincount(np.append(joins, parent), minlength=n + 1)
    counts = marks.tolist()
    for node, above in enumerate(parent.tolist()):
        counts[above] += counts[node]
    return np.array(counts[:n], dtype=float) - 1


def _elimination_tree(rows: Indices, columns: Indices, n: int) -> Indices:
    """Return each column's parent, n for a root. A spanning tree's edges are enough (Liu 1986)."""
    spanning = minimum_spanning_tree(sp.csr_array((rows, (rows, columns)), (n, n), float)).tocoo()
    high, low = np.maximum(spanning.row, spanning.col), np.minimum(spanning.row, spanning.col)
    order = np.argsort(high)
    parent, top = [n] * n, list(range(n))
    for row, node in zip(high[order].tolist(), low[order].tolist(), strict=True):
        while top[node] != node:
            top[node] = node = top[top[node]]
        parent[node] = top[node] = row
    return np.array(parent, dtype=np.intp)


def _range_maxima(values: Indices, first: Indices, last: Indices) -> Indices:
    """Return max(values[first : last + 1]) for each pair, by doubling."""
    maxima, levels = np.empty_like(first), np.log2(last - first + 1).astype(int)
    for level in range(levels.max(initial=-1) + 1):
        span, chosen = 1 << level, levels == level
        maxima[chosen] = np.maximum(values[first[chosen]], values[last[chosen] - span + 1])
        values = np.maximum(values[:-span], values[span:])
    return maxima
