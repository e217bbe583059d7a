"""Functions that the front ends share with the core. docs/front-ends.md lists them."""

from cgbackend._constrained.refinement import refine_solution
from cgbackend._files import write_atomically
from cgbackend._finite_differences.hessian import approximate_hessian
from cgbackend._linalg.kernels import dot
from cgbackend._linalg.sparse_kernels import csc_matvec, csr_matvec
from cgbackend._options.options import read_flag
from cgbackend._problem.problem import is_domain_error
from cgbackend._problem.run import Stop
from cgbackend._problem.solution import RESULT_CODES
from cgbackend._rules.registry import describe_method
from cgbackend._words import listing, suggestion

__all__ = [
    "RESULT_CODES",
    "Stop",
    "approximate_hessian",
    "csc_matvec",
    "csr_matvec",
    "describe_method",
    "dot",
    "is_domain_error",
    "listing",
    "read_flag",
    "refine_solution",
    "suggestion",
    "write_atomically",
]
