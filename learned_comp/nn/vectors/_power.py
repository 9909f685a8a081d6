"""The power limit for symbols whose law is not known beforehand."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from learned_comp._base import Notice, clamp_inward

MEMORY = 4096  # vectors that a running mean spans
LONGEST_MEMORY = 10  # batches, as the weights move meanwhile
CHANCE = 8.0  # over the root of the batch's size: the share by which its power may pass the mean by chance
WORTH_A_WARNING = 2.0
LEAST_POWER = 1e-20


class RunningMean(nn.Module):
    """Of what training has seen lately. Before any training, that of the first batch."""

    mean: Tensor
    seen: Tensor

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", start)
        self.register_buffer("seen", torch.tensor(0))

    @property
    def follows(self) -> bool:
        return self.training or not self.seen

    @torch.no_grad()
    def add(self, mean: Tensor, count: int) -> None:
        self.seen += count
        weight = max(count / min(int(self.seen), MEMORY), 1 / LONGEST_MEMORY)
        self.mean.lerp_(mean.to(self.mean), min(weight, 1.0))


class PowerControl(nn.Module):
    """Scales each node's symbols [K, N, axes] to a learned mean power, which is at most 1 unless they are cut later.

    Like a batch norm, it measures the batch in training mode, and takes its running mean in evaluation mode.
    """

    def __init__(self, nodes: int, bounded: bool) -> None:
        super().__init__()
        self.bounded = bounded
        self.log_gains = nn.Parameter(torch.zeros(nodes))
        self.powers = RunningMean(torch.ones(nodes))

    def forward(self, symbols: Tensor) -> Tensor:
        count, measured = symbols.shape[1], 2 * symbols.square().mean((1, 2))
        if self.powers.follows:
            self.powers.add(measured, count)
        powers = measured if self.training else self._expected(measured, count)
        return symbols * self.factors(powers)[:, None, None]

    def factors(self, powers: Tensor) -> Tensor:
        logs = clamp_inward(self.log_gains, -math.inf, 0) if self.bounded else self.log_gains
        return logs.exp() * (powers + LEAST_POWER).rsqrt()

    def _expected(self, measured: Tensor, count: int) -> Tensor:
        """The running mean, but for a node whose batch is stronger than chance explains."""
        usual = self.powers.mean
        beyond = measured > usual * (1 + CHANCE / math.sqrt(count))
        if (beyond & (measured > usual * WORTH_A_WARNING)).any():
            note = "the vectors are larger than in training, so the nodes turn them down to the power limit"
            warnings.warn(note, Notice, stacklevel=2)
        return measured.where(beyond, usual)


def within_peak(symbols: Any, uses: int) -> Any:
    """Symbols [N, axes], each cut to a magnitude of 1."""
    i, q = (symbols[:, [2 * (axis // 2) + part for axis in range(2 * uses)]] for part in (0, 1))
    return symbols / (i * i + q * q).clamp(min=1.0).sqrt()
