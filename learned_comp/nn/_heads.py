"""The structured part of a decoder. A plain network cannot follow a fine lattice of decisions; a head can.

A head's prototypes are the induced points of the current table, so it follows the encoder as that trains, plus learned
offsets. Its methods run on tensors and on traced values.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import as_complex
from learned_comp.channels import (
    AdditiveLaw,
    AntennaArray,
    FrontEnd,
    Law,
    Layout,
    combining,
    covariances,
    energy_dof,
    outer_products,
    rayleigh_rows,
    rayleigh_terms,
    trace_weights,
    wishart_rows,
)
from learned_comp.codebook import join
from learned_comp.problem import States, Task
from learned_comp.risk import (
    CLEANER_CHANCES,
    STEPS,
    Induced,
    alphabets,
    detection,
    expectation_propagation,
    noise_hypotheses,
    numbers_per_result,
)

if TYPE_CHECKING:
    from learned_comp.channels import Medium

PRODUCT_DB = 25.0  # up to this SNR, Gaussian likelihoods as one matrix product are exact enough in single precision
FIRST_DEPENDENCE = 2.0  # each lag counts to both sides
SPEED = 5.0  # a head's few scalars must move further than a network's weights in the same number of steps

FILTERED = 32  # the most sequences whose energies the network sees
ANCHORS = 3  # operating points of a range, between whose likelihoods the head interpolates
FIRST_LEAK = 1e-3  # the share of the energy that is taken to be spread over all uses, as changing links do
NOISELESS_CHANCE = 0.02  # of the cleanest channel, for a design of wide margin


class Reading(NamedTuple):
    answer: Any  # log weights of prototypes, or the estimates themselves
    view: Any  # of the input, for the network
    prototypes: Tensor | None = None  # that of each log weight, where some stand several times


def compress(x: Any) -> Any:
    """Nearly the identity up to 2, and bounded by 4, so that an outlier cannot swamp a network."""
    return x / (x * x / 16 + 1).sqrt()


class Head(nn.Module):
    """Its `Reading` has the log weights of P prototypes."""

    log_weights: Tensor
    cleaner: Tensor  # the chances of cleaner channels, as `CLEANER_CHANCES`
    size: int  # columns of the view

    def __init__(self, states: States, layout: Layout, stream: int, scales: int, medium: Medium | None = None) -> None:
        super().__init__()
        self.layout = layout
        self.stream = stream
        self.induced = Induced(states, medium)
        self.bias = nn.Parameter(torch.zeros(len(states)))
        self.log_scales = nn.Parameter(torch.zeros(scales))
        self.register_buffer("log_weights", self.bias.new_tensor(np.log(states.weights)), persistent=False)
        self.register_buffer("cleaner", torch.zeros(len(CLEANER_CHANCES)))

    def factors(self) -> Tensor:
        return (SPEED * self.log_scales).exp()

    @property
    def reads_noise(self) -> bool:
        """Whether it weighs cleaner channels because it takes noise for signal. It then also follows a told SNR."""
        return self.layout.takes_noise_for_signal and bool(self.cleaner.any())

    def hypotheses(self, noise_shares: Tensor, antennas: int, off_db: Any = None) -> tuple[Tensor, Tensor, Any]:
        """The prototype, the factor on the noise and the log prior of each of the `noise_hypotheses`.

        Args:
            off_db: How far the SNR that it is told lies from the design point. The design point may only be assumed,
                but another was measured, so the cleaner channels fade out within about 1 dB.
        """
        apart = self.layout.is_covariance and not self.layout.takes_noise_for_signal  # then half the levels serve
        prototypes, factors, log_chances = noise_hypotheses(self.cleaner, noise_shares, antennas / (4 if apart else 1))
        if off_db is not None and self.reads_noise:
            doubt, sure = (0 - off_db * off_db).exp(), (factors == 1) * (1 + self.cleaner.sum()) + 1e-30
            log_chances = (doubt * log_chances.exp() + (1 - doubt) * sure).log()
        return prototypes, factors, log_chances + (self.log_weights + self.bias).index_select(0, prototypes)

    def start(self, tables: Tensor) -> None:
        """Adapt to tables that have jumped."""


class DirectHead(Head):
    """The channel's own likelihood of each prototype. With every induced point present it is the Bayes decoder."""

    def __init__(
        self, states: States, layout: Layout, stream: int, law: Law, lift: float, complete: bool, medium: Medium | None
    ) -> None:
        """`lift` takes the operating point to that of `law`, the equivalent channel."""
        super().__init__(states, layout, stream, 2, medium)
        self.law = law
        self.lift = lift
        self.complete = complete
        self.size = layout.block
        self.offsets = nn.Parameter(torch.zeros(len(states), self.size))

    def forward(self, x: Any, point: Any, tables: Tensor) -> Reading:
        law, (sharpness, gain) = self.law, self.factors()
        points = self.induced(tables[self.stream])
        points = points * (0.1 * self.offsets).exp() if self.layout.intensity else points + 0.1 * self.offsets
        y = x[:, self.layout.columns(self.stream, 0, self.size)]
        point = None if point is None else point + self.lift
        weights = self.log_weights.exp()
        centre = (weights @ points).detach()
        spread = ((weights @ (points - centre).square()).sum().detach() + 1e-6).sqrt()
        view, points = (self.law.amplitude(y, point) - centre) / spread, points * gain**0.1
        prior, is_alone = self.log_weights + self.bias, not self.cleaner.any()
        if is_alone and isinstance(law, AdditiveLaw) and law.gaussian and point is None and law.point <= PRODUCT_DB:
            points, precision = points - centre, sharpness / law.n0
            return Reading(
                (y - centre) @ (2 * precision * points.T) + (prior - points.square().sum(1) * precision), view
            )
        axes = [y[:, axis : axis + 1] for axis in range(self.size)]
        fit = sum(law.log_likelihood(own, points[:, axis], point) for axis, own in enumerate(axes))
        if is_alone:
            return Reading(fit * sharpness + prior, view)
        prototypes, factors, prior = self.hypotheses(torch.ones_like(prior)[:, None], 1)
        fit = (fit - self.size * law.log_likelihood(prior.new_zeros(1), prior.new_zeros(1)))[:, prototypes.tolist()]
        return Reading(fit * (sharpness / factors) + (prior - self.size / 2 * factors.log()), view, prototypes)

    def expect_noiseless(self) -> None:
        """For a design of wide margin, whose every point must be read as it is. Counts are never without noise."""
        if self.complete and isinstance(self.law, AdditiveLaw) and self.law.smooth:
            self.cleaner[-1] = NOISELESS_CHANCE

    @torch.no_grad()
    def start(self, tables: Tensor) -> None:
        """A sample of the induced points leaves gaps, so widen the kernel until a few neighbours share in it."""
        if not self.complete:
            points = self.induced(tables[self.stream])
            gaps = self.law.distance(points[:128, None], points).sum(-1).sort(1).values[:, min(8, len(points) - 1)]
            self.log_scales[0] = -math.log(max(1.0, 2 * float(gaps.median()))) / SPEED


