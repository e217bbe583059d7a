"""The Hessian by differences of the gradient (Nocedal and Wright 2006, section 8.1)."""

from collections.abc import Callable

import numpy as np

from cgbackend._problem.problem import Vector

# A step of fewer units in the last place of x gives no derivative.
_MIN_STEP_ULPS = 8


def approximate_hessian(
    compute_gradient: Callable[[Vector], Vector],
    x: Vector,
    gradient: Vector,
    steps: Vector,
    lower: Vector | float = -np.inf,
    upper: Vector | float = np.inf,
    *,
    central: bool = False,
) -> Vector:
    """Return the symmetrized difference quotients of the gradient, whose value at x is `gradient`.

    No sample lies outside `lower` and `upper`. A variable whose step is 0 is not perturbed. A
    central difference becomes one-sided where the other side is undefined. If x has shape (n, k),
    each column is a separate point, and the result has shape (n, n, k).
    """
    forward, backward = np.minimum(x + steps, upper), np.maximum(x - steps, lower)
    prefers_forward = upper - x >= np.minimum(steps, x - lower)
    endpoints = [forward, backward] if central else [np.where(prefers_forward, forward, backward)]
    offsets = np.array(endpoints) - x
    is_perturbed = np.abs(offsets) > _MIN_STEP_ULPS * np.spacing(np.abs(x))
    matrix = np.zeros((len(x), *x.shape))
    for i in np.unique(is_perturbed.nonzero()[1]):
        changes, widths = np.zeros((2, *x.shape))
        for endpoint, offset, mask in zip(endpoints, offsets, is_perturbed, strict=True):
            if mask[i].any():
                sample = x.copy()
                sample[i] = endpoint[i]
                change = np.sign(offset[i]) * (compute_gradient(sample) - gradient)
                is_defined = np.isfinite(change)
                changes += np.where(is_defined, change, 0.0)
                widths += is_defined * np.abs(offset[i])
        matrix[i] = changes / widths
    return (matrix + matrix.swapaxes(0, 1)) / 2
