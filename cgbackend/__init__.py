"""Nonlinear conjugate-gradient solvers, on which the Pyomo, CasADi and AMPL front ends build."""

import lazy_loader

from cgbackend._version import VERSION

__version__ = VERSION
# __init__.pyi lists the public names. Each is imported on first use, so that a program that does
# not call `minimize` does not import scipy.optimize.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
