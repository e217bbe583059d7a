"""The vectoriser that Pyomo and .nl models share: batches of terms in, `Functions` out."""

from cgbackend_casadi.terms._affine import expand
from cgbackend_casadi.terms._builder import Terms
from cgbackend_casadi.terms._layers import MAX_LEVELS, CycleError, TooDeepError
from cgbackend_casadi.terms._model import CompiledTerms

__all__ = ["MAX_LEVELS", "CompiledTerms", "CycleError", "Terms", "TooDeepError", "expand"]
