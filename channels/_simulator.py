"""From the nodes' symbols to the features that a decoder reads, through noise, fading and hardware.

N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import derive_seed
from learned_comp.channels import _combining, _hardware
from learned_comp.channels._channel import Channel, check_fits, layout_of
from learned_comp.channels._draw import Draw
from learned_comp.channels._equivalent import inversion_gain, path_amplitudes
from learned_comp.channels._settings import needs_samples
from learned_comp.channels._sionna import phy
from learned_comp.channels.fading._mimo import Mimo
from learned_comp.channels.fading._ofdm import Ofdm
from learned_comp.channels.noise._additive import Additive
from learned_comp.channels.noise._poisson import Poisson
from learned_comp.problem._task import Task


class Received(NamedTuple):
    features: Tensor  # [N, width], as `Layout` orders them
    log_probability: Tensor | None = None  # [N], of photon counts: the only way a gradient gets through them


class Simulator:
    """Not a torch module, on purpose: it holds Sionna blocks, and is rebuilt for each device."""

    def __init__(self, channel: Channel, task: Task, uses: int, power: str = "average", device: Any = "cpu") -> None:
        check_fits(channel, task, uses)
        self.channel, self.task, self.power, self.device = channel, task, power, torch.device(device)
        self.layout = layout_of(channel, task, uses)
        self.propagation: Mimo | Ofdm | None = None
        fading, sizes = channel.fading, (task.nodes, task.outputs, uses)
        if fading is not None and fading.kind == "mimo":
            self.propagation = Mimo(fading, *sizes, self.device)
        elif fading is not None:
            self.propagation = Ofdm(fading, channel.impairments, *sizes, self.device)

    @property
    def group(self) -> int:
        """Consecutive results that share one realisation, and so are not independent."""
        return self.propagation.group if self.propagation else 1

    @property
    def chunk(self) -> int:
        """Results to simulate at once within a modest memory."""
        fading, size = self.channel.fading, self.task.nodes * self.layout.uses * self.task.outputs
        if fading is not None:
            sampled = fading.kind == "ofdm" and (fading.time_domain or needs_samples(self.channel.impairments))
            size *= fading.rx_antennas * fading.tx_antennas * (16 if sampled else 4 if fading.kind == "ofdm" else 1)
        return max(1, min(2**14, 2**22 // size) // self.group) * self.group

    def draw(self, count: int, seed: int) -> Draw:
        """Enough realisations for `count` results."""
        draw = Draw(-(-count // self.group), seed, self.device)
        if self.propagation is not None:
            self.propagation.realise(draw)
        return draw

    def __call__(
        self, tables: Tensor, inputs: Tensor, beams: Tensor | None, draw: Draw, point: float | None = None
    ) -> Received:
        """Send level indices [N, L, K] with complex tables [L, T, q, U] and beamformers [K, A, L]."""
        channel, count = self.channel if point is None else self.channel.at(point), len(inputs)
        x = self.symbols(tables, inputs[torch.arange(draw.frames * self.group) % count])
        gains = _hardware.node_gains(channel.impairments, draw, self.task.nodes)
        score = None
        if isinstance(channel, Poisson):
            rate = channel.numerics.rate((x[..., 0].real * gains.real[:, None]).sum(2)).clamp_min(1e-12)
            counts = np.random.default_rng(derive_seed(draw.seed, "counts")).poisson(rate.detach().cpu().numpy())
            features = rate.new_tensor(counts)
            score = (features * rate.log() - rate).sum(1)
        elif isinstance(channel, Additive) and self.propagation is None:
            y = (_hardware.amplify(channel.impairments, x, 1) * gains[:, None, :, None]).sum(2)
            y = y + draw.noise("data noise", tuple(y.shape), channel.numerics.n0, channel.numerics)
            features = _combining.direct(torch, _hardware.receive(channel.impairments, y, draw, channel.numerics.n0))
        else:
            assert isinstance(channel, Additive)
            features = self._faded(channel, tables, x.to(torch.complex64), self.beams(beams), gains, draw)
        if self.layout.counted:
            share = (
                _hardware.active_nodes(channel.impairments, draw, self.task.nodes).to(features).mean(1, keepdim=True)
            )
            features = _combining.with_count(torch, features, self.layout, share.repeat_interleave(self.group, 0))
        return Received(features[:count], score)

    def symbols(self, tables: Tensor, inputs: Tensor) -> Tensor:
        """[N, U, K, L]."""
        streams, count, q, uses = tables.shape
        rows = torch.arange(streams * count, device=inputs.device).reshape(streams, count) * q + inputs
        # index_select, unlike plain indexing, adds up its gradient in a fixed order.
        picked = torch.view_as_real(tables.resolve_conj()).reshape(-1, uses, 2).index_select(0, rows.ravel())
        return torch.view_as_complex(picked).reshape(*rows.shape, uses).permute(0, 3, 2, 1)

    def beams(self, beams: Tensor | None) -> Tensor:
        """The given beamformers, or a stream on each of the first antennas."""
        assert self.channel.fading is not None
        if beams is None:
            beams = torch.eye(self.channel.fading.tx_antennas, self.task.outputs).expand(self.task.nodes, -1, -1)
        return beams.to(self.device, torch.complex64)

    def invert(self, response: Tensor, x: Tensor) -> Tensor:
        """Truncated inversion towards the first L receive antennas: the signal [N, U, K, A]."""
        assert self.channel.fading is not None
        h = response[:, :, : self.task.outputs].transpose(2, 3)  # [N, U, K, L, A]
        gram = h @ h.mH
        sending = torch.linalg.eigvalsh(gram)[..., :1] >= self.channel.fading.threshold
        gram = torch.where(sending[..., None], gram, torch.eye(gram.shape[-1]).to(gram))
        gain = math.sqrt(inversion_gain(self.channel.fading, self.task.outputs, self.power))
        return (h.mH @ torch.linalg.inv(gram) * x[..., None, :]).sum(-1) * sending * gain

    def _faded(self, channel: Additive, tables: Tensor, x: Tensor, beams: Tensor, gains: Tensor, draw: Draw) -> Tensor:
        fading, propagation, task = channel.fading, self.propagation, self.task
        assert fading is not None and propagation is not None
        paths = x.real.new_tensor(path_amplitudes(fading, task.nodes))
        level = float(paths.square().mean().sqrt())  # the receiver's automatic gain
        response = propagation.response(draw)
        signal = self.invert(response, x) if fading.csi == "transmitter" else (beams * x[..., None, :]).sum(-1)
        y, estimate = propagation.send(signal, beams, gains * paths, draw, channel)
        y, beams = y / level, beams * (paths / level)[:, None, None]
        if fading.csi == "transmitter":
            return _combining.direct(
                torch, y[..., : task.outputs] / math.sqrt(inversion_gain(fading, task.outputs, self.power))
            )
        if fading.csi == "receiver":
            return self._separate(
                y, torch.einsum("nurka,kal->nurkl", response, beams), tables, channel.numerics.n0 / level**2
            )
        if estimate is None:
            # A node whose table is all zero in a use is not scheduled there, and is no part of the summed channel.
            scheduled = (tables.detach() != 0).any(2).any(0).T.expand(-1, task.nodes)  # [U, K]
            summed = response.flatten(3) @ (scheduled[:, :, None, None] * beams).flatten(1, 2)
            return _combining.aggregate(torch, y, summed, task.nodes)
        return _combining.aggregate(torch, y, estimate.expand(-1, y.shape[1], -1, -1) / level, task.nodes)

    def _separate(self, y: Tensor, links: Tensor, tables: Tensor, n0: float) -> Tensor:
        """Sionna's LMMSE equaliser on links [N, U, R, K, L], for symbols of the tables' own mean and variance."""
        table, prior = tables.detach().to(y), y.real.new_tensor(self.task.prior)[None, :, :, None]
        mean = (table * prior).sum(2, keepdim=True)
        spread = (((table - mean).abs().square() * prior).sum(2) + 1e-6).sqrt()
        mean, spread = (a.permute(2, 1, 0).expand(-1, self.task.nodes, -1).flatten(1) for a in (mean[:, :, 0], spread))
        links = links.flatten(3)
        noise = max(n0, 1e-4) * torch.eye(y.shape[-1]).to(y)  # single precision cannot invert anything cleaner
        centred = y - (links * mean[:, None]).sum(-1)
        estimates, variances = phy.mimo.lmmse_equalizer(centred, links * spread[:, None], noise, precision="single")
        shape = (self.task.nodes, self.task.outputs)
        variances = (variances * spread**2).clamp_min(1e-5).expand_as(estimates)
        return _combining.separate(
            torch, (estimates * spread + mean).unflatten(2, shape), variances.unflatten(2, shape)
        )
