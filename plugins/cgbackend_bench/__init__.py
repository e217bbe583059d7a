"""The researcher's benchmark: test problems, reference solvers and reports.

`compare` sets one solve beside Ipopt's, and `benchmark` runs solvers on many problems. Names are
imported on first use, so that `cgbackend run` loads neither Pyomo nor CasADi.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
