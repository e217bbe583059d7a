"""cgbackend's solvers for CasADi: `nlpsol` for problems, and `solve_opti` for Opti stacks.

`register` and `as_ipopt` put them behind CasADi's own functions. The import changes nothing.
"""

from cgbackend_casadi._graph.forms import as_symbolic
from cgbackend_casadi._solver.nlpsol import nlpsol
from cgbackend_casadi._solver.opti import solve_opti
from cgbackend_casadi._solver.register import as_ipopt, register

__all__ = ["as_ipopt", "as_symbolic", "nlpsol", "register", "solve_opti"]
