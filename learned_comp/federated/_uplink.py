"""One group's messages on their way to the server: rounded, held to the power limit, and received with a gain of 1."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, derive_seed, generator, one_thread
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook
from learned_comp.federated._calibration import (
    FEWEST,
    TOLERANCE,
    Law,
    Marginal,
    Quality,
    Response,
    Trial,
    measured_quality,
    measured_response,
)
from learned_comp.federated._route import Route, is_overloaded, is_vote, received_energies
from learned_comp.problem import level_counts

MOST_BOOST = 30.0  # on the symbols' amplitude, for updates that take almost no power
SAMPLE = 2**16  # coordinates from which a device makes its report


def why_no_boost(codebook: Codebook, channel: Channel) -> str | None:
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
        place = (unit.astype(np.float32) + 1) * np.float32(top / 2)
    else:
        place = np.interp(unit, _unit_levels(levels)[order], np.arange(top + 1))
    return order.take((place + rng.random(place.shape, np.float32)).astype(np.intp), mode="clip")


class Uplink:
    """It keeps running totals of what it carried.

    Args:
        size: The coordinates that it will carry in all.
        fit_power: Raise weak messages to the power limit. Strong ones are always lowered to it.
        amplitudes: The factor on each present node's symbols: 1 unless it breaks the power limit.
    """

    def __init__(
        self, route: Route, size: int, seed: int, fit_power: bool = False, amplitudes: Array | float = 1.0
    ) -> None:
        self.route = route
        self.codebook = route.codebook
        self.size = size
        self.seed = seed
        self.most_boost = MOST_BOOST if fit_power and why_no_boost(route.codebook, route.channel) is None else 1.0
        self.amplitudes = amplitudes
        self.rounding = generator(seed, "rounding")
        self.side_information = 0
        self.results = 0
        self.energy = 0.0
        self.above = np.zeros(len(route.energy_limits))

    @property
    def overloaded(self) -> bool:
        return is_overloaded(self.above, self.results, self.route.propagation.simulator.group)

    @property
    def is_noisy(self) -> bool:
        """Whether the channel adds clearly more error than rounding to the levels does."""
        rounding = 2 / (len(self.codebook.task.levels) - 1) / math.sqrt(6 * len(self.route.present))
        return self._quality(1.0).error > 2 * rounding

    @one_thread()
    def carry(self, tensors: list[Tensor], low: float, high: float) -> Tensor:
        """The mean or the vote of the present nodes' tensors, with [low, high] laid over the levels."""
        flat, centre, reach = [tensor.reshape(-1) for tensor in tensors], low / 2 + high / 2, high / 2 - low / 2
        vote, out = is_vote(self.codebook), torch.empty(len(flat[0]), 1, dtype=working_dtype(tensors[0]))

        def unit(parts: Iterable[Tensor]) -> Array:
            values = (np.stack([part.cpu().double().numpy() for part in parts]) - centre) / (reach or 1.0)
            return np.sign(values) if vote else values.clip(-1, 1)

        def rounded(rng: np.random.Generator) -> Iterator[Array]:
            for parts in zip(*(tensor.split(self.route.chunk) for tensor in flat), strict=True):
                yield stochastic_levels(unit(parts), self.codebook.task.levels, rng).T

        boost = self._send(rounded(copy.deepcopy(self.rounding)), rounded(self.rounding), out)
        response = self._response(flat, unit, out, boost) if reach and not vote else Response()
        for piece in out.split(self.route.chunk):
            piece.copy_(torch.tensor(response.undone(piece.double().numpy()) * reach + centre))
        return out.reshape(tensors[0].shape)

    @one_thread()
    def count(self, indices: Array, words: Array) -> Tensor:
        """By a histogram design, the sums [N, columns] of the `words` [q, columns] that level indices [N, K] name."""
        counts = torch.empty(len(indices), len(words))
        chunks = np.split(indices, range(self.route.chunk, len(indices), self.route.chunk))
        boost = self._send(chunks, chunks, counts)
        rng, sums = generator(self.seed, "calibration", self.results), counts.numpy() @ words
        chances = level_counts(indices.T, len(words)).cumsum(1)[:, :-1] / len(indices)
        law = Law(indices, [Marginal(np.arange(len(words)), own) for own in chances], rng)
        self.side_information += law.side_information - len(chances) * len(words)  # the levels are known

        def link(sets: list[Array]) -> list[Trial]:
            exact, heard = [words[each].sum(1) for each in sets], self._tried(sets, boost, rng) @ words
            return list(map(Trial, exact, exact, heard))

        return torch.tensor(measured_response(link, law, len(sums), rng).undone(sums))

    def _send(self, preview: Iterable[Array], chunks: Iterable[Array], out: Tensor) -> float:
        """Fill `out` with the decisions for chunks of level indices. Returns the boost, which a `preview` sets."""
        route, exponent = self.route, 1 if self.route.channel.intensity else 2
        boost = max(self._strongest(preview, len(out)), self.most_boost**-exponent) ** (-1 / exponent)
        limits = route.energy_limits / min(boost, 1) ** 2  # weaker symbols leave more noise
        for piece, indices in zip(out.split(route.chunk), chunks, strict=True):
            (features,) = route.heard(
                [indices], derive_seed(self.seed, "channel", self.results), boost, self.amplitudes
            )
            piece.copy_(torch.tensor(route.decided(features, self.size)[: len(piece)]))
            self.results += len(features)
            self.energy += float((self._energies(indices) * (boost * self.amplitudes) ** exponent).sum())
            self.above += (received_energies(features, self.codebook.features_on(route.channel)) > limits[:, None]).sum(
                1
            )
        return boost

    def _strongest(self, chunks: Iterable[Array], count: int) -> float:
        """The most power that a node would use. Under an average limit each reports its own, and a boost comes back."""
        if self.codebook.power == "peak":
            return self.codebook.used_power if self.codebook.used_power > 1 + 1e-6 else 1.0
        self.side_information += len(self.route.present) + 1
        energy = np.max(sum(map(self._energies, chunks))) * (1 + 1e-12)  # so that rounding cannot pass the limit
        return float(energy) / count * self.route.together / self.codebook.uses

    def _energies(self, indices: Array) -> Array:
        """Of each present node."""
        return np.array([own.take(column).sum() for own, column in zip(self.route.energies, indices.T, strict=True)])

    def _response(
        self, flat: list[Tensor], unit: Callable[[Iterable[Tensor]], Array], decided: Tensor, boost: float
    ) -> Response:
        """The devices report nothing if the link is linear, and the decisions keep clear of the ends that cut noise."""
        quality, size = self._quality(boost), len(decided)
        near_ends = sum(int((piece.abs() > 1 - 2 * quality.error).sum()) for piece in decided.split(self.route.chunk))
        if quality.linear and near_ends <= TOLERANCE * size:
            return Response()
        rng = generator(self.seed, "calibration", self.results)
        chosen = torch.tensor(rng.choice(size, min(size, SAMPLE), replace=False))
        sample = unit(tensor[chosen] for tensor in flat)
        law = Law(sample.T, [Marginal.of(own) for own in sample], rng)
        self.side_information += law.side_information
        gain, offset = measured_response(partial(self._mean_trials, boost, rng), law, size, rng)
        if size >= FEWEST:  # the marginals hold the mean, so a long message shows its offset better than the trials
            offset = float(decided[chosen].double().mean()) - gain * sample.mean()
        return Response(gain, offset)

    @one_thread()
    def _quality(self, boost: float) -> Quality:
        """At the boost's next lower step of 3 dB, so that a few trials serve all rounds."""
        route, step = self.route, 2 ** (math.floor(2 * math.log2(boost) + 1e-6) / 2)
        if step not in route.qualities:
            rng = generator("quality")
            route.qualities[step] = measured_quality(partial(self._mean_trials, step, rng), len(route.present), rng)
        return route.qualities[step]

    def _mean_trials(self, boost: float, rng: np.random.Generator, values: list[Array]) -> list[Trial]:
        """Each set of values, from -1 to 1, is rounded with the same draws."""
        levels, seed = self.codebook.task.levels, rng.integers(2**63)
        sets = [stochastic_levels(each, levels, generator(seed)) for each in values]
        return [
            Trial(wanted.mean(1, keepdims=True), _unit_levels(levels)[indices].mean(1, keepdims=True), decided)
            for wanted, indices, decided in zip(values, sets, self._tried(sets, boost, rng), strict=True)
        ]

    def _tried(self, sets: list[Array], boost: float, rng: np.random.Generator) -> Array:
        """Decisions [sets, N, columns] in a simulation of the link. It costs no resources."""
        route, found = self.route, []
        for start in range(0, len(sets[0]), route.chunk):
            parts = [indices[start : start + route.chunk] for indices in sets]
            heard = route.heard(parts, int(rng.integers(2**63)), boost)
            found.append([route.decided(features, self.size)[: len(parts[0])] for features in heard])
        return np.concatenate(found, 1)


def working_dtype(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.float32)


def _unit_levels(levels: Array) -> Array:
    return 2 * (levels - levels.min()) / np.ptp(levels) - 1
