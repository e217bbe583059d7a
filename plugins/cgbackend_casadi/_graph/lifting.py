"""Hessians of functions of long sums, as a sparse matrix plus a few outer products.

Give each sum a variable of its own, s = S(x, s), so that the Lagrangian is L(x, s). Choose mu to
make A = L + mu . (S - s) stationary in s, and let U = ds/dx. By the chain rule the Hessian is

    A_xx + U' A_ss U + U' A_sx + A_xs U,

where A_xx is sparse and the rest has a rank of at most twice the number of sums.
"""

from itertools import islice
from typing import NamedTuple

import casadi
import numpy as np

from cgbackend.backend import Functions, Hessian, Indices, Triplets, Vector
from cgbackend_casadi._graph.sparse import SMALL

_MOST_SUMS = 16  # each adds up to two dense rows
_MOST_NODES = 2000  # walking a larger graph from Python takes too long
_REDUCTIONS = {
    getattr(casadi, f"OP_{name}")
    for name in ("MTIMES", "DOT", "BILIN", "NORMF", "NORM1", "HORZREPSUM")
}


class Lifted(NamedTuple):
    """f, g and the sums' `definitions` in terms of x and the symbols `s`, which equal `sums`."""

    s: casadi.MX
    f: casadi.MX
    g: casadi.MX
    definitions: casadi.MX
    sums: casadi.MX


def lift(function: casadi.Function, x: casadi.MX, f: casadi.MX, g: casadi.MX) -> Lifted | None:
    """Replace the long sums in `function`, which computes f and g, if that thins the Hessian."""
    if function.n_instructions() > _MOST_NODES:
        return None
    sums = list(filter(_is_long_sum, reductions(function)))
    if not 0 < sum(node.nnz() for node in sums) <= _MOST_SUMS:
        return None
    f, g, symbols, definitions = replace_nodes(sums, f, g)
    s, rows = casadi.veccat(*symbols), casadi.veccat(*definitions)
    slopes = casadi.jtimes(casadi.vertcat(f, g, rows), s, casadi.MX.sym("direction", s.numel()))
    if not casadi.depends_on(slopes, casadi.vertcat(x, s)):
        return None  # the sums enter linearly
    return Lifted(s, f, g, rows, casadi.veccat(*sums))


def reductions(function: casadi.Function, *others: int) -> list[casadi.MX]:
    """Return the nodes of an MX Function that add up entries, or have one of the `others` codes."""
    wanted = _REDUCTIONS.union(others)
    codes = map(function.instruction_id, range(function.n_instructions()))
    return [function.instruction_MX(k) for k, code in enumerate(codes) if code in wanted]


def replace_nodes(
    nodes: list[casadi.MX], f: casadi.MX, g: casadi.MX
) -> tuple[casadi.MX, casadi.MX, list[casadi.MX], list[casadi.MX]]:
    """Put symbols in the nodes' places. Return f, g, the symbols and what each stands for."""
    if not nodes:
        return f, g, [], []
    symbols = [casadi.MX.sym("sum", node.sparsity()) for node in nodes]
    operands = [node.dep(i) for node in nodes for i in range(node.n_dep())]
    f, g, *operands = casadi.graph_substitute([f, g, *operands], nodes, symbols)
    rest = iter(operands)
    definitions = [node.eval_mx(list(islice(rest, node.n_dep())))[0] for node in nodes]
    return f, g, symbols, definitions


def _is_long_sum(node: casadi.MX) -> bool:
    longest = max(node.dep(i).nnz() for i in range(node.n_dep()))
    return node.is_dense() and 0 < node.nnz() <= _MOST_SUMS and longest > SMALL


class LiftedHessian:
    """Evaluates the formula above.

    Both `Functions` take (x, s): `whole` has the rows (g, S), and `definitions` has the rows S.
    `pattern` is that of the upper triangle of `whole`'s Hessian.
    """

    def __init__(
        self, whole: Functions, definitions: Functions, n: int, pattern: tuple[Indices, Indices]
    ) -> None:
        self._whole, self._definitions = whole, definitions
        rows, columns = pattern
        self._inner, self._border = np.flatnonzero(columns < n), np.flatnonzero(columns >= n)
        self._pattern = rows[self._inner], columns[self._inner]
        rows, columns = rows[self._border], columns[self._border] - n
        self._border_at = columns, rows
        # The sums that enter nonlinearly, and those among them that are multiplied with x.
        self._curved = np.union1d(columns, rows[rows >= n] - n)
        self._mixed = np.unique(columns[rows < n])
        rank = self._curved.size + self._mixed.size
        self._outer_pattern = np.repeat(np.arange(rank), n), np.tile(np.arange(n), rank)

    def __call__(self, x: Vector, s: Vector, weight: float, multipliers: Vector) -> Hessian:
        n, z = x.size, np.concatenate([x, s])
        rows, columns, values = self._definitions.jacobian(z)
        slopes = np.zeros((s.size, z.size))
        slopes[rows, columns] = values
        # A sum refers only to earlier ones, so this inverse is a finite series.
        chain = identity = np.eye(s.size)
        for _ in range(s.size - 1):
            chain = identity + slopes[:, n:] @ chain
        gradient = np.empty(z.size)
        self._whole.gradient(z, weight, np.append(multipliers, np.zeros(s.size)), gradient)
        mu = chain.T @ gradient[n:]
        values = self._whole.hessian(z, weight, np.append(multipliers, mu)).triangle.values
        border = np.zeros((s.size, z.size))
        border[self._border_at] = values[self._border]
        outer, weights = self._outer_products(chain @ slopes[:, :n], border[:, :n], border[:, n:])
        triangle = Triplets(*self._pattern, values[self._inner])
        return Hessian(triangle, Triplets(*self._outer_pattern, outer.ravel()), weights)

    def _outer_products(self, u: Vector, a_sx: Vector, a_ss: Vector) -> tuple[Vector, Vector]:
        """Write the terms of low rank as V' diag(weights) V, given the lower triangle of A_ss."""
        curved, mixed = self._curved, self._mixed
        vectors = np.concatenate([u[curved], a_sx[mixed]])
        middle = np.zeros((len(vectors), len(vectors)))
        middle[: curved.size, : curved.size] = a_ss[np.ix_(curved, curved)]
        middle[curved.size :, : curved.size] = mixed[:, None] == curved
        # Mixing vectors of unlike lengths would lose the short ones to rounding.
        lengths = np.linalg.norm(vectors, axis=1)
        middle *= np.outer(lengths, lengths)
        if not np.isfinite(middle).all():
            return vectors, np.full(len(vectors), np.nan)
        weights, rotation = np.linalg.eigh(middle, "L")
        return (rotation.T / np.where(lengths > 0, lengths, 1)) @ vectors, weights
