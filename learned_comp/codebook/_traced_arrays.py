"""Complex arrays of any shape over traced values, so that the front end's own code writes its stored form.

This module stands in for NumPy as the `xp` of `channels/_combining.py`. An array's first axis has length 1, and stands
for all results.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from learned_comp._base import Array
from learned_comp.codebook._program import Program
from learned_comp.codebook._tracing import Cells, Traced, elementwise, in_one_register, trace

SMALL_MATRIX = 2**13  # entries of a matrix of ones and zeros that may stand for a sum


def _joined(parts: Sequence[Cells], arrange: Callable[[list[Array]], Array]) -> Cells:
    parts = in_one_register([part for part in parts if part.index.size])
    return parts[0].at(arrange([part.index for part in parts]))


def _total(x: Cells, axis: int) -> Cells:
    """A sum along an axis: one product with a matrix where that is small, and otherwise by halves."""
    x = x.at(np.moveaxis(x.index, axis, 0))
    shape, count = x.shape[1:], x.index[0].size
    if len(x.index) > 1 and x.width * count <= SMALL_MATRIX:
        matrix = np.zeros((x.width, count))
        np.add.at(matrix, (x.index.reshape(-1, count), np.arange(count)), 1)
        return Cells.in_order(x.register @ matrix, shape)
    while (half := len(x.index) // 2) > 0:
        first, second, odd = map(x.at, np.split(x.index, [half, 2 * half]))
        x = _joined([elementwise(operator.add, first, second), odd], np.concatenate)
    return x.at(x.index[0])


class TracedArray:
    """`parts` is the real part alone, or the real and the imaginary one."""

    __array_ufunc__ = None  # NumPy then leaves `array * traced` to this class
    dtype = device = None

    def __init__(self, *parts: Cells) -> None:
        self.parts = parts

    @classmethod
    def read(cls, register: Traced, width: int) -> TracedArray:
        """A register as real [1, width]."""
        return cls(Cells.in_order(register, (1, width)))

    def write(self) -> Traced:
        return self.parts[0].flat()

    def as_complex(self) -> TracedArray:
        """Real [..., 2] as complex [...]."""
        return TracedArray(self[..., 0].parts[0], self[..., 1].parts[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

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
        return TracedArray(elementwise(formula, part))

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
        terms = [[elementwise(operator.mul, own, part) for part in _parts(other)] for own in self.parts]
        if len(terms) == 1 or len(terms[0]) == 1:
            return TracedArray(*(term for row in terms for term in row))
        real = elementwise(operator.sub, terms[0][0], terms[1][1])
        return TracedArray(real, elementwise(operator.add, terms[0][1], terms[1][0]))

    def __truediv__(self, other: Any) -> TracedArray:
        (real,) = _parts(other)
        return TracedArray(*(elementwise(operator.truediv, part, real) for part in self.parts))

    def __rtruediv__(self, number: float) -> TracedArray:
        return self.mapped(lambda x: number / x)

    def __matmul__(self, other: TracedArray) -> TracedArray:
        return (self[..., None] * other[..., None, :, :]).sum(-2)

    __radd__, __rmul__ = __add__, __mul__

    def _moved(self, move: Callable[[Array], Array]) -> TracedArray:
        return TracedArray(*(part.at(move(part.index)) for part in self.parts))

    def _summed(self, sign: Callable[[Any, Any], Traced], other: Any) -> TracedArray:
        """A complex `other` needs a complex array to be added to."""
        others = _parts(other)
        real = elementwise(sign, self.parts[0], others[0])
        if len(others) == 2:
            return TracedArray(real, elementwise(sign, self.parts[1], others[1]))
        return TracedArray(real, *(imaginary.broadcast_to(real.shape) for imaginary in self.parts[1:]))


def _parts(value: Any) -> Sequence[Any]:
    if isinstance(value, TracedArray):
        return value.parts
    return (np.real(value), np.imag(value)) if np.iscomplexobj(value) else (value,)


def concatenate(arrays: Sequence[TracedArray], axis: int) -> TracedArray:
    """`np.concatenate` for arrays that are all real, or all complex."""
    parts = zip(*(array.parts for array in arrays), strict=True)
    return TracedArray(*(_joined(list(each), lambda indices: np.concatenate(indices, axis)) for each in parts))


def stack(arrays: Sequence[TracedArray], axis: int) -> TracedArray:
    """`np.stack` for real arrays."""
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
    """Gauss-Jordan inversion in place. A positive definite matrix needs no search for pivots."""
    for place, chosen in enumerate(np.eye(matrix.shape[-1])):
        others, pivot = 1 - chosen, slice(place, place + 1)
        row = (matrix[..., pivot, :] * others + chosen) / matrix[..., pivot, pivot].real
        column = matrix[..., :, pivot] * others[:, None] - chosen[:, None]
        matrix = matrix * np.outer(others, others) - column * row
    return matrix


linalg = SimpleNamespace(inv=_inverse)


def spelt_out(program: Program) -> Program:
    """The same program with each `inverse` and `product` in simpler steps, as no export has these."""

    def decode(x: Traced, point: Traced) -> Traced:
        values = [x, point]
        for step, width in zip(program.steps, program.widths[2:], strict=True):
            inputs, side = [values[register] for register in step.inputs], math.isqrt(width)
            if step.op == "inverse":
                values.append(_inverse(TracedArray.read(inputs[0], width).reshape(1, side, side)).write())
            elif step.op == "product":
                first, second = map(TracedArray.read, inputs, (program.widths[i] for i in step.inputs))
                first = first.reshape(1, int(step.data[0]), -1)
                values.append((first @ second.reshape(1, first.shape[2], -1)).write())
            else:
                values.append(x.record(step.op, inputs, step.data))
        return values[-1]

    return trace(decode, program.width, program.smooth)
