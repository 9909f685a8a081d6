"""Record a decoder's arithmetic as a `Program`.

A `Traced` value offers the few tensor methods that decoders use, so the code that trains a decoder on tensors also
writes its stored form. `Cells` lays an array of any shape over its columns, for the front end's arithmetic
(`_traced_arrays`) and for users' torch modules (`_lowering`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from learned_comp._base import Array
from learned_comp.codebook._program import Program, Step


def _array(value: Any) -> Array:
    return np.array(value.detach().cpu().numpy() if hasattr(value, "detach") else value, order="C")


def _binary(op: str, swapped: bool = False) -> Callable[[Traced, Any], Traced]:
    def method(self: Traced, other: Any) -> Traced:
        if not isinstance(other, Traced):
            other = self.record("const", (), _array(other).astype(np.float64).ravel())
        return self.record(op, (other, self) if swapped else (self, other))

    return method


def _unary(op: str) -> Callable[..., Traced]:
    def method(self: Traced, dim: int = -1, keepdim: bool = True) -> Traced:
        return self.record(op, (self,))

    return method


class Traced:
    __array_ufunc__ = None  # NumPy then leaves `array * traced` to this class

    def __init__(self, steps: list[Step], register: int) -> None:
        self.steps = steps
        self.register = register

    def record(self, op: str, inputs: Sequence[Traced], data: Array | None = None) -> Traced:
        self.steps.append(Step(op, tuple(value.register for value in inputs), data))
        return Traced(self.steps, len(self.steps) + 1)

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    maximum, minimum = _binary("maximum"), _binary("minimum")
    exp, log, sqrt, abs, floor = map(_unary, ("exp", "log", "sqrt", "abs", "floor"))
    softmax, argmax = _unary("softmax"), _unary("argmax")

    def __matmul__(self, matrix: Any) -> Traced:
        return self.record("matmul", (self,), _array(matrix).astype(np.float64))

    def __getitem__(self, key: tuple[slice, Any]) -> Traced:
        """`x[:, start:stop]` or `x[:, list]`."""
        chosen = key[1]
        indices = np.arange(chosen.start or 0, chosen.stop) if isinstance(chosen, slice) else np.array(chosen)
        return self.record("columns", (self,), indices.astype(np.int64))

    def clamp(self, min: Any = None, max: Any = None) -> Traced:
        value = self if min is None else self.maximum(min)
        return value if max is None else value.minimum(max)

    def look_up(self, table: Any) -> Traced:
        """table[self], for whole numbers."""
        data = _array(table).ravel()
        return self.record("take", (self,), data if data.dtype.kind == "f" else data.astype(np.float64))

    def through(self, program: Program, point: Traced) -> Traced:
        """Record another program's steps with this value as their input, and return their result."""
        values = [self, point]
        for step in program.steps:
            values.append(self.record(step.op, [values[i] for i in step.inputs], step.data))
        return values[-1]

    def relu(self) -> Traced:
        return self.maximum(0.0)


def join(parts: Sequence[Any]) -> Any:
    """Matrices side by side."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], Traced):
        return parts[0].record("concat", parts)
    import torch

    return torch.cat(list(parts), 1)


def inverse(x: Any, side: int) -> Any:
    """Each row as a square matrix in row order, inverted. It must need no pivoting, as a positive definite one."""
    if isinstance(x, Traced):
        return x.record("inverse", (x,))
    import torch

    return torch.linalg.inv_ex(x.reshape(-1, side, side))[0].flatten(1)


def product(first: Any, second: Any, rows: int) -> Any:
    """Each row of both as a matrix in row order, multiplied. The first matrix has so many `rows`."""
    if isinstance(first, Traced):
        return first.record("product", (first, second), np.array([float(rows)]))
    first = first.unflatten(1, (rows, -1))
    return (first @ second.unflatten(1, (first.shape[2], -1))).flatten(1)


def take(table: Any, index: Any) -> Any:
    """table[index], for whole numbers held as floats."""
    if isinstance(index, Traced):
        return index.look_up(table)
    return table.reshape(-1)[index.long().clamp(0, table.numel() - 1)]


def trace(decode: Callable[[Any, Any], Any], width: int, smooth: bool = False) -> Program:
    """The program of `decode(features, point)`.

    >>> trace(lambda x, point: (2 * x[:, 0:1]).clamp(max=3), width=2)(np.array([[1, 9], [4, 9]])).tolist()
    [[2.0], [3.0]]
    """
    steps: list[Step] = []
    result = decode(Traced(steps, 0), Traced(steps, 1))
    if result.register != len(steps) + 1:
        result.record("concat", (result,))
    return Program(width, _needed(steps), smooth)


def _needed(steps: list[Step]) -> tuple[Step, ...]:
    """The steps that the last one depends on, with their registers numbered anew."""
    read = {0, 1, len(steps) + 1}
    for register, step in reversed(list(enumerate(steps, 2))):
        if register in read:
            read.update(step.inputs)
    renumbered = {register: place for place, register in enumerate(sorted(read))}
    kept = (step for register, step in enumerate(steps, 2) if register in read)
    return tuple(Step(step.op, tuple(renumbered[i] for i in step.inputs), step.data) for step in kept)


def nearest(x: Traced, points: Array) -> Traced:
    """The index of the point [P, axes] that minimises |x - point|²."""
    offsets = -np.square(points).sum(1)  # added, as NumPy runs a product and a sum in one step
    return (x @ (2 * points.T) + offsets).argmax()


@dataclass(frozen=True, eq=False)
class Cells:
    """A real array of one result. `index` has its shape, and says which of the register's columns holds each entry."""

    register: Traced
    width: int  # of the register
    index: Array

    @classmethod
    def in_order(cls, register: Traced, shape: Sequence[int]) -> Cells:
        width = math.prod(shape)
        return cls(register, width, np.arange(width).reshape(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    def at(self, index: Array) -> Cells:
        """Another array over the same register. Slicing, reshaping and transposing thus record no step."""
        return Cells(self.register, self.width, index)

    def broadcast_to(self, shape: tuple[int, ...]) -> Cells:
        return self.at(np.broadcast_to(self.index, shape))

    def flat(self) -> Traced:
        """A register of the entries in row order."""
        columns = self.index.ravel()
        return self.register if np.array_equal(columns, np.arange(self.width)) else self.register[:, columns]


def elementwise(formula: Callable[..., Traced], *operands: Any, **options: Any) -> Cells:
    """`formula` on cells and constants, broadcast together."""
    shapes = (x.shape if isinstance(x, Cells) else np.shape(x) for x in (*operands, *options.values()))
    shape = np.broadcast_shapes(*shapes)

    def flat(x: Any) -> Any:  # the program itself broadcasts a single entry
        if isinstance(x, Cells):
            return (x if x.index.size == 1 else x.broadcast_to(shape)).flat()
        return x if np.size(x) == 1 else np.broadcast_to(x, shape).ravel()

    return Cells.in_order(formula(*map(flat, operands), **{key: flat(x) for key, x in options.items()}), shape)


def in_one_register(arrays: Sequence[Cells]) -> list[Cells]:
    """The same arrays over one register, so that their indices can be stacked or interleaved."""
    widths = [array.width for array in arrays]
    register = join([array.register for array in arrays if array.width])
    starts = np.cumsum([0, *widths[:-1]])
    return [Cells(register, sum(widths), array.index + start) for array, start in zip(arrays, starts, strict=True)]
