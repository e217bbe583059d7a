"""The Lanczos iteration with full reorthogonalization (Golub and Van Loan 2013, section 10.1)."""

from typing import NamedTuple

import numpy as np

from cgbackend._linalg.kernels import dot
from cgbackend._linalg.krylov import Operator
from cgbackend._problem.problem import Vector

# The Krylov subspace is invariant once orthogonalization leaves this fraction of a vector's norm.
_BREAKDOWN_TOLERANCE = 1e-8


class RitzPair(NamedTuple):
    """An approximate eigenvalue, its unit eigenvector, and the operator times that vector."""

    value: float
    vector: Vector
    image: Vector


def estimate_eigenpair(
    multiply: Operator, start: Vector, max_steps: int, *, largest: bool
) -> RitzPair | None:
    """Return the largest or the smallest Ritz pair of a symmetric operator.

    `multiply` is called at most `max_steps` times, and may be inexact. The result is None if
    `start` is 0 or a product is not finite.
    """
    basis, images, v = np.empty((0, len(start))), [], start
    for _ in range(min(max_steps, len(start))):
        norm_before = dot(v, v) ** 0.5
        for _ in range(2):
            v = v - (basis @ v) @ basis
        if not (norm := dot(v, v) ** 0.5) > _BREAKDOWN_TOLERANCE * norm_before:
            break
        basis = np.vstack((basis, v / norm))
        images.append(v := multiply(basis[-1]))
    if not images or not np.isfinite(projection := basis @ np.transpose(images)).all():
        return None
    values, vectors = np.linalg.eigh((projection + projection.T) / 2)
    index = -1 if largest else 0
    return RitzPair(float(values[index]), vectors[:, index] @ basis, vectors[:, index] @ images)
