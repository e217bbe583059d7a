"""Trace an infinite or NaN value, or slope, to the operation in which it arises."""

from bisect import bisect_right

import numpy as np

from cgbackend.backend import Mask, UndefinedOperation, Vector
from cgbackend_casadi.terms._layers import Group, Layers
from cgbackend_casadi.terms._operations import FIXED_POWERS, OPERATIONS
from cgbackend_casadi.terms._structure import Structure

_EXPONENTS: dict[object, float] = {op: exponent for exponent, op in FIXED_POWERS.items()}


def _operands(layers: Layers, node: int) -> tuple[Group, list[int]]:
    group = layers.groups[bisect_right(layers.groups, node, key=lambda g: g.nodes.start) - 1]
    return group, [forms.start + node - group.nodes.start for forms in group.operands]


def _variables(structure: Structure, forms: list[int]) -> tuple[int, ...]:
    layers, affine = structure.layers, structure.layers.affine
    wanted, uses = np.zeros(affine.form_count, bool), np.zeros(affine.node_count)
    wanted[forms] = True
    affine.pattern.add_transposed(slice(0, wanted.size), structure.with_sources(wanted), uses)
    return tuple(np.flatnonzero(uses[: layers.input_count][structure.free]).tolist())


def _describe(
    structure: Structure, u: Vector, output: int, node: int, only_derivative: bool
) -> UndefinedOperation:
    group, forms = _operands(structure.layers, node)
    name, arguments = group.operation.name, u[forms].tolist()
    if group.exponents is not None:
        arguments.append(float(group.exponents[node - group.nodes.start]))
    elif (exponent := _EXPONENTS.get(group.operation)) == -1:  # c / u was read as c * u^-1
        name, arguments = "division", [1.0, *arguments]
    elif exponent is not None:
        arguments.append(exponent)
    variables = _variables(structure, forms[-1:] if name == "division" else forms)
    row = output - 1 if output else None
    return UndefinedOperation(row, name, tuple(arguments), variables, only_derivative)


def undefined_value(structure: Structure, z: Vector, counted: Mask) -> UndefinedOperation | None:
    """`z` holds the nodes' values, and `counted` marks the objective and rows to look at."""
    layers, affine = structure.layers, structure.layers.affine
    u = affine.values(slice(0, affine.form_count), z)
    bad = counted & ~np.isfinite(u[layers.outputs])
    if not bad.any():
        return None
    output = int(bad.argmax())
    form, row = layers.outputs.start + output, output - 1 if output else None
    while True:
        entries = affine.entries(slice(form, form + 1))
        nodes = affine.indices[entries]
        faulty = nodes[~np.isfinite(z[nodes])]
        data = [
            affine.constants[form],
            *affine.data[entries],
            *z[nodes[nodes < layers.input_count]],
        ]
        if not (finite := np.isfinite(data)).all():
            return UndefinedOperation(row, "data", (float(data[finite.argmin()]),), (), False)
        if not faulty.size:
            return UndefinedOperation(row, "sum", (), _variables(structure, [form]), False)
        group, forms = _operands(layers, int(faulty[0]))
        if group.operation is OPERATIONS["if_else"]:
            forms = [forms[1] if u[forms[0]] != 0 else forms[2]]
        if (finite := np.isfinite(u[forms])).all():
            return _describe(structure, u, output, int(faulty[0]), False)
        form = forms[finite.argmin()]


def undefined_slope(
    structure: Structure, z: Vector, counted: Mask, partials: Vector, idle: Mask
) -> UndefinedOperation | None:
    """Also takes each operation's derivatives, and the operands that reach no counted output."""
    layers, affine = structure.layers, structure.layers.affine
    bad = ~np.isfinite(partials) & (structure.widths[: partials.size] > 0)
    if not bad.any():
        return None
    node, reached = int(layers.owner[bad.argmax()]), np.zeros(affine.node_count)
    reached[node] = 1.0
    for level in layers.levels:
        passed = (affine.pattern.multiply(level.forms, reached) > 0) & ~idle[level.forms]
        reached[layers.owner[level.forms][passed]] = 1.0
    output = int((counted & (affine.pattern.multiply(layers.outputs, reached) > 0)).argmax())
    return _describe(structure, affine.values(slice(0, affine.form_count), z), output, node, True)
