"""From a Pyomo model to the core's problem.

A `CompiledModel` holds what only a change to the model's expressions can alter, and stays with the
model between solves. A `Translation` adds the numbers of one solve.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from pyomo.common.enums import ObjectiveSense
from pyomo.common.errors import InvalidValueError

from cgbackend.backend import INFINITE_BOUND, Indices, Mask, Problem, Vector
from cgbackend_casadi.terms import CompiledTerms, CycleError
from cgbackend_pyomo._translate.bulk import Numbering, identical, pick
from cgbackend_pyomo._translate.nodes import Node, contains, contents, first_owner, is_number
from cgbackend_pyomo._translate.rows import Rows, definitions
from cgbackend_pyomo._translate.survey import Survey, listed, survey
from cgbackend_pyomo._translate.values import (
    check_parameters,
    check_variables,
    parameter_values,
    read_variables,
    starting_values,
)
from cgbackend_pyomo._translate.walk import Batch, UnsupportedNode, walk

_ATTRIBUTE = "_cgbackend_structure"


class CompiledModel:
    """The compiled expressions of a model.

    It lives in the model's `__dict__`, because it refers to the model's components: in any table
    of ours it would keep the model alive. Clones and pickles of the model get None in its place.
    """

    def __init__(
        self,
        found: Survey,
        signature: list[Any],
        rows: Rows,
        kept: Mask,
        maximize: bool,
        deadline: float,
        inputs: Sequence[Node],
    ) -> None:
        self.signature, self.rows, self.kept = signature, rows, kept
        self._memory: tuple[CompiledTerms, Indices, dict[str, Any]] | None = None
        self.constraints = pick(found.constraints, kept)
        count = len(self.constraints)
        roots = rows.bodies(kept)
        if found.objective is not None:
            roots = Batch(
                roots.nodes + contents([found.objective]),
                np.append(roots.forms, count),
                np.append(roots.weights, -1.0 if maximize else 1.0),
            )
        self._owners = roots.forms, roots.nodes
        try:
            recorder, self.mutables = walk(
                roots, count + 1, found.declared_variables(), deadline, bool(inputs)
            )
        except UnsupportedNode as error:
            node = error.args[0]
            owner = self._first_owner(found, lambda other: other is node)
            raise ValueError(f"'{owner.name}' {_objection(node)}.") from None
        recording = recorder.finish(
            [item for item in inputs if item.is_variable_type()],
            [item for item in inputs if not item.is_variable_type()],
        )
        del recorder  # its tables are not held through the peak of memory
        self.variables, self.parameters = recording.variables, recording.parameters
        try:
            self.model = recording.terms.compile(count, np.arange(count), inputs=recording.inputs)
        except CycleError:
            for named in self.mutables.named:
                if contains(named, named):
                    raise ValueError(f"Expression '{named.name}' contains itself.") from None
            raise

    def _first_owner(self, found: Survey, test: Callable[[Node], bool]) -> Any:
        forms, nodes = self._owners
        components = pick([*self.constraints, found.objective], forms)
        return first_owner(zip(components, nodes, strict=True), test)

    def refuse_nan(self, found: Survey) -> NoReturn:
        owner = self._first_owner(found, lambda n: is_number(type(n)) and not abs(n) < np.inf)
        place = "The model" if owner is None else f"'{owner.name}'"
        raise InvalidValueError(f"{place} has a coefficient or constant that is NaN.")

    def memory(self, model: CompiledTerms, free: Indices) -> dict[str, Any]:
        """Return what the core may keep for as long as the same terms and variables count."""
        last = self._memory
        if last is None or last[0] is not model or not np.array_equal(last[1], free):
            last = self._memory = model, free, {}
        return last[2]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()


def _objection(node: Node) -> str:
    if node is None:
        return "has no expression"
    if hasattr(node, "is_expression_type"):
        return f"contains a {type(node).__name__} ({node.getname()}), which is not supported"
    return f"contains {node!r}, which is not a real number"


class Translation:
    """The model as it is now. `variables` make up x and `constraints` the rows, in order.

    The Params and fixed variables in `inputs` follow in x, so that the model has derivatives in
    them. Such a translation is never remembered.
    """

    row_lower: Vector
    row_upper: Vector
    _model: CompiledTerms

    def __init__(
        self,
        model: Any,
        deadline: float = math.inf,
        *,
        remember: bool = True,
        inputs: Sequence[Node] = (),
    ) -> None:
        self._found = found = survey(model)
        self.objective = found.objective
        self.maximize = bool(
            found.objective is not None and found.objective.sense == ObjectiveSense.maximize
        )
        remember = remember and not inputs
        previous = vars(model).get(_ATTRIBUTE) if remember else None
        self._structure = structure = self._read_structure(previous, deadline, inputs)
        variables, parameters = structure.variables, structure.parameters
        columns, data = read_variables(variables), parameter_values(parameters)
        varies = np.append(~columns.fixed, np.zeros(data.size, bool))
        extra = Numbering(variables + parameters)(list(inputs)) if inputs else np.empty(0, np.intp)
        varies[extra] = True
        self._simplify(np.append(columns.values, data), varies)

        used, used_data = np.split(self._model.used, [len(variables)])
        check_parameters(parameters, data, used_data)
        check_variables(variables, columns, used)
        free = np.flatnonzero(used & ~columns.fixed)
        self._values = np.append(starting_values(variables, columns.values, free), data)
        self.variables = variables if len(free) == len(variables) else pick(variables, free)
        self._free, self._inputs = np.append(free, extra), list(inputs)
        self.lower = np.append(columns.lower[free], np.full(extra.size, -math.inf))
        self.upper = np.append(columns.upper[free], np.full(extra.size, math.inf))
        if remember:
            vars(model)[_ATTRIBUTE] = structure

    def _simplify(self, values: Vector, varies: Mask) -> None:
        """Leave out the terms, branches and rows that the present data switch off."""
        structure, limits = self._structure, (self.row_lower, self.row_upper)
        self._model, self._rows = structure.model.simplified(values, varies, limits)
        if self._model.has_nan:
            structure.refuse_nan(self._found)
        self.constraints = structure.constraints
        if not self._rows.all():
            self.constraints = pick(self.constraints, self._rows)
            self.row_lower, self.row_upper = (limit[self._rows] for limit in limits)

    def row_limit_expressions(self) -> tuple[list[Node], list[Node]]:
        """Return the rows' lower and upper limits as the model has them, with None for none."""
        rows = np.flatnonzero(self._structure.kept)[self._rows]
        lower, upper = self._structure.rows.limit_expressions()
        return pick(lower, rows), pick(upper, rows)

    def _read_structure(
        self, previous: CompiledModel | None, deadline: float, inputs: Sequence[Node]
    ) -> CompiledModel:
        """Read the constraints' limits, and translate the expressions unless nothing changed."""
        found = self._found
        objectives = [] if found.objective is None else [found.objective]
        signature = [self.maximize, *contents(objectives), *found.constraints]
        signature += definitions(found.constraints)
        if previous and not identical(previous.signature, signature):
            previous = None
        rows = previous.rows if previous else Rows(found.constraints)
        lower, upper = rows.limits()
        kept = (lower > -INFINITE_BOUND) | (upper < INFINITE_BOUND)
        self.row_lower, self.row_upper = lower[kept], upper[kept]
        if previous and np.array_equal(previous.kept, kept) and previous.mutables.unchanged():
            return previous
        return CompiledModel(found, signature, rows, kept, self.maximize, deadline, inputs)

    def problem(self, user_scaling: bool = False) -> Problem:
        variables = self.variables + self._inputs if self._inputs else self.variables
        constraints = self.constraints
        problem = Problem(
            self._model.bind(self._values, self._free),
            self._values[self._free],
            self.lower if np.isfinite(self.lower).any() else None,
            self.upper if np.isfinite(self.upper).any() else None,
            self.row_lower,
            self.row_upper,
            maximize=self.maximize,
            variable_name=lambda i: variables[i].name,
            row_name=lambda i: constraints[i].name,
            memory=self._structure.memory(self._model, self._free),
        )
        duals = self._found.exported("dual", constraints, 0.0) if constraints else None
        if duals is not None:
            problem.multipliers = duals if self.maximize else -duals
        sides = (self._found.exported(f"ipopt_z{side}_in", variables, 0.0) for side in "LU")
        if given := [side for side in sides if side is not None]:
            problem.bound_multipliers = np.sum(given, axis=0) * (1.0 if self.maximize else -1.0)
        if user_scaling:
            problem.variable_scale = self._scales(variables)
            problem.row_scale = self._scales(constraints)
            scale = None if self.objective is None else self._scales([self.objective])
            problem.objective_scale = 1.0 if scale is None else float(scale[0])
        return problem

    def _scales(self, components: list[Any]) -> Vector | None:
        scales = self._found.exported("scaling_factor", components, 1.0)
        if scales is None:
            return None
        if (invalid := ~np.isfinite(scales) | (scales == 0)).any():
            names = listed(pick(components, invalid))
            raise ValueError(f"The scaling_factor of {names} is zero or infinite.")
        return np.abs(scales)


def translate(model: Any, deadline: float = math.inf) -> Translation:
    """Read a model, reusing its last translation where that still holds. May raise `OutOfTime`."""
    return Translation(model, deadline)
