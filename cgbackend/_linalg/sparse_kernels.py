"""Products with an m x n matrix given as CSR or CSC arrays, added into an existing vector."""

from scipy.sparse import csr_array

from cgbackend._problem.problem import Indices, Vector


def _build_csr(column_count: int, pointers: Indices, indices: Indices, data: Vector) -> csr_array:
    """`pointers` may be a slice of a larger matrix's, and so need not start at 0."""
    entries = slice(pointers[0], pointers[-1])
    arrays = data[entries], indices[entries], pointers - pointers[0]
    return csr_array(arrays, shape=(len(pointers) - 1, column_count))


def csr_matvec(
    m: int, n: int, pointers: Indices, indices: Indices, data: Vector, v: Vector, out: Vector
) -> None:
    """out += A v, for A in CSR format."""
    out += _build_csr(n, pointers, indices, data) @ v


def csc_matvec(
    m: int, n: int, pointers: Indices, indices: Indices, data: Vector, v: Vector, out: Vector
) -> None:
    """out += A v, for A in CSC format."""
    out += _build_csr(m, pointers, indices, data).T @ v
