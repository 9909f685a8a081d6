"""Complex arrays of any shape over traced values, so that the front end's own code writes its stored form.

This module stands in for NumPy as the `xp` of `channels/_combining.py`. An array's first axis has length 1, and stands
for all results.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from learned_comp._base import Array
from learned_comp.codebook._tracing import Traced, join

SMALL_MATRIX = 2**13  # entries of a matrix of ones and zeros that may stand for a sum


class _Reals(NamedTuple):
    """`index` says which of the register's `width` columns holds each entry."""

    register: Traced
    width: int
    index: Array  # type: ignore[assignment]

    @classmethod
    def in_order(cls, register: Traced, shape: tuple[int, ...]) -> _Reals:
        width = int(np.prod(shape))
        return cls(register, width, np.arange(width).reshape(shape))

    def flat(self) -> Traced:
        columns = self.index.ravel()
        return self.register if np.array_equal(columns, np.arange(self.width)) else self.register[:, columns]

    def moved(self, move: Callable[[Array], Array]) -> _Reals:
        return _Reals(self.register, self.width, move(self.index))


def _elementwise(formula: Callable[..., Traced], *operands: Any) -> _Reals:
    """Each operand is `_Reals` or a real constant."""
    shape = np.broadcast_shapes(*(np.shape(x.index if isinstance(x, _Reals) else x) for x in operands))

    def flat(x: Any) -> Any:
        if not isinstance(x, _Reals):
            return x if np.size(x) == 1 else np.broadcast_to(x, shape).ravel()
        return x.flat() if x.index.size == 1 else x.moved(lambda index: np.broadcast_to(index, shape)).flat()

    return _Reals.in_order(formula(*map(flat, operands)), shape)


def _joined(parts: Sequence[_Reals], arrange: Callable[[list[Array]], Array]) -> _Reals:
    parts = [part for part in parts if part.index.size]
    starts = np.cumsum([0, *(part.width for part in parts)])
    index = arrange([part.index + start for part, start in zip(parts, starts, strict=False)])
    return _Reals(join([part.register for part in parts]), int(starts[-1]), index)


