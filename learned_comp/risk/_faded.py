"""Stand-ins for the risk, and the criterion, under i.i.d. Rayleigh fading. They are cheap enough to search with.

The criterion uses Bhattacharyya distances between what the antennas receive.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, generator
from learned_comp.channels import (
    AntennaArray,
    Channel,
    FrontEnd,
    Layout,
    array_of_antennas,
    as_matrices,
    combining,
    covariances,
    energy_dof,
    equivalent,
    layout_of,
    log_determinants,
    outer_products,
    rayleigh_rows,
    rayleigh_terms,
    unexplained,
    wishart_rows,
)
from learned_comp.problem import Link, States, Target, Task, some_states, varied_states
from learned_comp.risk import _detection as detection
from learned_comp.risk._compiled import BlindPairKernels, by_autograd
from learned_comp.risk._criterion import WORST, Pairs, distance, hard_states, pair_losses, separable
from learned_comp.risk._induced import by_histogram, known_medium
from learned_comp.risk._risk import Inputs
from learned_comp.risk._untold import CLEANER_CHANCES, noise_hypotheses, snr_prior

STATES = 1024
DRAWS = 1024  # at a resolution of 1
FINAL_DRAWS = 12_000  # past it, for a table that stays as it is found: a descent on fewer fits their few errors
# Shares of the usual budget. Under the summed channel the gradient stage finishes what the search starts, unless the
# search's table is final.
COVARIANCE_SHARE, SUMMED_SHARE, FINAL_SHARE = 0.3, 0.1, 0.2
UNRESOLVED = 1e-3  # a risk below this rests on too few errors
PAIRED_ENTRIES = 2000  # the most states times uses whose pairs are examined, as each pair costs a determinant

PROBES = 256  # inputs in which one node's level is changed, to see what that can do to f


class CovarianceRisk:
    """The Bayes risk in i.i.d. Rayleigh fading, on fixed draws. It only ranks tables; scores come from Sionna."""

    def __init__(self, task: Target, layout: Layout, array: AntennaArray, shared: bool, seed: int) -> None:
        self.layout = layout
        self.uses = layout.uses + layout.has_reference
        self.array = array
        self.seed = seed
        self.inputs = Inputs(task, varied_states(task, shared, STATES, generator(seed, "risk")))
        self.work = 0.0
        self.size = COVARIANCE_SHARE * float(np.clip(len(self.inputs.g) / 330, 0.2, 1.5))
        self._draws: dict[tuple[int, int], tuple[Any, ...]] = {}

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        return by_autograd(lambda tensor: self._risk(tensor, int(DRAWS * resolution**3), shift_db), table)

    def _risk(self, table: Tensor, count: int, shift_db: float) -> Tensor:
        rows, roots = self._model(table, self.array.n0 * 10 ** (-shift_db / 10))
        antennas = self.array.antennas
        risk = self._on_antennas(antennas, rows, roots, count)
        if risk < UNRESOLVED and antennas > 1:
            # A rare error's exponent goes with the antennas, so half of them show what the draws are too few for.
            guess = self._on_antennas(antennas // 2, rows, roots, count) ** (antennas / (antennas // 2))
            risk = risk + (UNRESOLVED - risk) * guess / (2 * guess + UNRESOLVED)
        return risk

    def _on_antennas(self, antennas: int, rows: Tensor, roots: Tensor, count: int) -> Tensor:
        if (antennas, count) not in self._draws:
            white = self._white(antennas, count, generator(self.seed, "covariance risk", count))
            self._draws[antennas, count] = (*self.inputs.tilted(count), torch.tensor(white))
        sent, shares, drawn = self._draws[antennas, count]
        terms = torch.cat([self._features(roots[sent], drawn), rows.new_ones(count, 1)], 1)
        risk, work = self.inputs.compiled_risk(terms, antennas * rows, shares)
        self.work += work
        return risk

    def _model(self, table: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        """Each state's log likelihood on one antenna, as `wishart_rows`; and the root of its covariance."""
        sums = self.inputs.points(outer_products(table, self.layout.has_reference))
        matrices = covariances(sums, n0, self.layout, self.array)
        self.work += 1e7 + len(matrices) * (5e3 + 100 * self.uses**3)
        return wishart_rows(matrices), torch.linalg.cholesky_ex(matrices)[0]

    def _white(self, antennas: int, count: int, rng: np.random.Generator) -> Array:
        """Factors W, of at most U columns, of the sample covariances W Wᴴ of white noise."""
        normal = rng.normal(size=(count, antennas, self.uses, 2)).view(np.complex128)[..., 0]
        return np.linalg.qr(normal / np.sqrt(2 * antennas)).R.swapaxes(1, 2)

    def _features(self, roots: Tensor, white: Tensor) -> Tensor:
        self.work += 300 * white.numel() * self.uses
        return combining.covariance(torch, roots @ white) * white.shape[-1]


