"""Sort a model's nodes into levels, and each level into groups of one operation.

All values live in one vector z: the inputs, then the groups. All forms are the rows of one sparse
matrix, u = A z + b: the groups' operands in the same order, then the objective and the constraints.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from cgbackend.backend import Indices, Mask, Vector
from cgbackend_casadi.terms._affine import Affine, expand
from cgbackend_casadi.terms._external import External
from cgbackend_casadi.terms._factoring import factor_out
from cgbackend_casadi.terms._operations import OPERATIONS, Operation

INPUT = -1  # the kind of a node that is no operation

MAX_LEVELS = 100_000

_LARGE_GROUP = 4096  # nodes of one shape that repay numpy calls of their own
_SHAPES_TRIED = 6
_FEW_LEVELS = 8
_LONG_FORM = 4096
_PIECE = 1 << 15


class TooDeepError(ValueError):
    """Takes the limit of nesting that was passed, and what it counts."""

    def __str__(self) -> str:
        return (
            "expressions are nested more than {} {} deep; "
            "break the chain with a variable and an equality"
        ).format(*self.args)


class CycleError(ValueError):
    """An expression is defined in terms of itself."""


class Nodes(NamedTuple):
    """The nodes in order of creation. `operands` lists each one's forms in turn."""

    operations: list[Operation | External]
    kinds: NDArray[np.int32]
    operands: NDArray[np.int32]
    exponents: Vector


class Group(NamedTuple):
    """Nodes of one level and one operation, with the rows of A for each operand."""

    operation: Operation | External
    nodes: slice
    operands: list[slice]
    exponents: Vector | None

    @property
    def size(self) -> int:
        return int(self.nodes.stop - self.nodes.start)


class Level(NamedTuple):
    """Groups that depend on earlier levels only."""

    nodes: slice
    forms: slice
    groups: list[Group]


@dataclass
class Layers:
    """A model's nodes and forms, in the order in which they are evaluated."""

    input_count: int
    affine: Affine
    levels: list[Level]
    groups: list[Group]
    #: The node of which each form is an operand.
    owner: NDArray[np.int32]

    @property
    def objective(self) -> slice:
        return slice(self.owner.size, self.owner.size + 1)

    @property
    def rows(self) -> slice:
        return slice(self.owner.size + 1, self.affine.form_count)

    @property
    def outputs(self) -> slice:
        return slice(self.owner.size, self.affine.form_count)

    def as_nodes(self) -> Nodes:
        """Describe the nodes as `arrange` takes them, so that a changed model can be arranged."""
        numbers: dict[Operation | External, int] = {}
        kinds = np.full(self.affine.node_count, INPUT, np.int32)
        exponents, operands = np.zeros(kinds.size), np.empty(self.owner.size, np.int32)
        for group in self.groups:
            kinds[group.nodes] = numbers.setdefault(group.operation, len(numbers))
            if group.exponents is not None:
                exponents[group.nodes] = group.exponents
            start, stop = group.operands[0].start, group.operands[-1].stop
            operands[start:stop] = np.arange(start, stop).reshape(-1, group.size).T.ravel()
        return Nodes(list(numbers), kinds, operands, exponents)


