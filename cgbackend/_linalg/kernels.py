"""In-place vector arithmetic, without temporaries.

BLAS is called on blocks short enough that it uses no threads. Its pool would fight numpy's for
the cores, and results would depend on their number. A block also stays in cache between calls.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy, dcopy, ddot, dscal, idamax

from cgbackend._problem.problem import Vector

_BLOCK = 10_000


def dot(u: Vector, v: Vector) -> float:
    n = len(u)
    if n <= _BLOCK:
        return ddot(u, v) if n else 0.0
    total = 0.0
    for at in range(0, n, _BLOCK):
        total += ddot(u, v, min(_BLOCK, n - at), at, 1, at, 1)
    return total


def inner_products(u: Vector, v: Vector) -> tuple[float, float, float]:
    """Return u.v, u.u and v.v, from one pass."""
    uv = uu = vv = 0.0
    for at in range(0, len(u), _BLOCK):
        left, right = u[at : at + _BLOCK], v[at : at + _BLOCK]
        uv, uu, vv = uv + ddot(left, right), uu + ddot(left, left), vv + ddot(right, right)
    return uv, uu, vv


def largest(v: Vector) -> float:
    """Return the max norm of a vector that has no NaN."""
    return abs(v.item(idamax(v))) if len(v) else 0.0


def total_size(v: Vector) -> float:
    """Return the sum of the entries' sizes."""
    return float(np.add.reduce(np.abs(v)))


def where_largest(v: Vector) -> int:
    """Return the place of the largest entry in size, in a vector that has entries and no NaN."""
    return int(idamax(v))


def max_norm(v: Vector) -> float:
    """Return the max norm, or NaN if there is one."""
    if len(v) > _BLOCK:
        return abs(max(float(v.max()), -float(v.min())))
    return abs(v.item(np.abs(v).argmax())) if len(v) else 0.0


def is_finite(v: Vector) -> bool:
    return math.isfinite(dot(v, v)) or bool(np.isfinite(v).all())


def same(u: NDArray[Any], v: NDArray[Any]) -> bool:
    """Tell whether two vectors are equal, in a third of the time that numpy takes on short ones."""
    return len(u) == len(v) and not np.count_nonzero(u != v)


def is_all(marks: NDArray[np.bool_]) -> bool:
    """As `marks.all()`, in a fifth of its time on short vectors."""
    return int(np.count_nonzero(marks)) == len(marks)


def add_scaled(out: Vector, a: float, v: Vector) -> None:
    """out += a v"""
    n = len(out)
    for at in range(0, n, _BLOCK):
        daxpy(v, out, min(_BLOCK, n - at), a, at, 1, at, 1)


def update_and_dot(
    out: Vector, b: float, x: Vector, a: float, v: Vector, w: Vector | None
) -> float:
    """out = b (x + a v). Returns out.w, or 0 without w."""
    n, total = len(out), 0.0
    if 0 < n <= _BLOCK:
        daxpy(v, out if x is out else dcopy(x, out), n, a)
        if b != 1:
            dscal(b, out)
        return 0.0 if w is None else ddot(w, out)
    for at in range(0, n, _BLOCK):
        size = min(_BLOCK, n - at)
        if x is not out:
            dcopy(x, out, size, at, 1, at, 1)
        daxpy(v, out, size, a, at, 1, at, 1)
        if b != 1:
            dscal(b, out, size, at, 1)
        if w is not None:
            total += ddot(w, out, size, at, 1, at, 1)
    return total


def move(out: Vector, x: Vector, a: float, d: Vector) -> None:
    """out = x + a d"""
    n = len(out)
    for at in range(0, n, _BLOCK):
        size = min(_BLOCK, n - at)
        dcopy(x, out, size, at, 1, at, 1)
        daxpy(d, out, size, a, at, 1, at, 1)


def combine(out: Vector, b: float, a: float, u: Vector, c: float, v: Vector) -> float:
    """out = b out + a u + c v. Returns out.out."""
    n, total = len(out), 0.0
    for at in range(0, n, _BLOCK):
        size = min(_BLOCK, n - at)
        dscal(b, out, size, at, 1)
        daxpy(u, out, size, a, at, 1, at, 1)
        if c:
            daxpy(v, out, size, c, at, 1, at, 1)
        total += ddot(out, out, size, at, 1, at, 1)
    return total


def difference(old: Vector, new: Vector) -> tuple[float, float, float, float]:
    """old = y = new - old. Returns new.new, new.y, y.y and new's max norm, from the same pass."""
    n, gg, gy, yy, most = len(old), 0.0, 0.0, 0.0, 0.0
    for at in range(0, n, _BLOCK):
        g, y = new[at : at + _BLOCK], old[at : at + _BLOCK]
        np.subtract(g, y, out=y)
        gg, gy, yy = gg + ddot(g, g), gy + ddot(g, y), yy + ddot(y, y)
        most = max(most, abs(g.item(idamax(g))))
    return gg, gy, yy, most
