"""Over-the-air aggregation for any training loop."""

import math
import secrets
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import (
    Array,
    InputError,
    Notice,
    check_count,
    check_kind,
    check_number,
    derive_seed,
    generator,
    numbers,
    one_blas_thread,
    settle,
)
from learned_comp.channels import Channel, Front, pilots_of
from learned_comp.codebook import Codebook, channel_for, fitted_to
from learned_comp.federated._group import Group
from learned_comp.federated._notices import notices
from learned_comp.federated._privacy import epsilon_of, noise_seed
from learned_comp.federated._ranges import length
from learned_comp.federated._updates import Entries, Matched, entry_name, listed_updates, unpack_all
from learned_comp.federated._uplink import Uplink, is_vote


@dataclass(frozen=True)
class Aggregated:
    value: Any  # in the form of an update
    resource_elements: int  # channel uses that carried it, pilots included
    side_information: int  # numbers assumed to be exchanged without error: ranges, and integer entries
    power: float  # the nodes' mean energy per channel use; the limit holds under the codebook's prior
    overloaded: bool = False  # whether more energy arrived than the design's symbols and the noise can explain
    mu: float = field(default=math.inf, repr=False)  # 2 · norm / noise

    def epsilon(self, delta: float, rounds: int = 1) -> float:
        """The ε at which so many such rounds are (ε, δ)-private for each device. Without `noise` it is infinite."""
        check_count("rounds", rounds, 1, 10**12)
        check_number("delta", delta, 1e-100, 1)
        return math.inf if self.mu == math.inf else epsilon_of(self.mu * math.sqrt(rounds), delta)


def aggregate(
    updates: Iterable[Any],
    codebook: Codebook,
    channel: Channel,
    *,
    clip: float | None = None,
    scale: float | None = None,
    seed: int | None = None,
    weights: Iterable[float] | None = None,
    groups: int = 1,
    norm: float | None = None,
    noise: float = 0.0,
    paired: bool = False,
) -> Aggregated:
    """The mean of the updates as received over the channel, or with a `majority` codebook their vote of signs (±1).

    Each tensor is clipped to a range that the devices share, mapped onto the levels and rounded stochastically, which
    is unbiased within that range. To agree on it, every device reports its own and the server broadcasts the widest.

    Args:
        updates: One for each device, or None for one that dropped out: tensors or arrays, or lists or dicts of them.
        codebook: For `sum` or `mean`, or for `majority` of two levels. It needs a node for each device of a group.
        clip: The range is at most this many times the root mean square of a device's values that are not zero. By
            default nothing is clipped.
        scale: A fixed range from -scale to scale instead, which needs no exchange.
        seed: Of the rounding, the groups, the noise and the channel. Use another for each round; by default it is
            random. With `noise` it must be secret.
        weights: One for each update, such as its number of examples.
        groups: Split the devices at random into so many groups on resources of their own, and take the median of
            the groups' means.
        norm: Each device first clips its whole update to this L2 norm, and can widen the range only so far.
        noise: It then adds Gaussian noise of this deviation to every coordinate. See `Aggregated.epsilon`.
        paired: Send two coordinates in each use, as I and Q at half the power each. The symbols must be real.

    >>> from learned_comp import Gaussian, Task, sumcomp
    >>> design = sumcomp(Task("mean", nodes=2, levels=5))
    >>> aggregate([torch.tensor([2.0, -2.0]), torch.tensor([1.0, 0.0])], design, Gaussian(snr_db=60)).value
    tensor([ 1.5000, -1.0000])
    """
    return Aggregator(codebook, channel, clip, scale, groups, norm, noise, paired)(updates, weights, seed)