def _total(x: _Reals, axis: int) -> _Reals:
    x = x.moved(lambda index: np.moveaxis(index, axis, 0))
    shape, count = x.index.shape[1:], x.index[0].size
    if len(x.index) > 1 and x.width * count <= SMALL_MATRIX:
        matrix = np.zeros((x.width, count))
        np.add.at(matrix, (x.index.reshape(-1, count), np.arange(count)), 1)
        return _Reals.in_order(x.register @ matrix, shape)
    while (half := len(x.index) // 2) > 0:
        first, second, odd = (_Reals(x.register, x.width, part) for part in np.split(x.index, [half, 2 * half]))
        x = _joined([_elementwise(operator.add, first, second), odd], np.concatenate)
    return x.moved(lambda index: index[0])


class TracedArray:
    """`parts` is the real part alone, or the real and the imaginary one."""

    __array_ufunc__ = None  # NumPy then leaves `array * traced` to this class
    dtype = device = None

    def __init__(self, *parts: _Reals) -> None:
        self.parts = parts

    @classmethod
    def read(cls, register: Traced, width: int) -> TracedArray:
        """A register as real [1, width]."""
        return cls(_Reals.in_order(register, (1, width)))

    def write(self) -> Traced:
        return self.parts[0].flat()

    def as_complex(self) -> TracedArray:
        """Real [..., 2] as complex [...]."""
        return TracedArray(self[..., 0].parts[0], self[..., 1].parts[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].index.shape

    @property
    def real(self) -> TracedArray:
        return TracedArray(self.parts[0])

    @property
    def imag(self) -> TracedArray:
        return TracedArray(self.parts[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> TracedArray:
        return self._moved(lambda index: index[key])

    def reshape(self, *shape: int) -> TracedArray:
        return self._moved(lambda index: index.reshape(shape))

    def swapaxes(self, first: int, second: int) -> TracedArray:
        return self._moved(lambda index: index.swapaxes(first, second))

    def conj(self) -> TracedArray:
        return TracedArray(self.parts[0], *(self.imag * -1).parts)

    def clip(self, low: float, high: float) -> TracedArray:
        return self.mapped(lambda x: x.clamp(low, high))

    def mapped(self, formula: Callable[[Traced], Traced]) -> TracedArray:
        """A function of each entry of a real array."""
        (part,) = self.parts
        return TracedArray(_elementwise(formula, part))

    def sum(self, axis: int | tuple[int, ...]) -> TracedArray:
        parts = self.parts
        for each in sorted(np.atleast_1d(axis) % len(self.shape), reverse=True):
            parts = tuple(_total(part, each) for part in parts)
        return TracedArray(*parts)

    def __add__(self, other: Any) -> TracedArray:
        return self._summed(operator.add, other)

    def __sub__(self, other: Any) -> TracedArray:
        return self._summed(operator.sub, other)

    def __rsub__(self, other: Any) -> TracedArray:
        return self * -1 + other

    def __mul__(self, other: Any) -> TracedArray:
        terms = [[_elementwise(operator.mul, own, part) for part in _parts(other)] for own in self.parts]
        if len(terms) == 1 or len(terms[0]) == 1:
            return TracedArray(*(term for row in terms for term in row))
        real = _elementwise(operator.sub, terms[0][0], terms[1][1])
        return TracedArray(real, _elementwise(operator.add, terms[0][1], terms[1][0]))

    def __truediv__(self, other: Any) -> TracedArray:
        (real,) = _parts(other)
        return TracedArray(*(_elementwise(operator.truediv, part, real) for part in self.parts))

    def __rtruediv__(self, number: float) -> TracedArray:
        return self.mapped(lambda x: number / x)

    def __matmul__(self, other: TracedArray) -> TracedArray:
        return (self[..., None] * other[..., None, :, :]).sum(-2)

    __radd__, __rmul__ = __add__, __mul__

    def _moved(self, move: Callable[[Array], Array]) -> TracedArray:
        return TracedArray(*(part.moved(move) for part in self.parts))

    def _summed(self, sign: Callable[[Any, Any], Traced], other: Any) -> TracedArray:
        """A complex `other` needs a complex array to be added to."""
        others = _parts(other)
        real = _elementwise(sign, self.parts[0], others[0])
        if len(others) == 2:
            return TracedArray(real, _elementwise(sign, self.parts[1], others[1]))
        spread = [part.moved(lambda index: np.broadcast_to(index, real.index.shape)) for part in self.parts[1:]]
        return TracedArray(real, *spread)


def _parts(value: Any) -> Sequence[Any]:
    if isinstance(value, TracedArray):
        return value.parts
    return (np.real(value), np.imag(value)) if np.iscomplexobj(value) else (value,)


def concatenate(arrays: Sequence[TracedArray], axis: int) -> TracedArray:
    """Of real arrays."""
    return TracedArray(_joined([array.parts[0] for array in arrays], lambda indices: np.concatenate(indices, axis)))


def stack(arrays: Sequence[TracedArray], axis: int) -> TracedArray:
    """Of real arrays."""
    return TracedArray(_joined([array.parts[0] for array in arrays], lambda indices: np.stack(indices, axis)))


def eye(size: int, dtype: None, device: None) -> Array:
    return np.eye(size)


def log(x: TracedArray) -> TracedArray:
    return x.mapped(Traced.log)


def exp(x: TracedArray) -> TracedArray:
    return x.mapped(Traced.exp)


def sqrt(x: TracedArray) -> TracedArray:
    return x.mapped(Traced.sqrt)


def _inverse(matrix: TracedArray) -> TracedArray:
    """By Gauss and Jordan, in place. A positive definite matrix needs no search for pivots."""
    for place, chosen in enumerate(np.eye(matrix.shape[-1])):
        others, pivot = 1 - chosen, slice(place, place + 1)
        row = (matrix[..., pivot, :] * others + chosen) / matrix[..., pivot, pivot].real
        column = matrix[..., :, pivot] * others[:, None] - chosen[:, None]
        matrix = matrix * np.outer(others, others) - column * row
    return matrix


linalg = SimpleNamespace(inv=_inverse)
