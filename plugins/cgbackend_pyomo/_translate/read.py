"""`read_model`: a Pyomo model as the core's problem, for callers that run the solve themselves."""

from typing import Any, NamedTuple

from cgbackend.backend import Problem
from cgbackend_pyomo._translate.translation import Translation


class PyomoProblem(NamedTuple):
    """A problem, with the Pyomo variable of each entry of x and the constraint of each row."""

    problem: Problem
    variables: list[Any]
    constraints: list[Any]


def read_model(model: Any, *, user_scaling: bool = False) -> PyomoProblem:
    """Translate a model afresh, and leave it as it was.

    With `user_scaling`, the problem carries the model's `scaling_factor` suffix.
    """
    translation = Translation(model, remember=False)
    problem = translation.problem(user_scaling)
    return PyomoProblem(problem, translation.variables, translation.constraints)
