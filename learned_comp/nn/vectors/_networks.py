"""The two networks. Each is a linear map, beside which a hidden layer learns a correction that starts at zero.

They take tensors, or traced values for the exports.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from learned_comp.channels import Front, Layout
from learned_comp.codebook import join

HIDDEN = 64
EVERY_NODE = slice(None)
SLOW = 0.1  # the factor on corrections. They start at zero, and an optimizer's jitter would else swamp the linear map
NORMAL_MEDIAN = 0.6745  # of |x|, for a standard normal x


class Units(nn.Module):
    """The centre and the size of the vectors. The first batch that varies sets them, so that any unit trains alike."""

    centre: Tensor
    size: Tensor
    known: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(width))
        self.register_buffer("size", torch.ones(()))
        self.register_buffer("known", torch.tensor(False))

    @torch.no_grad()
    def notice(self, vectors: Tensor) -> None:
        if self.known:
            return
        rows = vectors.flatten(0, -2).double()
        size = rows.var(0, correction=0).mean().sqrt()
        if size > 0:
            self.centre.copy_(rows.mean(0))
            self.size.copy_(size)
            self.known.fill_(True)

    def standardised(self, x: Any) -> Any:
        return (x - self.centre) / self.size

    def restored(self, x: Any) -> Any:
        return x * self.size + self.centre


class VectorEncoder(nn.Module):
    """Vectors [K, N, width] to I and Q of each use, [K, N, axes]. The nodes start alike, and may come to differ."""

    def __init__(self, width: int, layout: Layout) -> None:
        super().__init__()
        nodes, axes = layout.nodes, layout.axes
        self.shared = nn.Parameter(nn.init.orthogonal_(torch.empty(width, axes)))
        self.own = nn.Parameter(torch.zeros(nodes, width, axes))
        self.offset = nn.Parameter(torch.zeros(axes))
        self.own_offset = nn.Parameter(torch.zeros(nodes, 1, axes))
        self.hidden = nn.Parameter(torch.randn(width, HIDDEN) / math.sqrt(width))
        self.hidden_offset = nn.Parameter(torch.zeros(nodes, 1, HIDDEN))
        self.correction = nn.Parameter(torch.zeros(HIDDEN, axes))
        if not layout.has_sum:
            # A covariance holds products of symbols. Those with a constant first symbol are linear in the vector.
            self.offset.detach()[0] = math.sqrt(min(width, axes))

    def forward(self, x: Any, node: int | slice = EVERY_NODE) -> Any:
        """For one `node`, [N, width] to [N, axes]."""
        linear = x @ (self.shared + SLOW * self.own[node]) + (self.offset + SLOW * self.own_offset[node])
        return linear + (x @ self.hidden + self.hidden_offset[node]).relu() @ (SLOW * self.correction)


class VectorDecoder(nn.Module):
    """A front end's features [N, F] to [N, out]. Each feature is brought to unit size and cut at a learned limit.

    Args:
        sample: Features as the channel gives them for random symbols.
        limit: Where the cut starts, in standard deviations of the sample.
    """

    centre: Tensor
    size: Tensor

    def __init__(self, layout: Layout, out: int, sample: Tensor, limit: float) -> None:
        super().__init__()
        self.layout = layout
        sample = self._bounded(sample).to(torch.get_default_dtype())
        centre = sample.median(0).values
        size = (sample - centre).abs().median(0).values / NORMAL_MEDIAN
        self.register_buffer("centre", centre)
        self.register_buffer("size", size.maximum(centre.abs() / 10).clamp_min(1e-3))  # some features hardly vary
        self.log_limits = nn.Parameter(torch.full((layout.width,), math.log(limit)))
        self.linear = nn.Parameter(torch.randn(layout.width, out) / math.sqrt(layout.width))
        self.offset = nn.Parameter(torch.zeros(out))
        self.hidden = nn.Parameter(torch.randn(layout.width, HIDDEN) / math.sqrt(layout.width))
        self.hidden_offset = nn.Parameter(torch.zeros(HIDDEN))
        self.correction = nn.Parameter(torch.zeros(HIDDEN, out))
        self.pace = 1 / math.sqrt(layout.nodes)  # the size of a mean of independent vectors

    def forward(self, features: Any) -> Any:
        limits = self.log_limits.exp()
        x = ((self._bounded(features) - self.centre) / self.size).clamp(min=-limits, max=limits)
        correction = (x @ self.hidden + self.hidden_offset).relu() @ (SLOW * self.correction)
        return (x @ self.linear + self.offset + correction) * self.pace

    def _bounded(self, features: Any) -> Any:
        """An equaliser's features grow with the SNR. They become each symbol's MMSE estimate, and its error."""
        layout = self.layout
        if layout.front_end != Front.SEPARATE:
            return features
        starts = range(0, layout.block, 3 * layout.uses)
        symbols = [start + axis for start in starts for axis in range(layout.axes)]
        precisions = [start + layout.axes + axis // 2 for start in starts for axis in range(layout.axes)]
        errors = 1 / (features[:, precisions] + 1)
        count = [features[:, layout.block : layout.width]] if layout.counted else []
        return join([features[:, symbols] * errors, errors[:, list(range(0, len(symbols), 2))], *count])
