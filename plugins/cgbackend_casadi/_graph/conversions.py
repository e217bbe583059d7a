"""Moving numbers between numpy arrays and CasADi's DM, more quickly than CasADi does."""

import threading
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray

from cgbackend.backend import Vector
from cgbackend_casadi._graph.buffers import COPY_LIMIT, Kernel


def to_numpy(matrix: casadi.DM) -> Vector:
    """Return the stored entries of a matrix, column by column."""
    if matrix.nnz() < COPY_LIMIT:
        return np.array(matrix.nonzeros(), dtype=float)
    constant = casadi.Function("constant", [casadi.MX(0, 1)], [casadi.MX(matrix)])
    return Kernel(constant)(np.empty(0))


class VectorReader:
    """Copies a number, or a vector that fits a pattern, into that pattern's stored entries."""

    def __init__(self, pattern: casadi.Sparsity) -> None:
        self._size = size = pattern.nnz()
        is_vector = pattern.is_dense() and pattern.is_vector()
        self._shapes = ((size,), (size, 1), (1, size)) if is_vector else ()

    def __call__(self, value: object) -> Vector | None:
        """Return None for anything else."""
        size = self._size
        if isinstance(value, float | int):
            return np.full(size, float(value))
        if isinstance(value, casadi.DM):
            if not value.is_vector() or (entries := to_numpy(value)).size != value.numel():
                return None
            value = entries
        elif isinstance(value, list | tuple) and set(map(type, value)) <= {float, int}:
            value = np.array(value, dtype=float)
        if type(value) is not np.ndarray or value.dtype.kind not in "fiu":
            return None
        if value.size == 1 or value.size == size == 0:
            return np.full(size, value.sum(dtype=float))
        return value.astype(float).ravel() if value.shape in self._shapes else None


def to_dm(entries: NDArray[Any], pattern: casadi.Sparsity | None = None) -> casadi.DM:
    """Return a matrix with these stored entries: a column, unless a pattern is given."""
    if pattern is None:
        pattern = casadi.Sparsity.dense(entries.size)
    if not np.count_nonzero(entries):
        return casadi.DM.zeros(pattern)
    if entries.size >= COPY_LIMIT:
        return MatrixWriter([pattern]).write([entries])[0]
    values = entries.astype(float).tolist()  # a float converts ten times faster than a list
    return casadi.DM(pattern, casadi.DM(values if len(values) > 1 else values[0]))


class MatrixWriter(casadi.Callback):
    """The only way to write into a DM's memory is to be a Function that returns one."""

    def __init__(self, patterns: Sequence[casadi.Sparsity]) -> None:
        casadi.Callback.__init__(self)
        self._patterns, self._lock = patterns, threading.Lock()
        self._entries: Sequence[NDArray[Any]] = ()
        self.construct("writer", {})

    def write(self, entries: Sequence[NDArray[Any]]) -> list[casadi.DM]:
        """Return a matrix of each pattern, with these stored entries."""
        with self._lock:
            self._entries = entries
            matrices, self._entries = self.call([]), ()
        return list(matrices)

    def get_n_in(self) -> int:
        return 0

    def get_n_out(self) -> int:
        return len(self._patterns)

    def get_sparsity_out(self, i: int) -> casadi.Sparsity:
        return self._patterns[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: object, results: tuple[memoryview, ...]) -> int:
        for result, entries in zip(results, self._entries, strict=True):
            if entries.size:
                np.frombuffer(result)[:] = entries
        return 0
