"""Over-the-air aggregation for any training loop."""

import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import Array, derive_seed, to_axes
from learned_comp._base._errors import InputError, check_number
from learned_comp._base._threads import one_blas_thread
from learned_comp.channels import Channel
from learned_comp.channels._channel import is_ideal
from learned_comp.channels._settings import pilot_share
from learned_comp.channels._simulator import Simulator
from learned_comp.codebook._codebook import Codebook
from learned_comp.codebook._decision_table import DecisionTable, obstacle
from learned_comp.codebook._fitting import channel_for, fitted_to
from learned_comp.evaluation._scoring import decide, transmit

CHUNK = 2**16  # coordinates in flight, which bounds the memory
TABLE_CELLS = 640  # a neural decoder is sampled on a grid once there are more coordinates than cells


@dataclass(frozen=True)
class Aggregated:
    value: Any  # a tensor or a state dict, like each update
    resource_elements: int  # channel uses that carried it, pilots included
    side_information: int  # numbers assumed to be exchanged without error: scales, and integer entries
    power: float  # the nodes' mean energy per channel use; the limit holds under the codebook's prior


@torch.no_grad()
def aggregate(
    updates: Sequence[Tensor] | Sequence[Mapping[str, Tensor]] | Tensor,
    codebook: Codebook,
    channel: Channel,
    *,
    clip: float | None = None,
    scale: float | None = None,
    seed: int | None = None,
) -> Aggregated:
    """The mean of K updates as received over the channel, or with a `majority` codebook their vote of signs (±1).

    Each tensor is clipped to [-scale, scale], mapped onto the levels and rounded stochastically, which is unbiased
    within that range. To agree on a scale, every device reports one number and the server broadcasts the largest.

    Args:
        updates: K tensors of one shape, or K state dicts.
        codebook: For `sum` or `mean` of K nodes, or for `majority` of two levels.
        clip: The scale is at most this many times a device's root mean square. By default nothing is clipped.
        scale: A fixed scale instead, which needs no side information.
        seed: Of the rounding and the channel. Use another for each round; by default it is random.

    >>> from learned_comp import Gaussian, Task, sumcomp
    >>> design = sumcomp(Task("mean", nodes=2, levels=5))
    >>> aggregate([torch.tensor([2.0, -2.0]), torch.tensor([1.0, 0.0])], design, Gaussian(snr_db=60)).value
    tensor([ 1.5000, -1.0000])
    """
    task, single = codebook.task, not isinstance(updates[0], Mapping) if len(updates) else True
    votes = task.function == "majority" and len(task.levels) == 2
    if not (votes or (task.function in ("sum", "mean") and task.weights is None)):
        raise InputError(f"aggregate needs a codebook for sum, mean, or majority of two levels, got {task!r}")
    if len(updates) != task.nodes:
        raise InputError(f"there are {len(updates)} updates, but the codebook is for {task.nodes} nodes")
    for key, given in (("clip", clip), ("scale", scale)):
        if given is not None:
            check_number(key, given, 1e-30)
    columns = _by_name([{"update": update} if single else update for update in updates])  # type: ignore[dict-item, misc]
    floats = {name: tensors for name, tensors in columns.items() if tensors[0].is_floating_point()}
    if single and not floats:
        raise InputError(f"updates must be real floating-point tensors, got {columns['update'][0].dtype}")
    channel = channel_for(codebook, channel)
    link = _Link(fitted_to(codebook, channel), channel, votes, sum(t[0].numel() for t in floats.values()), seed)
    result, side = {}, 0
    for name, tensors in columns.items():
        if name not in floats:  # such as a batch norm's counter
            result[name] = torch.stack(tensors).double().mean(0).round().to(tensors[0])
            side += task.nodes * tensors[0].numel()
            continue
        reach = shared_scale(name, tensors, clip)
        with one_blas_thread():
            result[name] = link.carry(tensors, 1.0 if votes else scale or reach).to(tensors[0])
        side += (task.nodes + 1) * (scale is None and not votes)
    pilots = pilot_share(channel.fading, task.nodes, task.outputs)
    uses = link.results * codebook.uses
    return Aggregated(
        result["update"] if single else result,
        math.ceil(uses * (1 + pilots)),
        side,
        link.energy / max(uses * task.nodes, 1),
    )


def _by_name(updates: list[Mapping[str, Tensor]]) -> dict[str, list[Tensor]]:
    first = updates[0]
    for k, update in enumerate(updates):
        if odd := set(update) ^ set(first):
            raise InputError(f"updates 0 and {k} differ in the key {min(odd)!r}")
        for name, tensor in update.items():
            if not isinstance(tensor, Tensor) or tensor.is_complex():
                raise InputError(f"{name!r} of update {k} is not a real tensor")
            if tensor.shape != first[name].shape:
                raise InputError(
                    f"{name!r} has shape {list(tensor.shape)} in update {k}, but {list(first[name].shape)} in update 0"
                )
    return {name: [update[name] for update in updates] for name in first}