class EnergyRisk(CovarianceRisk):
    """For real tables in which each level takes one use, so that only the uses' energies count."""

    def _model(self, table: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        means = self.inputs.points(table[..., 0::2].square()) + n0
        return -torch.cat([1 / means, means.log().sum(1, keepdim=True)], 1).T, means

    def _white(self, antennas: int, count: int, rng: np.random.Generator) -> Array:
        return rng.gamma(antennas, 1 / antennas, (count, self.uses))

    def _features(self, roots: Tensor, white: Tensor) -> Tensor:
        return roots * white


class CovariancePairs(Pairs):
    """The Bhattacharyya distance D = R (log det (Σ + Σ')/2 - (log det Σ + log det Σ')/2).

    Without an `array`, D is the squared Euclidean distance between the covariances' features.
    """

    def __init__(self, states: States, task: Target, uses: int, array: AntennaArray | None) -> None:
        super().__init__(states, task, None)
        self.uses = uses
        self.array = array
        self.kernels = None

    def points(self, table: Tensor) -> Tensor:
        means = self.induced(outer_products(table))
        if self.array is None:
            return means
        return torch.cat([means, log_determinants(as_matrices(means, self.array.n0))[:, None]], 1)

    def between(self, points: Tensor, others: Tensor) -> Tensor:
        if self.array is None:
            return distance(points, others, None)
        middle = (points + others) / 2
        gaps = log_determinants(as_matrices(middle[..., :-1], self.array.n0)) - middle[..., -1]
        return self.array.antennas * gaps.clamp_min(0)

    @property
    def work(self) -> float:
        return 1e7 + 400 * self.uses**2 * len(self.states) ** 2


class BlindPairs(Pairs):
    """For a receiver that knows only the summed channel. Each of R antennas then receives the nodes' mean symbol
    through that channel, in noise of variance v = Σ|x_k - mean|² + N0. So two inputs also differ by their v:

        D = R log(1 + |sum - sum'|² / (2 K (v + v'))) + R log((v + v') / (2 √(v v')))

    That is exact for one use and one stream. Several uses add their distances.
    """

    def __init__(self, states: States, task: Target, layout: Layout, combiner: AntennaArray) -> None:
        super().__init__(states, task, None)
        self.layout = layout
        self.combiner = combiner
        terms = float(layout.nodes), float(combiner.antennas), energy_dof(layout, combiner.antennas) + 1
        self.kernels = BlindPairKernels(states.values, task, terms)

    def penalty_with_gradient(
        self, table: Array, slack: float, sharpness: float = 4.0, floor: float = 0.0
    ) -> tuple[float, Array]:
        """The kernels give the slopes by each use's (I, Q, v). The rest is the chain rule through `points`."""
        assert self.kernels is not None
        nodes, streams, counts = self.layout.nodes, self.layout.streams, self.counts.numpy()
        points = self.points(torch.tensor(table)).numpy()
        value, by_points = self.kernels.penalty(points, WORST, slack, sharpness, floor)
        points, by_points = points.reshape(len(counts), -1, 3), by_points.reshape(len(counts), -1, 3)
        by_sums = by_points[..., :2] - 2 * points[..., :2] / nodes * by_points[..., 2:]
        by_energies = (1 + self.combiner.distortion) * by_points[..., 2]
        through_sums = (counts.T @ by_sums.reshape(len(counts), -1)).reshape(table.shape) / streams**0.5
        through_energies = (counts.T @ by_energies).repeat(2, 1).reshape(table.shape) * 2 * table / streams
        return value, through_sums + through_energies

    def points(self, table: Tensor) -> Tensor:
        symbols = table.unflatten(2, (-1, 2)) / self.layout.streams**0.5
        sums, energy = self.induced(symbols).unflatten(1, (-1, 2)), self.induced(symbols.square().sum(-1))
        return torch.cat([sums, unexplained(sums, energy, self.layout, self.combiner)[..., None]], 2).flatten(1)

    def between(self, points: Tensor, others: Tensor) -> Tensor:
        antennas, each = self.combiner.antennas, []
        samples = energy_dof(self.layout, antennas) + 1  # of the variance
        for own, other in zip(points.split(3, -1), others.split(3, -1), strict=True):
            root, other_root = own[..., 2].sqrt(), other[..., 2].sqrt()
            apart = distance(own[..., :2], other[..., :2], None) / (own[..., 2] + other[..., 2])
            unlike = (root - other_root).square() / (2 * root * other_root)
            each.append(antennas * (apart / (2 * self.layout.nodes)).log1p() + samples * unlike.log1p())
        return sum(each[1:], each[0])


class SeparatedPairs(Pairs):
    """For a receiver that knows every link: D = R log(1 + Σ|x_k - x'_k|² / (4 N0)).

    The closest inputs differ in one node, so the states are single symbols, and L is the most that confusing two of
    them was seen to cost.
    """

    def __init__(self, task: Target, tables: int, layout: Layout, combiner: AntennaArray) -> None:
        size = tables * len(task.levels)
        super().__init__(States(np.eye(size), np.full(size, 1 / size), np.arange(size, dtype=float)), task, None)
        self.n0 = combiner.n0 * layout.streams
        self.antennas = combiner.antennas
        self.kernels = None
        self._losses = np.zeros((size, size))
        q, nodes = len(task.levels), task.nodes
        inputs = np.concatenate(
            [task.sample(PROBES, generator("one node")), np.arange(q).repeat(nodes).reshape(q, nodes)]
        )
        for node in range(1 if task.function.symmetric and tables == 1 else nodes):
            changed = np.repeat(inputs[:, None], q, 1)
            changed[:, :, node] = np.arange(q)
            values = task.evaluate(changed.reshape(-1, nodes)).reshape(-1, q)
            own = slice(node % tables * q, (node % tables + 1) * q)
            for row in values:
                self._losses[own, own] = np.maximum(self._losses[own, own], pair_losses(task, row[:, None], row))

    def between(self, points: Tensor, others: Tensor) -> Tensor:
        return self.antennas * (distance(points, others, None) / (4 * self.n0)).log1p()

    def loss_between(self, first: Array, second: Array) -> Array:
        return self._losses[first, second]


def pairs_for(
    target: Target, task: Task, channel: Channel, shape: tuple[int, ...], link: Link, kind: str, limit: int
) -> tuple[Pairs, bool]:
    """The criterion for tables of `shape` [T, q, axes] at full power, on at most `limit` inputs; and whether those
    are all. `kind` is "channel" or "euclidean"."""
    layout = layout_of(channel, task, shape[2] // (1 if channel.intensity else 2))
    if detection.front_end_for(task, channel, layout.uses, per_use=True) == FrontEnd.SUMMED:
        layout = layout.behind(FrontEnd.SUMMED)
    if kind == "channel" and layout.front_end == FrontEnd.SEPARATE:
        return SeparatedPairs(target, shape[0], layout, array_of_antennas(channel, task.nodes)), True
    if layout.front_end == FrontEnd.COVARIANCE:
        states, whole = hard_states(target, shape[0] == 1, min(limit, PAIRED_ENTRIES // layout.uses))
        array = array_of_antennas(channel, task.nodes) if kind == "channel" else None
        return CovariancePairs(separable(target, states), target, layout.uses, array), whole
    medium = known_medium(channel, task.nodes, layout.uses)
    states, whole = hard_states(target, by_histogram(shape[0] == 1, medium), limit)
    states = separable(target, states)
    if kind == "channel" and layout.front_end == FrontEnd.SUMMED:
        return BlindPairs(states, target, layout, array_of_antennas(channel, task.nodes)), whole
    law = equivalent(channel, task, link.power, link.precoder) if kind == "channel" else None
    return Pairs(states, target, law, medium), whole


class FadedRisk:
    """The Bayes risk in i.i.d. Rayleigh fading, on fixed draws of the combiner's sufficient statistics.

    One use without CSI is the case in which the sum is zero, and all energy is scatter. Training and every score run
    through Sionna's channel.

    Args:
        untold: The receiver is not told its SNR, and the risk is over all the channels that it weighs. That keeps apart
            the inputs that differ only as less noise would make them.
        exact: The links follow this model. Where it also lists every input, no training has to follow.
    """

    def __init__(
        self, task: Target, layout: Layout, combiner: AntennaArray, shared: bool, seed: int, untold: bool, exact: bool
    ) -> None:
        self.layout = layout
        self.combiner = combiner
        self.seed = seed
        self.chances = torch.tensor(CLEANER_CHANCES, dtype=torch.float64) * untold
        states = (some_states if layout.has_sum else varied_states)(task, shared, STATES, generator(seed, "risk"))
        self.inputs = Inputs(task, states)
        self.is_final = untold and exact and task.squared and states is task.states(shared)
        self.work = 0.0
        share = (FINAL_SHARE if self.is_final else SUMMED_SHARE) if layout.has_sum else COVARIANCE_SHARE
        self.size = share * float(np.clip(len(states) / 330, 0.2, 1.5))
        self._draws: dict[int, tuple[Any, ...]] = {}

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        return by_autograd(lambda tensor: self._risk(tensor, resolution, shift_db), table)

    def _risk(self, table: Tensor, resolution: float, shift_db: float) -> Tensor:
        usual = int(DRAWS * resolution**3)
        count = max(usual, FINAL_DRAWS) if self.is_final and resolution > 1 else usual
        layout, known = self.layout, replace(self.combiner, n0=self.combiner.n0 * 10 ** (-shift_db / 10))
        scale, dof = known.antennas / layout.nodes, energy_dof(layout, known.antennas)
        table = table.unflatten(2, (-1, 2)) / layout.streams**0.5
        points = self.inputs.points(table).unflatten(1, (-1, 2)) * layout.has_sum
        energy = self.inputs.points(table.square().sum(-1))
        variance = unexplained(points, energy, layout, known)
        states, factors, log_chances = noise_hypotheses(self.chances, known.n0 / variance, known.antennas)
        weighed = variance[states] - known.n0 * (1 - factors[:, None])

        if count not in self._draws:
            self._draws[count] = self._draw(count, dof)
        sent, shares, errors, gains, residuals, cleaner = self._draws[count]
        terms, rows = [], []
        for use in range(layout.uses):
            own = variance[sent, use, None] - known.n0 * (1 - cleaner)
            sums = points[sent, use] + errors[use] * (own / (2 * scale * gains[use])).sqrt()
            terms += rayleigh_terms(sums, gains[use], own * residuals[use])
            rows.append(-rayleigh_rows(points[states, use], scale, dof) / weighed[:, use])
        terms.append(table.new_ones(count, 1))
        rows.append((log_chances - (1 + dof) * weighed.log().sum(1))[None])
        risk, work = self.inputs.among(states).compiled_risk(torch.cat(terms, 1), torch.cat(rows), shares, dense=True)
        self.work += work * usual / count + 6e6  # further draws must not shorten a descent
        return risk

    def _draw(self, count: int, dof: float) -> tuple[Any, ...]:
        """The states that are sent and their weights; for each use the sum's standard error, its gain and the
        residual's spread; and the factor on the noise."""
        layout, antennas = self.layout, self.combiner.antennas
        rng, shape = generator(self.seed, "faded risk", count), (layout.uses, count)
        gain = rng.gamma(antennas - layout.streams + 1, size=(*shape, 1)) / antennas
        residual = rng.gamma(max(dof, 1), size=(*shape, 1)) / max(dof, 1)
        errors, (gains_db, chances) = rng.normal(size=(*shape, 2)), snr_prior(self.chances)
        cleaner = 10 ** (-rng.choice(gains_db, (count, 1), p=chances / chances.sum()) / 10)
        return *self.inputs.tilted(count), *map(torch.tensor, (errors, gain, residual, cleaner))
