"""The size of a CasADi graph, for deterministic estimates of what it costs."""

from typing import NamedTuple

import casadi

# How many instructions to inspect, as each look from Python is slow.
GLANCE, _SAMPLE = 16, 256
_OPAQUE_OPERATIONS = 1e5  # a guess for integrators, callbacks and compiled code
_EFFECTS = {casadi.OP_ASSERTION, casadi.OP_MONITOR}
_VECTOR_RATE = 0.4  # nanoseconds for an operation inside an MX node
_VIEWS = (casadi.OP_INPUT, casadi.OP_OUTPUT, casadi.OP_CONST, casadi.OP_RESHAPE)


class Size(NamedTuple):
    """MX `nodes`, the scalar `operations` in them, and whether any code is hidden from view."""

    nodes: float
    operations: float
    opaque: bool
    #: The part of `operations` that stands for called Functions, weighted to give their time.
    called: float = 0.0

    @property
    def work(self) -> float:
        """About the nanoseconds of one evaluation."""
        return 15 * self.nodes + (_VECTOR_RATE if self.nodes else 1) * self.operations

    @property
    def is_scalar_code(self) -> bool:
        """Tell whether the nodes are so small that SX is quicker to differentiate and to run."""
        count = self.operations - (1 - _VECTOR_RATE) * self.called
        return not self.opaque and count <= 24 * self.nodes

    @property
    def is_vector_code(self) -> bool:
        """Tell whether the nodes are so large that numpy's cost for each call does not matter."""
        return not self.opaque and self.operations >= 2000 * self.nodes > 0


def survey(function: casadi.Function, looks: int = _SAMPLE) -> Size:
    """Measure a Function together with those that it calls."""
    return _survey(function, looks, {})


def with_callees(function: casadi.Function) -> list[casadi.Function]:
    """Return a Function and all that it calls. `find_functions` does not look into a map."""
    found, stack = {}, [function]
    while stack:
        if hash(part := stack.pop()) not in found:
            found[hash(part)] = part
            stack += [*part.find_functions(0), *map(part.get_function, part.get_function())]
    return list(found.values())


def has_side_effects(function: casadi.Function) -> bool:
    """Look for assertions and monitors, which CasADi drops when it expands MX to SX."""
    return has_nodes(function, _EFFECTS)


def has_nodes(function: casadi.Function, codes: set[int]) -> bool:
    """Tell whether any MX node in a Function, or in one that it calls, has one of these codes."""
    return any(
        not codes.isdisjoint(map(part.instruction_id, range(part.n_instructions())))
        for part in with_callees(function)
        if part.is_a("MXFunction")
    )


def _survey(function: casadi.Function, looks: int, known: dict[int, Size]) -> Size:
    key = hash(function)
    if key not in known:
        if function.is_a("SXFunction"):
            calls = [_survey(inner, looks, known) for inner in function.find_functions(0)]
            operations = function.n_instructions() + sum(call.work for call in calls)
            known[key] = Size(0, operations, any(call.opaque for call in calls))
        elif function.is_a("MXFunction"):
            known[key] = _survey_nodes(function, looks, known)
        elif function.is_a("Map", True):
            body = function.get_function("f")
            repeats = function.numel_out() / max(body.numel_out(), 1)
            size = _survey(body, looks, known)
            known[key] = Size(0, repeats * size.work, size.opaque)
        else:
            known[key] = Size(0, _OPAQUE_OPERATIONS, True)
    return known[key]


def _survey_nodes(function: casadi.Function, looks: int, known: dict[int, Size]) -> Size:
    count = function.n_instructions()
    # Steps of the golden ratio cannot fall in with the period of the user's loop.
    sample = {int(k * 0.6180339887498949 % 1 * count) for k in range(looks)}
    chosen = range(count) if count <= looks else sorted(sample)
    operations = called = 0.0
    for k in chosen:
        code = function.instruction_id(k)
        if code in _VIEWS:
            continue
        node = function.instruction_MX(k)
        if code == casadi.OP_CALL:
            called += _survey(node.which_function(), looks, known).work / _VECTOR_RATE
        elif code == casadi.OP_MTIMES:
            left, right = node.dep(1), node.dep(2)
            operations += left.nnz() * right.nnz() / max(left.size2(), 1)
        elif code in (casadi.OP_GETNONZEROS, casadi.OP_VERTSPLIT, casadi.OP_HORZSPLIT):
            operations += node.nnz()
        else:
            operations += max(node.nnz(), node.dep(0).nnz() if node.n_dep() else 0)
    # The sample may miss a call, and one long vector among many scalars.
    opaque = any(_survey(inner, looks, known).opaque for inner in function.find_functions(0))
    scale = count / max(len(chosen), 1)
    return Size(count, max((operations + called) * scale, function.sz_w()), opaque, called * scale)
