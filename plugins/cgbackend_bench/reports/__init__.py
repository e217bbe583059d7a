"""The results file, and the statistics, tables and plots that are computed from it.

The stub lists what `cgbackend_cli` and `benchmarks` may import. It may change between releases.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
