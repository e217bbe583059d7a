"""The term vectoriser: how a front end describes a model, in batches.

A *node* is an input or one nonlinear operation. A *form* is a constant plus a weighted sum of
nodes. Operands, the objective and the constraints are all forms, so signs, sums and constant
factors cost no node. `compile` sorts the nodes into levels, whose batches numpy then evaluates.
"""

from array import array
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array, csr_array

from cgbackend.backend import Indices, Vector
from cgbackend_casadi.terms._external import Callback, External
from cgbackend_casadi.terms._layers import INPUT, Nodes, arrange, sum_duplicates
from cgbackend_casadi.terms._model import CompiledTerms
from cgbackend_casadi.terms._operations import FIXED_POWERS, OPERATIONS, Operation
from cgbackend_casadi.terms._sharing import merge_written_sums

MAX_NODES = 2_000_000_000  # they are numbered in 32 bits


def _check_size(count: int) -> None:
    if count > MAX_NODES:
        raise ValueError(f"the model has more than {MAX_NODES} variables, operations or operands")


def _ids(ids: ArrayLike) -> NDArray[np.int32]:
    return np.asarray(ids, dtype=np.int32).ravel()


def _spread(values: ArrayLike, count: int) -> NDArray[np.float64]:
    result = np.empty(count)
    result[:] = values
    return result


