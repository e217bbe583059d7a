"""Long sums that many rows share. Each fills a block of the Jacobian, unless it is an input."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, vstack

from cgbackend.backend import Indices, Vector
from cgbackend_casadi._graph.sparse import DENSE_JACOBIAN, LEAST_THINNING, LONG_SUM
from cgbackend_casadi.terms._layers import INPUT, Layers, Nodes, arrange
from cgbackend_casadi.terms._operations import OPERATIONS

_ROUNDING = 8 * np.finfo(float).eps  # between coefficients that were scaled in different orders


def _alike(part: Any) -> Iterator[tuple[Indices, Vector]]:
    """Yield sets of many rows that seem to be multiples of one another, with their factors.

    Rows with nearly the same columns mostly agree on the first two in a random order (Broder's
    min-hash), and multiples also agree on the ratio of their entries there.
    """
    random, firsts = np.random.default_rng(0), []
    for _ in range(2):
        keys = random.permutation(part.shape[1]).take(part.indices) * part.nnz + np.arange(part.nnz)
        firsts.append(np.minimum.reduceat(keys, part.indptr[:-1]) % part.nnz)
    factors, others = part.data[firsts]
    marks = np.column_stack([*part.indices[firsts], (others / factors).astype(np.float32)])
    _, which, counts = np.unique(marks, axis=0, return_inverse=True, return_counts=True)
    for chosen in np.flatnonzero(counts >= LONG_SUM):
        rows = np.flatnonzero(which.ravel() == chosen)
        yield rows, factors[rows]


def _common_part(part: Any, factors: Vector) -> tuple[Any, Any] | None:
    """Write rows as factors * common + rest. Return those two, unless little is common."""
    sample = [0, factors.size // 2, -1]
    common = csr_array(np.median(part[sample].toarray() / factors[sample, None], axis=0)[None])
    if not LONG_SUM <= common.nnz <= 2 * part.nnz / factors.size:
        return None
    multiples = csr_array(factors[:, None]) @ common
    rest = part - multiples
    rest = rest.multiply(abs(rest) > _ROUNDING * abs(multiples)).tocsr()
    rest.eliminate_zeros()
    return (common, rest) if LEAST_THINNING * rest.nnz < part.nnz else None


def merge_written_sums(layers: Layers) -> Layers:
    """Make one node of a long sum that is written out in many forms, as in Pyomo's .nl files."""
    affine = layers.affine
    lengths = np.diff(affine.indptr)
    long = np.flatnonzero(lengths >= LONG_SUM)
    if long.size < LONG_SUM or lengths[long].sum() < DENSE_JACOBIAN:
        return layers
    matrix, found = affine.matrix(), []
    owners = np.append(layers.owner, np.full(lengths.size - layers.owner.size, affine.node_count))
    for rows, factors in _alike(matrix[long]) if np.isfinite(affine.data).all() else ():
        parts = _common_part(matrix[long[rows]], factors)
        # A sum cannot stand in for the operand of one of its own terms.
        if parts and parts[0].indices.max() < owners[long[rows]].min():
            found.append((long[rows], factors, *parts))
    if not found:
        return layers
    forms, factors, commons, rests = zip(*found, strict=True)
    count, changed = len(found), np.concatenate(forms)
    sums = np.repeat(np.arange(count), list(map(len, forms)))
    uses = csr_array((np.concatenate(factors), (np.arange(sums.size), sums)))
    stacked = block_array(
        [[matrix, None], [vstack(commons), None], [vstack(rests), uses]], format="csr"
    )
    order = np.arange(lengths.size + count)
    order[changed] = order.size + np.arange(changed.size)
    operations, kinds, operands, exponents = layers.as_nodes()
    nodes = Nodes(
        [*operations, OPERATIONS["identity"]],
        np.append(kinds, np.full(count, len(operations), np.int32)),
        np.append(operands, np.arange(lengths.size, order.size, dtype=np.int32)),
        np.append(exponents, np.zeros(count)),
    )
    outputs = np.arange(layers.outputs.start, lengths.size, dtype=np.int32)
    return arrange(nodes, stacked[order], np.append(affine.constants, np.zeros(count)), outputs)


def find_shared_sums(layers: Layers, free: Indices, widths: Vector) -> Indices:
    """Return the nodes that seem both long and used by many rows, innermost first.

    Like `widths`, the counts are upper bounds: they take a variable or a row once for each path.
    """
    affine, rows = layers.affine, widths[layers.rows]
    if rows[rows >= LONG_SUM].sum() < DENSE_JACOBIAN:
        return free[:0]
    reach = np.zeros(affine.node_count)
    affine.pattern.add_transposed(layers.rows, np.ones(rows.size, bool), reach)
    for level in reversed(layers.levels):
        users = np.minimum(reach[layers.owner[level.forms]], rows.size)
        affine.pattern.add_transposed(level.forms, users, reach)
    shared = np.bincount(affine.indices, minlength=reach.size) > 1
    shared &= np.minimum(reach, rows.size) >= LONG_SUM
    lengths, chosen = np.zeros(reach.size), np.zeros(reach.size, bool)
    lengths[free] = 1.0
    for level in layers.levels:
        operands = np.minimum(affine.pattern.multiply(level.forms, lengths), free.size)
        found = np.bincount(layers.owner[level.forms] - level.nodes.start, operands)
        chosen[level.nodes] = shared[level.nodes] & (found >= LONG_SUM)
        lengths[level.nodes] = np.where(chosen[level.nodes], 1.0, found)
    return np.flatnonzero(chosen)


def split_sums(layers: Layers, sums: Indices) -> Layers:
    """Put a new input s in the place of each of these nodes, and add the rows node - s."""
    affine, count = layers.affine, sums.size
    inputs = affine.node_count + np.arange(count)
    stand_in = np.arange(affine.node_count)
    stand_in[sums] = inputs
    matrix = csr_array(
        (
            np.append(affine.data, np.tile([1.0, -1.0], count)),
            np.append(stand_in[affine.indices], np.column_stack([sums, inputs])),
            np.append(affine.indptr, affine.data.size + 2 * np.arange(1, count + 1)),
        ),
        shape=(affine.form_count + count, affine.node_count + count),
    )
    nodes = layers.as_nodes()
    nodes = nodes._replace(
        kinds=np.append(nodes.kinds, np.full(count, INPUT, np.int32)),
        exponents=np.append(nodes.exponents, np.zeros(count)),
    )
    outputs = np.arange(layers.outputs.start, matrix.shape[0], dtype=np.int32)
    return arrange(nodes, matrix, np.append(affine.constants, np.zeros(count)), outputs)


def thins_jacobian(rows: Indices, columns: Indices, m: int, n: int) -> bool:
    """Tell whether hidden variables pay, given the pattern with them after m rows and n columns."""
    count = int(rows.max(initial=m) + 1 - m)
    of_sum = rows >= m
    lengths = np.bincount(rows[of_sum & (columns < n)] - m, minlength=count).astype(float)
    # A sum is also as long as the earlier sums in it.
    nested = of_sum & (columns >= n) & (columns - n != rows - m)
    for outer, inner in sorted(zip(rows[nested] - m, columns[nested] - n, strict=True)):
        lengths[outer] = min(lengths[outer] + lengths[inner], n)
    uses = ~of_sum & (columns >= n)
    added = np.bincount(rows[uses], np.append(lengths, 0).take(columns[uses] - n, mode="clip"))
    return bool(np.minimum(added, n).sum() > max(DENSE_JACOBIAN, LEAST_THINNING * rows.size))
