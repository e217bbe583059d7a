from ._compare import Comparison, compare
from .harness._bench import benchmark

__all__ = ["Comparison", "benchmark", "compare"]
