"""AMPL's solver protocol: .nl files in, .sol files out, and the `ntt_prp` executable."""

import lazy_loader

# The names in __init__.pyi load on first use, so `ntt_prp -v` imports neither scipy nor CasADi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
