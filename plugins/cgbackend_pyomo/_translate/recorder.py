"""Hands what the walk finds to the vectoriser.

Two things are known only once the walk is over: which variables occur, and which of the nodes that
might have been shared really are. Until then each such node has a *slot*, a form with a negative
number, and the entries of slots wait.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cgbackend.backend import Indices, Vector
from cgbackend_casadi.terms import Terms
from cgbackend_pyomo._translate.bulk import Numbering, pick
from cgbackend_pyomo._translate.external import ExternalCall
from cgbackend_pyomo._translate.nodes import Node


class Entries(NamedTuple):
    """The statement `forms[i] += weights[i] * items[i]`, for each i."""

    forms: Indices
    items: NDArray[Any]
    weights: Vector


@dataclass
class Recording:
    """A finished walk: the terms, and the components that are their inputs."""

    terms: Terms
    variables: list[Node]
    parameters: list[Node]
    #: The nodes of the variables, then of the parameters.
    inputs: Indices


class _Column:
    """Entries that arrive in batches."""

    def __init__(self) -> None:
        self._parts: list[tuple[Indices, NDArray[Any], Vector]] = []

    def append(self, forms: Indices, items: NDArray[Any], weights: Vector) -> None:
        self._parts.append((forms, items, weights))

    def take(self) -> Entries:
        parts, self._parts = self._parts or [(np.empty(0, np.intp),) * 2 + (np.empty(0),)], []
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))


class _Leaves:
    """Gives each variable, or each parameter, an input of the terms."""

    def __init__(self, terms: Terms, expected: list[Node]) -> None:
        self._terms, self._numbers = terms, Numbering(expected)
        self._nodes = terms.inputs(len(expected)).astype(np.int32)
        self._seen = np.zeros(len(expected), bool)

    def __call__(self, components: list[Node]) -> NDArray[np.int32]:
        known = len(self._numbers.items)
        numbers = self._numbers(components)
        if (count := len(self._numbers.items)) > known:
            if count > self._nodes.size:
                self._nodes = np.append(self._nodes, np.zeros(count, np.int32))
                self._seen = np.append(self._seen, np.zeros(count, bool))
            self._nodes[known:count] = self._terms.inputs(count - known)
        self._seen[numbers] = True
        return self._nodes.take(numbers)

    def found(self) -> tuple[list[Node], NDArray[np.int32]]:
        """Return the components that occurred, and their nodes."""
        items = self._numbers.items
        seen = self._seen[: len(items)]
        return items if seen.all() else pick(items, seen), self._nodes[self._seen]


class Recorder:
    """Passes entries on in batches, and holds back those that are in slots."""

    def __init__(self, form_count: int, declared: list[Node]) -> None:
        self._terms = Terms()
        self._terms.forms(form_count)
        self._variables, self._parameters = _Leaves(self._terms, declared), _Leaves(self._terms, [])
        self._nodes, self._constants, self._slots = _Column(), _Column(), _Column()
        self._has_slots = False

    @staticmethod
    def form_of_slot(slots: Indices) -> Indices:
        return ~slots

    def _add(self, forms: Indices, nodes: NDArray[Any], weights: Vector) -> None:
        waits = self._has_slots and forms.min() < 0
        (self._nodes.append if waits else self._terms.add)(forms, nodes, weights)

    def add_variables(self, nodes: list[Node], forms: Indices, weights: Vector) -> None:
        self._add(forms, self._variables(nodes), weights)

    def add_parameters(self, nodes: list[Node], forms: Indices, weights: Vector) -> None:
        self._add(forms, self._parameters(nodes), weights)

    def add_constants(self, values: Vector, forms: Indices, weights: Vector) -> None:
        if self._has_slots and forms.min() < 0:
            self._constants.append(forms, values, weights)
        else:
            self._terms.add_constants(forms, values * weights)

    def add_slots(self, slots: Indices, forms: Indices, weights: Vector) -> None:
        self._has_slots = True
        self._slots.append(forms, slots, weights)

    def add_operation(
        self,
        operation: str | ExternalCall,
        arity: int,
        constant: Vector | float | None,
        forms: Indices,
        weights: Vector,
    ) -> list[Indices]:
        """Add one new node to each of `forms`, and return the new forms of their operands."""
        operands = [self._terms.forms(len(forms)) for _ in range(arity)]
        if isinstance(operation, str):
            nodes = self._terms.apply(operation, *operands, constant=constant)
        else:
            nodes = self._terms.external(operation, *operands)
        self._add(forms, nodes, weights)
        return operands

    def finish(self, variables: list[Node], parameters: list[Node]) -> Recording:
        """The components given become inputs even if no expression has them."""
        if self._has_slots:
            nodes, constants = self._nodes.take(), self._constants.take()
            self._terms.add(*self._settle_slots(nodes, constants))
            self._terms.add(*nodes)
            with np.errstate(all="ignore"):
                self._terms.add_constants(constants.forms, constants.items * constants.weights)
        for leaves, required in ((self._variables, variables), (self._parameters, parameters)):
            if required:
                leaves(required)
        (variables, first), (parameters, rest) = self._variables.found(), self._parameters.found()
        return Recording(self._terms, variables, parameters, np.append(first, rest))

    def _settle_slots(self, *waiting: Entries) -> Entries:
        """Replace the slots by real forms, in place, and return the uses of shared nodes.

        A slot used once dissolves into its user. The rest become `identity` nodes.
        """
        uses = self._slots.take()
        is_shared = np.bincount(uses.items) > 1
        once = ~is_shared[uses.items]
        homes, scales = np.empty(len(is_shared), np.intp), np.ones(len(is_shared))
        homes[uses.items[once]], scales[uses.items[once]] = uses.forms[once], uses.weights[once]
        homes[is_shared] = self._terms.forms(int(is_shared.sum()))
        shared = Entries(*(column[~once] for column in uses))
        with np.errstate(all="ignore"):
            while (homes < 0).any():  # each round doubles the length of chain that is skipped
                _move(homes, scales, homes, scales)
            for entries in (shared, *waiting):
                _move(entries.forms, entries.weights, homes, scales)
        if not len(shared.items):
            return shared
        nodes = np.empty(len(homes), np.intp)
        nodes[is_shared] = self._terms.apply("identity", homes[is_shared])
        return shared._replace(items=nodes[shared.items])


def _move(forms: Indices, weights: Vector, homes: Indices, scales: Vector) -> None:
    """Move the entries that are in slots to the slots' homes."""
    where = np.flatnonzero(forms < 0)
    slots = ~forms[where]
    weights[where] *= scales[slots]
    forms[where] = homes[slots]
