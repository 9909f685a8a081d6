"""A tensor of one result, held in the columns of a program's register."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from learned_comp._base import Array, InputError
from learned_comp.codebook._tracing import Traced, join
from learned_comp.codebook.lowering._formulas import HUGE

MAX_MATRIX = 2**24  # entries of one stored linear map


class Cells:
    """`index` has the tensor's shape, and says which column of `register` holds each element."""

    def __init__(self, register: Traced, width: int, index: Tensor) -> None:
        self.register = register
        self.width = width
        self.index = index

    @classmethod
    def in_order(cls, register: Traced, shape: Sequence[int]) -> Cells:
        return cls(register, math.prod(shape), torch.arange(math.prod(shape)).reshape(tuple(shape)))

    @property
    def shape(self) -> torch.Size:
        return self.index.shape

    def at(self, index: Tensor) -> Cells:
        return Cells(self.register, self.width, index)

    def flat(self, shape: Sequence[int] | None = None) -> Traced:
        """A register of the elements in order, broadcast to `shape`."""
        index = (self.index if shape is None else self.index.expand(tuple(shape))).ravel()
        return self.register if torch.equal(index, torch.arange(self.width)) else self.register[:, index.tolist()]

    def along(self, dims: Sequence[int]) -> Tensor:
        """The index with `dims` merged into its last axis."""
        return self.index.movedim(tuple(dims), tuple(range(-len(dims), 0))).flatten(-len(dims))


def elementwise(formula: Callable[..., Traced], *arguments: Any, **options: Any) -> Cells:
    """`formula` on cells, tensors and numbers, broadcast together."""
    shape = torch.broadcast_shapes(*(a.shape for a in (*arguments, *options.values()) if isinstance(a, Cells | Tensor)))

    def operand(value: Any) -> Any:
        if isinstance(value, Cells):
            return value.flat(shape)
        if isinstance(value, Tensor):
            return _numbers(value if value.numel() == 1 else value.expand(shape))
        return min(max(value, -HUGE), HUGE) if isinstance(value, float) else value

    return Cells.in_order(formula(*map(operand, arguments), **{k: operand(v) for k, v in options.items()}), shape)


def linear(function: Callable[[Tensor], Tensor], cells: Cells) -> Cells:
    """An affine function as a matrix and an offset, read off its values on the unit vectors."""
    size = cells.shape.numel()
    offset = function(torch.zeros(cells.shape, dtype=torch.float64))
    if size * offset.numel() > MAX_MATRIX:
        raise InputError(f"decoder has a layer from {size} to {offset.numel()} values; the limit is 2^24 weights")
    units = torch.eye(size, dtype=torch.float64).reshape(size, *cells.shape)
    mapped = cells.flat() @ (torch.vmap(function)(units) - offset).reshape(size, -1)
    return Cells.in_order(mapped + _numbers(offset) if offset.any() else mapped, offset.shape)


def moved(function: Callable[..., Any], sources: Sequence[Cells | Tensor]) -> Any:
    """A function that only rearranges the elements of its sources, run on their column numbers."""
    first = next(source for source in sources if isinstance(source, Cells))
    registers: list[Traced] = []
    indices, width = [], 0
    for source in sources:
        if isinstance(source, Cells):
            registers.append(source.register)
            indices.append(source.index + width)
            width += source.width
        else:
            registers += [first.register.record("const", (), _numbers(source))] if source.numel() else []
            indices.append(torch.arange(source.numel()).reshape(source.shape) + width)
            width += source.numel()
    register, result = join(registers), function(*(index.contiguous() for index in indices))
    if isinstance(result, Tensor):
        return Cells(register, width, result)
    return [Cells(register, width, index) for index in result]


def reduced(formula: Callable[[Traced, Traced], Traced], cells: Cells, dims: Sequence[int]) -> Cells:
    """A maximum or minimum over `dims`, by halves. The reduced axes are kept."""
    rest = cells.at(cells.along(dims))
    while (count := rest.shape[-1]) > 1:
        half = -(-count // 2)
        rest = elementwise(formula, rest.at(rest.index[..., :half]), rest.at(rest.index[..., -half:]))
    return rest.at(rest.index.reshape([1 if axis in dims else size for axis, size in enumerate(cells.shape)]))


def _numbers(value: Tensor) -> Array:
    return value.detach().cpu().double().clamp(-HUGE, HUGE).numpy().ravel()