class AggregateHead(Head):
    """The Rayleigh likelihood of the combined sum and of the energy left after combining, which also tells of f.

    Given the summed channel, each antenna sees the nodes' mean symbol in noise of variance v = Σ|x_k - mean|² + N0,
    plus the hardware's distortion and the other streams. Each of these terms has a learned factor.
    """

    def __init__(self, states: States, layout: Layout, stream: int, array: AntennaArray) -> None:
        super().__init__(states, layout, stream, 6 + layout.spatial)
        self.array = array
        self.size = 6 * layout.uses + layout.spatial
        self.offsets = nn.Parameter(torch.zeros(len(states), layout.uses, 3))
        self.cleaner.copy_(torch.tensor(CLEANER_CHANCES))

    def forward(self, x: Any, point: Any, tables: Tensor) -> Reading:
        layout, array = self.layout, self.array
        nodes, uses, table = layout.nodes, layout.uses, tables[self.stream]
        sharpness, freedom, noise, distortion, stretch, interference, *dependence = self.factors()
        points = self.induced(table).unflatten(1, (uses, 2))
        energy = self.induced(table.unflatten(2, (uses, 2)).square().sum(-1))
        scatter = (energy - points.square().sum(-1) / nodes).clamp_min(0) * (0.3 * self.offsets[..., 2]).exp()
        scatter = scatter + energy * distortion * (array.distortion + 1e-3)
        scatter = scatter + interference * (nodes - 1) * (1 - 1 / layout.streams)
        points = points * stretch**0.2 + 0.3 * self.offsets[..., :2]
        off_db = None if point is None else point - array.point
        n0 = _n0_at(array, off_db)
        scale, dof = sharpness * array.antennas / nodes, freedom * energy_dof(layout, array.antennas)
        prototypes, factors, prior = self.hypotheses(array.n0 / (array.n0 + scatter), array.antennas, off_db)
        points, scatter = points.index_select(0, prototypes), scatter.index_select(0, prototypes)
        logits, view = prior, []
        for use in range(uses):
            matched = x[:, layout.columns(self.stream, 2 * use, 2)]
            sums = x[:, layout.columns(self.stream, 2 * (uses + use), 2)]
            gain = x[:, layout.columns(self.stream, 4 * uses + use, 1)]
            residual = x[:, layout.columns(layout.streams, use, 1)]
            excess = (residual - (2 * scatter.max().detach() + 4 * array.n0)).relu()  # an outlier of the noise
            terms, rows = join(rayleigh_terms(sums, gain, residual)), rayleigh_rows(points[:, use], scale, dof)
            logits = _rayleigh_logits(terms, rows, n0 * (noise * factors) + scatter[:, use], excess, dof, logits)
            view += [
                sums / math.sqrt(nodes),
                matched / math.sqrt(nodes),
                (gain + 1e-3).log(),
                (residual / nodes + 1e-3).log(),
            ]
        if layout.spatial:  # antennas that are alike count as fewer
            likeness = x[:, layout.columns(layout.streams, uses, 1)]
            logits = (logits - prior) / (1 + likeness * (FIRST_DEPENDENCE * dependence[0])) + prior
            view.append((likeness + 0.02).log())
        return Reading(logits, join(view), prototypes)


