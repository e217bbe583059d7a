"""A small vector algebra: one formula gives a vectorised CasADi graph or Pyomo expressions.

A scalar is a vector of length 1, and broadcasts. Numbers and numpy arrays mix in as constants.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Protocol

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from cgbackend.backend import Vector


class Backend(Protocol):
    """What differs between the targets. Their own slices and + - * / do the rest."""

    def constant(self, values: Vector) -> Any: ...
    def apply(self, name: str, data: Any) -> Any: ...
    def power(self, data: Any, exponent: int) -> Any: ...
    def sum(self, data: Any) -> Any: ...
    def dot(self, left: Any, right: Any) -> Any: ...
    def join(self, parts: Sequence[Any]) -> Any: ...
    def interleave(self, left: Any, right: Any) -> Any: ...
    def share(self, data: Any) -> Any: ...


class CasadiBackend:
    """Data are MX columns, so the graph does not grow with their length."""

    def constant(self, values: Vector) -> ca.MX:
        return ca.MX(ca.DM(values.tolist()))  # a list converts faster than an array

    def apply(self, name: str, data: ca.MX) -> ca.MX:
        return getattr(ca, name)(data)

    def power(self, data: ca.MX, exponent: int) -> ca.MX:
        # MX calls pow() for any exponent but 2, at many times the cost of multiplying.
        if exponent == 1:
            return data
        square = self.power(data, exponent // 2) ** 2
        return square * data if exponent % 2 else square

    def sum(self, data: ca.MX) -> ca.MX:
        return ca.dot(ca.MX.ones(data.shape[0]), data)

    def dot(self, left: ca.MX, right: ca.MX) -> ca.MX:
        return ca.dot(left, right)

    def join(self, parts: Sequence[ca.MX]) -> ca.MX:
        return ca.vertcat(*parts)

    def interleave(self, left: ca.MX, right: ca.MX) -> ca.MX:
        return ca.vec(ca.horzcat(left, right).T)

    def share(self, data: ca.MX) -> ca.MX:
        return data


class PyomoBackend:
    """Data are object arrays of expressions. Shared ones become `model.shared[k]`."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._named = model.shared = pyo.Expression(pyo.Any)

    @staticmethod
    def array(items: Sequence[Any]) -> Any:
        return np.fromiter(items, dtype=object, count=len(items))

    def constant(self, values: Vector) -> Any:
        return values.astype(object)

    def apply(self, name: str, data: Any) -> Any:
        return np.frompyfunc(getattr(pyo, name), 1, 1)(data)

    def power(self, data: Any, exponent: int) -> Any:
        return data**exponent

    def sum(self, data: Any) -> Any:
        return self.array([pyo.quicksum(data)])

    def dot(self, left: Any, right: Any) -> Any:
        return self.sum(left**2 if left is right else left * right)

    def join(self, parts: Sequence[Any]) -> Any:
        return np.concatenate(parts)

    def interleave(self, left: Any, right: Any) -> Any:
        return np.column_stack([left, right]).ravel()

    def share(self, data: Any) -> Any:
        return self.array([self._named.add(len(self._named), item) for item in data])


def _binary(op: Callable[[Any, Any], Any], swap: bool = False) -> Callable[[Vec, Any], Vec]:
    def method(self: Vec, other: Vec | ArrayLike) -> Vec:
        left, right = self.data, self.lift(other).data
        return Vec(op(right, left) if swap else op(left, right), self.backend)

    return method


class Vec:
    """A vector of expressions in the variables."""

    __array_ufunc__ = None  # so that array * Vec comes to __rmul__

    def __init__(self, data: Any, backend: Backend) -> None:
        self.data = data
        self.backend = backend

    def lift(self, value: Vec | ArrayLike) -> Vec:
        """Turn a constant into a vector of this one's backend."""
        if isinstance(value, Vec):
            return value
        return self._new(self.backend.constant(np.atleast_1d(np.asarray(value, dtype=float))))

    def _new(self, data: Any) -> Vec:
        return Vec(data, self.backend)

    def __len__(self) -> int:
        return int(self.data.shape[0])

    def __getitem__(self, key: int | slice) -> Vec:
        if isinstance(key, int):
            first = range(len(self))[key]
            key = slice(first, first + 1)
        return self._new(self.data[slice(*key.indices(len(self)))])

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, swap=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, swap=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, swap=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, swap=True)

    def __neg__(self) -> Vec:
        return self._new(-self.data)

    def __pow__(self, exponent: int) -> Vec:
        """Raise to a positive whole power."""
        return self._new(self.backend.power(self.data, exponent))

    @property
    def index(self) -> Vector:
        """The numbers 1, 2, ..., len(self)."""
        return np.arange(1.0, len(self) + 1)

    def blocks(self, width: int) -> list[Vec]:
        """Return the first entries of the consecutive blocks, then their second ones, and so on."""
        return [self[k::width] for k in range(width)]

    def shifted(self, offset: int) -> Vec:
        """Return entry i + offset in place i, with 0 beyond the ends."""
        zeros = np.zeros(min(abs(offset), len(self)))
        if len(zeros) == len(self):
            return self.lift(zeros)
        return self[offset:].join(zeros) if offset > 0 else self.lift(zeros).join(self[:offset])

    def join(self, *others: Vec | ArrayLike) -> Vec:
        return self._new(self.backend.join([self.data, *(self.lift(v).data for v in others)]))

    def shared(self) -> Vec:
        """Mark a vector that many terms use, so that a Pyomo model holds it once."""
        return self._new(self.backend.share(self.data))

    def sum(self) -> Vec:
        return self._new(self.backend.sum(self.data))

    def dot(self, other: Vec | ArrayLike) -> Vec:
        return self._new(self.backend.dot(self.lift(other).data, self.data))

    def product(self) -> Vec:
        if len(self) == 1:
            return self
        left, right = (self.join(1) if len(self) % 2 else self).blocks(2)
        return (left * right).product()

    def cumsum(self) -> Vec:
        """Return the running sums, by pairs: O(n) work in O(log n) vector operations."""
        if len(self) == 1:
            return self
        left, right = (self.join(0) if len(self) % 2 else self).blocks(2)
        ends = (left + right).shared().cumsum()
        starts = (ends.shifted(-1) + left).shared()
        return self._new(self.backend.interleave(starts.data, ends.data))[: len(self)]


def _elementwise(name: str) -> Callable[[Vec], Vec]:
    return lambda v: Vec(v.backend.apply(name, v.data), v.backend)


exp, log, sqrt, sin, cos, atan = map(_elementwise, ("exp", "log", "sqrt", "sin", "cos", "atan"))


def squares(*parts: Vec) -> Vec:
    """Return the sum of the squares of all entries of all parts."""
    return reduce(operator.add, (part.dot(part) for part in parts))


type Formula = Callable[[Vec], Vec]
