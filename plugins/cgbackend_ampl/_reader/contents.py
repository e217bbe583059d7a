"""Parse the body of a .nl file, text or binary, into terms, bounds and initial values."""

from typing import NamedTuple

import numpy as np

from cgbackend.backend import Indices, Vector
from cgbackend_ampl._reader.binary import read_binary
from cgbackend_ampl._reader.expressions import Forest
from cgbackend_ampl._reader.header import Header
from cgbackend_ampl._reader.segments import Segments
from cgbackend_ampl._reader.text import read_text
from cgbackend_casadi.terms import Terms


class Contents(NamedTuple):
    """`objectives` and `rows` are forms of `terms`. `NlModel` describes the rest."""

    terms: Terms
    objectives: Indices
    rows: Indices
    maximizes: list[bool]
    bounds: tuple[Vector, Vector]
    row_bounds: tuple[Vector, Vector]
    x0: Vector | None
    duals: Vector | None
    suffixes: dict[tuple[int, str], tuple[Indices, Vector]]


def _describe(segments: Segments, terms: Terms) -> tuple[Indices, Indices]:
    """Add the whole file to `terms`, and return the forms of its objectives and constraints."""
    header, records, forest = segments.header, segments.records, Forest(segments)
    n, defined = header.variables, header.defined_variables
    counts = {"C": header.constraints, "O": header.objectives, "V": defined}
    numbers = {key: segments.numbers(key, size, n * (key == "V")) for key, size in counts.items()}
    forms = {key: terms.forms(size) for key, size in counts.items()}
    nodes = np.concatenate([terms.inputs(n), terms.apply("identity", forms["V"])])

    # A defined variable may be used once its own segment has ended, which rules out cycles.
    known_from = np.zeros(nodes.size, np.intp)
    known_from[n + numbers["V"]] = segments.ends[segments.find("V")]
    leaves = forest.variables()[1]
    variables = records.integers(leaves, 0, nodes.size, "variable")
    shared = segments.linear("V", numbers["V"], nodes.size)
    for places, used in ((leaves, variables), (shared.records, shared.variables)):
        cause = "a defined variable is used before its definition"
        records.refuse(places, places < known_from.take(used), cause)

    for key, part in zip("COV", (*segments.jacobian_and_gradients(), shared), strict=True):
        given = np.flatnonzero(part.coefficients)  # the zeros only mark nonlinear variables
        owners = forms[key][part.owners[given]]
        terms.add(owners, nodes[part.variables[given]], part.coefficients[given])
    root_forms = np.zeros(segments.heads.size, np.intp)
    for key in counts:
        root_forms[segments.find(key)] = forms[key][numbers[key]]
    forest.emit(terms, root_forms[segments.has_expression], nodes.take(variables))
    return forms["O"], forms["C"]


def _maximizes(segments: Segments) -> list[bool]:
    heads = segments.heads[segments.find("O")]
    senses = segments.records.integers(heads, 1, 2, "the objective's sense")
    return [bool(sense) for sense in senses[segments.records.field(heads).argsort()]]


def read_contents(data: bytes, header: Header) -> Contents:
    segments = Segments((read_binary if header.byte_order else read_text)(data, header), header)
    terms = Terms()
    objectives, rows = _describe(segments, terms)
    bounds = segments.bounds("b", header.variables), segments.bounds("r", header.constraints)
    x0 = segments.initial("x", header.variables, "variable")
    duals = segments.initial("d", header.constraints, "constraint")
    maximizes = _maximizes(segments)
    return Contents(terms, objectives, rows, maximizes, *bounds, x0, duals, segments.suffixes())
