"""What a receiver can infer in i.i.d. Rayleigh fading: by combining many antennas blindly, or with no link at all.

With no link, each of R antennas receives a complex normal vector over the U uses, of covariance
Σ = Σ_k x_k x_kᴴ + N0 I. Their sample covariance S follows a complex Wishart law:
log p(S | Σ) = -R (tr Σ⁻¹S + log det Σ), up to a term in S. A covariance is held as the front end's U² real features.
The summed channel is what the antennas would hear if every node sent 1, so it joins that law as one more use.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, as_complex
from learned_comp.channels._channel import Channel
from learned_comp.channels._combining import LEAST_N0, FrontEnd, Layout, covariance
from learned_comp.channels._equivalent import distortion, hardware_gains, receiver_noise, separating_noise
from learned_comp.channels._fading import path_amplitudes
from learned_comp.channels._impairments import is_perfect
from learned_comp.channels.noise._additive import Additive, AdditiveLaw

LOADING = 1e-6  # of a covariance's trace, added to its diagonal: single precision can invert nothing worse


@dataclass(frozen=True)
class AntennaArray:
    """What a multi-antenna receiver knows of itself."""

    antennas: int
    n0: float  # at the design point
    point: float  # the design SNR in dB
    distortion: float  # the share of a node's energy that its hardware turns into error
    law: AdditiveLaw  # of the noise, likewise
    told_n0: float  # by which the front end divides, where it knows each node's link
    estimation: float  # the variance of the error in a link's estimate
    pilot_noise: float  # that of the summed channel's estimate, over N0
    hardware: (
        tuple[Array, Array] | None
    )  # `hardware_gains`, where the known links lack them and they outweigh the noise

    @property
    def shrinkage(self) -> float:
        """A link's mean, given its estimate, over that estimate."""
        return 1 / (1 + self.estimation)

    @property
    def link_error(self) -> float:
        """The noise that each unit of sent energy adds."""
        return self.estimation * self.shrinkage + self.distortion


def array_of_antennas(channel: Channel, nodes: int, power: str = "average") -> AntennaArray:
    assert isinstance(channel, Additive) and channel.fading is not None
    n0, told = receiver_noise(channel, nodes), separating_noise(channel, nodes, power)
    law = channel.numerics.shifted(10 * math.log10(np.mean(path_amplitudes(channel.fading, nodes) ** 2)))
    estimation = (told - law.n0 * law.variate.power) / nodes if channel.fading.mode.has_pilots else 0.0
    pilots = channel.fading.link_kind.pilots(nodes, 1, power)
    pilot_noise = pilots.senders / (pilots.boost * max(pilots.repeats, 1))
    antennas, share = channel.fading.rx_antennas, distortion(channel)
    # Antennas average the noise out, but not an error that is the same on all of them.
    matters = share * antennas > n0 and not channel.fading.mode.has_pilots
    hardware = hardware_gains(channel.impairments) if matters else None
    told, estimation = max(told, LEAST_N0), max(estimation, 0.0)
    return AntennaArray(antennas, n0, channel.point, share, law, told, estimation, pilot_noise, hardware)


def knows_likelihood(channel: Channel, layout: Layout) -> bool:
    """Whether these features of a fading channel hold all that the receiver knows, and their law is known."""
    fading, law = channel.fading, channel.numerics
    if fading is None or not layout.is_joint:
        return is_rayleigh(channel, layout)
    if not (law.exact and is_perfect(channel.impairments)) or fading.link_kind.is_sampled(channel.impairments):
        return False
    if fading.mode.has_pilots:  # an estimate's error then is normal, and the same for all links
        return _are_alike(channel) and law.gaussian and not fading.link_kind.has_waveform and layout.uses == 1
    return law.gaussian or layout.front_end == FrontEnd.ANTENNAS


def _are_alike(channel: Channel) -> bool:
    """Whether the links are independent Rayleigh ones of the same power."""
    fading = channel.fading
    assert fading is not None
    scattered = fading.link_kind.is_scattered and not fading.link_kind.is_sampled(channel.impairments)
    alike = not (fading.rx_correlation or fading.tx_correlation) and (fading.power_control or not fading.path_loss_db)
    return scattered and alike and fading.distances_m is None


def is_rayleigh(channel: Channel, layout: Layout) -> bool:
    """Whether the likelihood below, or without CSI the Wishart one, is the channel's own."""
    fading = channel.fading
    if fading is None or not (channel.numerics.gaussian and is_perfect(channel.impairments)):
        return False
    if layout.front_end == FrontEnd.COVARIANCE:
        return _are_alike(channel) and (layout.uses == 1 or not fading.link_kind.has_waveform)
    if layout.has_reference:
        return _are_alike(channel) and layout.streams == 1 and not fading.link_kind.has_waveform
    knows_the_sum = layout.front_end == FrontEnd.SUMMED and not fading.mode.has_pilots
    return _are_alike(channel) and knows_the_sum and layout.uses == layout.streams == 1 < fading.rx_antennas


def rayleigh_terms(sums: Any, gain: Any, residual: Any) -> list[Any]:
    """Five columns, from tensors or traced values: the least-squares sum [N, 2], its gain and the residual [N, 1]."""
    weighted = sums * gain
    energy = weighted * sums
    return [weighted, energy[:, 0:1] + energy[:, 1:2], gain, residual]


