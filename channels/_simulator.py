"""From the nodes' symbols to the features that a decoder reads, through noise, fading and hardware.

N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import derive_seed
from learned_comp.channels import _combining, _hardware
from learned_comp.channels._alphabet import Alphabet, unknown_alphabet
from learned_comp.channels._channel import Channel, Senders, check_fits, layout_of, medium_of
from learned_comp.channels._draw import Draw
from learned_comp.channels._equivalent import estimation_loss, inversion_gain, path_amplitudes
from learned_comp.channels._settings import needs_samples, separates
from learned_comp.channels.noise._additive import Additive, AdditiveLaw
from learned_comp.channels.noise._poisson import Poisson

if TYPE_CHECKING:
    from learned_comp.channels.fading._mimo import Mimo
    from learned_comp.channels.fading._ofdm import Ofdm

KEPT_BYTES = 2**28  # of links
SHOT_FLOOR = 0.25  # keeps the slope of a count finite in the dark


class _Links(dict[tuple[int, int | None], dict[str, Tensor]]):
    """Fading that was drawn, by its frames and its seed."""


# Simulators of one kind share their links for as long as any of them lives.
_KEPT: WeakValueDictionary[tuple[object, ...], _Links] = WeakValueDictionary()


class Simulator:
    """Not a torch module, on purpose: it holds Sionna blocks, and is rebuilt for each device and precision.

    Links and noise are always drawn in single precision, so that one seed gives one channel.
    """

    def __init__(
        self,
        channel: Channel,
        senders: Senders,
        uses: int,
        power: str = "average",
        device: Any = "cpu",
        precision: str = "single",
    ) -> None:
        check_fits(channel, senders, uses)
        self.channel, self.nodes, self.streams, self.power = channel, senders.nodes, senders.outputs, power
        self.device, self.precision = torch.device(device), precision
        self.complex = torch.complex128 if precision == "double" else torch.complex64
        self.layout = layout_of(channel, senders, uses)
        self.medium = medium_of(channel, self.nodes, uses)
        kind = channel.fading, channel.impairments, self.nodes, self.streams, uses, self.device, precision
        self._kept = _KEPT.setdefault(kind, _Links())
        self.propagation: Mimo | Ofdm | None = None
        fading, sizes = channel.fading, (self.nodes, self.streams, uses)
        if fading is None:  # and Sionna is never imported
            return
        from learned_comp.channels.fading._mimo import Mimo
        from learned_comp.channels.fading._ofdm import Ofdm

        if fading.kind == "mimo":
            self.propagation = Mimo(fading, *sizes, self.device, precision)
        else:
            self.propagation = Ofdm(fading, channel.impairments, *sizes, self.device, precision)

    @property
    def group(self) -> int:
        """Consecutive results that share one realisation, and so are not independent."""
        return self.propagation.group if self.propagation else 1

    @property
    def chunk(self) -> int:
        """Results to simulate at once within a modest memory."""
        fading, size = self.channel.fading, self.nodes * self.layout.uses * self.streams
        if fading is not None:
            sampled = fading.kind == "ofdm" and (fading.time_domain or needs_samples(self.channel.impairments))
            size *= fading.rx_antennas * fading.tx_antennas * (16 if sampled else 4 if fading.kind == "ofdm" else 1)
        return max(1, min(2**14, 2**22 // size) // self.group) * self.group

    def draw(self, count: int, seed: int, links: int | None = None) -> Draw:
        """Enough realisations for `count` results. With `links`, the fading has that seed and is kept for reuse."""
        draw = Draw(-(-count // self.group), seed, self.device)
        if self.propagation is None:
            return draw
        key = draw.frames, links
        if key not in self._kept:
            faded = draw if links is None else Draw(draw.frames, links, self.device)
            self.propagation.realise(faded)
            held = sum(part.nbytes for kept in (*self._kept.values(), faded.links) for part in kept.values())
            if links is None or held > KEPT_BYTES:
                return replace(draw, links=faded.links)
            self._kept[key] = faded.links
        return replace(draw, links=self._kept[key])

    def __call__(
        self,
        symbols: Tensor,
        draw: Draw,
        beams: Tensor | None = None,
        alphabet: Alphabet | None = None,
        point: float | None = None,
    ) -> Tensor:
        """Features [N, width], as `Layout` orders them, for complex symbols [N, L, K, U] and beamformers [K, A, L]."""
        channel = self.channel if point is None else self.channel.at(point)
        count, errors = len(symbols), channel.impairments
        if (carried := draw.frames * self.group) != count:  # fill the last frame
            symbols = torch.cat([symbols] * -(-carried // count))[:carried]
        x = symbols.permute(0, 3, 2, 1)  # [N, U, K, L]
        gains = _hardware.node_gains(errors, draw, self.nodes)
        if isinstance(channel, Poisson):
            features = _counts(channel.numerics.rate((x[..., 0].real * gains.real[:, None]).sum(2)), draw)
        elif isinstance(channel, Additive) and self.propagation is None:
            features = self._unfaded(channel.numerics, _hardware.amplify(errors, x, 1) * gains[:, None, :, None], draw)
        else:
            assert isinstance(channel, Additive)
            known = alphabet or unknown_alphabet(self.layout, self.device)
            features = self._faded(channel, known, x.to(self.complex), self.beams(beams), gains, draw)
        if self.layout.counted:
            share = _hardware.active_nodes(errors, draw, self.nodes).to(features).mean(1, keepdim=True)
            features = _combining.with_count(torch, features, self.layout, share.repeat_interleave(self.group, 0))
        return features[:count]

    def beams(self, beams: Tensor | None) -> Tensor:
        """The given beamformers, or a stream on each of the first antennas."""
        assert self.channel.fading is not None
        if beams is None:
            beams = torch.eye(self.channel.fading.tx_antennas, self.streams).expand(self.nodes, -1, -1)
        return beams.to(self.device, self.complex)

    def invert(self, response: Tensor, x: Tensor) -> Tensor:
        """Truncated inversion towards the first L receive antennas: the signal [N, U, K, A]."""
        assert self.channel.fading is not None
        h = response[:, :, : self.streams].transpose(2, 3)  # [N, U, K, L, A]
        gram = h @ h.mH
        sending = torch.linalg.eigvalsh(gram)[..., :1] >= self.channel.fading.threshold
        gram = torch.where(sending[..., None], gram, torch.eye(gram.shape[-1]).to(gram))
        gain = math.sqrt(inversion_gain(self.channel.fading, self.streams, self.power))
        return (h.mH @ torch.linalg.inv(gram) * x[..., None, :]).sum(-1) * sending * gain

    def _unfaded(self, law: AdditiveLaw, x: Tensor, draw: Draw) -> Tensor:
        """The sum of what the nodes send, or what the user's medium makes of it; then noise and the converter."""
        if self.medium is None:
            y = x.sum(2)
        else:
            mixed = self.medium(
                torch.view_as_real(x[..., 0].transpose(1, 2)).flatten(2), derive_seed(draw.seed, "medium")
            )
            pairs = torch.nn.functional.pad(mixed, (0, self.medium.width % 2))
            y = torch.complex(pairs[:, 0::2], pairs[:, 1::2])[..., None]
        y = y + draw.noise("data noise", tuple(y.shape), law.n0, law)
        features = _combining.direct(torch, _hardware.receive(self.channel.impairments, y, draw, law.n0))
        return features if self.medium is None else features[:, : self.medium.width]

    def _faded(
        self, channel: Additive, alphabet: Alphabet, x: Tensor, beams: Tensor, gains: Tensor, draw: Draw
    ) -> Tensor:
        fading, propagation = channel.fading, self.propagation
        assert fading is not None and propagation is not None
        paths = x.real.new_tensor(path_amplitudes(fading, self.nodes))
        level = float(paths.square().mean().sqrt())  # the receiver's automatic gain
        response = propagation.response(draw).to(x.dtype)
        signal = self.invert(response, x) if fading.csi == "transmitter" else (beams * x[..., None, :]).sum(-1)
        estimate: Tensor | None
        if fading.csi == "pilots" and not alphabet.scheduled.all():
            y, estimate = self._in_turns(channel, alphabet.scheduled, signal, beams, gains * paths, draw)
        else:
            y, estimate = propagation.send(signal, beams, gains * paths, draw, channel)
        y, beams = y / level, beams * (paths / level)[:, None, None]
        if fading.csi == "transmitter":
            return _combining.direct(
                torch, y[..., : self.streams] / math.sqrt(inversion_gain(fading, self.streams, self.power))
            )
        if separates(fading):
            links = torch.einsum("nurka,kal->nurkl", response, beams) if estimate is None else estimate / level
            n0 = channel.numerics.n0 * channel.numerics.variate.power * estimation_loss(fading, self.nodes)
            return self._separate(y, links, alphabet, n0 / level**2)
        if estimate is None:
            summed = torch.einsum("nurka,ukal->nurl", response, alphabet.scheduled[:, :, None, None] * beams)
            return _combining.aggregate(torch, y, summed, self.nodes)
        return _combining.aggregate(torch, y, estimate[:, :, :, 0].expand(-1, y.shape[1], -1, -1) / level, self.nodes)

    def _in_turns(
        self, channel: Additive, scheduled: Tensor, signal: Tensor, beams: Tensor, gains: Tensor, draw: Draw
    ) -> tuple[Tensor, Tensor]:
        """Where other nodes are on the air in other uses [U, K], each set has blocks and pilots of its own."""
        assert self.propagation is not None
        sets, turn_of = scheduled.unique(dim=0, return_inverse=True)
        heard, estimates = [], []
        for turn, nodes in enumerate(sets):
            own = Draw(draw.frames, derive_seed(draw.seed, "turn", turn), draw.device, draw.links)
            y, estimate = self.propagation.send(signal, beams, gains * nodes, own, channel)
            assert estimate is not None
            heard.append(y[:, turn_of == turn])
            estimates.append(estimate.expand(-1, y.shape[1], -1, -1, -1)[:, turn_of == turn])
        order = turn_of.argsort(stable=True).argsort()
        return torch.cat(heard, 1)[:, order], torch.cat(estimates, 1)[:, order]

    def _separate(self, y: Tensor, links: Tensor, alphabet: Alphabet, n0: float) -> Tensor:
        """Sionna's LMMSE equaliser on links [N, U, R, K, L], for symbols of the alphabet's mean and variance."""
        from learned_comp.channels._sionna import phy

        mean, spread = alphabet.mean.to(y), alphabet.spread.to(y.real)
        links = links.flatten(3)
        noise = max(n0, 1e-4) * torch.eye(y.shape[-1]).to(y)  # single precision cannot invert anything cleaner
        centred = y - (links * mean[:, None]).sum(-1)
        estimates, variances = phy.mimo.lmmse_equalizer(
            centred, links * spread[:, None], noise, precision=self.precision
        )
        shape = (self.nodes, self.streams)
        variances = (variances * spread**2).clamp_min(1e-5).expand_as(estimates)
        return _combining.separate(
            torch, (estimates * spread + mean).unflatten(2, shape), variances.unflatten(2, shape)
        )


def _counts(rate: Tensor, draw: Draw) -> Tensor:
    """Exact Poisson counts. A count has no derivative, so it gets that of rate + √rate · ε, with ε held fixed."""
    fixed = rate.detach()
    mean = fixed.nan_to_num(0.0, 0.0).clamp(1e-12, 1e18).cpu().numpy()
    counts = rate.new_tensor(np.random.default_rng(derive_seed(draw.seed, "counts")).poisson(mean))
    return counts + (rate - fixed) * (1 + (counts - fixed) / (2 * (fixed + SHOT_FLOOR)))
