"""Sparse Jacobians and Hessians that stay cheap when a few rows or columns are dense.

CasADi finds a pattern and colours it in time quadratic in the longest row. So the rows' lengths
are estimated first, and the long ones are differentiated apart from the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np

from cgbackend.backend import Indices, Mask, Vector
from cgbackend_casadi._graph.buffers import Expression
from cgbackend_casadi._graph.conversions import to_numpy

SMALL = 200  # up to this many rows or columns, even a dense matrix needs no care
_PROBES = 16
_THINNING = 16
_STAR_LIMIT = 12
#: A Jacobian with fewer entries needs no hidden variables, and they must thin it by this factor.
DENSE_JACOBIAN, LEAST_THINNING = 50_000, 8
#: Fewer variables in a sum, or fewer rows that use it, do not repay a hidden variable.
LONG_SUM = 32


class SparseMatrix(NamedTuple):
    """The last output of `function` holds the entries at (`rows`, `columns`)."""

    function: casadi.Function
    rows: Indices
    columns: Indices


class Block(NamedTuple):
    """The stored entries of the matrix `entries` belong at (`rows`, `columns`)."""

    entries: Expression
    rows: Indices
    columns: Indices


def line_lengths(function: casadi.Function, *, of_rows: bool = True) -> Vector:
    """Estimate the entries in each row, or column, of d(last output)/d(first input).

    Each probe is a random share q of the columns, and meets a row of d entries with probability
    1 - (1 - q)^d. Rows that most probes meet are measured again with thinner ones. A round is one
    sweep of CasADi's dependency bits, and needs memory linear in the size, whatever the pattern.
    """
    count, width = function.nnz_out(function.n_out() - 1), function.nnz_in(0)
    if not of_rows:
        count, width = width, count
    order = np.random.default_rng(0).permutation(width)
    lengths, unknown = np.zeros(count), np.ones(count, dtype=bool)
    members = max(width // (2 * _PROBES), 1)
    while True:
        probes = min(_PROBES, width // members)
        hits = _hits(function, order[: probes * members].reshape(probes, members), of_rows)
        share = np.minimum(hits, probes - 0.5) / probes
        estimate = hits / probes * width if members == 1 else -np.log1p(-share) * width / members
        lengths[unknown] = np.maximum(lengths, estimate)[unknown]
        unknown &= hits >= probes - 2
        if members == 1 or not unknown.any():
            return np.minimum(lengths, width)
        members = max(members // _THINNING, 1)


def groups_met(function: casadi.Function, groups: Indices, of_rows: bool) -> casadi.Sparsity:
    """Return, for each row (or column), the groups of columns (or rows) that it meets."""
    probes, members = groups.shape
    last = function.n_out() - 1
    width = function.nnz_in(0) if of_rows else function.nnz_out(last)
    starts = list(range(0, groups.size + 1, members))
    spread = casadi.DM(casadi.Sparsity(width, probes, starts, np.sort(groups).ravel().tolist()), 1)
    x, *others = function.mx_in()
    if of_rows:
        seeds = casadi.MX.sym("seeds", probes)
        result = function.call([casadi.mtimes(spread, seeds), *others])[last]
        probe = casadi.Function("probe", [seeds, *others], [result], {"ad_weight_sp": 0})
        pattern = probe.jac_sparsity(0, 0)
    else:
        result = casadi.mtimes(spread.T, function.call([x, *others])[last])
        probe = casadi.Function("probe", [x, *others], [result], {"ad_weight_sp": 1})
        pattern = probe.jac_sparsity(0, 0).T
    return pattern


def _hits(function: casadi.Function, groups: Indices, of_rows: bool) -> Vector:
    pattern = groups_met(function, groups, of_rows)
    return to_numpy(
        casadi.mtimes(casadi.DM(pattern, 1), casadi.DM.ones(len(groups)))
        + casadi.DM.zeros(pattern.size1())
    )


def long_lines(lengths: Vector) -> Mask:
    """Choose the lines to differentiate one by one: each costs a sweep, and so does each colour."""
    descending = np.append(np.sort(lengths)[::-1], 0)
    # Short lines' estimates are noisy, and never worth taking out.
    sweeps = np.arange(descending.size) + np.maximum(descending, SMALL)
    return lengths > max(descending[sweeps.argmin()], SMALL)


def _block(matrix: Expression, rows: Indices, columns: Indices) -> Block:
    pattern = matrix.sparsity()
    within = np.fromiter(pattern.row(), np.intp, pattern.nnz())
    starts = np.fromiter(pattern.colind(), np.intp, pattern.size2() + 1)
    return Block(matrix, rows[within], np.repeat(columns, starts[1:] - starts[:-1]))


def _stored(matrix: Expression) -> Expression:
    return casadi.sparsity_cast(matrix, casadi.Sparsity.dense(matrix.nnz()))


def _assemble(name: str, inputs: Sequence[Expression], blocks: Sequence[Block]) -> SparseMatrix:
    parts, rows, columns = zip(*blocks, strict=True)
    entries = parts[0] if len(parts) == 1 else casadi.vertcat(*map(_stored, parts))
    function = casadi.Function(name, inputs, [entries])
    return SparseMatrix(function, np.concatenate(rows), np.concatenate(columns))


def whole_matrix(name: str, inputs: Sequence[Expression], matrix: Expression) -> SparseMatrix:
    """Take a matrix that is already built."""
    return _assemble(name, inputs, [_block(matrix, *map(np.arange, matrix.shape))])


def _pick(vector: Expression, indices: Indices) -> Expression:
    return vector if indices.size == vector.numel() else vector[indices.tolist(), 0]


def _derivative(
    vector: Expression, x: Expression, rows: Indices, columns: Indices, **options: object
) -> Expression:
    """Differentiate some entries of a vector with respect to some entries of x."""
    vector = _pick(vector, rows)
    if columns.size == x.numel() or isinstance(x, casadi.SX):
        return casadi.jacobian(vector, _pick(x, columns), options)
    # Part of an MX symbol is not a symbol, so differentiate along a step and then set it to zero.
    step = casadi.MX.sym("step", columns.size)
    pattern = casadi.Sparsity(x.numel(), 1, [0, columns.size], columns.tolist())
    moved = casadi.substitute(vector, x, x + casadi.sparsity_cast(step, pattern))
    matrix = casadi.jacobian(moved, step, options)
    return casadi.substitute(matrix, step, casadi.MX.zeros(columns.size))


def sparse_jacobian(
    inputs: Sequence[Expression], vector: Expression, long_rows: Mask, long_columns: Mask
) -> SparseMatrix:
    """Build the Jacobian of `vector` with respect to the first of `inputs`."""
    short = np.flatnonzero(~long_rows)
    parts: list[tuple[Indices, Indices, dict[str, bool]]] = [
        (short, np.flatnonzero(~long_columns), {}),
        (short, np.flatnonzero(long_columns), {"allow_reverse": False}),
        (np.flatnonzero(long_rows), np.arange(long_columns.size), {"allow_forward": False}),
    ]
    blocks = [
        _block(_derivative(vector, inputs[0], rows, columns, **options), rows, columns)
        for rows, columns, options in parts
        if rows.size and columns.size
    ]
    nothing = np.empty(0, dtype=np.intp)
    return _assemble("jacobian", inputs, blocks or [Block(type(vector)(0, 1), nothing, nothing)])


def sparse_hessian(
    inputs: Sequence[Expression], gradient: Expression, lengths: Vector
) -> SparseMatrix:
    """Build the upper triangle of the Jacobian of a gradient, given its rows' lengths."""
    long = long_lines(lengths)
    x, short, dense = inputs[0], np.flatnonzero(~long), np.flatnonzero(long)
    blocks = []
    if short.size:
        # Symmetry saves colours, but that colouring takes many seconds on a dense block.
        symmetric = bool(lengths[short].mean() <= _STAR_LIMIT)
        matrix = _derivative(gradient, x, short, short, symmetric=symmetric, allow_reverse=False)
        blocks.append(_block(casadi.triu(matrix), short, short))
    if dense.size:
        everything = np.arange(long.size)
        matrix = _derivative(gradient, x, everything, dense, allow_reverse=False)
        entries, rows, columns = _block(matrix, everything, dense)
        once = np.flatnonzero(~long[rows] | (rows <= columns))
        rows, columns = rows[once], columns[once]
        entries = _pick(_stored(entries), once)
        blocks.append(Block(entries, np.minimum(rows, columns), np.maximum(rows, columns)))
    return _assemble("hessian", inputs, blocks)