def _n0_at(array: AntennaArray, off_db: Any) -> Any:
    return array.n0 if off_db is None else (off_db * (-math.log(10) / 10)).exp() * array.n0


def _rayleigh_logits(terms: Any, rows: Tensor, variance: Any, excess: Any, dof: Tensor, before: Any) -> Any:
    """`before` plus the log likelihoods [N, P], for a variance [P] that an outlier raises by its `excess` [N, 1]."""

    def general(terms: Any, excess: Any, before: Any) -> Any:
        raised = excess + variance
        return raised.log() * (-1 - dof) + before - (terms @ rows) / raised

    if not isinstance(terms, Tensor):
        return general(terms, excess, before)
    # Outliers are rare, and without one a single matrix product serves.
    logits = torch.addmm(before + variance.log() * (-1 - dof), terms, -rows / variance)
    outliers = excess[:, 0].nonzero()[:, 0]
    if not len(outliers):
        return logits
    earlier = before.expand(len(terms), -1)[outliers]
    return logits.index_copy_(0, outliers, general(terms[outliers], excess[outliers], earlier))


class SeparateHead(Head):
    """Each node's posterior from its LMMSE estimate, and how near the expected counts lie to each prototype's."""

    log_prior: Tensor

    def __init__(self, states: States, layout: Layout, stream: int, task: Task) -> None:
        super().__init__(states, layout, stream, 2)
        presence = task.streams[stream].presence
        self.size = states.counts.shape[1]
        self.levels = len(task.levels)
        self.silence = int(presence < 1)
        prior = np.pad(task.prior * presence, ((0, 0), (0, self.silence)), constant_values=1 - presence)
        self.register_buffer("log_prior", self.bias.new_tensor(np.log(prior + 1e-30)), persistent=False)

    def forward(self, x: Any, point: Any, tables: Tensor) -> Reading:
        sharpness, focus = self.factors()
        return Reading(*self.nearness(self.posteriors(x, tables, sharpness), focus))

    def posteriors(self, x: Any, tables: Tensor, sharpness: Tensor) -> list[Any]:
        layout, found = self.layout, []
        for node in range(layout.nodes):
            table = nn.functional.pad(tables[self.stream, node % tables.shape[1]], (0, 0, 0, self.silence))
            rows = torch.cat([2 * table, -table.unflatten(1, (-1, 2)).square().sum(-1)], 1).T * sharpness
            natural = x[:, layout.columns(self.stream, 3 * layout.uses * node, 3 * layout.uses)]
            found.append((natural @ rows + self.log_prior[node % len(self.log_prior)]).softmax(1))
        return found

    def nearness(self, posteriors: list[Any], focus: Tensor) -> tuple[Any, Any]:
        """The prototypes' log weights, and the expected counts."""
        posteriors = [own[:, 0 : self.levels] for own in posteriors] if self.silence else posteriors
        expected = sum(posteriors[1:], posteriors[0]) if self.size == self.levels else join(posteriors)
        counts = self.induced.counts.to(self.bias)
        return (expected @ (2 * counts.T) - counts.square().sum(1)) * (6 * focus) + self.bias, expected