def _pieces(array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Fresh memory is slow, so long arrays are worked on in pieces whose temporaries are reused."""
    return (array[start : start + _PIECE] for start in range(0, array.size, _PIECE))


def _taken(table: NDArray[Any], indices: NDArray[Any]) -> NDArray[Any]:
    """Return table[indices]. With 32-bit indices, numpy's own way takes twice as long."""
    out = np.empty(indices.size, table.dtype)
    for piece, part in zip(_pieces(indices), _pieces(out), strict=True):
        table.take(piece, out=part, mode="wrap")  # the default mode works on a copy of `out`
    return out


def _renumber(indices: NDArray[Any], table: NDArray[Any]) -> None:
    for piece in _pieces(indices):
        piece[:] = table.take(piece)


def sum_duplicates(matrix: Any) -> None:
    """Sort each row, and add up its repeats. Long rows come in runs, which a merge sort uses."""
    pointers = matrix.indptr
    for row in np.flatnonzero(np.diff(pointers) >= _LONG_FORM):
        entries = slice(pointers[row], pointers[row + 1])
        indices, data = matrix.indices[entries], matrix.data[entries]
        if (indices[1:] < indices[:-1]).any():
            order = indices.argsort(kind="stable")
            indices[:], data[:] = indices.take(order), data.take(order)
    matrix.sum_duplicates()


def _merge_repeats(nodes: Nodes, first: NDArray[np.int32], matrix: Any, constants: Vector) -> Mask:
    """Make all forms use one copy of each op(input), and return which nodes were dropped."""
    dropped, pointers = np.zeros(nodes.kinds.size, bool), matrix.indptr
    copy, table = None, np.empty(nodes.kinds.size, np.int32)
    lone = (np.diff(pointers) == 1) & (constants == 0)
    for kind, operation in enumerate(nodes.operations):
        if operation.arity > 1 or operation.has_constant:
            continue
        found = []
        for chosen in _pieces((nodes.kinds == kind).nonzero()[0]):
            forms = nodes.operands.take(first.take(chosen))
            bare = lone.take(forms)
            chosen, entries = chosen[bare], pointers.take(forms[bare]).astype(np.intp)
            arguments = matrix.indices.take(entries)
            bare = (matrix.data.take(entries) == 1) & (nodes.kinds.take(arguments) == INPUT)
            found.append((chosen[bare].astype(np.int32), arguments[bare]))
            table[found[-1][1].astype(np.intp)] = found[-1][0]
        for chosen, arguments in found:
            if (repeats := (kept := table.take(arguments)) != chosen).any():
                copy = np.arange(table.size, dtype=np.int32) if copy is None else copy
                places = chosen.astype(np.intp)
                copy[places], dropped[places] = kept, repeats
    if copy is not None:
        _renumber(matrix.indices, copy)
    return dropped


def _graph(used: NDArray[Any], users: NDArray[Any], size: int) -> Any:
    return csr_array((np.ones(used.size, bool), (used, users)), shape=(size, size))


def _live_edges(
    nodes: Nodes, owner: NDArray[np.int32], matrix: Any, dropped: Mask
) -> tuple[Mask, NDArray[Any], NDArray[Any]]:
    """Return the operations that the outputs need, and the pairs of them: used, and user.

    In `owner`, one more node, the last, stands for the outputs.
    """
    root = nodes.kinds.size
    live, has_user = (nodes.kinds != INPUT) & ~dropped, np.zeros(root, bool)
    owners = np.repeat(owner, np.diff(matrix.indptr))
    pairs, results = [(matrix.indices[:0], owners[:0])], [matrix.indices[:0]]
    for used, users in zip(_pieces(matrix.indices), _pieces(owners), strict=True):
        inner = live.take(used) & (users >= 0)
        final = users == root
        results.append(used.compress(inner & final))
        has_user[results[-1].astype(np.intp)] = True
        entries = (inner & ~final).nonzero()[0]
        pairs.append((used.take(entries), users.take(entries)))
        has_user[pairs[-1][0].astype(np.intp)] = True
    del owners
    used, users = map(np.concatenate, zip(*pairs, strict=True))
    if (live & ~has_user).any():
        ends = np.concatenate(results)
        edges = _graph(np.append(users, np.full(ends.size, root)), np.append(used, ends), root + 1)
        live[:] = False
        live[breadth_first_order(edges, root, return_predecessors=False)[1:]] = True
        used, users = used[live[users]], users[live[users]]
    return live, used, users


def _levels(live: Mask, used: NDArray[Any], users: NDArray[Any]) -> list[Indices]:
    """Return the nodes level by level. Most models have so few that a pass for each is quickest."""
    levels: list[Indices] = []
    while live.any():
        waits = np.zeros_like(live)
        for piece in _pieces(users):
            waits[piece.astype(np.intp)] = True
        ready = (live & ~waits).nonzero()[0]
        if len(levels) == min(_FEW_LEVELS, MAX_LEVELS) or not ready.size:
            return _deep_levels(live, _graph(used, users, live.size), levels)
        levels.append(ready)
        live, later = waits, _taken(waits, used)
        used, users = used[later], users[later]
    return levels


def _deep_levels(live: Mask, edges: Any, levels: list[Indices]) -> list[Indices]:
    """Append the remaining levels, by Kahn's topological sort."""
    waiting = np.bincount(edges.indices, minlength=live.size).astype(np.int32)
    ready = np.flatnonzero(live & (waiting == 0))
    starts, counts = edges.indptr[:-1], np.diff(edges.indptr)
    while ready.size:
        if len(levels) == MAX_LEVELS:
            raise TooDeepError(MAX_LEVELS, "operations")
        levels.append(ready)
        scans = ready.size * 16 > live.size or live.size < _LARGE_GROUP  # then quicker
        waited = waiting > 0 if scans else None
        freed = []
        for piece in _pieces(ready):
            users = edges.indices.take(expand(starts[piece], counts[piece]))
            np.subtract.at(waiting, users, np.int32(1))
            if waited is None:
                freed.append(users[waiting[users] == 0])
        if waited is None:
            ready = np.unique(np.concatenate(freed)).astype(np.intp)
        else:
            ready = (waited & (waiting == 0)).nonzero()[0]
    if waiting.any():
        raise CycleError("an expression is defined in terms of itself")
    return levels


def _by_shape(members: Indices, shapes: Vector) -> Iterator[Indices]:
    """Split off large sets of equal shape: they often read z at a constant stride."""
    rest: list[Indices] = []
    for _ in range(_SHAPES_TRIED):
        if members.size < _LARGE_GROUP:
            break
        same = shapes == shapes[shapes.size // 2]
        if not rest and same.all():
            break
        if np.count_nonzero(same) >= _LARGE_GROUP:
            yield members[same]
        else:
            rest.append(members[same])
        members, shapes = members[~same], shapes[~same]
    if rest or members.size:
        yield np.sort(np.concatenate([*rest, members]), kind="stable") if rest else members


def _shapes(nodes: Nodes, matrix: Any, constants: Vector) -> Vector:
    """Return numbers that are equal for forms of one length and coefficients, and seldom else."""
    shapes: Vector = matrix @ np.where(nodes.kinds == INPUT, 1.0, np.e)
    shapes += np.pi * np.diff(matrix.indptr)
    shapes[constants != 0] += np.euler_gamma
    return shapes


def _grouped(
    nodes: Nodes, first: NDArray[np.int32], levels: list[Indices], shapes: Callable[[], Vector]
) -> Iterator[tuple[int, Indices]]:
    """Yield each group's level and members."""
    for depth, level in enumerate(levels):
        kinds = nodes.kinds[level]
        present = kinds[:1] if (kinds == kinds[0]).all() else np.flatnonzero(np.bincount(kinds))
        for kind in present:
            members = level if present.size == 1 else level[kinds == kind]
            if members.size < _LARGE_GROUP:
                yield depth, members
                continue
            starts = first.take(members)
            shape = _taken(shapes(), _taken(nodes.operands, starts))
            for k in range(1, nodes.operations[kind].arity):
                shape += (k + 1) * _taken(shapes(), _taken(nodes.operands[k:], starts))
            yield from ((depth, part) for part in _by_shape(members, shape))


def arrange(
    nodes: Nodes,
    matrix: Any,
    constants: Vector,
    outputs: NDArray[np.int32],
    inputs: NDArray[Any] | None = None,
) -> Layers:
    """Return the layers of the nodes that the forms `outputs` need."""
    count = nodes.kinds.size
    arities = _taken(np.array([op.arity for op in nodes.operations] + [0], np.int32), nodes.kinds)
    first = np.cumsum(arities, dtype=np.int32)
    first -= arities
    owner = np.full(constants.size, -1, np.int32)
    owner[nodes.operands] = np.repeat(np.arange(count, dtype=np.int32), arities)
    del arities
    if np.count_nonzero(owner >= 0) < nodes.operands.size or (owner[outputs] >= 0).any():
        raise ValueError("a form is used twice; share it through an identity node")
    owner[outputs] = count
    dropped = _merge_repeats(nodes, first, matrix, constants)
    is_product = np.zeros(count, bool)
    for kind, operation in enumerate(nodes.operations):
        if operation is OPERATIONS["mul"]:
            is_product |= nodes.kinds == kind
    products = np.flatnonzero(is_product)
    factors = nodes.operands[first[products]], nodes.operands[first[products] + 1]
    with np.errstate(all="ignore"):
        matrix, constants, spare = factor_out(
            products, factors, nodes.kinds == INPUT, matrix, constants
        )
    dropped[spare] = True
    depths = _levels(*_live_edges(nodes, owner, matrix, dropped))
    grouped = list(
        _grouped(nodes, first, depths, cache(partial(_shapes, nodes, matrix, constants)))
    )
    del depths

    inputs = np.flatnonzero(nodes.kinds == INPUT) if inputs is None else inputs
    position = np.zeros(count, np.int32)
    position[inputs] = np.arange(inputs.size)
    node_end, form_end = inputs.size, 0
    form_order, levels = [], []
    for _, batches in groupby(grouped, key=lambda item: item[0]):
        node_start, form_start, groups = node_end, form_end, []
        for _, members in batches:
            operation, size = nodes.operations[nodes.kinds[members[0]]], members.size
            position[members] = np.arange(node_end, node_end + size)
            operands = []
            for slot in range(operation.arity):
                form_order.append(_taken(nodes.operands[slot:], first.take(members)))
                operands.append(slice(form_end, form_end + size))
                form_end += size
            exponents = nodes.exponents[members] if operation.has_constant else None
            groups.append(Group(operation, slice(node_end, node_end + size), operands, exponents))
            node_end += size
        levels.append(Level(slice(node_start, node_end), slice(form_start, form_end), groups))

    order = np.concatenate([*form_order, outputs])
    # The copy of the matrix is the peak of a translation's memory, so all else goes first.
    del nodes, first, grouped, form_order, dropped, is_product, products, factors
    constants, owner = _taken(constants, order), _taken(owner, order[:form_end])
    _renumber(owner, position)
    _renumber(matrix.indices, position)
    del position
    matrix = matrix[order]
    matrix = csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(order.size, node_end))
    sum_duplicates(matrix)
    groups = [group for level in levels for group in level.groups]
    return Layers(inputs.size, Affine(matrix, constants), levels, groups, owner)
