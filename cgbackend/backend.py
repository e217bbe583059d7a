"""What a front end needs: describe a `Problem`, resolve the options, and `solve`.

docs/front-ends.md builds one. Every name here keeps working in later releases.
"""

from cgbackend._options.options import OPTION_NAMES, Options, resolve_options
from cgbackend._problem.problem import (
    INFINITE_BOUND,
    Functions,
    Hessian,
    HessianCost,
    Indices,
    Mask,
    Problem,
    SharedSums,
    Triplets,
    UndefinedOperation,
    Vector,
)
from cgbackend._problem.solution import Iterate, Record, Residuals, Solution
from cgbackend._rules.registry import on_register
from cgbackend._solve import solve

__all__ = [
    "INFINITE_BOUND",
    "OPTION_NAMES",
    "Functions",
    "Hessian",
    "HessianCost",
    "Indices",
    "Iterate",
    "Mask",
    "Options",
    "Problem",
    "Record",
    "Residuals",
    "SharedSums",
    "Solution",
    "Triplets",
    "UndefinedOperation",
    "Vector",
    "on_register",
    "resolve_options",
    "solve",
]
