"""Running solvers on problems: workers, reference solvers, and verification of each solution.

The stub lists what `cgbackend_cli` and `benchmarks` may import. It may change between releases.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