def shared_scale(name: str, tensors: list[Tensor], clip: float | None) -> float:
    reported = [0.0]
    for k, tensor in enumerate(tensors if tensors[0].numel() else ()):
        low, high = map(float, tensor.aminmax())
        if not math.isfinite(high - low):
            raise InputError(f"{name!r} of update {k} holds NaN or infinity")
        rms = (
            sum(float(part.double().square().sum()) for part in tensor.reshape(-1).split(CHUNK)) / tensor.numel()
            if clip
            else 0
        )
        reported.append(min(max(high, -low), clip * math.sqrt(rms) if clip else math.inf))
    return max(reported)


@lru_cache(maxsize=8)
def _table(codebook: Codebook) -> DecisionTable:
    return codebook.decision_table(TABLE_CELLS)


@lru_cache(maxsize=8)
def _simulator(codebook: Codebook, channel: Channel) -> Simulator:
    return Simulator(channel, codebook.task, codebook.uses, codebook.power, held_back=True)


class _Link:
    """One call's way through the channel, with its running totals."""

    def __init__(self, codebook: Codebook, channel: Channel, votes: bool, size: int, seed: int | None) -> None:
        self.codebook, self.channel, self.votes = codebook, channel, votes
        self.seed = secrets.randbits(63) if seed is None else seed
        self.rounding = np.random.default_rng(derive_seed(self.seed, "rounding"))
        self.simulator = _simulator(codebook, channel)
        self.order = np.argsort(codebook.task.levels)
        self.levels = codebook.task.levels[self.order]
        costly = (
            size > TABLE_CELLS**2
            and sum(codebook.decoder.program.widths) > 300
            and not codebook.decoder.program.reads_point
        )
        costly = costly and (not channel.intensity or codebook.receiver.counting == channel.numerics.counting)
        self.table = _table(codebook) if costly and is_ideal(channel) and not obstacle(codebook.decoder) else None
        self.chunk = (
            max(1, CHUNK // codebook.uses) if is_ideal(channel) else self.simulator.chunk * codebook.task.outputs
        )
        self.results, self.energy = 0, 0.0

    def carry(self, tensors: list[Tensor], scale: float) -> Tensor:
        task, levels, flat = self.codebook.task, self.levels, [tensor.reshape(-1) for tensor in tensors]
        middle, half = (levels[-1] + levels[0]) / 2, (levels[-1] - levels[0]) / 2
        out = torch.empty(len(flat[0]), dtype=tensors[0].dtype)
        for start in range(0, len(out), self.chunk):
            parts = (part[start : start + self.chunk].cpu().float().numpy() for part in flat)
            decided = self._send(self._round(part, scale) for part in parts)
            unit = (decided / (task.nodes if task.function == "sum" else 1) - middle) / half
            out[start : start + self.chunk] = torch.tensor(
                np.where(unit > 0, 1.0, -1.0) if self.votes else unit * scale
            )
        return out.reshape(tensors[0].shape)

    def _round(self, values: Array, scale: float) -> Array:
        """Level indices. A value between two levels takes the upper one with its share of the gap as the chance."""
        unit, top = np.sign(values) if self.votes else (values / (scale or 1.0)).clip(-1, 1), len(self.levels) - 1
        if np.ptp(np.diff(self.levels)) < 1e-9 * np.ptp(self.levels):
            place = (unit + 1) * np.float32(top / 2)
        else:
            place = np.interp(unit, 2 * (self.levels - self.levels[0]) / np.ptp(self.levels) - 1, np.arange(top + 1))
        return self.order.take((place + self.rounding.random(len(place), np.float32)).astype(np.intp), mode="clip")

    def _send(self, nodes: Iterator[Array]) -> Array:
        codebook, channel, streams = self.codebook, self.channel, self.codebook.task.outputs
        seed = derive_seed(self.seed, "channel", self.results)
        if is_ideal(channel):  # add node by node, without ever holding every node's symbols
            table, total = to_axes(codebook.symbols, channel.intensity), np.zeros(())
            for k, indices in enumerate(nodes):
                own = table[k % len(table)]
                total = total + own.take(indices, 0)
                self.energy += float(
                    np.bincount(indices, minlength=len(own)) @ (own if channel.intensity else own**2).sum(1)
                )
            self.results += len(total)
            if channel.intensity:
                return self._decode(
                    np.random.default_rng(seed).poisson(
                        total * channel.numerics.counting.gain + channel.numerics.counting.dark
                    )
                )
            return self._decode(
                channel.numerics.perturb(torch.tensor(total), channel.numerics.standard(total.shape, seed)).numpy()
            )
        indices = np.stack(list(nodes), 1)
        inputs = np.resize(indices, (-(-len(indices) // streams), streams, indices.shape[1]))
        sent = codebook.encode(inputs if streams > 1 else inputs[:, 0])
        self.results += len(inputs)
        self.energy += float((sent.real if channel.intensity else np.abs(sent) ** 2).sum())
        features = transmit(self.simulator, codebook, inputs, self.simulator.draw(len(inputs), seed), channel.point)
        return decide(codebook, channel, features).ravel()[: len(indices)]

    def _decode(self, y: Array) -> Array:
        table, exact = self.table, np.ones(len(y), dtype=bool)
        decided = np.empty(len(y))
        if table is not None:
            decided, exact = (
                table.decode(y),
                ((y < table.low) | (y > table.low + table.step * table.values.shape)).any(1),
            )
        decided[exact] = decide(self.codebook, self.channel, y[exact])[:, 0]
        return decided
