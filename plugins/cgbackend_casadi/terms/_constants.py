"""What a model's constants switch off: 0 * log(x) must not limit x, nor a dead branch be read.

Pyomo's .nl writer folds these constants for Ipopt. Here they are folded in each solve, since
Params and fixed variables change while the compiled model stays.
"""

import numpy as np

from cgbackend.backend import INFINITE_BOUND, Mask, Vector
from cgbackend_casadi._arrays.steps import play
from cgbackend_casadi.terms._affine import Affine
from cgbackend_casadi.terms._external import External
from cgbackend_casadi.terms._layers import Group, Layers, arrange
from cgbackend_casadi.terms._operations import OPERATIONS

_PRODUCT, _DIVISION, _POWER, _CHOICE = (OPERATIONS[op] for op in ("mul", "div", "pow", "if_else"))


def fold_constants(layers: Layers, values: Vector, varies: Mask) -> tuple[Mask, Vector]:
    """Return the operands that have no effect, and the constant that is added in each row.

    The sweep keeps the value of a constant node, and of any other its infinite constant, or 0.
    """
    affine, operands = layers.affine, slice(0, layers.owner.size)
    dead = np.zeros(operands.stop, bool)
    if (
        varies.all()
        and np.diff(affine.indptr[: operands.stop + 1]).all()
        and not _has_infinite(affine.constants)
    ):
        return dead, np.zeros(layers.rows.stop - layers.rows.start)
    moving, offsets = np.ones(affine.node_count), np.zeros(affine.node_count)
    moving[: varies.size], offsets[: varies.size] = varies, np.where(varies, 0.0, values)
    for level in layers.levels:
        start = level.forms.start
        forms, constant = _constant_parts(affine, level.forms, offsets, moving, varies.size)
        if not (constant.any() or forms.any()):
            continue
        for group in level.groups:
            part = slice(group.operands[0].start - start, group.operands[-1].stop - start)
            u, fixed = forms[part].reshape(-1, group.size), constant[part].reshape(-1, group.size)
            off = _switched_off(group, u, fixed)
            dead[level.forms][part] = off.ravel()
            u[off], fixed[off] = 1.0, True  # as `pruned` leaves them
            moving[group.nodes] = ~fixed.all(axis=0)
            _add_constant_parts(group, u, fixed, offsets[group.nodes])
    return dead, _constant_parts(affine, layers.rows, offsets, moving, varies.size)[0]


def _has_infinite(values: Vector) -> bool:
    least, most = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
    return bool(max(-least, most) >= INFINITE_BOUND)


def _constant_parts(
    affine: Affine, forms: slice, offsets: Vector, moving: Vector, inputs: int
) -> tuple[Vector, Mask]:
    """Return the same for forms, and which of them are constant.

    Pyomo gives Ipopt a linear form's constant as a limit, so it counts as infinite from 1e19 times
    the coefficients beside it.
    """
    parts, constant = affine.values(forms, offsets), affine.pattern.multiply(forms, moving) == 0
    if not _has_infinite(parts):
        return np.where(constant, parts, 0.0), constant
    slopes = affine.magnitudes.multiply(forms, moving)
    linear = affine.pattern.multiply(forms, moving * (np.arange(moving.size) >= inputs)) == 0
    infinite = np.abs(parts) / np.maximum(slopes, 1.0) >= np.where(linear, INFINITE_BOUND, np.inf)
    return np.where(constant, parts, np.where(infinite, parts * np.inf, 0.0)), constant


def _switched_off(group: Group, u: Vector, fixed: Mask) -> Mask:
    """Both arrays, and the result, have a row for each operand."""
    zero, off = fixed & (u == 0), np.zeros_like(fixed)
    if group.operation is _PRODUCT:
        off[1], off[0] = zero[0], zero[1] & ~zero[0]
    elif group.operation is _DIVISION:
        off[1] = zero[0] & ~fixed[1]
    elif group.operation is _POWER:
        off[0] = zero[1]
    elif group.operation is _CHOICE:
        off[1], off[2] = zero[0], fixed[0] & ~zero[0]
    return off


def _add_constant_parts(group: Group, u: Vector, fixed: Mask, out: Vector) -> None:
    operation, affine = group.operation, fixed.all(axis=0)
    for slots in operation.affine_in:
        affine |= fixed[[k for k in range(operation.arity) if k not in slots]].all(axis=0)
    if count := np.count_nonzero(affine):
        extra = None if group.exponents is None else group.exponents[affine]
        if isinstance(operation, External):
            extra = np.empty((operation.arity, count))
        result = np.empty(count)
        play(operation.value.steps([*u[:, affine], extra, result], lambda _: np.empty(count)))
        out[affine] = result


def limited(offsets: Vector, lower: Vector, upper: Vector) -> Mask:
    """Mark the rows that their constants, which may be infinite, leave a limit."""
    free_below = (lower <= -INFINITE_BOUND) | ((offsets == np.inf) & (lower < INFINITE_BOUND))
    free_above = (upper >= INFINITE_BOUND) | ((offsets == -np.inf) & (upper > -INFINITE_BOUND))
    return ~(free_below & free_above)


def pruned(layers: Layers, dead: Mask, rows: Mask) -> Layers:
    """Return the model with only these rows, and 1 for each dead operand: unlike 0, it divides."""
    matrix, constants = layers.affine.matrix(), layers.affine.constants.copy()
    forms = np.flatnonzero(dead)
    matrix.data[: matrix.indptr[dead.size]][
        dead.repeat(np.diff(matrix.indptr[: dead.size + 1]))
    ] = 0
    matrix.eliminate_zeros()
    constants[forms] = 1.0
    outputs = np.append(layers.objective.start, layers.rows.start + np.flatnonzero(rows))
    return arrange(layers.as_nodes(), matrix, constants, outputs)
