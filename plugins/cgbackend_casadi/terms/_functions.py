"""A model's values and derivatives, by sweeps over its layers with numpy."""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np

from cgbackend.backend import (
    Functions,
    Hessian,
    HessianCost,
    Mask,
    SharedSums,
    Triplets,
    UndefinedOperation,
    Vector,
)
from cgbackend_casadi._arrays.row_blocks import RowBlocks
from cgbackend_casadi._arrays.steps import Step, play
from cgbackend_casadi.terms._affine import scaled_copy
from cgbackend_casadi.terms._external import External
from cgbackend_casadi.terms._layers import Group
from cgbackend_casadi.terms._operations import FIXED_POWERS, OPERATIONS
from cgbackend_casadi.terms._patterns import Tangents
from cgbackend_casadi.terms._structure import Structure
from cgbackend_casadi.terms._undefined import undefined_slope, undefined_value

_LONG_GROUP = 2048  # nodes whose one adjoint repays a numpy call of its own


def all_finite(values: Vector) -> bool:
    """One pass and no allocation. A sum that overflows only costs the caller a second look."""
    return isfinite(np.add.reduce(values))


class LayeredFunctions(Functions):
    """Each sweep is a list of numpy calls on fixed arrays, written down when first needed."""

    def __init__(self, structure: Structure, values: Vector) -> None:
        self.work = structure.work
        self._structure = structure
        self._layers = layers = structure.layers
        self._affine = layers.affine
        self._z = np.empty(layers.affine.node_count)
        self._z[: values.size] = values
        self.symbolic = structure.symbolic
        self._swept = self._has_partials = False
        #: The gradients of forms at the present x, which a Jacobian and a Hessian may share.
        self._gradients: dict[Tangents, Vector] = {}
        self._adjoints = np.empty_like(self._z)
        self._weight = np.ones(1)
        self._largest = max((group.size for group in layers.groups), default=0)
        self._pool: list[Vector] = []
        self._no_multipliers = np.zeros(layers.rows.stop - layers.rows.start)
        self._may_idle = (
            self._no_multipliers.size > 0
            or structure.free.size < values.size
            or any(group.operation.selects for group in layers.groups)
        )

    def _scratch(self, group: Group, skip: int = 0) -> Callable[[int], Vector]:
        def array(number: int) -> Vector:
            while len(self._pool) <= skip + number:
                self._pool.append(np.empty(self._largest))
            return self._pool[skip + number][: group.size]

        return array

    @cached_property
    def _forward(self) -> tuple[list[Step], list[list[Any]]]:
        """The steps, and for each group the operands, exponents and values that they leave."""
        steps, arrays = [], []
        for group in self._layers.groups:
            scratch, operands = self._scratch(group), []
            for forms in group.operands:
                operand, more = self._affine.forward(forms, self._z, scratch(0))
                operands.append(operand)
                steps += more
            extra = group.exponents
            if isinstance(group.operation, External):
                extra = np.empty((group.operation.arity, group.size))
            arrays.append([*operands, extra, self._z[group.nodes]])
            steps += group.operation.value.steps(arrays[-1], scratch)
        return steps, arrays

    def _with_arrays(self) -> list[tuple[Group, list[Any]]]:
        return list(zip(self._layers.groups, self._forward[1], strict=True))

    def _final_groups(self, row: Vector) -> Iterator[Group]:
        """Yield the long groups that only the objective uses, with one coefficient in its `row`."""
        layers, affine, used = self._layers, self._affine, None
        for group in layers.groups:
            if group.size >= _LONG_GROUP and (row[group.nodes] == row[group.nodes.start]).all():
                if used is None:
                    used = np.zeros(row.size, bool)
                    for forms in (slice(0, layers.objective.start), layers.rows):
                        used[affine.indices[affine.entries(forms)]] = True
                if not used[group.nodes].any():
                    yield group

    @cached_property
    def _start(self) -> tuple[list[Step], dict[int, float]]:
        """The steps that set the adjoints to the objective's row times its weight.

        They skip the final groups, whose coefficients are listed by their first nodes.
        """
        row, steps, coefficients, end = np.zeros(self._z.size), [], {}, 0
        self._affine.coefficients.add_transposed(self._layers.objective, np.ones(1), row)
        for group in self._final_groups(row):
            before, end = slice(end, group.nodes.start), group.nodes.stop
            steps += scaled_copy(row[before], self._weight, self._adjoints[before])
            coefficients[group.nodes.start] = float(row[group.nodes.start])
        return steps + scaled_copy(row[end:], self._weight, self._adjoints[end:]), coefficients

    def _operand_adjoints(self, group: Group, arrays: list[Any], outs: list[Vector]) -> list[Step]:
        program, scratch = group.operation.first, self._scratch(group, len(outs))
        if (coefficient := self._start[1].get(group.nodes.start)) is None:
            return program.steps([*arrays, self._adjoints[group.nodes], *outs], scratch)
        common = np.empty(1)
        steps: list[Step] = [(np.multiply, (arrays[0], common, outs[0]))]
        if group.operation is FIXED_POWERS[2.0]:  # one pass, where its program takes two
            coefficient *= 2
        else:
            steps = program.steps([*arrays, common, *outs], scratch)
        return [(np.multiply, (self._weight, coefficient, common)), *steps]

    @cached_property
    def _backward(self) -> list[Step]:
        steps = []
        for group, arrays in reversed(self._with_arrays()):
            arity = group.operation.arity
            weights = list(map(self._scratch(group), range(arity)))
            scratch = self._scratch(group, arity)
            steps += self._operand_adjoints(group, arrays, weights)
            for forms, weight in zip(group.operands, weights, strict=True):
                steps += self._affine.backward(forms, weight, self._adjoints, scratch(0))
        return steps

    @cached_property
    def _first(self) -> tuple[list[Step], Vector]:
        """The steps that find each operation's derivative by each operand, and their output."""
        steps, partials = [], np.empty(self._layers.owner.size)
        for group, arrays in self._with_arrays():
            arguments = [*arrays, 1.0, *(partials[forms] for forms in group.operands)]
            steps += group.operation.first.steps(arguments, self._scratch(group))
        return steps, partials

    @cached_property
    def _second(self) -> tuple[list[Step], Vector]:
        """The same for adjoint times second derivative, in the order of `Structure.pairs`."""
        steps, weights, end = [], np.empty(self._structure.pairs[0].size), 0
        for group, arrays in self._with_arrays():
            start, end = end, end + group.size * len(group.operation.pairs)
            outputs = weights[start:end].reshape(-1, group.size)
            arguments = [*arrays, self._adjoints[group.nodes], *outputs]
            steps += group.operation.second.steps(arguments, self._scratch(group))
        return steps, weights

    @cached_property
    def _objective(self) -> Callable[[], float]:
        return self._affine.summation(self._layers.objective, self._z)

    def _move_to(self, x: Vector) -> None:
        self._swept = self._has_partials = False
        self._gradients.clear()
        self._z[self._structure.place] = x
        play(self._forward[0])
        self._swept = True

    def _be_at(self, x: Vector) -> None:
        """Derivatives mostly follow the values at the same x, and then need no second sweep."""
        if not (self._swept and np.array_equal(self._z[self._structure.place], x)):
            self._move_to(x)

    def _partials(self) -> Vector:
        if not self._has_partials:
            play(self._first[0])
            self._has_partials = True
        return self._first[1]

    def _tangents(self, tangents: Tangents) -> Vector:
        if tangents not in self._gradients:
            self._gradients[tangents] = tangents.values(self._partials())
        return self._gradients[tangents]

    def _idle(self, partials: Vector, seeds: Vector) -> Mask:
        """Mark the operands whose nodes do not, near this point, link x to a seeded output.

        Such a node is in a branch not taken, in a constraint with no multiplier, or constant as
        sqrt(max(x, 0)) is for x < 0. Its derivatives may be inf or NaN, and count as 0.
        """
        layers, affine = self._layers, self._affine
        passes, moves = np.ones(partials.size, bool), self._structure.free_nodes()
        for group in layers.groups:
            moving = [affine.pattern.multiply(forms, moves) > 0 for forms in group.operands]
            for slot, forms in enumerate(group.operands):
                if group.operation.selects:
                    passes[forms] = partials[forms] != 0
                elif group.operation is OPERATIONS["mul"]:
                    passes[forms] = (partials[forms] != 0) | moving[1 - slot]
                moves[group.nodes] += passes[forms] & moving[slot]
        used = np.zeros_like(moves)
        affine.pattern.add_transposed(layers.outputs, seeds != 0, used)
        for level in reversed(layers.levels):
            reached = passes[level.forms] & (used[layers.owner[level.forms]] > 0)
            affine.pattern.add_transposed(level.forms, reached, used)
        return np.asarray(((used == 0) | (moves == 0))[layers.owner])

    def _sweep_back(self, partials: Vector, matrix: RowBlocks, seeds: Vector) -> Vector:
        """Find the adjoints from given partial derivatives and entries of A; return those of x."""
        layers, adjoints = self._layers, self._adjoints
        adjoints.fill(0.0)
        matrix.add_transposed(layers.outputs, seeds, adjoints)
        for level in reversed(layers.levels):
            weights = adjoints.take(layers.owner[level.forms]) * partials[level.forms]
            matrix.add_transposed(level.forms, weights, adjoints)
        return adjoints[self._structure.place]

    def _without_idle(self, seeds: Vector) -> tuple[Vector, Mask]:
        partials = self._partials()
        idle = self._idle(partials, seeds)
        return np.where(idle, 0.0, partials), idle

    def objective(self, x: Vector, gradient: Vector) -> float:
        (self._be_at if self._no_multipliers.size else self._move_to)(x)
        value = self._objective()
        self._pull_back(1.0, self._no_multipliers, gradient)
        return value

    def values(self, x: Vector) -> tuple[float, Vector]:
        self._move_to(x)
        return self._objective(), self._affine.values(self._layers.rows, self._z)

    def nodes(self, x: Vector) -> Vector:
        """Return z, which the next call overwrites."""
        self._be_at(x)
        return self._z

    def gradient(self, x: Vector, weight: float, multipliers: Vector, out: Vector) -> None:
        self._be_at(x)
        self._pull_back(weight, multipliers, out)

    def _pull_back(self, weight: float, multipliers: Vector, out: Vector) -> None:
        affine = self._affine
        self._weight[0] = weight
        play(self._start[0])
        if multipliers is not self._no_multipliers:
            affine.coefficients.add_transposed(self._layers.rows, multipliers, self._adjoints)
        play(self._backward)
        out[:] = self._adjoints[self._structure.place]
        if self._may_idle and not all_finite(out):
            seeds = np.append(weight, multipliers)
            out[:] = self._sweep_back(self._without_idle(seeds)[0], affine.coefficients, seeds)

    def jacobian(self, x: Vector) -> Triplets:
        self._be_at(x)
        pattern = self._structure.jacobian
        jacobian = pattern.evaluate(self._tangents(pattern.tangents))
        if all_finite(jacobian.values):
            return jacobian
        seeds = np.append(0.0, self._no_multipliers + 1.0)
        return pattern.evaluate(pattern.tangents.values(self._without_idle(seeds)[0]))

    def _hessian(self, partials: Vector, seeds: Vector, idle: Mask | None = None) -> Hessian:
        self._sweep_back(partials, self._affine.coefficients, seeds)
        steps, weights = self._second
        play(steps)
        if idle is not None:
            weights[idle[self._structure.pairs[0]]] = 0.0
        for outer, inner, forms, factors in self._structure.folds:
            np.add.at(weights, inner, weights[outer] * (factors * partials[forms]) ** 2)
        pattern = self._structure.hessian
        tangents = pattern.tangents
        gradients = self._tangents(tangents) if idle is None else tangents.values(partials)
        return pattern.evaluate(gradients, weights[self._structure.unfolded])

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Hessian:
        self._be_at(x)
        seeds = np.append(weight, multipliers)
        hessian = triangle, outer, weights = self._hessian(self._partials(), seeds)
        parts = triangle.values, outer and outer.values, weights
        if all(part is None or all_finite(part) for part in parts):
            return hessian
        partials, idle = self._without_idle(seeds)
        return self._hessian(partials, seeds, idle)

    def hessian_cost(self) -> HessianCost:
        return self._structure.hessian_cost

    def linear_rows(self) -> Mask:
        return self._structure.linear_rows.copy()

    def gradient_terms(self, x: Vector, weight: float, multipliers: Vector) -> Vector:
        self._be_at(x)
        seeds = np.abs(np.append(weight, multipliers))
        partials = np.abs(self._without_idle(seeds)[0])
        return self._sweep_back(partials, self._affine.magnitudes, seeds).copy()

    def row_terms(self, x: Vector) -> Vector:
        """Carry each operand's size forward through the operation's slope."""
        self._be_at(x)
        layers, affine = self._layers, self._affine
        sizes, slopes = np.abs(self._z), np.abs(self._partials())

        def terms(forms: slice) -> Vector:
            return affine.magnitudes.multiply(forms, sizes) + np.abs(affine.constants[forms])

        for level in layers.levels:
            passed = slopes[level.forms] * terms(level.forms)
            passed[~np.isfinite(passed)] = 0.0
            owners = layers.owner[level.forms] - level.nodes.start
            # A term is as large as its value, or as what cancelled on the way to it.
            np.fmax(sizes[level.nodes], np.bincount(owners, passed), sizes[level.nodes])
        return terms(layers.rows)

    def undefined_operation(self, x: Vector, rows: Mask | None = None) -> UndefinedOperation | None:
        self._be_at(x)
        counted = np.append(True, self._no_multipliers == 0 if rows is None else rows)
        if found := undefined_value(self._structure, self._z, counted):
            return found
        partials, idle = self._without_idle(counted.astype(float))
        return undefined_slope(self._structure, self._z, counted, partials, idle)

    def shared_sums(self) -> SharedSums | None:
        if (split := self._structure.with_shared_sums) is None:
            return None
        structure, nodes = split
        inputs = np.append(self._z[: self._layers.input_count], np.zeros(nodes.size))
        return SharedSums(LayeredFunctions(structure, inputs), lambda x: self.nodes(x)[nodes])
