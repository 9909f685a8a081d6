"""The noiseless point that each input makes at the receiver."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from learned_comp._base import Array
from learned_comp.channels import Channel, medium_of, pick_symbols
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
        self._states = states
        self._sent: Tensor | None = None  # each state's level indices, once a table has shown how many levels there are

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
        if self._sent is None:
            self._sent = torch.tensor(self._states.inputs(self.medium.nodes, table.shape[1]))
        return self.medium(pick_symbols(table[None], self._sent.to(table.device)[:, None], silent=True)[:, 0])
