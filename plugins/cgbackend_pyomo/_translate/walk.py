"""The walk from Pyomo expressions to the vectoriser's terms.

The walk moves breadth first over batches: a list of nodes, with the affine form that each one is
added to and its weight there. Sums, negations and constant factors only change the weights. Any
other operation opens new forms for its operands. No step recurses, and each handles all the nodes
of one type at once.

Most models are trees apart from their named expressions, so the first attempt looks nothing else
up and only checks, in bulk, that no node came twice. If one did, a second attempt remembers them
all. Either way a shared subexpression is translated once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from time import monotonic
from typing import NamedTuple

import numpy as np
from pyomo.core.expr.base import NPV_Mixin
from pyomo.core.expr.numeric_expr import (
    ExternalFunctionExpression,
    MonomialTermExpression,
    _MutableSumExpression,
)

from cgbackend.backend import Indices, Mask, Vector
from cgbackend_casadi.terms import MAX_LEVELS, TooDeepError
from cgbackend_pyomo._translate import nodes as _nodes
from cgbackend_pyomo._translate.bulk import (
    CHUNK,
    Numbering,
    boxed,
    by_type,
    flattened,
    floats,
    identical,
    one_object,
    pick,
    types_in,
)
from cgbackend_pyomo._translate.external import ExternalCall
from cgbackend_pyomo._translate.nodes import Kind, Node, Stretch, is_number
from cgbackend_pyomo._translate.recorder import Recorder
from cgbackend_pyomo._translate.sharing import NotATree, TreeCheck

STRETCH = 64  # terms in each of the pieces that sums with a common beginning share
MAX_DEPTH = 4 * MAX_LEVELS  # counts sums, factors and names, which are no levels
_BETWEEN_CHECKS = 500_000  # nodes walked between looks at the clock: about 0.1 s
_POSTPONED = 2 * CHUNK  # a batch longer than this is walked a chunk at a time
_STEP_WORK = 100  # one batch's overhead, in nodes


class OutOfTime(Exception):
    """The time limit passed during the walk."""


class UnsupportedNode(Exception):
    """Carries, as its argument, a node that has no translation."""


class Batch(NamedTuple):
    """The statement `forms[i] += weights[i] * nodes[i]`, for each i."""

    nodes: list[Node]
    forms: Indices
    weights: Vector

    def where(self, mask: Mask) -> Batch:
        return Batch(pick(self.nodes, mask), self.forms[mask], self.weights[mask])


class Mutables:
    """The nodes that can change in place, and what they held when the walk passed."""

    def __init__(self) -> None:
        self.named: list[Node] = []
        self.contents: list[Node] = []
        self.open_sums: list[tuple[Node, int]] = []

    def unchanged(self) -> bool:
        return identical(_nodes.contents(self.named), self.contents) and all(
            node.nargs() == count for node, count in self.open_sums
        )


def walk(
    roots: Batch, form_count: int, declared: list[Node], deadline: float, open_calls: bool
) -> tuple[Recorder, Mutables]:
    """Record the roots, whose forms are numbered from 0 to `form_count - 1`.

    Variables keep the order of `declared`, to which any others are appended: regular models then
    read x at fixed strides. A small model is finished whatever the `deadline`, a
    `time.monotonic()`. With `open_calls`, an external function of Params alone is an operation
    too, and so has derivatives.
    """
    count = len(declared)
    with np.errstate(all="ignore"):  # a weight that is not a number is reported afterwards
        try:
            tree = TreeCheck(roots.nodes)
            return _Walk(Recorder(form_count, declared), tree, open_calls).run(roots, deadline)
        except NotATree:
            del declared[count:]
        return _Walk(Recorder(form_count, declared), None, open_calls).run(roots, deadline)


class _Walk:
    """The state of one walk: the batches still to visit, and what has been seen."""

    def __init__(self, recorder: Recorder, tree: TreeCheck | None, open_calls: bool) -> None:
        self._open_calls = open_calls
        self._out = recorder
        self._mutables = Mutables()
        self._tree = tree
        self._level: defaultdict[type, list[Batch]] = defaultdict(list)
        self._depth = 0
        self._postponed: list[tuple[int, Batch, int]] = []
        self._plans: dict[type, tuple[Callable[[Batch], None], bool, bool]] = {}
        self._slots = Numbering()
        self._stretches: dict[int, list[Stretch]] = {}

    def run(self, roots: Batch, deadline: float) -> tuple[Recorder, Mutables]:
        self._push(*roots)
        work = 0
        while self._level or self._postponed:
            if not self._level:
                self._resume()
            self._depth += 1
            if self._depth > MAX_DEPTH:
                raise TooDeepError(MAX_DEPTH, "nodes")
            level, self._level = self._level, defaultdict(list)
            for cls, batches in level.items():
                batch = batches[0] if len(batches) == 1 else _joined(batches)
                self._step(cls, batch)
                work += _STEP_WORK + len(batch.nodes)
            if work > _BETWEEN_CHECKS:
                work = 0
                if monotonic() >= deadline:
                    raise OutOfTime
        if self._tree:
            self._tree.check()
        self._plans.clear()  # its bound methods would keep the walk's memory until a collection
        return self._out, self._mutables

    def _push(self, nodes: list[Node], forms: Indices, weights: Vector) -> None:
        if len(nodes) > _POSTPONED:
            # Slicing a list touches its nodes, so that waits until they are wanted in the cache.
            self._postponed.append((self._depth, Batch(nodes, forms, weights), 0))
            return
        for cls, alike, where in by_type(nodes):
            self._level[cls].append(Batch(alike, forms[where], weights[where]))

    def _resume(self) -> None:
        """Push the next chunk of the latest postponed batch."""
        self._depth, batch, start = self._postponed.pop()
        part = slice(start, start + CHUNK)
        if part.stop < len(batch.nodes):
            self._postponed.append((self._depth, batch, part.stop))
        self._push(batch.nodes[part], batch.forms[part], batch.weights[part])

    def _step(self, cls: type, batch: Batch) -> None:
        if cls not in self._plans:
            self._plans[cls] = self._plan(batch.nodes[0])
        handle, remember, check = self._plans[cls]
        if remember:
            batch = self._first_visits(batch)
        elif check and self._tree:
            self._tree.visit(batch.nodes)
        if batch.nodes:
            handle(batch)

    def _plan(self, node: Node) -> tuple[Callable[[Batch], None], bool, bool]:
        """Return a type's handler, whether to remember its nodes, and whether repeats matter."""
        kind = _nodes.kind_of(node)
        if kind is Kind.UNSUPPORTED:
            raise UnsupportedNode(node)
        if self._open_calls and isinstance(node, ExternalFunctionExpression):
            kind = Kind.CALL
        handle = {
            Kind.NUMBER: self._numbers,
            Kind.VARIABLE: lambda batch: self._out.add_variables(*batch),
            Kind.PARAMETER: lambda batch: self._out.add_parameters(*batch),
            Kind.NAMED: self._named,
            Kind.SUM: self._sums,
            Kind.NEGATION: self._negations,
            Kind.PRODUCT: self._products,
            Kind.DIVISION: self._divisions,
            Kind.POWER: self._powers,
            Kind.UNARY: self._functions,
            Kind.CALL: self._calls,
        }[kind]
        leaf = kind in (Kind.NUMBER, Kind.VARIABLE, Kind.PARAMETER)
        if leaf or isinstance(node, MonomialTermExpression | _nodes.Call):
            return handle, False, False
        often_shared = kind is Kind.NAMED or isinstance(node, NPV_Mixin | Stretch)
        return handle, often_shared or self._tree is None, True

    def _first_visits(self, batch: Batch) -> Batch:
        """Refer to each node through its slot, and return the nodes whose slots are new."""
        known = len(self._slots.items)
        self._out.add_slots(self._slots(batch.nodes), batch.forms, batch.weights)
        nodes = self._slots.items[known:]
        slots = np.arange(known, known + len(nodes))
        return Batch(nodes, Recorder.form_of_slot(slots), np.ones(len(nodes)))

    def _numbers(self, batch: Batch) -> None:
        self._out.add_constants(floats(batch.nodes), batch.forms, batch.weights)

    def _named(self, batch: Batch) -> None:
        contents = _nodes.contents(batch.nodes)
        self._mutables.named += batch.nodes
        self._mutables.contents += contents
        self._push(contents, batch.forms, batch.weights)

    def _negations(self, batch: Batch) -> None:
        self._push(_nodes.operands(batch.nodes), batch.forms, -batch.weights)

    def _sums(self, batch: Batch) -> None:
        lists = _nodes.term_lists(batch.nodes)
        counts = [node._nargs for node in batch.nodes]
        if isinstance(batch.nodes[0], _MutableSumExpression):
            self._mutables.open_sums += zip(batch.nodes, counts, strict=True)
        if list(map(len, lists)) != counts:  # some sums use only a prefix of a shared list
            lists = list(map(self._beginning, lists, counts, strict=True))
            counts = list(map(len, lists))
        repeats = _nodes.compact(counts)
        if self._tree:
            self._tree.expect_terms(batch.nodes, repeats)
        _, forms, weights = batch
        if all(len(terms) > _POSTPONED for terms in lists):
            # Taken one at a time, long sums need no copy, and their forms and weights no memory.
            for terms, *shared in reversed(list(zip(lists, forms, weights, strict=True))):
                self._push(terms, *(np.broadcast_to(one, len(terms)) for one in shared))
        else:
            terms = lists[0] if len(lists) == 1 else flattened(lists)
            self._push(terms, forms.repeat(repeats), weights.repeat(repeats))

    def _beginning(self, terms: list[Node], count: int) -> list[Node]:
        """Return nodes that add up to `terms[:count]`.

        `s + t` appends to the list of `s`, so n running totals can hold n^2 / 2 terms in one
        list. They share whole stretches of it here.
        """
        whole = count // STRETCH
        if count == len(terms) or not whole:
            return terms[:count]
        stretches = self._stretches.setdefault(id(terms), [])
        for start in range(len(stretches) * STRETCH, whole * STRETCH, STRETCH):
            stretches.append(Stretch(terms[start : start + STRETCH]))
        return stretches[:whole] + terms[whole * STRETCH : count]

    def _products(self, batch: Batch) -> None:
        left, right = _nodes.sides(batch.nodes)
        for factors, part, rest in _with_numbers(left, right, batch):
            if factors is not None:
                self._scale(part, factors)
                continue
            for others, half, both in _with_numbers(part.nodes, rest, part):
                if others is not None:
                    self._scale(half, others)
                elif identical(half.nodes, both):
                    self._apply("powc", half, half.nodes, constant=2.0)
                else:
                    self._apply("mul", half, both, half.nodes)

    def _divisions(self, batch: Batch) -> None:
        above, below = _nodes.sides(batch.nodes)
        for divisors, part, rest in _with_numbers(below, above, batch):
            if divisors is not None:
                self._push(part.nodes, part.forms, part.weights / divisors)
                continue
            for numerators, half, tops in _with_numbers(part.nodes, rest, part):
                if numerators is not None:
                    half = half._replace(weights=half.weights * numerators)
                    self._apply("powc", half, half.nodes, constant=-1.0)
                else:
                    self._apply("div", half, tops, half.nodes)

    def _powers(self, batch: Batch) -> None:
        bases, exponents = _nodes.sides(batch.nodes)
        for constants, part, rest in _with_numbers(exponents, bases, batch):
            if constants is not None:
                self._apply("powc", part, part.nodes, constant=constants)
            else:
                self._apply("pow", part, part.nodes, rest)

    def _functions(self, batch: Batch) -> None:
        names = [node._name for node in batch.nodes]
        different = names[:1] if one_object(names) else list(dict.fromkeys(names))
        for name in different:
            part = batch if len(different) == 1 else batch.where(boxed(names) == name)
            if name not in _nodes.UNARY_FUNCTIONS:
                raise UnsupportedNode(part.nodes[0])
            self._apply(name, part, _nodes.operands(part.nodes))

    def _calls(self, batch: Batch) -> None:
        calls = list(map(_nodes.as_call, batch.nodes))
        groups = defaultdict(list)
        for i, call in enumerate(calls):
            groups[call.operation, len(call.args)].append(i)
        for (operation, count), where in groups.items():
            columns = [[calls[i].args[k] for i in where] for k in range(count)]
            part = Batch(columns[0], batch.forms[where], batch.weights[where])
            self._apply(operation, part, *columns)

    def _scale(self, batch: Batch, factors: Vector | float) -> None:
        batch = Batch(batch.nodes, batch.forms, batch.weights * factors)
        if np.count_nonzero(factors) < np.size(factors):
            # As for Ipopt, 0 * log(x) does not use x.
            batch = batch.where(np.full(len(batch.nodes), factors != 0))
        self._push(*batch)

    def _apply(
        self,
        operation: str | ExternalCall,
        batch: Batch,
        *operands: list[Node],
        constant: Vector | float | None = None,
    ) -> None:
        forms = self._out.add_operation(
            operation, len(operands), constant, batch.forms, batch.weights
        )
        ones = np.ones(len(batch.forms))
        for nodes, operand_forms in zip(operands, forms, strict=True):
            self._push(nodes, operand_forms, ones)


def _joined(batches: list[Batch]) -> Batch:
    nodes, forms, weights = zip(*batches, strict=True)
    return Batch(flattened(nodes), np.concatenate(forms), np.concatenate(weights))


def _with_numbers(
    candidates: list[Node], partners: list[Node], batch: Batch
) -> Iterator[tuple[Vector | float | None, Batch, list[Node]]]:
    """Split binary nodes by whether the operand in `candidates` is a number.

    Each part is: the numbers or None, the batch with the partners as its nodes, the candidates.
    """
    whole = Batch(partners, batch.forms, batch.weights)
    if is_number(type(candidates[0])) and one_object(candidates):
        yield float(candidates[0]), whole, candidates
        return
    different = types_in(candidates)
    numbers = set(filter(is_number, different))
    if len(numbers) == len(different):
        yield floats(candidates), whole, candidates
    elif not numbers:
        yield None, whole, candidates
    else:
        mask = np.fromiter(map(numbers.__contains__, map(type, candidates)), bool, len(candidates))
        chosen = pick(candidates, mask)
        yield floats(chosen), whole.where(mask), chosen
        yield None, whole.where(~mask), pick(candidates, ~mask)