class Terms:
    """Collects nodes and forms, in any order. Every argument is copied."""

    def __init__(self) -> None:
        self._node_count = 0
        self._form_count = 0
        self._kinds: dict[Operation | External, int] = {}
        self._externals: dict[tuple[int, int], External] = {}
        self._batch_kinds: list[int] = []
        self._batch_sizes: list[int] = []
        #: An `array` grows in place. A list of batches would be held twice when concatenated.
        self._columns: dict[str, array[Any]] = {
            "operands": array("i"),
            "exponents": array("d"),
            "entry_forms": array("i"),
            "entry_nodes": array("i"),
            "coefficients": array("d"),
            "constant_forms": array("i"),
            "constants": array("d"),
        }

    def _extend_columns(self, **batches: NDArray[Any]) -> None:
        for name, batch in batches.items():
            column = self._columns[name]
            column.frombytes(np.ascontiguousarray(batch, column.typecode).view(np.uint8).data)

    def _pop_column(self, name: str) -> NDArray[Any]:
        """Return a column without copying it. Its memory is freed with the returned array."""
        return np.asarray(self._columns.pop(name))

    def inputs(self, count: int) -> Indices:
        """Return new leaves. As inputs, they are numbered in order of creation."""
        return self._nodes(INPUT, count)

    def forms(self, count: int) -> Indices:
        """Return new forms, each 0."""
        self._form_count += count
        _check_size(self._form_count)
        return np.arange(self._form_count - count, self._form_count)

    def add(self, forms: ArrayLike, nodes: ArrayLike, coefficients: ArrayLike) -> None:
        """Add coefficient * node to each form. Repeats add up."""
        forms, nodes = _ids(forms), _ids(nodes)
        if forms.size != nodes.size:
            forms, nodes = np.broadcast_arrays(forms, nodes)
        self._extend_columns(
            entry_forms=forms, entry_nodes=nodes, coefficients=_spread(coefficients, forms.size)
        )

    def add_constants(self, forms: ArrayLike, values: ArrayLike) -> None:
        forms = _ids(forms)
        self._extend_columns(constant_forms=forms, constants=_spread(values, forms.size))

    def apply(self, op: str, *operands: ArrayLike, constant: ArrayLike | None = None) -> Indices:
        """Return the nodes op(*operands). A form may be the operand of one node only."""
        if op not in OPERATIONS:
            raise ValueError(f"unknown operation {op!r}")
        operation = OPERATIONS[op]
        if len(operands) != operation.arity or operation.has_constant == (constant is None):
            needs = "and a constant" if operation.has_constant else "and no constant"
            raise ValueError(f"{op} takes {operation.arity} operands {needs}")
        if constant is not None:
            exponents = _spread(constant, np.size(operands[0]))
            first = exponents.item(0) if exponents.size else None
            if first in FIXED_POWERS and not np.count_nonzero(exponents != first):
                operation = FIXED_POWERS[first]
            else:
                self._extend_columns(exponents=exponents)
        return self._apply(operation, operands)

    def external(self, function: Callback, *operands: ArrayLike) -> Indices:
        """Return nodes that call function(arguments) -> (value, gradient).

        If `function.hessian(arguments)` exists, it gives the lower triangle row by row, or None.
        """
        if not operands:
            raise ValueError("an external function needs at least one argument")
        key = id(function), len(operands)
        if key not in self._externals:
            self._externals[key] = External(function, len(operands))
        return self._apply(self._externals[key], operands)

    def _apply(self, operation: Operation | External, operands: tuple[ArrayLike, ...]) -> Indices:
        columns = [_ids(forms) for forms in operands]
        interleaved = columns[0] if len(columns) == 1 else np.stack(columns, 1).ravel()
        self._extend_columns(operands=interleaved)
        return self._nodes(self._kind(operation), columns[0].size)

    def _kind(self, operation: Operation | External) -> int:
        return self._kinds.setdefault(operation, len(self._kinds))

    def _nodes(self, kind: int, count: int) -> Indices:
        self._batch_kinds.append(kind)
        self._batch_sizes.append(count)
        self._node_count += count
        _check_size(self._node_count)
        return np.arange(self._node_count - count, self._node_count)

    def _build_matrix(self, negated: int | None) -> csr_array:
        """Return the coefficients, with one row for each form and one column for each node."""
        forms, nodes = self._pop_column("entry_forms"), self._pop_column("entry_nodes")
        coefficients = self._pop_column("coefficients")
        if negated is not None:
            np.negative(coefficients, coefficients, where=forms == negated)
        matrix = coo_array((coefficients, (forms, nodes)), (self._form_count, self._node_count))
        del forms, nodes, coefficients
        matrix.has_canonical_format = True  # leaves the sorting to `sum_duplicates`
        sum_duplicates(matrix := matrix.tocsr())
        matrix.eliminate_zeros()
        return matrix

    def _summed_constants(self, negated: int | None) -> Vector:
        forms, values = self._pop_column("constant_forms"), self._pop_column("constants")
        constants = np.bincount(forms, values, self._form_count).astype(float, copy=False)
        if negated is not None:
            constants[negated] *= -1
        return constants

    def _described(self) -> Nodes:
        kinds, exponents = self._kinds_and_exponents()
        return Nodes(list(self._kinds), kinds, self._pop_column("operands"), exponents)

    def _kinds_and_exponents(self) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """Return both for every node, with common powers as operations of their own."""
        kinds = np.repeat(_ids(self._batch_kinds), np.array(self._batch_sizes, dtype=np.intp))
        if not self._columns["exponents"]:
            return kinds, np.ndarray(kinds.size, float, np.zeros(1), strides=0)
        exponents = np.zeros(self._node_count)
        powers = np.flatnonzero(kinds == self._kind(OPERATIONS["powc"]))
        given = exponents[powers] = self._pop_column("exponents")
        for exponent in sorted(FIXED_POWERS.keys() & set(np.unique(given).tolist())):
            kinds[powers[given == exponent]] = self._kind(FIXED_POWERS[exponent])
        return kinds, exponents

    def compile(
        self,
        objective: int,
        rows: ArrayLike,
        maximize: bool = False,
        inputs: ArrayLike | None = None,
    ) -> CompiledTerms:
        """Return the model of these forms. With `maximize`, its objective is the negative.

        `inputs` numbers the leaves anew, and may leave out those that no form has. This uses up
        the terms.
        """
        outputs = np.concatenate([_ids(objective), _ids(rows)])
        leaves = None if inputs is None else _ids(inputs).copy()
        negated = objective if maximize else None
        # Nothing is named here, so that each step frees what it was given.
        layers = arrange(
            matrix=self._build_matrix(negated),
            nodes=self._described(),
            constants=self._summed_constants(negated),
            outputs=outputs,
            inputs=leaves,
        )
        with np.errstate(all="ignore"):
            return CompiledTerms(merge_written_sums(layers))
