"""Tied weights: one tensor under several keys of an update, as it is or transposed."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor


class Tie(NamedTuple):
    source: Any  # the first key of that tensor
    axes: tuple[int, ...]  # the source's, in this entry's order

    def view(self, source: Tensor) -> Tensor:
        return source if list(self.axes) == sorted(self.axes) else source.permute(self.axes)


def ties_of(entries: dict[Any, Tensor], keys: Sequence[Any]) -> dict[Any, Tie]:
    """The entries that lie in the same memory as an earlier one of `keys`. Equal values alone make no tie.

    >>> import torch
    >>> weight = torch.zeros(2, 3)
    >>> ties_of({"in": weight, "copy": weight.clone(), "out": weight.T}, ["in", "copy", "out"])
    {'out': Tie(source='in', axes=(1, 0))}
    """
    first: dict[Hashable, tuple[Hashable, np.ndarray]] = {}
    ties = {}
    for key in keys:
        tensor = entries[key]
        order = np.lexsort((tensor.shape, tensor.stride()))
        layout = tuple((tensor.stride(axis), tensor.shape[axis]) for axis in order)
        source, its_order = first.setdefault((tensor.device, tensor.data_ptr(), tensor.dtype, layout), (key, order))
        if source is not key and tensor.numel():
            ties[key] = Tie(source, tuple(its_order[np.argsort(order)].tolist()))
    return ties
