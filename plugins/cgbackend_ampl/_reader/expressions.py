"""Turn all of a file's expressions, which are in prefix notation, into terms at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cgbackend.backend import Indices, Mask
from cgbackend_ampl._reader import operators as op
from cgbackend_ampl._reader.segments import Segments
from cgbackend_casadi.terms import Terms, expand

# Codes beyond the format's own: two leaves, and a power with a constant exponent.
_VARIABLE, _NUMBER, _FIXED_POWER = 125, 126, 127
_LIST, _UNKNOWN = -1, -2


def _code_table(values: dict[int, int], default: int) -> NDArray[np.int32]:
    table = np.full(128, default, np.int32)
    table[list(values)] = list(values.values())
    return table


_ARITIES = _code_table(
    op.OPERANDS | dict.fromkeys(op.LISTS, _LIST) | {_VARIABLE: 0, _NUMBER: 0}, _UNKNOWN
)
_SUMS = _code_table(dict.fromkeys([op.PLUS, op.MINUS, op.NEGATE, op.SUM, op.COUNT], 1), 0) == 1


def _stable_order(heights: NDArray[Any]) -> Indices:
    small = heights.max(initial=0) < 2**16  # numpy then sorts by radix
    return np.argsort(heights.astype(np.uint16) if small else heights, kind="stable")


class Forest:
    """The expression trees. Tokens are numbered in the order of the file."""

    def __init__(self, segments: Segments) -> None:
        self._records = records = segments.records
        self._tokens = tokens = segments.tokens
        records.expect(tokens, 1)
        keys, self._values = records.keys.take(tokens), records.field(tokens)
        self._codes = np.where(keys == ord("v"), np.uint8(_VARIABLE), np.uint8(_NUMBER))
        operators = np.flatnonzero(keys == ord("o"))
        self._codes[operators] = records.integers(tokens[operators], 0, _VARIABLE, "operator")
        self._arities = _ARITIES.take(self._codes)
        records.refuse(tokens, self._arities == _UNKNOWN, lambda k: op.unsupported(self._values[k]))
        self._read_list_lengths(segments.list_lengths)
        #: The first token of each expression.
        self._roots = np.searchsorted(tokens, segments.table_ends[segments.has_expression])
        self._link()

    def _read_list_lengths(self, lengths: Indices) -> None:
        records, lists = self._records, np.flatnonzero(self._arities == _LIST)
        heads = self._tokens[lists]
        if not np.array_equal(places := heads + 1, lengths):
            records.refuse(heads, ~np.isin(places, lengths), "the list's length does not follow")
            records.refuse(lengths, ~np.isin(lengths, places), "expected an operator or an operand")
        records.expect(lengths, 1)
        counts = records.integers(lengths, 0, self._tokens.size, "the list's length")
        records.refuse(lengths, (counts == 0) & ~_SUMS[self._codes[lists]], "the list is empty")
        self._arities[lists] = counts

    def _link(self) -> None:
        """Find each operator's operands, as a parser with a stack of open slots would.

        A token fills the top slot and opens one for each of its own operands. At any one height
        of the stack, the k-th slot opened is the k-th filled, so two sorts match them all.
        """
        arities, roots, tokens = self._arities, self._roots, self._tokens
        sizes = np.diff(roots, append=tokens.size)
        change = arities - 1
        heights = np.cumsum(change, dtype=np.intp) - change
        heights -= np.repeat(heights[roots], sizes)
        self._records.refuse(tokens, heights < 0, "the expression is already complete")
        last = roots + sizes - 1
        cause = "the expression lacks operands; the file is truncated or damaged"
        self._records.refuse(tokens[last], heights[last] + change[last] >= 0, cause)

        ends = np.cumsum(arities, dtype=np.intp)
        self._first_slot = ends - arities
        self._slot_owners = np.repeat(np.arange(tokens.size), arities)
        slot_heights = (heights + ends - 1).take(self._slot_owners)
        slot_heights -= np.arange(slot_heights.size)
        operands = np.delete(np.arange(tokens.size), roots)
        self._operands = np.empty_like(operands)
        filling = operands.take(_stable_order(heights.take(operands)))
        self._operands[_stable_order(slot_heights)] = filling

    def _with_code(self, code: int) -> Indices:
        return (self._codes == code).nonzero()[0]

    def _operand(self, tokens: Indices, slot: int) -> Indices:
        return self._operands[slot:].take(self._first_slot.take(tokens))

    def _is_number(self, tokens: Indices) -> Mask:
        return np.asarray(self._codes.take(tokens) == _NUMBER)

    def variables(self) -> tuple[Indices, Indices]:
        """Return the variables' tokens and their records."""
        tokens = self._with_code(_VARIABLE)
        return tokens, self._tokens.take(tokens)

    def _absorb_constants(self) -> tuple[Mask, NDArray[np.float64], Mask]:
        """Return the affine operators, each token's factor in one, and the numbers used up."""
        affine, factors = _SUMS.take(self._codes), np.ones(self._codes.size)
        used = np.zeros(self._codes.size, bool)
        factors[self._operand(self._with_code(op.NEGATE), 0)] = -1.0
        for code in (op.MINUS, op.LESS):
            factors[self._operand(self._with_code(code), 1)] = -1.0
        for code, slot in ((op.TIMES, 0), (op.TIMES, 1), (op.DIVIDE, 1)):
            tokens = self._with_code(code)
            tokens = tokens[self._is_number(self._operand(tokens, slot)) & ~affine[tokens]]
            numbers = self._operand(tokens, slot)
            values = self._values[numbers]
            factors[self._operand(tokens, 1 - slot)] = 1 / values if code == op.DIVIDE else values
            affine[tokens] = used[numbers] = True
        powers = self._with_code(op.POWER)
        powers = powers[self._is_number(self._operand(powers, 1))]
        self._codes[powers] = _FIXED_POWER
        used[self._operand(powers, 1)] = True
        return affine, factors, used

    def emit(self, terms: Terms, root_forms: Indices, variable_nodes: Indices) -> None:
        """Add each expression to its form. `variable_nodes` matches `variables`."""
        affine, factors, used = self._absorb_constants()
        count = self._codes.size
        # A token adds to the form of its nearest ancestor that is a root or a nonlinear operand.
        forms, above = np.full(count, -1), np.arange(count)
        forms[self._roots] = root_forms
        passed_on = affine.take(self._slot_owners)
        anchors = self._operands[~passed_on]
        anchors = anchors[~used[anchors]]
        forms[anchors] = terms.forms(anchors.size)
        less = self._with_code(op.LESS)  # a less b is max(a - b, 0)
        forms[self._operand(less, 1)] = forms[self._operand(less, 0)]
        climbing = self._operands[passed_on]
        above[climbing] = self._slot_owners[passed_on]
        while climbing.size:  # pointer jumping: each round doubles the distance climbed
            parents = above.take(climbing)
            factors[climbing] *= factors.take(parents)
            found = forms.take(parents)
            forms[climbing], above[climbing] = found, above.take(parents)
            climbing = climbing[found < 0]

        def add(tokens: Indices, nodes: Indices) -> None:
            terms.add(forms.take(tokens), nodes, factors.take(tokens))

        add(self.variables()[0], variable_nodes)
        numbers = np.flatnonzero((self._codes == _NUMBER) & ~used)
        terms.add_constants(forms[numbers], factors[numbers] * self._values[numbers])
        operators = np.flatnonzero(~affine & (self._arities > 0))
        codes = self._codes[operators]
        for code in np.flatnonzero(np.bincount(codes)).tolist():
            tokens = operators[codes == code]
            add(tokens, self._apply(terms, code, tokens, forms))

    def _apply(self, terms: Terms, code: int, tokens: Indices, forms: Indices) -> Indices:
        def operand(slot: int) -> Indices:
            return forms.take(self._operand(tokens, slot))

        if code == _FIXED_POWER:
            return terms.apply("powc", operand(0), constant=self._values[self._operand(tokens, 1)])
        if code == op.LESS:
            return terms.apply("max", operand(0), terms.forms(tokens.size))
        if code in op.MIRRORED:
            return terms.apply(op.MIRRORED[code], operand(1), operand(0))
        if code in op.FOLDED:
            sizes = self._arities[tokens]
            items = forms[self._operands[expand(self._first_slot[tokens], sizes)]]
            return _fold(terms, op.FOLDED[code], items, sizes)
        name = op.UNARY.get(code) or op.BINARY.get(code) or op.TERNARY[code]
        return terms.apply(name, *map(operand, range(op.OPERANDS[code])))


def _fold(terms: Terms, name: str, items: Indices, sizes: NDArray[Any]) -> Indices:
    """Reduce lists of forms to one node each, as balanced trees."""
    while (sizes > 1).any():
        places = expand(np.zeros_like(sizes), sizes)
        right = np.flatnonzero(places % 2)
        nodes = terms.apply(name, items[right - 1], items[right])
        items[right - 1] = terms.forms(right.size)
        terms.add(items[right - 1], nodes, 1.0)
        items, sizes = np.delete(items, right), (sizes + 1) // 2
    return terms.apply("identity", items)
