"""One group of devices on its way through a design and a channel."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, InputError, derive_seed, to_axes
from learned_comp.channels import Channel, Simulator, is_ideal, layout_of, pick_symbols
from learned_comp.codebook import Codebook, DecisionTable, obstacle
from learned_comp.evaluation import decide, radiated, transmit_symbols
from learned_comp.federated import _overload

CHUNK = 2**16  # coordinates in flight, which bounds the memory
TABLE_CELLS = 640  # a neural decoder is sampled on a grid once there are more coordinates than cells
WIDE = 300  # columns in all of a decoder's registers, above which that pays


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


@lru_cache(maxsize=8)
def _table(codebook: Codebook) -> DecisionTable:
    return codebook.decision_table(TABLE_CELLS)


@lru_cache(maxsize=8)
def _simulator(codebook: Codebook, channel: Channel) -> Simulator:
    return Simulator(channel, codebook.task, codebook.uses, codebook.power, held_back=True)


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
        self.codebook, self.channel, self.paired, self.seed = codebook, channel, paired, seed
        self.rounding, self.simulator = (
            np.random.default_rng(derive_seed(seed, "rounding")),
            _simulator(codebook, channel),
        )
        task, decoder = codebook.task, codebook.decoder
        self.present = sorted(amplitudes)
        self.amplitudes = np.array([amplitudes.get(node, 1.0) for node in range(task.nodes)])
        self.filled = self._stand_ins([node for node in range(task.nodes) if node not in amplitudes])
        self.direct = is_ideal(channel) and not paired
        same_counts = not channel.intensity or codebook.receiver.counting == channel.numerics.counting
        costly = size > TABLE_CELLS**2 and sum(decoder.program.widths) > WIDE and not decoder.program.reads_point
        self.table = _table(codebook) if costly and same_counts and self.direct and not obstacle(decoder) else None
        self.chunk = max(1, CHUNK // codebook.uses) if self.direct else self.simulator.chunk * task.outputs
        sent = radiated(codebook, channel).tables
        self.energies = (sent.real if channel.intensity else np.abs(sent) ** 2).sum(3).mean(0) / (1 + paired)  # [T, q]
        self.limits = _overload.energy_limits(self.simulator, codebook, tuple(self.filled.items()))
        self.planned_energy = 0.0  # had the levels followed the design's prior
        self.results, self.energy, self.above = 0, 0.0, np.zeros(len(self.limits))

    @property
    def overloaded(self) -> bool:
        return _overload.is_overloaded(self.above, self.results, self.simulator.group)

    def carry(self, tensors: list[Tensor], low: float, high: float) -> Tensor:
        """The mean or the vote of the present nodes' tensors, with [low, high] laid over the levels."""
        flat, centre, reach = [tensor.reshape(-1) for tensor in tensors], low / 2 + high / 2, high / 2 - low / 2
        out = torch.empty(len(flat[0]), dtype=torch.promote_types(tensors[0].dtype, torch.float32))
        for start in range(0, len(out), self.chunk):
            parts = [part[start : start + self.chunk] for part in flat]
            unit = self._unit(self._send(self._indices(parts, centre, reach)))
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

    def _send(self, nodes: Iterator[Array]) -> Array:
        seed = derive_seed(self.seed, "channel", self.results)
        return self._send_directly(nodes, seed) if self.direct else self._simulate(np.stack(list(nodes), 1), seed)

    def _send_directly(self, nodes: Iterator[Array], seed: int) -> Array:
        """The symbols are added node by node, so that they are never all held."""
        table, total = to_axes(self.codebook.symbols, self.channel.intensity), np.zeros(())
        for node, indices in enumerate(nodes):
            total = total + (table[node % len(table)] * self.amplitudes[node]).take(indices, 0)
        y = self.channel.numerics.received(total, seed)
        self._count(y)
        decided, exact = np.empty(len(y)), np.ones(len(y), dtype=bool)
        if (table_decoder := self.table) is not None:
            low, high = table_decoder.low, table_decoder.low + table_decoder.step * table_decoder.values.shape
            decided, exact = table_decoder.decode(y), ((y < low) | (y > high)).any(1)
        decided[exact] = decide(self.codebook, self.channel, y[exact])[:, 0]
        return decided

    def _simulate(self, indices: Array, seed: int) -> Array:
        """Decisions [N] for level indices [N, K]."""
        codebook, channel, together = self.codebook, self.channel, self.codebook.task.outputs * (1 + self.paired)
        padded = np.resize(indices, (-(-len(indices) // together) * together, indices.shape[1]))
        inputs = padded.reshape(-1, codebook.task.outputs, indices.shape[1])
        symbols = (
            pick_symbols(torch.tensor(codebook.tables), torch.tensor(inputs)) * torch.tensor(self.amplitudes)[:, None]
        )
        if self.paired:
            symbols = (symbols[0::2] + 1j * symbols[1::2]) / math.sqrt(2)
        draw = self.simulator.draw(len(symbols), seed)
        features = transmit_symbols(self.simulator, codebook, symbols, draw, channel.point)
        self._count(features)
        if not self.paired:
            return decide(codebook, channel, features).ravel()[: len(indices)]
        heard = codebook.decoder.adapt(features, layout_of(channel, codebook.task, codebook.uses))
        apart = np.zeros((len(heard), 2, heard.shape[1]))
        apart[:, 0, 0::2], apart[:, 1, 0::2] = heard[:, 0::2], heard[:, 1::2]
        return codebook.decoder(apart.reshape(-1, heard.shape[1]) * math.sqrt(2)).ravel()[: len(indices)]

    def _check_finite(self, received: Array) -> None:
        """A vote, a clamp or a table would turn NaN into a plausible value."""
        if not np.isfinite(received).all():
            raise InputError(f"the receiver of {self.codebook.method} gives NaN or infinity on this channel")

    def _count(self, features: Array) -> None:
        self._check_finite(features)
        self.results += len(features)
        self.above += (_overload.energies(features, self.simulator, self.codebook)[:, None] > self.limits).sum(0)
