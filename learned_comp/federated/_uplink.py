"""One group of devices on its way through a design and a channel."""

import math
from collections.abc import Iterator, Mapping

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


def is_vote(codebook: Codebook) -> bool:
    return codebook.task.function == "majority" and len(codebook.task.levels) == 2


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
    """

    def __init__(
        self, codebook: Codebook, channel: Channel, amplitudes: Mapping[int, float], paired: bool, size: int, seed: int
    ) -> None:
        route, task = Route.of(codebook, channel), codebook.task
        self.codebook = codebook
        self.channel = channel
        self.paired = paired
        self.seed = seed
        self.rounding = np.random.default_rng(derive_seed(seed, "rounding"))
        self.present = sorted(amplitudes)
        self.amplitudes = np.array([amplitudes.get(node, 1.0) for node in range(task.nodes)])
        self.filled = self._stand_ins([node for node in range(task.nodes) if node not in amplitudes])
        self.system = route.system(self.amplitudes, paired)
        self.simulator = route.propagation.simulator
        self.layout = route.propagation.setup.layout
        self.table = None if paired else route.decision_table(size)
        self.chunk = self.simulator.chunk * task.outputs  # coordinates in flight, which bounds the memory
        sent = radiated(codebook, channel).tables
        self.energies = (sent.real if channel.intensity else np.abs(sent) ** 2).sum(3).mean(0) / (1 + paired)  # [T, q]
        self.limits = route.energy_limits(self.filled)
        self.planned_energy = 0.0  # had the levels followed the design's prior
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
        for start in range(0, len(out), self.chunk):
            parts = [part[start : start + self.chunk] for part in flat]
            unit = self._unit(self._send(np.stack(list(self._indices(parts, centre, reach)), 1)))
            out[start : start + self.chunk] = torch.tensor(unit * reach + centre)
        return out.reshape(tensors[0].shape)

    def _stand_ins(self, absent: list[int]) -> dict[int, int]:
        """The level whose symbol the receiver adds for each absent node: the middle one, or votes that cancel."""
        levels, nodes = self.codebook.task.levels, self.codebook.task.nodes
        if not is_vote(self.codebook):
            return dict.fromkeys(absent, int(np.abs(levels - (levels.min() + levels.max()) / 2).argmin()))
        ayes = nodes // 2 - len(self.present) // 2
        return {node: int(levels.argmax() if place < ayes else levels.argmin()) for place, node in enumerate(absent)}

    def _indices(self, parts: list[Tensor], centre: float, reach: float) -> Iterator[Array]:
        """Each node's level indices in turn. Their energy is counted on the way."""
        given, task = dict(zip(self.present, parts, strict=True)), self.codebook.task
        for node in range(task.nodes):
            if node in self.filled:
                yield np.full(len(parts[0]), self.filled[node])
                continue
            unit = ((given[node].cpu().double().numpy() - centre) / (reach or 1.0)).clip(-1, 1).astype(np.float32)
            indices = stochastic_levels(np.sign(unit) if is_vote(self.codebook) else unit, task.levels, self.rounding)
            energies = self.energies[node % len(self.energies)]
            spent = np.bincount(indices, minlength=len(task.levels)) @ energies
            self.planned_energy += len(indices) * float(task.prior[node % len(task.prior)] @ energies)
            self.energy += float(spent) * self.amplitudes[node] ** (1 if self.channel.intensity else 2)
            yield indices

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
        scene = self.system.propagation.realise(len(inputs), derive_seed(self.seed, "channel", self.results))
        features = through(self.system, inputs, scene)
        self._count(features)
        return (self._decide_pairs(features) if self.paired else self._decide(features)).ravel()[: len(indices)]

    def _decide(self, features: Array) -> Array:
        if self.table is None:
            return decide(self.codebook, self.channel, features)
        low, high = self.table.low, self.table.low + self.table.step * self.table.values.shape
        decided, outside = self.table.decode(features), ((features < low) | (features > high)).any(1)
        decided[outside] = decide(self.codebook, self.channel, features[outside])[:, 0]
        return decided

    def _decide_pairs(self, features: Array) -> Array:
        heard = self.codebook.decoder.adapt(features, self.layout)
        apart = np.zeros((len(heard), 2, heard.shape[1]))
        apart[:, 0, 0::2], apart[:, 1, 0::2] = heard[:, 0::2], heard[:, 1::2]
        return self.codebook.decoder(apart.reshape(-1, heard.shape[1]) * math.sqrt(2))

    def _check_finite(self, received: Array) -> None:
        """A vote, a clamp or a table would turn NaN into a plausible value."""
        if not np.isfinite(received).all():
            raise InputError(f"the receiver of {self.codebook.method} gives NaN or infinity on this channel")

    def _count(self, features: Array) -> None:
        self._check_finite(features)
        self.results += len(features)
        self.above += (_overload.energies(features, self.layout) > self.limits[:, None]).sum(1)
