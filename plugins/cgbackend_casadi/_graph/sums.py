"""Give a symbol of its own to each long sum that many rows of a graph share."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import casadi
import numpy as np

from cgbackend.backend import Mask, Vector
from cgbackend_casadi._graph.buffers import Expression
from cgbackend_casadi._graph.lifting import reductions, replace_nodes
from cgbackend_casadi._graph.sparse import LEAST_THINNING, LONG_SUM, line_lengths


class Split(NamedTuple):
    """f and g in terms of x and `symbols`. Each definition may use the symbols before its own."""

    x: Expression
    p: Expression
    f: Expression
    g: Expression
    symbols: list[Expression]
    definitions: list[Expression]

    @property
    def variables(self) -> Expression:
        return casadi.vertcat(self.x, *map(casadi.vec, self.symbols))

    @property
    def rows(self) -> Expression:
        return casadi.vertcat(
            self.g, casadi.veccat(*self.definitions) - casadi.veccat(*self.symbols)
        )

    def sums(self) -> casadi.Function:
        """(x, p) -> the symbols' values"""
        values, _ = casadi.substitute_inplace(self.symbols, self.definitions, [self.f], False)
        return casadi.Function("sums", [self.x, self.p], [casadi.veccat(*values)])

    def lengths(self, of_rows: bool) -> Vector:
        function = casadi.Function("rows", [self.variables, self.p], [self.rows])
        return line_lengths(function, of_rows=of_rows)

    def with_long(self, lengths: Vector) -> Split:
        """Keep the symbols that have a long line. `lengths` ends with one for each entry."""
        sizes = np.array([symbol.numel() for symbol in self.symbols])
        longest = np.maximum.reduceat(lengths[-sizes.sum() :], np.cumsum(sizes) - sizes)
        return self.only(longest >= LONG_SUM)

    def only(self, kept: Mask) -> Split:
        def some(items: list[Expression], chosen: Mask) -> list[Expression]:
            return [items[k] for k in np.flatnonzero(chosen)]

        others = [self.f, self.g, *some(self.definitions, kept)]
        if not kept.all():
            gone = some(self.symbols, ~kept), some(self.definitions, ~kept)
            _, others = casadi.substitute_inplace(*gone, others, False)
        f, g, *definitions = others
        return Split(self.x, self.p, f, g, some(self.symbols, kept), definitions)


def _by_reductions(x: casadi.MX, p: casadi.MX, f: casadi.MX, g: casadi.MX) -> Split:
    """In vector code a sum is one node, which a single use may spread over many rows."""

    def is_long(node: casadi.MX) -> bool:
        operands = map(node.dep, range(node.n_dep()))
        long = [each for each in operands if each.nnz() >= LONG_SUM * node.nnz() > 0]
        return node.is_dense() and any(casadi.depends_on(each, x) for each in long)

    extremes = casadi.OP_LOGSUMEXP, casadi.OP_MMAX, casadi.OP_MMIN, casadi.OP_NORMINF
    sums = list(filter(is_long, reductions(casadi.Function("rows", [x, p], [g]), *extremes)))
    return Split(x, p, *replace_nodes(sums, f, g))


def _by_sharing(x: Expression, p: Expression, f: Expression, g: Expression) -> Split:
    """In scalar code a sum is a chain of additions, whose last one has many uses."""
    (f, g), symbols, definitions = casadi.extract([f, g], {"lift_shared": True})
    dense = np.array([symbol.is_dense() and symbol.numel() > 0 for symbol in symbols], bool)
    return Split(x, p, f, g, symbols, definitions).only(dense)


def _candidates(
    x: Expression, p: Expression, f: Expression, g: Expression, may_expand: bool
) -> Iterator[Split]:
    if isinstance(x, casadi.MX):
        yield _by_reductions(x, p, f, g)
    yield _by_sharing(x, p, f, g)
    if may_expand and isinstance(x, casadi.MX):  # the sum may be inside a called Function
        scalars = casadi.SX.sym("x", x.numel()), casadi.SX.sym("p", p.sparsity())
        with suppress(RuntimeError):
            outputs = casadi.Function("nlp", [x, p], [f, g]).call(scalars, True, False)
            yield _by_sharing(*scalars, *outputs)


def split_graph(
    x: Expression, p: Expression, f: Expression, g: Expression, entries: float, may_expand: bool
) -> Split | None:
    """Return a form whose Jacobian has far fewer than the present `entries`, if there is one."""
    for split in _candidates(x, p, f, g, may_expand):
        for of_rows in (False, True):  # used by many rows, then long
            if split.symbols:
                split = split.with_long(split.lengths(of_rows))
        if split.symbols and LEAST_THINNING * split.lengths(True).sum() < entries:
            return split
    return None