@dataclass(frozen=True)
class Aggregator:
    """The settings of `aggregate`, checked once for many rounds."""

    codebook: Codebook
    channel: Channel
    clip: float | None = None
    scale: float | None = None
    groups: int = 1
    norm: float | None = None
    noise: float = 0.0
    paired: bool = False

    def __post_init__(self) -> None:
        settle(self)
        check_kind("codebook", self.codebook, Codebook)
        check_kind("channel", self.channel, Channel)
        task = self.codebook.task
        computes = is_vote(self.codebook) or (task.function in ("sum", "mean") and task.weights is None)
        if not computes or task.active or task.joint:
            raise InputError(f"aggregate needs a codebook for sum, mean, or majority of two levels, got {task!r}")
        for key in ("clip", "scale", "norm"):
            if getattr(self, key) is not None:
                check_number(key, getattr(self, key), 1e-30)
        check_number("noise", self.noise, 0)
        check_count("groups", self.groups, 1, 10**6)
        if self.noise and self.norm is None:
            raise InputError("noise gives no guarantee without a bound on the updates; set norm too")
        object.__setattr__(self, "channel", channel_for(self.codebook, self.channel))
        object.__setattr__(self, "codebook", fitted_to(self.codebook, self.channel))
        if self.paired and (self.codebook.intensity or self.codebook.tables.imag.any() or not self._reads_sums()):
            raise InputError("paired needs real symbols and a decoder of their sum, such as analog's, on I and Q")
        for note in self._idle_settings():
            warnings.warn(note, Notice, stacklevel=4)

    @torch.no_grad()
    def __call__(
        self,
        updates: Iterable[Any],
        weights: Iterable[float] | None = None,
        seed: int | None = None,
        amplitudes: Mapping[int, float] | None = None,
        secret: int | None = None,
    ) -> Aggregated:
        """One round.

        Args:
            amplitudes: The factor on the symbols of each device that breaks the power limit.
            secret: Takes the place of `seed` for the privacy noise.
        """
        seed, given = secrets.randbits(63) if seed is None else seed, listed_updates(updates)
        shares = self._shares(weights, len(given))
        present = {device: update for device, update in enumerate(given) if update is not None and shares[device]}
        if not present:
            raise InputError("there is no update to aggregate: every device is absent or has no weight")
        matched = unpack_all(present)
        entries, members = matched.entries, self._grouped(list(present), seed)
        first = next(iter(entries.values()))
        factors = {device: self._clipping(own, device) for device, own in entries.items()}
        size = sum(tensor.numel() for tensor in first.values() if tensor.is_floating_point())
        groups = []
        for number, nodes in enumerate(members):
            loudness = {node: (amplitudes or {}).get(device, 1.0) for node, device in nodes.items()}
            own_seed = derive_seed(seed, "group", number) if number else seed
            link = Uplink(self.codebook, self.channel, loudness, self.paired, size, own_seed)
            groups.append(Group(link, shares[list(nodes.values())], size, self.clip, self.scale, self.norm))
        privacy = self._privacy(seed if secret is None else secret, entries, shares)
        result = {}
        for path in first:
            means = []
            for nodes, group in zip(members, groups, strict=True):
                tensors = [self._released(entries[k][path], factors[k], privacy) for k in nodes.values()]
                with one_blas_thread():
                    means.append(group.mean(tensors))
            result[path] = self._combined(means, [own[path] for own in entries.values()])
        for note in (*notices(groups, self.noise), *self._beyond_norm(matched)):
            warnings.warn(note, Notice, stacklevel=4)
        return self._totals(matched.pack(result), groups)

    def _idle_settings(self) -> Iterator[str]:
        if is_vote(self.codebook):
            idle = ("clip", "scale") if self.noise else ("clip", "scale", "norm")
            yield from (f"{key} has no effect on a vote of signs" for key in idle if getattr(self, key) is not None)
        elif self.clip is not None and self.scale is not None:
            yield "clip has no effect, as scale fixes the range"

    def _beyond_norm(self, matched: Matched) -> Iterator[str]:
        """The ways in which an update's form gets round `norm`."""
        if self.norm is None:
            return
        device, first = next(iter(matched.entries.items()))
        for path in (path for path, tensor in first.items() if not tensor.is_floating_point()):
            if not _agree([own[path] for own in matched.entries.values()]):
                yield f"norm does not bound integers, and the devices differ in {entry_name(path, device)}"
                break
        for path in matched.half_tied[:1]:
            yield f"{entry_name(path, device)} is tied to another entry on some devices only, so norm counts it twice"

    def _reads_sums(self) -> bool:
        layout = self.codebook.decoder.layout
        return layout.front_end == Front.DIRECT and not layout.counted

    def _shares(self, weights: Iterable[float] | None, count: int) -> Array:
        if weights is None:
            return np.ones(count)
        if is_vote(self.codebook):
            raise InputError("a vote of signs takes no weights")
        listed = list(weights) if isinstance(weights, Iterable) and not isinstance(weights, Mapping) else weights
        shares = numbers("weights", weights.tolist() if isinstance(weights, Tensor) else listed)
        if shares.shape != (count,) or (shares < 0).any():
            raise InputError(f"weights must be {count} numbers of at least 0, one for each update")
        return shares

    def _grouped(self, devices: list[int], seed: int) -> list[dict[int, int]]:
        """For each group, the device at each of the codebook's nodes."""
        nodes = self.codebook.task.nodes
        if self.groups > len(devices):
            raise InputError(f"groups is {self.groups}, but only {len(devices)} devices are present")
        if len(devices) > nodes * self.groups:
            raise InputError(
                f"there are {len(devices)} updates, but the codebook is for {nodes} nodes; "
                f"use a larger one, or groups={-(-len(devices) // nodes)}"
            )
        if self.groups == 1:  # a device keeps its own node, with its table and its link
            return [{device: device for device in devices} if devices[-1] < nodes else dict(enumerate(devices))]
        shuffled = generator(seed, "groups").permutation(devices)
        return [dict(enumerate(sorted(part.tolist()))) for part in np.array_split(shuffled, self.groups)]

    def _clipping(self, entries: Entries, device: int) -> float:
        """The factor that brings a device's whole update within `norm`."""
        for path in (path for path, tensor in entries.items() if self.noise and not tensor.is_floating_point()):
            raise InputError(f"{entry_name(path, device)} holds integers, which noise does not cover; leave it out")
        if self.norm is None:
            return 1.0
        whole = math.hypot(*(length(tensor) for tensor in entries.values() if tensor.is_floating_point()))
        return self.norm / max(whole, self.norm)

    def _privacy(self, seed: int, entries: dict[int, Entries], shares: Array) -> np.random.Generator:
        """One stream for the noise of a round, so that no two entries or devices can draw the same."""
        tensors = (tensor for own in entries.values() for tensor in own.values()) if self.noise else ()
        return generator(noise_seed(seed, (self.norm, self.noise, shares.tolist()), tensors))

    def _released(self, tensor: Tensor, factor: float, privacy: np.random.Generator) -> Tensor:
        """All that the rest of the round sees of a device's entry."""
        if not tensor.is_floating_point() or (factor == 1 and not self.noise):
            return tensor
        clipped = tensor.cpu().double() * factor
        if not self.noise:
            return clipped
        return clipped + self.noise * torch.as_tensor(privacy.normal(size=tensor.shape))

    def _combined(self, means: list[Tensor], given: list[Tensor]) -> Tensor:
        """The result for an entry, from the groups' means of the devices' tensors."""
        if len(means) == 1:
            median = means[0]
        else:
            ordered = torch.stack(means).sort(0).values
            median = ordered[(len(means) - 1) // 2] / 2 + ordered[len(means) // 2] / 2
        if not given[0].is_floating_point():
            return given[0].clone() if _agree(given) else median.round()  # a double holds only 53 of their bits
        return (median > 0) * 2.0 - 1 if is_vote(self.codebook) else median

    def _totals(self, value: Any, groups: list[Group]) -> Aggregated:
        links, side = [group.link for group in groups], sum(group.side_information for group in groups)
        task, uses = self.codebook.task, [link.results * self.codebook.uses for link in links]
        elements = math.ceil(sum(uses) * (1 + pilots_of(self.channel, task, self.codebook.power).share))
        node_uses = sum(count * len(link.present) for count, link in zip(uses, links, strict=True))
        power = sum(link.energy for link in links) / max(node_uses, 1)
        mu = 2 * self.norm / self.noise if self.norm and self.noise else math.inf
        return Aggregated(value, elements, side, power, any(link.overloaded for link in links), mu)


def _agree(tensors: list[Tensor]) -> bool:
    return all(np.array_equal(tensor.cpu().numpy(), tensors[0].cpu().numpy()) for tensor in tensors[1:])