def rayleigh_rows(points: Tensor, scale: Any, dof: Any) -> Tensor:
    """[5, P], so that in i.i.d. Rayleigh fading log p(terms | point) = -(terms @ rows) / v - (1 + dof) log v.

    Given the summed channel, the antennas see noise of variance v = Σ|x_k - mean|² + N0. The sum's error has variance
    v / (`scale` gain), and the residual is a mean of `dof` exponentials.
    """
    ones = points.new_ones(len(points))
    rows = torch.stack([-2 * points[:, 0], -2 * points[:, 1], ones, points.square().sum(1)]) * scale
    return torch.cat([rows, ones[None] * dof])


def unexplained(sums: Tensor, energy: Tensor, layout: Layout, known: AntennaArray) -> Tensor:
    """v for the nodes' summed symbols [..., 2] and summed energy [...], with hardware errors and the other streams."""
    floor = known.n0 + (layout.nodes - 1) * (1 - 1 / layout.streams) + 1e-4
    return energy * (1 + known.distortion) - sums.square().sum(-1) / layout.nodes + floor


def energy_dof(layout: Layout, antennas: int) -> float:
    """How much the residual energy says about one stream. The other streams' symbols blur it."""
    free = antennas - layout.streams
    return float(free if layout.streams == 1 else min(free, layout.nodes * layout.streams))


def outer_products(symbols: Tensor, reference: bool = False) -> Tensor:
    """The features of x xᴴ [..., U²], for real symbols [..., 2U]. They add up over the nodes.

    With a `reference`, x ends in a 1. Its square is left out, since a silent node has a share in that too.
    """
    rows = as_complex(symbols, False).flatten(0, -2)
    if not reference:
        return covariance(torch, rows[..., None]).reshape(*symbols.shape[:-1], -1)
    features = covariance(torch, torch.nn.functional.pad(rows, (0, 1), value=1)[..., None])
    features[:, rows.shape[1]] = 0
    return features.reshape(*symbols.shape[:-1], -1)


def covariances(sums: Tensor, n0: Tensor | float, layout: Layout, array: AntennaArray, doubt: Any = 1.0) -> Tensor:
    """Σ for sums of `outer_products`. A hardware error on a link is an error in the reference; `doubt` scales those."""
    if not layout.has_reference:
        return as_matrices(sums, n0)
    power = layout.nodes + doubt * (layout.nodes * array.distortion + n0 * array.pilot_noise)
    is_reference = sums.new_tensor(np.arange(layout.uses + 1) == layout.uses)
    return as_matrices(sums, n0 * (1 - is_reference) + power * is_reference)


def as_matrices(features: Tensor, n0: Tensor | float = 0.0) -> Tensor:
    """Features [..., U²] as Hermitian matrices [..., U, U], with the noise's covariance added."""
    uses = math.isqrt(features.shape[-1])
    energies, pairs = features.split([uses, uses * (uses - 1)], -1)
    rows, columns = torch.triu_indices(uses, uses, 1, device=features.device)
    entries = torch.complex(pairs[..., 0::2], pairs[..., 1::2])
    upper = entries.new_zeros(*features.shape[:-1], uses * uses).index_copy(-1, rows * uses + columns, entries)
    upper = upper.unflatten(-1, (uses, uses))
    return upper + upper.mH + torch.diag_embed(energies + n0 + LOADING * energies.sum(-1, keepdim=True))


def trace_weights(matrices: Tensor) -> Tensor:
    """For Hermitian A [..., U, U], the weights [..., U²] that make tr AS of the features of S."""
    uses = matrices.shape[-1]
    rows, columns = torch.triu_indices(uses, uses, 1, device=matrices.device)
    pairs = torch.view_as_real(matrices[..., rows, columns]).flatten(-2)
    return torch.cat([matrices.diagonal(dim1=-2, dim2=-1).real, 2 * pairs], -1)


def log_determinants(matrices: Tensor) -> Tensor:
    return 2 * torch.linalg.cholesky_ex(matrices)[0].diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def wishart_rows(matrices: Tensor) -> Tensor:
    """[U² + 1, P] for covariances [P, U, U], so that log p(S | Σ) = R [features of S, 1] @ rows."""
    return -torch.cat([trace_weights(torch.linalg.inv_ex(matrices)[0]), log_determinants(matrices)[:, None]], 1).T


def rayleigh_model(x: Any, symbols: Tensor, layout: Layout, array: AntennaArray) -> tuple[list[Any], Tensor]:
    """Terms of the `aggregate` features or of a covariance, and rows for the real symbols [P, K, axes] of P inputs, so
    that the exact log likelihood is [terms, 1] @ rows."""
    if layout.is_covariance:
        matrices = covariances(outer_products(symbols, layout.has_reference).sum(1), array.n0, layout, array)
        return [x[:, 0 : layout.block]], wishart_rows(matrices) * array.antennas
    sums, dof = symbols.sum(1), energy_dof(layout, array.antennas)
    variances = unexplained(sums, symbols.square().sum((1, 2)), layout, array)
    rows = rayleigh_rows(sums, array.antennas / layout.nodes, dof) / variances
    return rayleigh_terms(x[:, 2:4], x[:, 4:5], x[:, 5:6]), -torch.cat([rows, (1 + dof) * variances.log()[None]])
