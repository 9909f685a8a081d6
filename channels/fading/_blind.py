"""What a receiver that combines many antennas blindly can infer, in i.i.d. Rayleigh fading."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from learned_comp.channels._channel import Channel
from learned_comp.channels._combining import Layout
from learned_comp.channels._equivalent import distortion, receiver_noise
from learned_comp.channels.noise._additive import Additive


class Combiner(NamedTuple):
    """What a multi-antenna receiver knows of itself."""

    antennas: int
    n0: float  # at the design point
    point: float  # the design SNR in dB
    distortion: float  # the share of a node's energy that its hardware turns into error


def combiner_of(channel: Channel, nodes: int) -> Combiner:
    assert isinstance(channel, Additive) and channel.fading is not None
    return Combiner(channel.fading.rx_antennas, receiver_noise(channel, nodes), channel.point, distortion(channel))


def rayleigh_fit(
    sums: Any,
    gain: Any,
    residual: Any,
    points: Tensor,
    variance: Any,
    scale: Any,
    dof: Any,
    join: Callable[[list[Any]], Any],
) -> Any:
    """log p(least-squares sum [N, 2], residual [N, 1] | prototype), up to a constant, in i.i.d. Rayleigh fading.

    Given the summed channel, the antennas see noise of `variance` = Σ|x_k - mean|² + N0. The sum's error has variance
    `variance` / (`scale` gain), and the residual is a mean of `dof` exponentials. `join` puts matrices side by
    side, so that tensors and traced values both serve.
    """
    weighted = sums * gain
    terms = join([weighted, (weighted * sums) @ points.new_ones(2, 1), gain, residual])
    ones = points.new_ones(len(points))
    rows = torch.stack([-2 * points[:, 0], -2 * points[:, 1], ones, points.square().sum(1)]) * scale
    return variance.log() * (-1 - dof) - (terms @ torch.cat([rows, ones[None] * dof])) / variance


def energy_dof(layout: Layout, antennas: int) -> float:
    """How much the residual energy says about one stream. The other streams' symbols blur it."""
    free = antennas - layout.streams
    return float(free if layout.streams == 1 else min(free, layout.nodes * layout.streams))
