"""The trained part of a multi-antenna front end."""

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import Array
from learned_comp.channels import Channel, Front, Layout, can_reweight, has_outliers
from learned_comp.nn.heads._heads import SPEED

# (threshold, steepness) for the channel estimate, the antennas' energy, and two rounds of residuals
FIRST_ROUNDS = np.array([[4.0, 2.0], [2.0, 2.0], [2.0, 2.0], [2.0, 2.0]])
BLIND_ROUNDS = np.array([[3.0, 2.0], [3.0, 2.0]])  # for the samples' energy, which is all there is to judge without CSI


class Combiner(nn.Module):
    """How far each antenna is trusted where the noise has outliers. Without `rounds` it is the linear combiner.

    With `spatial` it also tells its decoder how alike the antennas are.
    """

    def __init__(self, rounds: Array | None, spatial: bool = False) -> None:
        super().__init__()
        self.spatial = spatial
        self.start = rounds
        self.change = None if rounds is None else nn.Parameter(torch.zeros(rounds.shape))

    def forward(self) -> Tensor | None:
        """The rounds, as `reweighted` takes them."""
        if self.change is None:
            return None
        start, change = self.change.new_tensor(self.start), SPEED * self.change
        return torch.stack([start[:, 0] + change[:, 0], start[:, 1] * change[:, 1].exp()], 1)

    def exact(self) -> Array | None:
        rounds = self()
        return None if rounds is None else rounds.detach().cpu().double().numpy()


def first_rounds(channel: Channel, layout: Layout) -> Array | None:
    """Where a robust combiner starts. None if the channel needs none, or has too few antennas for one."""
    if channel.fading is None or layout.front_end == Front.DIRECT or not has_outliers(channel):
        return None
    columns = layout.streams * (layout.nodes if layout.front_end == Front.SEPARATE else 1)
    if not can_reweight(channel.fading.rx_antennas, columns):
        return None
    return FIRST_ROUNDS if layout.has_sum else BLIND_ROUNDS
