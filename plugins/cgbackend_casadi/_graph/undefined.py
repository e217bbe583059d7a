"""Trace an infinite or NaN entry of a Function, or of its slope, to the operation at fault."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import casadi
import numpy as np

from cgbackend.backend import Indices, Mask, UndefinedOperation, Vector
from cgbackend_casadi._graph.buffers import Expression, guarded
from cgbackend_casadi._graph.conversions import to_dm, to_numpy

_WORDS = {"div": "division", "inv": "division", "mul": "product", "sq": "power", "pow": "power"}
_WORDS |= {"constpow": "power", "add": "sum", "sub": "sum", "normf": "norm", "mtimes": "product"}
_WORDS |= {"parameter": "data", "const": "data"}
_NAMES = {
    getattr(casadi, key): _WORDS.get(key[3:].lower(), key[3:].lower())
    for key in dir(casadi)
    if key.startswith("OP_")
}
_MOST_ARGUMENTS = 10


class _Fault(NamedTuple):
    """An operation, with the stored entries of each input of a Function that reach it."""

    operation: str
    arguments: tuple[float, ...]
    sources: list[Indices]


def _key(node: Expression) -> int:
    return int(node.element_hash()) if isinstance(node, casadi.SX) else hash(node)


def _stored(parts: Sequence[Expression]) -> Expression:
    return casadi.vcat([casadi.sparsity_cast(e, casadi.Sparsity.dense(e.nnz())) for e in parts])


def _reaching(entries: Expression, symbols: Sequence[Expression]) -> list[Indices]:
    """Return the stored entries of each symbol that these entries depend on."""
    total = casadi.Function("total", symbols, [casadi.sum1(entries)])
    patterns = (total.jac_sparsity(0, k, True) for k in range(len(symbols)))
    return [np.array(pattern.get_col(), np.intp) for pattern in patterns]


def _outputs(function: casadi.Function, symbols: list[Expression]) -> Expression:
    """Return the stored entries of all outputs, as expressions in the Function's own symbols."""
    with suppress(RuntimeError):  # it may have been told never to be inlined
        return _stored(function.call(symbols, True, False))
    steps = range(function.n_instructions())
    if function.is_a("MXFunction"):
        ends = (
            function.instruction_MX(k)
            for k in steps
            if function.instruction_id(k) == casadi.OP_OUTPUT
        )
        ordered = sorted(ends, key=lambda end: (end.info()["ind"], end.info()["offset"]))
        return _stored([end.dep(0) for end in ordered])
    writer: dict[int, int] = {}
    nodes, found = function.instructions_sx(), {}
    for k in steps:
        if function.instruction_id(k) == casadi.OP_OUTPUT:
            found[tuple(function.instruction_output(k))] = writer[function.instruction_input(k)[0]]
        else:
            writer.update(dict.fromkeys(function.instruction_output(k), k))
    return nodes[[found[place] for place in sorted(found)], 0]


def _mx_nodes(root: casadi.MX) -> Iterator[casadi.MX]:
    stack, seen = [root], {hash(root)}
    while stack:
        node = stack.pop()
        if not node.has_output():  # or its outputs are nodes of their own
            yield node
        operands = {hash(each): each for each in map(node.dep, range(node.n_dep()))}
        stack += [each for key, each in operands.items() if key not in seen]
        seen.update(operands)