class Detector(nn.Module):
    """Expectation propagation for all streams at once, with learned steps and a learned factor on the noise."""

    def __init__(self, task: Task, layout: Layout, array: AntennaArray) -> None:
        super().__init__()
        self.task = task
        self.layout = layout
        self.array = array
        self.log_noise = nn.Parameter(torch.zeros(()))
        self.log_steps = nn.Parameter(torch.zeros(len(STEPS)))
        self.width = 8 * numbers_per_result(layout, len(task.levels), array)

    def forward(self, x: Any, tables: Tensor) -> Any:
        """Each node's and stream's posterior in turn, after the share of active nodes if the features have that."""
        steps = (tables.new_tensor(STEPS).logit() + SPEED * self.log_steps).sigmoid()
        known = alphabets(tables, self.task, self.array, (SPEED * self.log_noise).exp())
        posteriors = expectation_propagation(x, self.layout, self.array, *known, steps)
        last = self.layout.width - 1
        return join([x[:, last : last + 1], *posteriors] if self.layout.counted else posteriors)


class DetectedHead(SeparateHead):
    """It reads the `Detector`'s posteriors. Where it `knows_f`, it answers with E f in place of log weights."""

    def __init__(self, states: States, layout: Layout, stream: int, task: Task) -> None:
        super().__init__(states, layout, stream, task)
        self.task = task
        self.knows_f = all(map(detection.has_expectation, task.results_of(stream)))

    def forward(self, x: Any, point: Any, tables: Tensor) -> Reading:
        layout, choices, focus = self.layout, self.levels + (self.task.active is not None), self.factors()[1]
        starts = layout.counted + choices * (self.stream + layout.streams * np.arange(layout.nodes))
        posteriors = [x[:, start : start + choices] for start in starts.tolist()]
        logits, expected = self.nearness(posteriors, focus)
        if not self.knows_f:
            return Reading(logits, expected)
        answers = []
        for target in self.task.results_of(self.stream):
            mean = detection.expectation(target, posteriors, tables.new_tensor)
            answers.append((mean - target.statistics.mean) / math.sqrt(target.statistics.variance))
        return Reading(join(answers), expected)


class ListedHead(nn.Module):
    """The likelihood of every input, given each node's link. The noise and the links' errors have learned factors."""

    log_weights: Tensor
    inputs: Tensor
    size = 0

    def __init__(self, states: States, inputs: Tensor, layout: Layout, array: AntennaArray) -> None:
        super().__init__()
        self.layout = layout
        self.array = array
        self.log_scales = nn.Parameter(torch.zeros(2))
        self.register_buffer("log_weights", self.log_scales.new_tensor(np.log(states.weights)), persistent=False)
        self.register_buffer("inputs", inputs, persistent=False)
        self.width = len(states) * (8 * layout.uses * layout.antennas if layout.front_end == FrontEnd.ANTENNAS else 1)

    def start(self, tables: Tensor) -> None:
        """It follows the tables by itself."""

    def forward(self, x: Any, point: Any, tables: Tensor) -> Reading:
        scales = (SPEED * self.log_scales).exp()
        known = self.inputs, self.log_weights, self.layout, self.array
        return Reading(detection.log_posterior(x, tables, *known, *scales), None)


