"""Importing this package registers every cgbackend method in both of Pyomo's solver factories.

import pyomo.environ as pyo
import cgbackend_pyomo

pyo.SolverFactory("ntt_prp").solve(model)
"""

from cgbackend.backend import on_register as _on_register
from cgbackend_pyomo._sensitivity.derivatives import derivatives, inverse_reduced_hessian
from cgbackend_pyomo._solver.as_ipopt import as_ipopt
from cgbackend_pyomo._solver.register import register as _register_method
from cgbackend_pyomo._translate.read import read_model

__all__ = ["as_ipopt", "derivatives", "inverse_reduced_hessian", "read_model"]

_on_register(_register_method)
