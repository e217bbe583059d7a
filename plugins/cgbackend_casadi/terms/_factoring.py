"""Take a common input out of a sum of products: x a + x b + x c becomes x (a + b + c).

A quadratic form, written term by term, then costs one sparse product instead of a node a term.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cgbackend.backend import Indices, Mask, Vector

_MIN_PRODUCTS = 2048  # to be saved, or rebuilding the matrix does not pay
_MIN_SHARED = 4


def _with_common_input(
    operands: NDArray[Any], bare: Mask, is_input: Mask, matrix: Any
) -> tuple[Indices, Indices]:
    """Return the products whose operand is an input that enough others have, and those inputs."""
    chosen = np.flatnonzero(bare[operands])
    inputs = matrix.indices[matrix.indptr[operands[chosen]]]
    chosen, inputs = chosen[is_input[inputs]], inputs[is_input[inputs]]
    common = np.bincount(inputs)[inputs] >= _MIN_SHARED
    return chosen[common], inputs[common]


def _leaders(homes: Indices, inputs: Indices, node_count: int) -> tuple[Indices, Indices]:
    """Return the products that share home and input with enough others, and the first of each."""
    keys = homes.astype(np.int64) * node_count + inputs
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    sizes = np.diff(starts, append=keys.size)
    enough = np.repeat(sizes >= _MIN_SHARED, sizes)
    return order[enough], np.repeat(order[starts], sizes)[enough]


def factor_out(
    products: Indices,
    operands: tuple[NDArray[Any], NDArray[Any]],
    is_input: Mask,
    matrix: Any,
    constants: Vector,
) -> tuple[Any, Vector, Indices]:
    """Return the new forms, and the nodes among `products` that they no longer use."""
    unchanged = matrix, constants, products[:0]
    if products.size < _MIN_PRODUCTS:
        return unchanged
    forms, nodes = matrix.shape
    lengths = np.diff(matrix.indptr)
    bare = (lengths == 1) & (constants == 0)
    sides = [_with_common_input(lone, bare, is_input, matrix) for lone in operands]
    if sum(chosen.size for chosen, _ in sides) < _MIN_PRODUCTS:
        return unchanged
    rows = np.repeat(np.arange(forms, dtype=np.int32), lengths)
    entry_of = np.zeros(nodes, np.intp)
    entry_of[matrix.indices] = np.arange(rows.size)
    uses = entry_of[products]
    available = np.bincount(matrix.indices, minlength=nodes)[products] == 1
    found = []
    for lone, other, (chosen, inputs) in zip(operands, operands[::-1], sides, strict=True):
        chosen, inputs = chosen[available[chosen]], inputs[available[chosen]]
        members, leaders = (chosen[k] for k in _leaders(rows[uses[chosen]], inputs, nodes))
        available[members] = False
        found.append(
            (members, leaders, matrix.indptr[lone[members]], other[members], other[leaders])
        )
    members, leaders, factors, sources, targets = map(np.concatenate, zip(*found, strict=True))
    leads = members == leaders
    if members.size - np.count_nonzero(leads) < _MIN_PRODUCTS:
        return unchanged

    moves, scales = np.arange(forms, dtype=np.int32), np.ones(forms)
    moves[sources], scales[sources] = targets, matrix.data[uses[members]] * matrix.data[factors]
    data = matrix.data.copy()
    data[uses[members]] = data[factors] = leads
    data *= scales[rows]
    kept = data != 0
    matrix = csr_array((data[kept], (moves[rows[kept]], matrix.indices[kept])), matrix.shape)
    matrix.eliminate_zeros()
    constants = np.bincount(moves, constants * scales, forms).astype(float, copy=False)
    return matrix, constants, products[members[~leads]]