class CovarianceHead(Head):
    """The Wishart likelihood of each prototype's covariance.

    The network sees each level's energy behind four whitening filters: against the other levels, the lower ones, the
    higher ones, and all. The last is on a linear scale, which suits sums. With a reference it also sees the sums.
    """

    masks: Tensor

    def __init__(
        self, states: States, layout: Layout, levels: Any, array: AntennaArray, span: tuple[float, ...] | None
    ) -> None:
        super().__init__(states, layout, 0, 3)
        self.log_doubt = nn.Parameter(torch.zeros(())) if layout.has_reference else None  # scales the reference's error
        self.array = array
        self.span = span
        rows = states.counts.shape[1]
        self.chosen = np.unique(np.linspace(0, rows - 1, FILTERED).round().astype(int)).tolist()
        values = np.resize(levels, rows)
        own = values[self.chosen, None]
        masks = np.stack(
            [~np.eye(rows, dtype=bool)[self.chosen], values < own, values > own, own == np.tile(own, rows)]
        )
        mean_counts = states.weights @ states.counts
        self.register_buffer("masks", self.bias.new_tensor(masks * mean_counts), persistent=False)
        self.size = 4 * len(self.chosen) + layout.has_reference * (layout.axes + 1)
        self.cleaner.copy_(torch.tensor(CLEANER_CHANCES))

    def forward(self, x: Any, point: Any, tables: Tensor) -> Reading:
        layout, array, (sharpness, noise, leak) = self.layout, self.array, self.factors()
        doubt = 1.0 if self.log_doubt is None else (SPEED * self.log_doubt).exp()
        covariance, outer = x[:, 0 : layout.block], outer_products(tables[0], layout.has_reference)
        means = self.induced(outer)
        spread = leak * FIRST_LEAK * means[:, : self.layout.uses].mean(1, keepdim=True)

        def rows_at(noises: Any, chosen: Tensor | slice = slice(None)) -> Tensor:
            return wishart_rows(covariances(means[chosen], noises * noise + spread[chosen], layout, array, doubt))

        def logits_of(rows: Tensor, prior: Tensor) -> Any:
            rows = rows * (sharpness * array.antennas)
            if isinstance(covariance, Tensor):  # in one pass
                return torch.addmm(rows[-1] + prior, covariance, rows[:-1])
            return covariance @ rows[:-1] + (rows[-1] + prior)

        def logits_at(snr_db: float) -> Any:
            return logits_of(rows_at(array.n0 * 10 ** ((array.point - snr_db) / 10)), self.log_weights + self.bias)

        prototypes = None
        if self.span is None or point is None:
            rows = rows_at(array.n0)  # its first ones are the diagonal of each inverse covariance, negated
            off_db = None if point is None else point - array.point
            prototypes, factors, prior = self.hypotheses(-array.n0 * rows[: layout.uses].T, array.antennas, off_db)
            if off_db is not None and self.reads_noise:  # the covariance is one energy
                energy = _n0_at(array, off_db) * (noise * factors) + (means + spread)[prototypes, 0]
                logits = (covariance / energy + energy.log()) * (-sharpness * array.antennas) + prior
            else:
                cleaner = rows_at(array.n0 * factors[len(means) :, None], prototypes[len(means) :])
                logits = logits_of(torch.cat([rows, cleaner], 1), prior)
        else:
            anchors, step = np.linspace(self.span[0], self.span[1], ANCHORS, retstep=True)
            nearness = (1 - (point.clamp(*self.span) - float(anchor)).abs() / float(step) for anchor in anchors)
            logits = sum(logits_at(float(anchor)) * near.relu() for anchor, near in zip(anchors, nearness, strict=True))
        energies, logged = covariance @ self._filters(tables[0].detach(), outer.detach()), 3 * len(self.chosen)
        view = [(energies[:, 0:logged].relu() + 0.01).log() / 2, energies[:, logged : 4 * len(self.chosen)] - 1]
        return Reading(logits, join(view + (self._sums(x) if layout.has_reference else [])), prototypes)

    def _sums(self, x: Any) -> list[Any]:
        """The least-squares sum in each use, and the log of its gain."""
        nodes, uses = self.layout.nodes, self.layout.uses
        real, imaginary, _ = (places[:uses, uses].tolist() for places in combining.hermitian_places(uses + 1))
        gain = x[:, uses : uses + 1] / nodes + 1e-3
        return [x[:, real + imaginary] / (gain * math.sqrt(nodes)), gain.log()]

    def _filters(self, table: Tensor, outer: Tensor) -> Tensor:
        """[U², 4 C]: the weights that give each energy, over its mean from the levels that it is whitened against."""
        against = covariances(self.masks @ outer.flatten(0, 1), self.array.n0, self.layout, self.array)
        sequences = as_complex(table.flatten(0, 1)[self.chosen], False)
        sequences = nn.functional.pad(sequences, (0, int(self.layout.has_reference)), value=1)[..., None]
        sequences = sequences / (sequences.norm(dim=1, keepdim=True) + 1e-20)
        filters = torch.linalg.inv_ex(against)[0] @ sequences
        means = (sequences.mH @ filters).real + 1e-20
        return trace_weights(filters @ filters.mH / means).flatten(0, 1).T
