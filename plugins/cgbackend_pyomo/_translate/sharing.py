"""Notices that expressions share a node, before a walk that takes them for trees has cost much."""

from collections.abc import Sequence

import numpy as np
from pyomo.core.expr.base import NPV_Mixin
from pyomo.core.expr.numeric_expr import MonomialTermExpression, NumericExpression, SumExpression

from cgbackend.backend import Indices
from cgbackend_pyomo._translate.bulk import addresses
from cgbackend_pyomo._translate.nodes import Node, term_lists

#: The nodes walked before a sample is taken, and before all of them are first checked.
_BEFORE_SAMPLE, _BEFORE_CHECK = 3_000, 20_000
#: The sample: so many roots from each end, nodes from each root, and operands from each node.
_ROOTS, _NODES, _OPERANDS = 12, 16, 4


class NotATree(Exception):
    """A node was reached twice, so the expressions share parts."""


class TreeCheck:
    """Raises `NotATree` if a node comes twice, before that has cost many times the real work."""

    def __init__(self, roots: list[Node]) -> None:
        self._sample = roots[:_ROOTS] + roots[max(_ROOTS, len(roots) - _ROOTS) :]
        self._sampled: set[int] = set()
        self._visited, self._count = np.empty(0, np.intp), 0  # of addresses
        self._work, self._next_check = 0, _BEFORE_CHECK

    def visit(self, nodes: list[Node]) -> None:
        start, self._count = self._count, self._count + len(nodes)
        if self._count > self._visited.size:
            self._visited, earlier = np.empty(2 * self._count, np.intp), self._visited[:start]
            self._visited[:start] = earlier
        self._visited[start : self._count] = addresses(nodes)
        self._expect(len(nodes))

    def expect_terms(self, sums: list[Node], counts: Indices | int) -> None:
        """Take note of the sums' counts of terms, or of the one count that all have."""
        work = counts * len(sums) if isinstance(counts, int) else int(counts.sum())
        if work > _BEFORE_SAMPLE:
            long = np.flatnonzero(np.full(len(sums), counts > _BEFORE_SAMPLE))
            self._check_beginnings([sums[i] for i in long[:_ROOTS]])
        self._expect(work)

    def _check_beginnings(self, roots: list[Node]) -> None:
        """Models are written in loops, so a few nodes of a few rows usually show the sharing."""
        for root in filter(_may_not_repeat, roots):
            queue = [] if id(root) in self._sampled else [root]
            for node in queue:
                if id(node) in self._sampled and node.nargs() <= _BEFORE_SAMPLE:
                    raise NotATree
                if id(node) not in self._sampled and len(queue) < _NODES:
                    queue += filter(_may_not_repeat, _first_operands(node))
                self._sampled.add(id(node))

    def _expect(self, work: int) -> None:
        self._work += work
        if self._sample and self._work > _BEFORE_SAMPLE:
            self._check_beginnings(self._sample)
            self._sample = []
        if self._work > self._next_check:
            self._next_check = 4 * self._work
            self.check()

    def check(self) -> None:
        visited = self._visited[: self._count]
        visited.sort(kind="stable")  # in place, so that the next sort only merges sorted runs
        if (visited[1:] == visited[:-1]).any():
            raise NotATree


def _first_operands(node: Node) -> Sequence[Node]:
    """Asked for its `args`, a sum would copy them all."""
    operands: Sequence[Node] = (
        term_lists([node])[0] if isinstance(node, SumExpression) else node.args
    )
    return operands[: min(node.nargs(), _OPERANDS)]


def _may_not_repeat(node: Node) -> bool:
    """Even a walk of trees copes with the others, as with named expressions and variables."""
    return isinstance(node, NumericExpression) and not isinstance(
        node, MonomialTermExpression | NPV_Mixin
    )