class _Tracer:
    """Follows the faulty entries of one Function, at one point, from an output towards its inputs.

    The slope is the derivative along 1 in each of the first `moving` inputs. With none of them,
    the values are followed.
    """

    def __init__(self, function: casadi.Function, point: Sequence[casadi.DM], moving: int) -> None:
        self._inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        self._point, self._moving = point, moving
        self.outputs = _outputs(function, self._inputs)
        self._faults: dict[int, Mask] = {}

    def _evaluate(self, column: Expression) -> Vector:
        function = casadi.Function("probe", self._inputs, [casadi.densify(column)])
        return to_numpy(guarded(function).call(self._point)[0])

    def faulty(self, column: Expression) -> Mask:
        if self._moving:
            symbols = self._inputs[: self._moving]
            ones = [type(column).ones(symbol.sparsity()) for symbol in symbols]
            ((column,),) = casadi.forward([column], symbols, [ones])
        return ~np.isfinite(self._evaluate(column))

    def _mark_faults(self, root: Expression) -> None:
        if isinstance(root, casadi.SX):
            nodes = casadi.Function("row", self._inputs, [root]).instructions_sx()
            marked = casadi.vertsplit(nodes[np.flatnonzero(self.faulty(nodes)).tolist(), 0])
            self._faults = dict.fromkeys(map(_key, marked), np.ones(1, bool))
            return
        self._nodes = nodes = list(_mx_nodes(root))  # their hashes are addresses
        ends = np.cumsum([node.nnz() for node in nodes])[:-1]
        self._faults = dict(
            zip(map(_key, nodes), np.split(self.faulty(_stored(nodes)), ends), strict=True)
        )

    def trace(self, output: int) -> _Fault:
        node, entry = self.outputs[output], 0
        self._mark_faults(node)
        while True:
            whole = node.dep(0) if node.is_output() else node
            operands = [whole.dep(k) for k in range(whole.n_dep())]
            feeding = _feeding(node, whole, operands, entry)
            for operand, entries in zip(operands, feeding, strict=True):
                marks = self._faults.get(_key(operand))
                if marks is not None and marks[entries].any():
                    node, entry = operand, int(entries[marks[entries].argmax()])
                    break
            else:
                return self._describe(node, entry, whole, operands, feeding)

    def _describe(
        self,
        node: Expression,
        entry: int,
        whole: Expression,
        operands: list[Expression],
        feeding: list[Indices],
    ) -> _Fault:
        def chosen(entries: list[Indices]) -> Expression:
            pairs = zip(operands, entries, strict=False)
            return casadi.vcat([type(node)(0, 1), *(_stored([e])[k.tolist(), 0] for e, k in pairs)])

        name = whole.which_function().name() if whole.is_call() else _NAMES[whole.op()]
        if whole.is_call() and (inner := self._inside(node, entry, whole, operands)):
            return inner._replace(sources=_reaching(chosen(inner.sources), self._inputs))
        shown = chosen(feeding) if operands else _stored([node])[entry]
        arguments = self._evaluate(shown)[:_MOST_ARGUMENTS].tolist()
        if whole.op() in (casadi.OP_INV, casadi.OP_SQ):
            arguments = [1.0, *arguments] if name == "division" else [*arguments, 2.0]
        blamed = shown[-1] if name == "division" else shown
        return _Fault(name, tuple(arguments), _reaching(blamed, self._inputs))

    def _inside(
        self, node: Expression, entry: int, call: Expression, operands: list[Expression]
    ) -> _Fault | None:
        """Go on in a called Function, unless it is code that CasADi cannot see into."""
        function = call.which_function()
        if function.is_a("Map", True):
            body = function.get_function("f")
            function = body.map(function.numel_out() // body.numel_out(), "unroll")
        if not (function.is_a("SXFunction") or function.is_a("MXFunction")):
            return None
        slots = range(function.n_in())
        ends = np.cumsum([function.nnz_in(k) for k in slots])
        values = np.split(self._evaluate(_stored(operands)), ends[:-1])
        point = [to_dm(values[k], function.sparsity_in(k)) for k in slots]
        which = node.which_output()
        if isinstance(node, casadi.MX):
            which = entry + sum(map(function.nnz_out, range(which)))
        fault = _Tracer(function, point, len(slots) if self._moving else 0).trace(which)
        if isinstance(node, casadi.MX):
            return fault
        flat = np.zeros(ends[-1], bool)  # an SX call has an operand for each entry
        for start, entries in zip([0, *ends], fault.sources, strict=False):
            flat[start + entries] = True
        return fault._replace(sources=[np.flatnonzero(mark) for mark in flat[:, None]])


def _feeding(
    node: Expression, whole: Expression, operands: list[Expression], entry: int
) -> list[Indices]:
    """Return the stored entries of each operand that one entry of a node is computed from."""
    if isinstance(node, casadi.SX) or node.is_unary() or node.is_binary() or not operands:
        return [np.array([min(entry, each.nnz() - 1)][: each.nnz()], np.intp) for each in operands]
    symbols = [casadi.MX.sym("operand", each.sparsity()) for each in operands]
    alone = whole.eval_mx(symbols)[node.which_output() if node.is_output() else 0]
    return _reaching(_stored([casadi.project(alone, node.sparsity())])[entry], symbols)


def find_undefined(
    values: casadi.Function, x: Vector, p: Vector, counted: Mask
) -> UndefinedOperation | None:
    """`values` maps (x, p) to (f, g), of whose entries `counted` marks those to look at."""
    point = [to_dm(x), to_dm(p, values.sparsity_in(1))]
    for moving in (0, 1):
        tracer = _Tracer(values, point, moving)
        if (bad := tracer.faulty(tracer.outputs) & counted).any():
            output = int(bad.argmax())
            operation, arguments, (variables, _) = tracer.trace(output)
            row = output - 1 if output else None
            return UndefinedOperation(
                row, operation, arguments, tuple(variables.tolist()), bool(moving)
            )
    return None
