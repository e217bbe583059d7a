"""The active parts of a model, for Pyomo's usual components and for pyomo.kernel alike."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import (
    Block,
    Constraint,
    Expression,
    ExternalFunction,
    Objective,
    Param,
    RangeSet,
    Set,
    Suffix,
    Var,
)
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.base import ICategorizedObjectContainer
from pyomo.core.kernel.block import IBlock
from pyomo.network import Port
from pyomo.repn.util import categorize_valid_components

from cgbackend.backend import Vector
from cgbackend.helpers import listing
from cgbackend_pyomo._translate.bulk import SHORT, flattened

_SUPPORTED = {Block, Constraint, Expression, ExternalFunction, Objective, Param, Port}
_SUPPORTED |= {RangeSet, Set, Suffix, Var}
_ADVICE = {
    "Disjunct": "apply a gdp transformation, or solve with GDPopt",
    "Disjunction": "apply a gdp transformation, or solve with GDPopt",
    "Arc": "apply network.expand_arcs",
    "Complementarity": "apply an mpec transformation such as mpec.simple_nonlinear",
}


def listed(components: Sequence[Any]) -> str:
    """Name the first few components."""
    return listing([f"'{component.name}'" for component in components[:5]], len(components))


@dataclass
class Survey:
    """A model's objective, constraints and suffixes."""

    model: Any
    objective: Any | None
    constraints: list[Any]
    #: Outermost first.
    suffixes: list[Any]
    _variables: list[Any]

    def declared_variables(self) -> list[Any]:
        """Return the model's own variables in order. Its expressions may use others too."""
        if isinstance(self.model, IBlock):
            return list(self._variables)
        return flattened([c._data.values() for c in self._variables if not c.is_reference()])

    def exported(self, name: str, components: Sequence[Any], default: float) -> Vector | None:
        """Read the export suffixes of this name, if there are any. The outermost entry counts."""
        given: dict[int, Any] = {}
        for suffix in reversed(self.suffixes):
            if suffix.local_name == name and suffix.export_enabled():
                given.update(_entries(suffix))
        if not given:
            return None
        values = np.array([given.get(id(c), default) for c in components], float)
        return np.where(np.isnan(values), default, values)


def _entries(suffix: Any) -> dict[int, Any]:
    """An entry for an indexed component stands for each member that has none of its own."""
    entries = {}
    for key, entry in suffix.items():
        if isinstance(key, ICategorizedObjectContainer):
            entries.update(dict.fromkeys(map(id, key.components()), entry))
        elif hasattr(key, "is_indexed") and key.is_indexed():
            entries.update(dict.fromkeys(map(id, key.values()), entry))
    return entries | {id(key): entry for key, entry in suffix.items()}


def survey(model: Any) -> Survey:
    """Raises if the model has active components that are not part of a continuous problem."""
    if not isinstance(model, BlockData | IBlock):
        raise TypeError(f"Expected a Pyomo model or a single Block, not {type(model).__name__}.")
    if isinstance(model, BlockData) and not model.is_constructed():
        raise RuntimeError(
            f"Attempting to solve model={model.name} with unconstructed component(s). "
            "For an AbstractModel, solve the result of create_instance()."
        )
    if isinstance(model, IBlock):
        _refuse_unsupported(model)
        objectives, constraints, suffixes, variables = (
            list(model.component_data_objects(ctype, active=True))
            for ctype in (Objective, Constraint, Suffix, Var)
        )
    else:
        found = _components(model)
        if not found.keys() <= _SUPPORTED:
            _refuse_unsupported(model)
        objectives, constraints = _members(found[Objective]), _members(found[Constraint])
        suffixes, variables = found[Suffix], found[Var]
    if len(objectives) > 1:
        raise ValueError(
            f"The model '{model.name}' has several active objectives: {listed(objectives)}. "
            "Deactivate all but one."
        )
    return Survey(model, objectives[0] if objectives else None, constraints, suffixes, variables)


def _components(model: BlockData) -> defaultdict[type, list[Any]]:
    """Sort the active components by type in one pass, which counts with thousands of Blocks."""
    found = defaultdict(list)
    for block in model.block_data_objects(active=True):
        for component, _ in block._decl_order:
            if component is not None and component.active:
                found[component.ctype].append(component)
    return found


def _in_order(component: Any) -> Any:
    """`values()` looks each index up, which is slow where the members are already in order."""
    data = getattr(component, "_data", None)
    if type(data) is dict and len(data) > SHORT and list(data) == list(component.keys()):
        return data.values()
    return component.values()


def _members(components: list[Any]) -> list[Any]:
    members = [member for c in components for member in _in_order(c) if member._active]
    if any(component.is_reference() for component in components):
        return list({id(member): member for member in members}.values())
    return members


def _refuse_unsupported(model: Any) -> None:
    _, refused = categorize_valid_components(model, valid=_SUPPORTED)
    if refused:
        found = "; ".join(_describe(ctype.__name__, parts) for ctype, parts in refused.items())
        raise ValueError(
            f"The model '{model.name}' has active components that a solver for continuous "
            f"problems cannot handle: {found}."
        )


def _describe(kind: str, components: list[Any]) -> str:
    advice = f" ({_ADVICE[kind]})" if kind in _ADVICE else ""
    kind = "SOS constraint" if kind == "ISOS" else kind
    return f"{kind} {listed(components)}{advice}"
