"""A draw of a channel's random numbers, the hardware's errors, and the channels without fading.

N results, F frames, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import derive_seed, generator
from learned_comp.channels._csi import PilotPlan
from learned_comp.channels._impairments import Impairments, is_perfect
from learned_comp.channels.noise._law import Law

if TYPE_CHECKING:
    from learned_comp.channels._medium import Medium

SHOT_FLOOR = 0.25  # keeps the slope of a count finite in the dark


def normal_variates(shape: tuple[int, ...], seed: int, device: Any) -> Tensor:
    """The numbers that Sionna's AWGN block draws with this seed, without the seconds that importing it takes."""
    size, source = math.prod(shape), torch.Generator().manual_seed(seed)
    parts = [torch.randn((size + 1) // 2, generator=source, dtype=torch.float32) for _ in "IQ"]
    return torch.view_as_real(torch.complex(*parts)).ravel()[:size].reshape(shape).to(device)


@dataclass
class Draw:
    """`frames` independent realisations that carry `count` results.

    Random numbers are made on first use, each purpose from its own stream.
    """

    count: int
    frames: int
    seed: int
    device: torch.device
    links: dict[str, Tensor] = field(default_factory=dict)  # what the propagation drew
    places: Tensor | None = None  # of the results among all that the frames carry; by default the first ones
    noise_levels: Tensor | None = None  # a factor on the amplitude of the receiver's noise, for each frame
    _made: dict[Any, Tensor] = field(default_factory=dict)

    def picked(self, carried: Tensor) -> Tensor:
        """The results' rows, of a tensor with a row for all that the frames carry."""
        return carried[: self.count] if self.places is None else carried[self.places]

    def filled(self, results: Tensor, carried: int) -> Tensor:
        """The inverse of `picked`. Copies of the results fill the frames."""
        if carried == self.count and self.places is None:
            return results
        copies = torch.cat([results] * -(-carried // self.count))[:carried]
        return copies if self.places is None else copies.detach().index_copy(0, self.places, results)

    def standard(self, purpose: str, shape: tuple[int, ...], law: Law | None = None) -> Tensor:
        """Standard variates of `law`; normal ones by default."""
        if (purpose, shape) not in self._made:
            seed = derive_seed(self.seed, purpose)
            self._made[purpose, shape] = (normal_variates if law is None else law.standard)(shape, seed, self.device)
        return self._made[purpose, shape]

    def fix(self, purpose: str, standard: Tensor) -> None:
        """Use these variates in place of drawn ones."""
        self._made[purpose, tuple(standard.shape)] = standard.to(self.device)

    def noise(self, purpose: str, shape: tuple[int, ...], n0: float, law: Law | None = None) -> Tensor:
        """Complex noise whose I and Q are √(N0 / 2) times standard variates. That of a `law` is the receiver's."""
        noise = torch.view_as_complex(self.standard(purpose, (*shape, 2), law)) * math.sqrt(n0 / 2)
        return (
            noise
            if law is None or self.noise_levels is None
            else (noise.movedim(0, -1) * self.noise_levels).movedim(-1, 0)
        )

    def uniform(self, purpose: str, shape: tuple[int, ...]) -> Tensor:
        return torch.tensor(generator(self.seed, purpose).random(shape), dtype=torch.float32, device=self.device)


def active_nodes(errors: Impairments, draw: Draw, nodes: int) -> Tensor:
    """[frames, K]: False for a node that dropped out."""
    return draw.uniform("dropout", (draw.frames, nodes)) >= errors.dropout


def node_gains(errors: Impairments, draw: Draw, nodes: int) -> Tensor:
    """Complex [frames, K] from phase error, gain error and dropout; [1, 1] if there is none of them."""
    if not (errors.phase_deg or errors.gain_db or errors.dropout):
        return torch.ones(1, 1, dtype=torch.complex64, device=draw.device)
    phase, gain = draw.standard("node errors", (2, draw.frames, nodes))
    size = 10 ** (errors.gain_db * gain / 20) * active_nodes(errors, draw, nodes)
    return torch.polar(size, math.radians(errors.phase_deg) * phase)


def amplify(errors: Impairments, samples: Tensor, antennas: int) -> Tensor:
    """A soft limiter on each antenna: the phase is kept, and the antennas share the ceiling's power."""
    if errors.clip_db is None:
        return samples
    ceiling = 10 ** (errors.clip_db / 10) / antennas
    return samples * ((samples.real**2 + samples.imag**2) / ceiling).clamp_min(1).rsqrt()


def digitise(errors: Impairments, samples: Tensor, draw: Draw, n0: float, purpose: str = "data") -> Tensor:
    """Impulsive bursts, then the converter: clipping and a mid-rise quantiser with a straight-through gradient."""
    if errors.burst_probability:
        hit = draw.uniform(f"{purpose} burst", tuple(samples.shape)) < errors.burst_probability
        samples = samples + hit * draw.noise(
            f"{purpose} impulse", tuple(samples.shape), n0 * 10 ** (errors.burst_db / 10)
        )
    if errors.adc_range is None:
        return samples
    axes = torch.view_as_real(samples).clamp(-errors.adc_range, errors.adc_range)
    if errors.adc_bits is not None:
        half = 2 ** (errors.adc_bits - 1)
        step = errors.adc_range / half
        axes = axes + (((axes / step).floor().clamp(-half, half - 1) + 0.5) * step - axes).detach()
    return torch.view_as_complex(axes)


class ModelSetup(NamedTuple):
    errors: Impairments
    pilots: PilotPlan
    nodes: int
    streams: int
    uses: int
    device: torch.device
    precision: str  # "single" or "double"
    held_back: bool  # whether a file's links are those for scoring
    frames: bool  # whether `send` gives whole grids [F, symbols, subcarriers, R] in place of the results' antennas


class NoiseLevel(NamedTuple):
    law: Any  # the channel's numerics at the operating point
    effective_n0: float  # N0 beside the nodes' mean path gain, with the bursts' share


class ChannelModel(ABC):
    group = 1  # consecutive results that share a realisation, and so are not independent

    def realise(self, draw: Draw) -> None:
        """Put the links into the draw."""
        return None

    def response(self, draw: Draw) -> Tensor:
        """The links without path loss, [N, 1 or U, R, K, A]."""
        return draw.links["response"]

    @abstractmethod
    def send(
        self, signal: Tensor, beams: Tensor, gains: Tensor, draw: Draw, noise: NoiseLevel
    ) -> tuple[Tensor, Tensor | None]:
        """Antennas [N, U, R] for a signal [N, U, K, A]. With pilots, also the estimate [N, 1 or U, R, 1 or K, L] of
        Σ_k H_k V_k or of each term.

        Args:
            beams: V_k as [K, A, L], on which pilots are sent.
            gains: What multiplies each node after its amplifier, [F or 1, K or 1].
        """


class Unfaded(ChannelModel):
    """The sum of what the nodes send, or what the user's medium makes of it; then noise and the converter."""

    def __init__(self, setup: ModelSetup, medium: Medium | None = None) -> None:
        self.setup = setup
        self.medium = medium

    def response(self, draw: Draw) -> Tensor:
        return torch.ones((), device=draw.device).expand(draw.frames, 1, 1, self.setup.nodes, 1)

    def send(self, signal: Tensor, beams: Tensor, gains: Tensor, draw: Draw, noise: NoiseLevel) -> tuple[Tensor, None]:
        errors, law = self.setup.errors, noise.law
        sent = signal if is_perfect(errors) else amplify(errors, signal, 1) * gains[:, None, :, None]
        y = sent.sum(2) if self.medium is None else _mixed(self.medium, sent, draw)
        y = y + draw.noise("data noise", tuple(y.shape), law.n0, law)
        return digitise(errors, y, draw, law.n0), None


class PhotonCounter(Unfaded):
    def send(self, signal: Tensor, beams: Tensor, gains: Tensor, draw: Draw, noise: NoiseLevel) -> tuple[Tensor, None]:
        return _counts(noise.law.rate((signal * gains.real[:, None, :, None]).sum(2)), draw), None


def _mixed(medium: Medium, sent: Tensor, draw: Draw) -> Tensor:
    """The medium's real outputs in pairs, as I and Q."""
    symbols = torch.view_as_real(sent[..., 0].transpose(1, 2).resolve_conj()).flatten(2)
    pairs = torch.nn.functional.pad(medium(symbols, derive_seed(draw.seed, "medium")), (0, medium.width % 2))
    return torch.complex(pairs[:, 0::2], pairs[:, 1::2])[..., None]


def _counts(rate: Tensor, draw: Draw) -> Tensor:
    """Exact Poisson counts. A count has no derivative, so it gets that of rate + √rate · ε, with ε held fixed."""
    fixed = rate.detach()
    mean = fixed.nan_to_num(0.0, 0.0).clamp(1e-12, 1e18).cpu().numpy()
    counts = rate.new_tensor(np.random.default_rng(derive_seed(draw.seed, "counts")).poisson(mean))
    return counts + (rate - fixed) * (1 + (counts - fixed) / (2 * (fixed + SHOT_FLOOR)))
