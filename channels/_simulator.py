"""From the nodes' symbols to the features that a decoder reads, through noise, fading and hardware.

N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, derive_seed, generator
from learned_comp.channels import _combining, _hardware
from learned_comp.channels._alphabet import Alphabet, unknown_alphabet
from learned_comp.channels._channel import Channel, Senders, check_fits, layout_of, medium_of
from learned_comp.channels._draw import Draw
from learned_comp.channels._equivalent import path_amplitudes, separating_noise
from learned_comp.channels._settings import is_sampled, precodes, separates
from learned_comp.channels.fading._precoding import by_turns
from learned_comp.channels.noise._additive import Additive, AdditiveLaw
from learned_comp.channels.noise._poisson import Poisson

if TYPE_CHECKING:
    from learned_comp.channels.fading._mimo import Mimo
    from learned_comp.channels.fading._ofdm import Ofdm

KEPT_BYTES = 2**28  # of links
SPREAD_FRAMES = 64  # the most over which a batch is spread beyond those that it needs, as each is simulated whole
SPREAD_LINKS = 2**23  # and the most link coefficients in them
SHOT_FLOOR = 0.25  # keeps the slope of a count finite in the dark


class _Links(dict[tuple[int, int | None], dict[str, Tensor]]):
    """Fading that was drawn, by its frames and its seed."""


# Simulators of one kind share their links for as long as any of them lives.
_KEPT: WeakValueDictionary[tuple[object, ...], _Links] = WeakValueDictionary()


class Simulator:
    """Not a torch module, on purpose: it holds Sionna blocks, and is rebuilt for each device and precision.

    Links and noise are always drawn in single precision, so that one seed gives one channel. Scoring takes a
    file's `held_back` links, and training the others.
    """

    def __init__(
        self,
        channel: Channel,
        senders: Senders,
        uses: int,
        power: str = "average",
        device: Any = "cpu",
        precision: str = "single",
        held_back: bool = False,
    ) -> None:
        check_fits(channel, senders, uses)
        self.channel, self.nodes, self.streams, self.power = channel, senders.nodes, senders.outputs, power
        self.device, self.precision = torch.device(device), precision
        self.held_back = held_back and channel.fading is not None and channel.fading.kind == "file"
        self.complex = torch.complex128 if precision == "double" else torch.complex64
        self.layout = layout_of(channel, senders, uses)
        self.medium = medium_of(channel, self.nodes, uses)
        kind = (
            channel.fading,
            channel.impairments,
            self.nodes,
            self.streams,
            uses,
            self.device,
            precision,
            self.held_back,
        )
        self._kept = _KEPT.setdefault(kind, _Links())
        self.propagation: Mimo | Ofdm | None = None
        fading, sizes = channel.fading, (self.nodes, self.streams, uses)
        if fading is None:  # and Sionna is never imported
            return
        from learned_comp.channels.fading._mimo import Mimo
        from learned_comp.channels.fading._ofdm import Ofdm

        if fading.kind == "ofdm":
            self.propagation = Ofdm(fading, channel.impairments, *sizes, power, self.device, precision)
        else:
            self.propagation = Mimo(fading, self.nodes, self.device, precision, self.held_back)

    @property
    def group(self) -> int:
        """Consecutive results that share one realisation, and so are not independent."""
        return self.propagation.group if self.propagation else 1

    @property
    def chunk(self) -> int:
        """Results to simulate at once within a modest memory."""
        fading, size = self.channel.fading, self.nodes * self.layout.uses * self.streams
        if fading is not None:
            sampled = is_sampled(fading, self.channel.impairments)
            size *= fading.rx_antennas * fading.tx_antennas * (16 if sampled else 4 if fading.kind == "ofdm" else 1)
        return max(1, min(2**14, 2**22 // size) // self.group) * self.group

    @property
    def _frames_at_once(self) -> int:
        assert self.channel.fading is not None
        links = self.nodes * self.channel.fading.rx_antennas * self.channel.fading.tx_antennas
        return SPREAD_LINKS // (links * self.group * self.layout.uses)

    def draw(self, count: int, seed: int, links: int | None = None, spread: bool = False) -> Draw:
        """Enough realisations for `count` results. With `links`, the fading has that seed and is kept for reuse.

        Results fill one OFDM frame after another. With `spread`, they take random places in more frames.
        """
        draw = Draw(-(-count // self.group), seed, self.device)
        if spread and self.group > 1:
            draw.frames = max(draw.frames, min(count, SPREAD_FRAMES, self._frames_at_once))
            draw.places = _spread(count, draw.frames, self.group, generator(seed, "places")).to(self.device)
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
        reweighting: Tensor | Array | None = None,
    ) -> Tensor:
        """Features [N, width], as `Layout` orders them, for complex symbols [N, L, K, U] and beamformers [K, A, L].

        `reweighting` holds the rounds of a robust combiner. Without it the antennas are combined linearly.
        """
        channel = self.channel if point is None else self.channel.at(point)
        count, errors = len(symbols), channel.impairments
        if (carried := draw.frames * self.group) != count or draw.places is not None:  # copies fill the frames
            filled = torch.cat([symbols] * -(-carried // count))[:carried]
            symbols = filled if draw.places is None else filled.detach().index_copy(0, draw.places, symbols)
        x = symbols.permute(0, 3, 2, 1)  # [N, U, K, L]
        gains = _hardware.node_gains(errors, draw, self.nodes)
        if isinstance(channel, Poisson):
            features = _counts(channel.numerics.rate((x[..., 0].real * gains.real[:, None]).sum(2)), draw)
        elif isinstance(channel, Additive) and self.propagation is None:
            features = self._unfaded(channel.numerics, _hardware.amplify(errors, x, 1) * gains[:, None, :, None], draw)
        else:
            assert isinstance(channel, Additive)
            known = alphabet or unknown_alphabet(self.layout, self.device)
            rounds = (
                None if reweighting is None else torch.as_tensor(reweighting).to(self.device, self.complex.to_real())
            )
            features = self._faded(channel, known, x.to(self.complex), self.beams(beams), gains, draw, rounds)
        if self.layout.counted:
            share = _hardware.active_nodes(errors, draw, self.nodes).to(features).mean(1, keepdim=True)
            features = _combining.with_count(torch, features, self.layout, share.repeat_interleave(self.group, 0))
        return features[:count] if draw.places is None else features[draw.places]

    def beams(self, beams: Tensor | None) -> Tensor:
        """The given beamformers, or a stream on each of the first antennas."""
        assert self.channel.fading is not None
        if beams is None:
            beams = torch.eye(self.channel.fading.tx_antennas, self.streams).expand(self.nodes, -1, -1)
        return beams.to(self.device, self.complex)

    def precode(self, draw: Draw, scheduled: Tensor) -> tuple[Tensor, Tensor]:
        """Where nodes know their links: precoders [N, U, K, A, L], and the combiner [N, U, R, L] that gives the sum.

        `scheduled` [U, K] says who is on the air in each use. A flat channel with one such set has a U of 1.
        """
        from learned_comp.channels.fading._calibration import Turn

        fading = self.channel.fading
        assert fading is not None and self.propagation is not None

        def weights(nodes: tuple[int, ...], links: Tensor) -> tuple[Tensor, Tensor]:
            turn = Turn(fading, nodes, self.streams, self.power, self.held_back)
            key = f"combiner {derive_seed(nodes, scheduled.tolist())}"
            combiner = draw.links[key] if key in draw.links else turn.rule.combiner(torch, links)
            if turn.steered:  # it is costly, so it is kept with the links
                draw.links[key] = combiner
            error: Any = 0.0
            if fading.csi_error:
                shape = len(links), len(nodes), self.streams, fading.tx_antennas
                error = draw.noise(f"csi error {nodes}", shape, fading.csi_error)
            return turn.rule.weights(torch, links.to(self.complex), combiner.to(self.complex), turn.gain, error)

        return by_turns(torch, self.propagation.response(draw), scheduled.cpu().numpy(), weights)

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
        self,
        channel: Additive,
        alphabet: Alphabet,
        x: Tensor,
        beams: Tensor,
        gains: Tensor,
        draw: Draw,
        rounds: Tensor | None,
    ) -> Tensor:
        fading, propagation = channel.fading, self.propagation
        assert fading is not None and propagation is not None
        paths = x.real.new_tensor(path_amplitudes(fading, self.nodes))
        level = float(paths.square().mean().sqrt())  # the receiver's automatic gain
        if precodes(fading):
            precoders, combiner = self.precode(draw, alphabet.scheduled)
            y, _ = propagation.send((precoders * x[..., None, :]).sum(-1), beams, gains * paths, draw, channel)
            return _combining.beamformed(torch, y / level, combiner)
        response, signal = propagation.response(draw).to(x.dtype), (beams * x[..., None, :]).sum(-1)
        estimate: Tensor | None
        if fading.csi == "pilots" and not alphabet.scheduled.all():
            y, estimate = self._in_turns(channel, alphabet.scheduled, signal, beams, gains * paths, draw)
        else:
            y, estimate = propagation.send(signal, beams, gains * paths, draw, channel)
        y, beams = y / level, beams * (paths / level)[:, None, None]
        if separates(fading):
            links = torch.einsum("nurka,kal->nurkl", response, beams) if estimate is None else estimate / level
            return self._separate(y, links, alphabet, separating_noise(channel, self.nodes, self.power), rounds)
        if estimate is None:
            summed = torch.einsum("nurka,ukal->nurl", response, alphabet.scheduled[:, :, None, None] * beams)
        else:
            summed = estimate[:, :, :, 0].expand(-1, y.shape[1], -1, -1) / level
        return _combining.summed(torch, *_combining.reweighted(torch, y, summed, rounds), self.nodes)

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

    def _separate(self, y: Tensor, links: Tensor, alphabet: Alphabet, n0: float, rounds: Tensor | None) -> Tensor:
        """Sionna's LMMSE equaliser on links [N, U, R, K, L], for symbols of the alphabet's mean and variance."""
        from learned_comp.channels._sionna import phy

        n0 = max(n0, _combining.LEAST_N0)
        noise = n0 * torch.eye(y.shape[-1]).to(y)

        def equalise(centred: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
            centred, g = _combining.reweighted(torch, centred, g, rounds)
            # Sionna would divide by zero for a node with no path. Nothing is learned of it, so its mean stands.
            unheard = g.detach().abs().square().sum(-2) < _combining.TINY * n0
            g = g.masked_fill(unheard[..., None, :], (_combining.TINY * n0) ** 0.5)
            estimates, variances = phy.mimo.lmmse_equalizer(centred, g, noise, precision=self.precision)
            return estimates.masked_fill(unheard, 0), variances.expand_as(estimates)

        return _combining.separate(torch, y, links, alphabet.mean.to(y), alphabet.spread.to(y.real), equalise)


def _spread(count: int, frames: int, group: int, rng: np.random.Generator) -> Tensor:
    """Distinct places among frames x group. Result i is in frame i mod `frames`."""
    within = rng.permuted(np.tile(np.arange(group), (frames, 1)), axis=1)
    return torch.tensor((within + group * np.arange(frames)[:, None]).T.ravel()[:count])


def _counts(rate: Tensor, draw: Draw) -> Tensor:
    """Exact Poisson counts. A count has no derivative, so it gets that of rate + √rate · ε, with ε held fixed."""
    fixed = rate.detach()
    mean = fixed.nan_to_num(0.0, 0.0).clamp(1e-12, 1e18).cpu().numpy()
    counts = rate.new_tensor(np.random.default_rng(derive_seed(draw.seed, "counts")).poisson(mean))
    return counts + (rate - fixed) * (1 + (counts - fixed) / (2 * (fixed + SHOT_FLOOR)))
