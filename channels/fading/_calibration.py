"""The gain that precoding nodes can afford, and the power that they then spend, from samples of the links' own law.

D independent draws with M sets of links each; R receive antennas, K nodes, A antennas at a node, L streams.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, derive_seed, derived, generator, one_thread
from learned_comp.channels._settings import Fading, is_scattered
from learned_comp.channels.fading._mimo import FlatLinks
from learned_comp.channels.fading._precoding import Precoding
from learned_comp.channels.fading._profiles import Profile
from learned_comp.channels.fading._steering import hermitian, product, seen_through

COEFFICIENTS = 2**20  # in a sample
STEERED = 2**18  # are enough behind a beamformer, where deep fades are rare
FREQUENCIES, SPAN = 512, 1e9  # at which a profile is read, over so many Hz that they fade apart
STANDARD_ERRORS = 3  # by which the cost of inverting is rounded up, so that the limit holds


@dataclass(frozen=True)
class Turn:
    """Nodes that send together. `held_back` says which of a file's draws they meet."""

    fading: Fading
    nodes: tuple[int, ...]
    streams: int
    power: str
    held_back: bool = False

    @property
    def rule(self) -> Precoding:
        return Precoding(self.fading.csi, self.streams, self.fading.threshold)

    @property
    def steered(self) -> bool:
        return self.fading.csi == "full" and self.fading.rx_antennas > self.streams

    @property
    def gain(self) -> float | None:
        """As `Precoding.weights` takes it. A peak limit holds in every draw, and an average one over all of them."""
        if self.power == "peak" and self.fading.csi != "phase":
            return None if self.fading.csi == "full" else self.fading.threshold
        return _average_gain(self._simplest())

    def errors(self) -> tuple[float, float]:
        """The factor by which the noise grows, and the share of a node's energy that arrives as error."""
        return _measured(self._simplest())[2:]

    def spent(self) -> tuple[Array, Array]:
        """The mean and the highest power that each node radiates for unit power on each stream, [1 or K, L]. They are
        measured on other links than those that set the gain."""
        return _measured(self._simplest())[:2]

    def _simplest(self) -> "Turn":
        """A model's nodes are all alike, and matter to each other only through a beamformer or a gain for each draw."""
        if self.fading.kind == "file":
            return self
        count = len(self.nodes) if self.steered or (self.fading.csi, self.power) == ("full", "peak") else 1
        return replace(self, nodes=tuple(range(count)), held_back=False)


@lru_cache(maxsize=512)
def _average_gain(turn: Turn) -> float:
    precoders, _, arrivals = _trial(turn, "gain", 1.0)
    if turn.fading.csi == "phase":  # the nodes send at full power, and the receiver divides by their mean amplitude
        return max(float(arrivals.real.mean()) ** 2, 1e-12)
    costs = _pooled(turn, product(hermitian(precoders), precoders).mean(1), 1)  # [D, 1 or K, L, L]
    spread = costs.diagonal(dim1=2, dim2=3).real.sum(2).std(0) / math.sqrt(len(costs))
    cost = float((torch.linalg.eigvalsh(costs.mean(0))[:, -1] + STANDARD_ERRORS * spread).max())
    return max(turn.fading.threshold, 1 / cost) if cost > 0 else turn.fading.threshold


@lru_cache(maxsize=512)
def _measured(turn: Turn) -> tuple[Array, Array, float, float]:
    precoders, combiner, arrivals = _trial(turn, "check", turn.gain)
    powers = precoders.abs().square().sum(3).flatten(0, 1)
    mean = _pooled(turn, powers.double().mean(0), 0)
    noise = combiner.abs().square().sum(2).mean()
    misalignment = (arrivals - torch.eye(turn.streams)).abs().square().sum(-1).mean()
    return mean.numpy(), powers.amax(0).double().numpy(), float(noise), float(misalignment)


def _pooled(turn: Turn, values: Tensor, node_axis: int) -> Tensor:
    return values if turn.fading.kind == "file" else values.mean(node_axis, keepdim=True)


def _trial(turn: Turn, purpose: str, gain: float | None) -> tuple[Tensor, Tensor, Tensor]:
    """Precoders [D, M, K, A, L], combiners [D, M, R, L], and what arrives of each node's streams [D, M, K, L, L]."""
    with one_thread(), torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        sample = _sample(turn, derive_seed("calibration", purpose))
        links = sample.flatten(0, 1)
        shape = len(links), len(turn.nodes), turn.streams, turn.fading.tx_antennas, 2
        normal = generator("calibration error", purpose).standard_normal(shape, dtype=np.float32)
        error = torch.view_as_complex(torch.tensor(normal)) * math.sqrt(turn.fading.csi_error / 2)
        precoders, combiner = turn.rule.weights(torch, links, turn.rule.combiner(torch, links), gain, error)
        arrivals = product(seen_through(combiner, links), precoders)
    draws = sample.shape[:2]
    return precoders.unflatten(0, draws), combiner.unflatten(0, draws), arrivals.unflatten(0, draws)


def _sample(turn: Turn, seed: int) -> Tensor:
    """Links [D, M, R, K, A] to the antennas that the receiver uses."""
    fading, nodes = turn.fading, len(turn.nodes)
    antennas = fading.rx_antennas if turn.steered else turn.streams
    count = max(64, (STEERED if turn.steered else COEFFICIENTS) // (antennas * nodes * fading.tx_antennas))
    if fading.links is not None:
        chosen = replace(fading.links, h=fading.links.h[:, list(turn.nodes), :antennas])
        return torch.tensor(chosen.sample(count, seed, turn.held_back))[:, None]
    with derived():
        fading = replace(fading, rx_antennas=antennas)
    if is_scattered(fading):
        return FlatLinks(fading, nodes, "cpu")(count, seed)[:, None]
    readings = FREQUENCIES // 16 if turn.steered else FREQUENCIES
    gains, delays = Profile(fading, nodes, "cpu", snapshots=True)(max(64, count // readings), 1, 1.0, seed)
    phases = torch.exp(-2j * math.pi * delays[:, 0, :, :, None] * torch.linspace(0, SPAN, readings))
    return torch.einsum("drkap,dkpm->dmrka", gains[:, 0, ..., 0], phases)
