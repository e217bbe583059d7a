"""Sums over the rows or columns of a sparse matrix that is held as a list of entries."""

import numpy as np

from cgbackend._problem.problem import Indices, Vector


def sum_by(index: Indices, values: Vector, size: int) -> Vector:
    """Return, for each place from 0 to size - 1, the sum of the values with that index."""
    return np.bincount(index, values, size).astype(float, copy=False)  # of no values, it is integer


def sum_products_by(index: Indices, values: Vector, v: Vector, other: Indices, size: int) -> Vector:
    """Return the matrix with these entries at (index, other), times v."""
    return sum_by(index, values * v[other], size)
