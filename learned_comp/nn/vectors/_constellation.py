"""A learned set of points that all nodes and uses share."""

import math

import torch
from torch import Tensor, nn

from learned_comp._base import straight_through
from learned_comp.codebook import Traced, join, nearest
from learned_comp.nn.vectors._power import LEAST_POWER, RunningMean, within_peak

GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
SOFTNESS = 2.0  # over the number of points: the squared distance over which the backward pass blends them


class Constellation(nn.Module):
    """Replaces each symbol of [K, N, axes] by the nearest point. The backward pass sees a blend of the near ones.

    What is sent is that point times one factor, which puts the strongest node at the power limit.
    """

    def __init__(self, count: int, nodes: int, power: str) -> None:
        super().__init__()
        self.power = power
        self.points = nn.Parameter(_spiral(count))
        self.shares = RunningMean(torch.full((nodes, count), 1 / count))  # how often each node sends each point

    def forward(self, symbols: Tensor) -> Tensor:
        pairs, count = symbols.unflatten(-1, (-1, 2)), len(self.points)
        closeness = pairs @ (2 * self.points.T) - self.points.square().sum(1)
        chosen = closeness.argmax(-1)
        blend = (closeness * (count / SOFTNESS)).softmax(-1)
        hard = nn.functional.one_hot(chosen, count).to(blend).mean((1, 2))
        if self.shares.follows:
            self.shares.add(hard, symbols.shape[1])
        sent = self.sent(straight_through(self.shares.mean.clone(), blend.mean((1, 2))))
        picked = sent.index_select(0, chosen.ravel()).reshape(pairs.shape)
        return (picked + straight_through(picked.new_zeros(()), blend @ sent.detach())).flatten(-2)

    def sent(self, shares: Tensor) -> Tensor:
        """The points [P, 2] as they go on the air, for nodes that send them with these shares [K, P]."""
        if self.power == "peak":
            return within_peak(self.points, 1)
        return self.points * ((shares @ self.points.square().sum(1)).amax() + LEAST_POWER).rsqrt()

    def traced(self, symbols: Traced, uses: int) -> Traced:
        """The forward pass of evaluation mode, for one node's symbols [N, axes]."""
        points, sent = self.points.detach().cpu().double().numpy(), self.sent(self.shares.mean)
        chosen = (nearest(symbols[:, 2 * use : 2 * use + 2], points) for use in range(uses))
        return join([index.look_up(sent[:, axis]) for index in chosen for axis in (0, 1)])


def _spiral(count: int) -> Tensor:
    """Points [P, 2] that lie about as densely as a good quantiser's for a complex normal symbol of unit power."""
    places = torch.arange(count, dtype=torch.get_default_dtype())
    radii = (-2 * torch.log1p(-(places + 0.5) / (count + math.sqrt(count)))).sqrt()
    points = torch.view_as_real(torch.polar(radii, places * GOLDEN_ANGLE))
    return points - points.mean(0)
