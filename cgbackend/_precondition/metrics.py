"""Preconditioners that need gradients only: positive definite matrices M that mimic 1 / Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgbackend._cg.merit import Merit
from cgbackend._linalg.kernels import dot, largest
from cgbackend._problem.box import Box
from cgbackend._problem.problem import Mask, Vector

_PERIOD = 2003


@dataclass(slots=True)
class State:
    """The iterate of a descent. The arrays are its buffers: copy what is to be kept."""

    merit: Merit
    box: Box | None
    x: Vector
    value: float
    gradient: Vector
    #: The gradient, zero on the variables that bounds hold; `free` marks the others.
    projected: Vector
    #: Holds the trial point during a search, and is anyone's between searches.
    scratch: Vector
    free: Mask | None = None
    #: The max norm of `projected`.
    residual: float = np.inf
    #: The step length that led here; 0 if the merit function has changed since.
    step: float = 0.0
    #: How many lines in a row have been seen to be far from a parabola.
    curved_lines: int = 0


class Metric:
    """M = I, and the interface of the others."""

    name = "none"
    #: The default line-search tolerance on the slope.
    sigma = 0.1
    #: Whether a step of 1 is the natural first trial.
    unit_step = False

    def learn(self, state: State, direction: Vector, change: Vector) -> bool:
        """See the step just taken and the gradient's change. False asks for a restart."""
        return True

    def restart(self, state: State, out: Vector) -> None:
        """Write the direction of steepest descent in this metric."""
        if self is not IDENTITY:
            self.apply(state, state.projected, out)
        np.negative(state.projected if self is IDENTITY else out, out=out)
        if state.free is not None:
            out *= state.free

    def apply(self, state: State, v: Vector, out: Vector) -> None:
        np.copyto(out, v)

    def apply_to_change(self, state: State, direction: Vector, change: Vector, out: Vector) -> None:
        self.apply(state, change, out)

    def forget(self) -> None:
        """Drop what was learnt, since it misled a search."""


IDENTITY = Metric()


class Supplied(Metric):
    """The user's `function(x, v)`, which returns M v."""

    name = "callable"

    def __init__(self, function: Callable[[Vector, Vector], Vector]) -> None:
        self._function = function

    def apply(self, state: State, v: Vector, out: Vector) -> None:
        product = np.asarray(self._function(state.x.copy(), v.copy()), dtype=float).ravel()
        if product.shape != v.shape:
            raise ValueError(f"The preconditioner returned {product.size} values, not {v.size}.")
        if not dot(v, product) > 0 and v.any():
            raise ValueError("The preconditioner must be positive definite, but v.Mv <= 0.")
        np.copyto(out, product)


class Probe(NamedTuple):
    """The inverse sizes of the Hessian's rows, with the variance of their logarithms."""

    inverse: Vector
    spread: float
    #: The part of `spread` that is only sampling error.
    noise: float


def probe_rows(state: State, seed: int, count: int = 4, least_spread: float = 0.0) -> Probe | None:
    """Estimate the Hessian's row norms from gradient differences along random directions.

    This is one pass of Bradley and Murray's matrix-free equilibration (2011). It is exact when
    the Hessian is diagonal. The directions repeat after `_PERIOD` entries, to save memory and time.

    Return None where the function is undefined, or if the spread is surely below `least_spread`.
    """
    x, n, box = state.x, len(state.x), state.box
    random = np.random.default_rng(seed)
    size = 1e-6 * max(1.0, (dot(x, x) / n) ** 0.5)
    sample = np.arange(n) if n <= _PERIOD else random.integers(n, size=_PERIOD)
    squares, change, near = np.zeros(n), np.empty(n), state.scratch
    products, weights = np.zeros(len(sample)), np.zeros(min(n, _PERIOD))
    for done in range(count):
        v = random.uniform(-0.5, 0.5, len(weights))
        v = size * (v + np.copysign(0.5, v))
        _repeat(np.add, x, v, near)
        if box is not None:
            np.copyto(near, 2 * x - near, where=~box.inside(near))
            box.project(near)
        if not np.isfinite(state.merit(near, change) + dot(change, change)):
            return None
        change -= state.gradient
        products += change[sample] * (near[sample] - x[sample])
        weights += v * v
        squares += np.square(change, out=change)
        # Sampling error only adds to the spread, so one direction shows a large sample to be even.
        if not done and n > _PERIOD:
            sampled = squares[sample] / weights[sample % _PERIOD]
            if sampled.all() and (0.5 * np.log(sampled)).var() < least_spread:
                return None
    _repeat(np.divide, squares, weights, squares)
    seen = squares[sample] > 0
    if not seen.any():
        return None
    sampled = squares[sample[seen]]
    logs = 0.5 * np.log(sampled)
    off_diagonal = 1 - (products / weights[sample % _PERIOD])[seen] ** 2 / sampled
    squares[squares == 0] = np.exp(2 * logs.mean())
    np.maximum(squares, 1e-30 * largest(squares), out=squares)
    inverse = np.reciprocal(np.sqrt(squares, out=squares), out=squares)
    return Probe(inverse, float(logs.var()), float(off_diagonal.mean()) / count)


def _repeat(operation: np.ufunc, left: Vector, period: Vector, out: Vector) -> None:
    """Apply the operation to `left` and to `period` repeated to its length."""
    whole = len(left) - len(left) % len(period)
    shape = -1, len(period)
    operation(left[:whole].reshape(shape), period, out=out[:whole].reshape(shape))
    operation(left[whole:], period[: len(left) - whole], out=out[whole:])


class Diagonal(Metric):
    """Scales each variable by its row of the Hessian, measured again at growing intervals."""

    name = "diagonal"

    def __init__(self, inverse: Vector | None = None, *, frozen: bool = False) -> None:
        self.inverse = inverse
        self._age, self._life = 0, np.inf if frozen else 10.0

    def learn(self, state: State, direction: Vector, change: Vector) -> bool:
        self._age += 1
        return self._age < self._life

    def restart(self, state: State, out: Vector) -> None:
        if self.inverse is None or self._age >= self._life:
            probe = probe_rows(state, self._age)
            self.inverse = probe.inverse if probe else np.ones(len(out))
            self._age, self._life = 0, 2 * self._life
        super().restart(state, out)

    def apply(self, state: State, v: Vector, out: Vector) -> None:
        assert self.inverse is not None
        np.multiply(v, self.inverse, out=out)
