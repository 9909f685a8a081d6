"""One group of devices on its way through a design and a channel."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, InputError, derive_seed, one_thread
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook
from learned_comp.evaluation import decide, radiated
from learned_comp.federated import _overload
from learned_comp.federated._route import Route
from learned_comp.nn import through
from learned_comp.problem import SILENT, level_counts

MOST_GAIN = 30.0  # on the symbols' amplitude, for updates that take almost no power


def is_vote(codebook: Codebook) -> bool:
    return codebook.task.function == "majority" and len(codebook.task.levels) == 2


def is_histogram(codebook: Codebook) -> bool:
    return codebook.task.joint and not codebook.task.also


def why_power_stays(codebook: Codebook, channel: Channel) -> str | None:
    """None if stronger symbols are allowed, and only make the noise smaller."""
    if codebook.power == "peak":
        return "a peak limit allows no gain"
    errors = channel.impairments
    if channel.intensity or channel.medium is not None or errors.clip_db is not None or errors.adc_range is not None:
        return "this channel is not linear, so the receiver could not undo a gain"
    return None


def stochastic_levels(unit: Array, levels: Array, rng: np.random.Generator) -> Array:
    """Level indices for values from -1 to 1. A value between two levels takes the upper one with its share of the gap
    as the chance."""
    order, top = np.argsort(levels), len(levels) - 1
    if np.ptp(np.diff(levels[order])) < 1e-9 * np.ptp(levels):
        place = (unit + 1) * np.float32(top / 2)
    else:
        place = np.interp(unit, 2 * (levels[order] - levels.min()) / np.ptp(levels) - 1, np.arange(top + 1))
    return order.take((place + rng.random(len(place), np.float32)).astype(np.intp), mode="clip")


class Uplink:
    """It keeps running totals of what it carried.

    Args:
        amplitudes: For each node that is present, the factor on its symbols: 1 unless it breaks the power limit.
        paired: Two coordinates share a result's uses, as I and Q.
        size: The coordinates that it will carry in all.
        fits_power: Each tensor is sent with the gain that puts the strongest node at the power limit.
    """

    def __init__(
        self,
        codebook: Codebook,
        channel: Channel,
        amplitudes: Mapping[int, float],
        paired: bool,
        size: int,
        seed: int,
        fits_power: bool = False,
    ) -> None:
        route, task = Route.of(codebook, channel), codebook.task
        self.codebook = codebook
        self.channel = channel
        self.paired = paired
        self.seed = seed
        self.fits_power = fits_power and why_power_stays(codebook, channel) is None
        self.rounding = np.random.default_rng(derive_seed(seed, "rounding"))
        self.present = sorted(amplitudes)
        self.amplitudes = np.array([amplitudes.get(node, 1.0) for node in range(task.nodes)])
        self.filled = self._stand_ins([node for node in range(task.nodes) if node not in amplitudes])
        self.system = route.system(self.amplitudes, paired)
        self.propagation = route.propagation
        self.simulator = route.propagation.simulator
        self.layout = route.propagation.setup.layout
        self.table = None if paired else route.decision_table(size)
        whole_pairs = 2 if paired and self.simulator.chunk % 2 else 1
        self.chunk = self.simulator.chunk * task.outputs * whole_pairs  # coordinates in flight, which bounds the memory
        sent = radiated(codebook, channel).tables
        self.energies = (sent.real if channel.intensity else np.abs(sent) ** 2).sum(3).mean(0) / (1 + paired)  # [T, q]
        self.limits = route.energy_limits(self.filled)
        self.planned_energy = 0.0  # had the levels followed the design's prior
        self.side_information = 0
        self.results = 0
        self.energy = 0.0
        self.above = np.zeros(len(self.limits))

    @property
    def overloaded(self) -> bool:
        return _overload.is_overloaded(self.above, self.results, self.simulator.group)

    @one_thread()
    def carry(self, tensors: list[Tensor], low: float, high: float) -> Tensor:
        """The mean or the vote of the present nodes' tensors, with [low, high] laid over the levels."""
        flat, centre, reach = [tensor.reshape(-1) for tensor in tensors], low / 2 + high / 2, high / 2 - low / 2
        out = torch.empty(len(flat[0]), dtype=torch.promote_types(tensors[0].dtype, torch.float32))

        def rounded(rng: np.random.Generator) -> Iterator[list[Array]]:
            for parts in self._in_chunks(flat):
                yield [self._levels(part, centre, reach, rng) for part in parts]

        if self.fits_power:
            self._fit_power(rounded(copy.deepcopy(self.rounding)))
        for piece, indices in zip(out.split(self.chunk), rounded(self.rounding), strict=True):
            piece.copy_(torch.tensor(self._unit(self._send(self._of_all_nodes(indices))) * reach + centre))
        return out.reshape(tensors[0].shape)

    def count(self, indices: list[Tensor]) -> Iterator[Tensor]:
        """By a histogram design, how many of the present nodes hold each level, in pieces [N, q]."""
        chunks = [[part.numpy() for part in parts] for parts in self._in_chunks(indices)]
        if self.fits_power:
            self._fit_power(chunks)
        stand_ins = level_counts(np.array([list(self.filled.values())], np.int64), len(self.codebook.task.levels))
        for chunk in chunks:
            counts = self._decide(self._heard(self._of_all_nodes(chunk).astype(np.int64)[:, None]))
            self._check_finite(counts)
            yield torch.tensor(counts - stand_ins)

    def _in_chunks(self, flat: list[Tensor]) -> Iterator[tuple[Tensor, ...]]:
        return zip(*(tensor.split(self.chunk) for tensor in flat), strict=True)

    def _fit_power(self, chunks: Iterable[Sequence[Array]]) -> None:
        """Each node reports the energy of its level indices, and one gain comes back."""
        spent, count = np.zeros(len(self.present)), 0
        for chunk in chunks:
            spent += [self._energy(node, own) for node, own in zip(self.present, chunk, strict=True)]
            count += len(chunk[0])
        self.side_information += len(self.present) + 1
        strongest = spent.max() / count * self.codebook.task.outputs * (1 + self.paired) / self.codebook.uses
        self.system.propagation.gain = max(strongest, MOST_GAIN**-2) ** -0.5

    def _stand_ins(self, absent: list[int]) -> dict[int, int]:
        """The level whose symbol the receiver adds for each absent node: the middle one, votes that cancel, or a
        histogram's first. A design for a changing crowd needs only enough of them for its fewest nodes."""
        levels, nodes = self.codebook.task.levels, self.codebook.task.nodes
        if is_histogram(self.codebook):
            fewest, most = self.codebook.task.active or (nodes, nodes)
            if len(self.present) > most:
                raise InputError(
                    f"{len(self.present)} devices are present, but the design's task.active ends at {most}"
                )
            return {node: 0 if len(self.present) + place < fewest else SILENT for place, node in enumerate(absent)}
        if not is_vote(self.codebook):
            return dict.fromkeys(absent, int(np.abs(levels - (levels.min() + levels.max()) / 2).argmin()))
        ayes = nodes // 2 - len(self.present) // 2
        return {node: int(levels.argmax() if place < ayes else levels.argmin()) for place, node in enumerate(absent)}

    def _levels(self, values: Tensor, centre: float, reach: float, rng: np.random.Generator) -> Array:
        unit = ((values.cpu().double().numpy() - centre) / (reach or 1.0)).clip(-1, 1).astype(np.float32)
        return stochastic_levels(np.sign(unit) if is_vote(self.codebook) else unit, self.codebook.task.levels, rng)

    def _energy(self, node: int, indices: Array) -> float:
        energies = self.energies[node % len(self.energies)]
        return float(np.bincount(indices, minlength=len(energies)) @ energies)

    def _of_all_nodes(self, present: Sequence[Array]) -> Array:
        """Level indices [N, K], from those of the present nodes. Their energy is counted on the way."""
        task, count, given = self.codebook.task, len(present[0]), dict(zip(self.present, present, strict=True))
        for node, indices in given.items():
            amplitude = self.amplitudes[node] * self.system.propagation.gain
            self.energy += self._energy(node, indices) * amplitude ** (1 if self.channel.intensity else 2)
            prior, energies = task.prior[node % len(task.prior)], self.energies[node % len(self.energies)]
            self.planned_energy += count * float(prior @ energies)
        given |= {node: np.full(count, level) for node, level in self.filled.items()}
        return np.stack([given[node] for node in range(task.nodes)], 1)

    def _unit(self, decided: Array) -> Array:
        """Decisions as the present nodes' mean from -1 to 1, or as their vote."""
        self._check_finite(decided)
        task, levels = self.codebook.task, self.codebook.task.levels
        middle = (levels.min() + levels.max()) / 2
        if is_vote(self.codebook):
            return np.where(decided > middle, 1.0, -1.0)
        total = decided * (1 if task.function == "sum" else task.nodes) - levels[list(self.filled.values())].sum()
        return (total / len(self.present) - middle) / (np.ptp(levels) / 2)

    def _send(self, indices: Array) -> Array:
        """Decisions [N] for level indices [N, K]."""
        task = self.codebook.task
        together = task.outputs * (1 + self.paired)
        padded = indices[np.arange(-(-len(indices) // together) * together) % len(indices)] if together > 1 else indices
        inputs = padded.reshape(-1, task.outputs, task.nodes)
        if self.paired:
            inputs = inputs[0::2] * len(task.levels) + inputs[1::2]
        features = self._heard(inputs)
        return (self._decide_pairs(features) if self.paired else self._decide(features)).ravel()[: len(indices)]

    def _heard(self, inputs: Array) -> Array:
        """The decoder's features for level indices [N, L, K]."""
        scene = self.propagation.realise(len(inputs), derive_seed(self.seed, "channel", self.results))
        features = through(self.system, inputs, scene)
        self._check_finite(features)
        self.results += len(features)
        limits = self.limits / min(self.system.propagation.gain, 1) ** 2  # weaker symbols leave more noise
        self.above += (_overload.energies(features, self.layout) > limits[:, None]).sum(1)
        return features

    def _decide(self, features: Array) -> Array:
        return decide(self.codebook, self.channel, features) if self.table is None else self.table(features)

    def _decide_pairs(self, features: Array) -> Array:
        heard = self.codebook.decoder.adapt(features, self.layout)
        apart = np.zeros((len(heard), 2, heard.shape[1]))
        apart[:, 0, 0::2], apart[:, 1, 0::2] = heard[:, 0::2], heard[:, 1::2]
        return self.codebook.decoder(apart.reshape(-1, heard.shape[1]) * math.sqrt(2))

    def _check_finite(self, received: Array) -> None:
        """A vote, a clamp or a table would turn NaN into a plausible value."""
        if not np.isfinite(received).all():
            raise InputError(f"the receiver of {self.codebook.method} gives NaN or infinity on this channel")
