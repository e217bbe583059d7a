"""The forms u = A z + b, evaluated a range of rows at a time."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cgbackend.backend import Indices, Mask, Vector
from cgbackend_casadi._arrays.row_blocks import RowBlocks
from cgbackend_casadi._arrays.steps import Step

_MIN_STRIDED = 512  # with fewer rows, one sparse product is faster than several numpy calls
_MAX_STRIDES = 5
_FEW_SUMS = 4  # long forms in one operand, to be summed one by one
_MIN_RUN = 2048  # neighbours in z with one coefficient, to be summed where they lie


def expand(starts: NDArray[Any], counts: NDArray[Any]) -> Indices:
    """Concatenate range(start, start + count) for each pair."""
    ends = np.cumsum(counts, dtype=np.intp)
    result: Indices = np.repeat(starts - ends + counts, counts)
    result += np.arange(result.size)
    return result


def as_slice(indices: NDArray[Any]) -> slice | None:
    """Return the slice with these indices, if they increase by a constant step."""
    if indices.size == 0:
        return slice(0, 0)
    step = int(indices[1] - indices[0]) if indices.size > 1 else 1
    if step <= 0 or (np.diff(indices) != step).any():
        return None
    return slice(int(indices[0]), int(indices[-1]) + 1, step)


def _compact(values: Vector) -> float | Vector:
    return float(values[0]) if (values == values[0]).all() else np.ascontiguousarray(values)


def _runs(breaks: Mask, size: int) -> list[slice]:
    """Return the long ranges without a break. `breaks[k]` lies between k and k + 1."""
    ends = np.concatenate([[0], breaks.nonzero()[0] + 1, [size]])
    long = np.flatnonzero(np.diff(ends) >= _MIN_RUN)
    return list(map(slice, ends[long].tolist(), ends[long + 1].tolist(), strict=True))


def _gaps(runs: list[slice], size: int) -> list[slice]:
    starts, stops = [0, *(run.stop for run in runs)], [*(run.start for run in runs), size]
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]


def scaled_copy(values: Vector, factor: Vector, out: Vector) -> list[Step]:
    """Return the steps of out = factor[0] * values. Long runs of one value are not read again."""
    runs = _runs(values[1:] != values[:-1], values.size)
    steps: list[Step] = [
        (np.multiply, (values[gap].copy(), factor, out[gap])) for gap in _gaps(runs, values.size)
    ]
    for run in runs:
        value = values[run.start]
        steps.append((_fill, (value, factor, out[run])) if value else _clearing(out[run]))
    return steps


def _clearing(out: Vector) -> Step:
    return out.view(np.uint8).fill, (0,)  # as bytes, numpy leaves it to memset


def _fill(value: float, factor: Vector, out: Vector) -> None:
    out.fill(value * factor[0])


def _equals(value: float | Vector, number: float) -> bool:
    return isinstance(value, float) and value == number


def _add_multiple(
    base: float | Vector, factor: float | Vector, source: Vector, out: Vector, spare: Vector
) -> list[Step]:
    """Return the steps of out = base + factor * source."""
    if _equals(base, 0):
        return [(np.multiply, (source, factor, out))]
    if _equals(factor, 1) or _equals(factor, -1):
        return [(np.add if factor == 1 else np.subtract, (base, source, out))]
    return [(np.multiply, (source, factor, spare)), (np.add, (base, spare, out))]


class _Strided(NamedTuple):
    """Forms that are constant + the sum of factor * z[place], over a few slices of z."""

    terms: list[tuple[slice, float | Vector]]
    constant: float | Vector


class Affine:
    """The matrix A and the constants b of all forms."""

    def __init__(self, matrix: Any, constants: Vector) -> None:
        self.form_count, self.node_count = map(int, matrix.shape)
        self.indptr: NDArray[Any] = matrix.indptr
        self.indices: NDArray[Any] = matrix.indices
        self.data: Vector = matrix.data
        self.constants = constants
        self._strided: dict[int, _Strided | None] = {}
        #: A itself, for products.
        self.coefficients = self._replace_data(self.data)

    def _replace_data(self, data: Vector) -> RowBlocks:
        return RowBlocks(data, self.indices, self.indptr, self.node_count)

    @cached_property
    def pattern(self) -> RowBlocks:
        """A with 1 for each entry, whose products count nodes or forms."""
        return self._replace_data(np.ones(self.data.size))

    @cached_property
    def magnitudes(self) -> RowBlocks:
        """The absolute values of A."""
        return self._replace_data(np.abs(self.data))

    def matrix(self) -> Any:
        """Return a copy of A."""
        shape = self.form_count, self.node_count
        return csr_array((self.data, self.indices, self.indptr), shape, copy=True)

    def entries(self, forms: slice) -> slice:
        return slice(int(self.indptr[forms.start]), int(self.indptr[forms.stop]))

    def values(self, forms: slice, z: Vector, out: Vector | None = None) -> Vector:
        product = self.coefficients.multiply(forms, z)
        return np.add(product, self.constants[forms], product if out is None else out)

    def _find_strides(self, forms: slice) -> _Strided | None:
        count, entries = forms.stop - forms.start, self.entries(forms)
        length = (entries.stop - entries.start) // count
        lengths = np.diff(self.indptr[forms.start : forms.stop + 1])
        if not 0 < length <= _MAX_STRIDES or (lengths != length).any():
            return None
        terms = []
        for k in range(length):
            place = as_slice(self.indices[entries][k::length])
            if place is None:
                return None
            terms.append((place, _compact(self.data[entries][k::length])))
        terms.sort(key=lambda term: not _equals(term[1], 1))
        return _Strided(terms, _compact(self.constants[forms]))

    def _strides(self, forms: slice) -> _Strided | None:
        if forms.stop - forms.start < _MIN_STRIDED:
            return None
        if forms.start not in self._strided:
            self._strided[forms.start] = self._find_strides(forms)
        return self._strided[forms.start]

    def forward(self, forms: slice, z: Vector, spare: Vector) -> tuple[Vector, list[Step]]:
        """Return an array, perhaps a view of z, and the steps that put the forms in it."""
        strided, out = self._strides(forms), np.empty(forms.stop - forms.start)
        entries = self.entries(forms)
        if out.size <= _FEW_SUMS and entries.stop - entries.start >= _MIN_RUN * out.size:
            sums = [self.summation(slice(k, k + 1), z) for k in range(forms.start, forms.stop)]
            return out, [(lambda: np.copyto(out, [total() for total in sums]), ())]
        if strided is None:
            return out, [(self.values, (forms, z, out))]
        terms, base = strided
        if _equals(base, 0) and _equals(terms[0][1], 1):
            terms, base = terms[1:], z[terms[0][0]]
        steps = []
        for place, factor in terms:
            steps += _add_multiple(base, factor, z[place], out, spare)
            base = out
        return np.asarray(base), steps

    def backward(self, forms: slice, weights: Vector, out: Vector, spare: Vector) -> list[Step]:
        """Return the steps that add A[forms]' weights to `out`."""
        strided = self._strides(forms)
        if strided is None:
            return [(self.coefficients.add_transposed, (forms, weights, out))]
        return [
            step
            for place, factor in strided.terms
            for step in _add_multiple(out[place], factor, weights, out[place], spare)
        ]

    def summation(self, form: slice, z: Vector) -> Callable[[], float]:
        """Return a function that evaluates one form, which may be very long.

        Pairwise sums keep the rounding noise, which a line search must see through, small.
        """
        entries, constant = self.entries(form), float(self.constants[form.start])
        indices, data = self.indices[entries], self.data[entries]
        long = _runs((np.diff(indices) != 1) | (data[1:] != data[:-1]), indices.size)
        runs = [(float(data[k.start]), z[indices[k.start] : indices[k.stop - 1] + 1]) for k in long]
        rest = [slice(0), *_gaps(long, indices.size)]
        places = np.concatenate([indices[gap] for gap in rest], dtype=np.intp)
        factors = np.concatenate([data[gap] for gap in rest])
        terms = np.empty(places.size)

        def total() -> float:
            z.take(places, out=terms, mode="clip")  # the default mode works on a copy of `out`
            scattered = np.multiply(terms, factors, terms).sum()
            return float(sum(factor * run.sum() for factor, run in runs) + scattered + constant)

        return total
