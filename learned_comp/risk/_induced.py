"""The noiseless point that each input makes at the receiver."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array
from learned_comp.channels import Channel, medium_of
from learned_comp.problem import States
from learned_comp.risk._compiled import attached, by_autograd

if TYPE_CHECKING:
    from learned_comp.channels import Medium


def known_medium(channel: Channel, nodes: int, uses: int) -> Medium | None:
    """The channel's medium, if a design can be made for it. A random one is only met in the gradient stage."""
    medium = medium_of(channel, nodes, uses)
    return medium if medium is not None and medium.repeatable else None


def by_histogram(shared: bool, medium: Medium | None) -> bool:
    """Whether the point depends only on how often each level is sent."""
    return shared and (medium is None or medium.symmetric)


class Induced:
    """Tables [T, q, axes] to points [P, F]: the sum of the states' symbols, or what a medium makes of them."""

    def __init__(self, states: States, medium: Medium | None = None) -> None:
        self.medium = medium
        self.counts = torch.tensor(states.counts)
        if medium is not None:
            columns = np.tile(np.arange(states.counts.shape[1]), len(states))
            self.sent = torch.tensor(np.repeat(columns, states.counts.ravel().astype(int)).reshape(len(states), -1))

    def with_gradient(self, function: Callable[[Array], tuple[float, Array]], table: Array) -> tuple[float, Array]:
        """`function` gives a value and its gradient by the points. This gives them for the table."""
        if self.medium is None:
            counts = self.counts.numpy()
            value, gradient = function(counts @ table.reshape(counts.shape[1], -1))
            return value, (counts.T @ gradient).reshape(table.shape)

        def through_medium(tensor: Tensor) -> Tensor:
            points = self(tensor)
            value, gradient = function(points.detach().numpy())
            return attached(value, (points, gradient))

        return by_autograd(through_medium, table)

    def __call__(self, table: Tensor) -> Tensor:
        if self.medium is None:
            return self.counts.to(table.dtype).to(table.device) @ table.reshape(self.counts.shape[1], -1)
        rows = table.flatten(0, 1)
        sent = (self.sent % len(rows)).to(table.device)  # a shared table serves every node
        return self.medium(rows.index_select(0, sent.ravel()).unflatten(0, sent.shape))
