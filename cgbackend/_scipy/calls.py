"""Calls the user's functions, and reads what they return."""

import math
import sys
from collections.abc import Callable
from time import monotonic
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from cgbackend._options.options import Options
from cgbackend._problem.problem import Vector, is_domain_error
from cgbackend._problem.run import Budget
from cgbackend._scipy.arguments import real_array

#: What a call gives where the function raised a domain error.
UNDEFINED: Any = object()
_LONG = 10_000


class Caller(Budget):
    """Calls user code on its own copy of x, under the numpy error mode that the user set."""

    def __init__(self, options: Options) -> None:
        super().__init__(options, monotonic())
        #: The latest domain error, in words.
        self.last_error = ""
        # Trial points may leave a function's domain, which is no cause for a warning.
        modes = {kind: mode for kind, mode in np.geterr().items() if mode not in ("warn", "ignore")}
        self._modes: dict[str, Any] = modes
        self._spare, self._unshared = np.empty(0), 0

    def _copy(self, x: Vector) -> Vector:
        """Reuse the last copy's memory unless the user kept it: fresh pages cost several passes."""
        if len(x) < _LONG:
            return x.copy()
        if len(self._spare) != len(x) or sys.getrefcount(self._spare) > self._unshared:
            self._spare = np.empty_like(x)
            self._unshared = sys.getrefcount(self._spare)
        np.copyto(self._spare, x)
        return self._spare[:]  # a view, so that a change of its shape does not last

    def __call__(self, function: Callable[..., Any], x: Vector, *more: Any) -> Any:
        try:
            if not self._modes:
                return function(self._copy(x), *more)
            with np.errstate(**self._modes):
                return function(self._copy(x), *more)
        except Exception as error:
            if is_domain_error(error):
                self.last_error = f"{type(error).__name__}: {error}"
                return UNDEFINED
            raise

    def timed(self, function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        """Keep the time limit inside finite differences, which the solver sees as one call."""

        def checked(x: Vector) -> Vector:
            self.check_time(" while taking finite differences")
            return function(x)

        return checked


def read_pair(returned: Any, complaint: str) -> tuple[Any, Any]:
    """Split what a function returned into its value and its derivative."""
    if returned is UNDEFINED:
        return UNDEFINED, UNDEFINED
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise ValueError(complaint)
    return returned[0], returned[1]


def read_vector(returned: Any, size: int, what: str) -> Vector:
    """Return the values, which may share the user's memory. They are NaN where undefined."""
    # Python's power of a negative float is complex, where numpy's is NaN.
    if returned is UNDEFINED or isinstance(returned, complex):
        return np.full(size, math.nan)
    if isinstance(returned, list | tuple) and any(isinstance(v, complex) for v in returned):
        return np.full(size, math.nan)
    values = real_array(returned, f"What {what} returns")
    if len(values) != size:
        raise ValueError(f"{what} must return {size} value(s), but returned {len(values)}.")
    return values


def read_matrix(returned: Any, shape: tuple[int, int], what: str) -> Any:
    """Return a copy, dense or sparse as it came."""
    if isinstance(returned, LinearOperator):
        returned = returned @ np.eye(shape[1])
    if sp.issparse(returned) and returned.ndim == 2:
        if returned.shape != shape:
            raise ValueError(f"{what} must return shape {shape}, not {returned.shape}.")
        return sp.csr_array(returned, dtype=float, copy=True)
    if 1 not in shape and np.ndim(returned) == 2 and np.shape(returned) != shape:
        raise ValueError(f"{what} must return shape {shape}, not {np.shape(returned)}.")
    return read_vector(returned, shape[0] * shape[1], what).reshape(shape).copy()
