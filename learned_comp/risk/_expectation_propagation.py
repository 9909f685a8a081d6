"""Each node's posterior in y = G s + noise, where the inputs are too many to list. For tensors and traced values.

A normal site stands for each stream's discrete prior. In a round, one inversion gives every stream's cavity: what the
antennas and the other sites say of it. Its site then takes a step towards that for which the two together have the
moments of the cavity times the true prior. Sites are 2 x 2 in I and Q, so any constellation serves.

A normal law of all I and then all Q in a use, with the precision Λ, is held as [[Λ, Λ mean], [0, -1]] in a row. The
inverse of that matrix is [[covariance, mean], [0, -1]].
"""

import operator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from learned_comp._base import Array, as_complex
from learned_comp.channels import AdditiveLaw, AntennaArray, FrontEnd, Layout, combining
from learned_comp.codebook import inverse, join, product
from learned_comp.problem import Task

STEPS = np.geomspace(0.04, 0.12, 8)  # the share of the way that the sites move in each round
LEAST_VARIANCE, LEAST_PRECISION = 1e-3, 0.02  # of a symbol's posterior, and of its site
MOST_SNR = 3e3  # of a stream over all antennas, at which single precision can still invert
UNLISTED = 0.01  # the share of the hardware's error that lies between its listed gains, and counts as noise

MOST_HEAVY_SNR = 1e3  # beyond it the rounds would settle before they have found the outliers
VARIANCES = 4.0 ** np.arange(-1, 9)  # of the normal laws whose mixture stands for heavy tails, over the noise's power
CAUTION = np.geomspace(8, 1.5, len(STEPS) + 1)  # on those in each round. Early rounds must not trust a sample too far
OUTLYING, CAUCHY_OUTLIERS = 10, 0.2  # the chance of a larger variance in Cauchy noise. Lighter tails need less caution


def sizes(layout: Layout) -> tuple[int, int]:
    """For one use: the side of the matrix that is inverted, and the real samples that have a weight of their own."""
    samples = 2 * layout.antennas if layout.front_end == FrontEnd.ANTENNAS else 0
    return 2 * layout.nodes * layout.streams + 1, samples


def numbers_per_result(layout: Layout, levels: int, array: AntennaArray) -> int:
    """About those in the matrices of all rounds, and in the posteriors that hardware errors make long."""
    side, samples = sizes(layout)
    turned = 0 if array.hardware is None else side * levels * len(array.hardware[0]) // 8
    return len(STEPS) * (layout.uses * (side**2 + samples * (side + len(VARIANCES))) + turned)


def alphabets(tables: Tensor, task: Task, array: AntennaArray, noise: Any = 1.0) -> tuple[Tensor, Tensor, Any]:
    """Each stream's complex symbols [C, q, U] and log prior [C, q], with silence last in a changing crowd; and the
    factor that makes the features those of noise with a variance of 1."""
    prior = tables.new_tensor(task.streams[0].chances).expand(task.nodes, -1)
    symbols = as_complex(tables, False).expand(-1, task.nodes, -1, -1).transpose(0, 1).flatten(0, 1) * array.shrinkage
    if task.active is not None:
        symbols = torch.cat([symbols, torch.zeros_like(symbols[:, :1])], 1)
        prior = torch.cat([prior, 1 - prior.sum(1, keepdim=True)], 1)
    error = array.link_error * task.nodes if array.hardware is None else UNLISTED * array.distortion * array.antennas
    factor = array.told_n0 / (noise * (array.n0 + error))
    return symbols, (prior.clamp_min(0) + 1e-30).log().repeat_interleave(task.outputs, 0), factor


class Normal(NamedTuple):
    """A normal law of I and Q for each use and stream, in fields [N, U C]. As moments it holds the mean and the
    covariance. In natural form it holds the precision times the mean, and the precision."""

    i: Any
    q: Any
    ii: Any
    qq: Any
    iq: Any

    def minus(self, other: "Normal") -> "Normal":
        return Normal(*map(operator.sub, self, other))

    def times(self, i: Any, q: Any) -> tuple[Any, Any]:
        """Its matrix times a vector."""
        return self.ii * i + self.iq * q, self.iq * i + self.qq * q

    def natural(self) -> "Normal":
        scale = 1 / (self.ii * self.qq - self.iq * self.iq).clamp(min=1e-20)
        precision = Normal(None, None, self.qq * scale, self.ii * scale, self.iq * scale * -1)
        return Normal(*precision.times(self.i, self.q), *precision[2:])

    def made_definite(self, i: Any, q: Any) -> "Normal":
        """With the precision's eigenvalues raised to `LEAST_PRECISION`. What is added pulls towards this point."""
        middle, gap = (self.ii + self.qq) / 2, (self.ii - self.qq) / 2
        radius = (gap * gap + self.iq * self.iq + 1e-6).sqrt()
        upper, lower = (LEAST_PRECISION - middle - radius).relu(), (LEAST_PRECISION - middle + radius).relu()
        raised, slope = (upper + lower) / 2, (upper - lower) / (2 * radius)
        added = Normal(None, None, raised + slope * gap, raised - slope * gap, slope * self.iq)
        return Normal(*map(operator.add, self, (*added.times(i, q), *added[2:])))


def expectation_propagation(
    x: Any, layout: Layout, array: AntennaArray, symbols: Tensor, log_prior: Tensor, factor: Any, steps: Any = STEPS
) -> list[Any]:
    """Each stream's posterior [N, q], from the `gram` or `antennas` front end and what `alphabets` gives.

    Where the links lack the hardware's errors, each symbol stands once for every gain that it may have met.
    """
    if array.hardware is None:
        return _propagate(x, layout, array, symbols, log_prior, factor, steps)
    gains, chances = symbols.new_tensor(array.hardware[0]), log_prior.new_tensor(array.hardware[1])
    turned, log_chances = symbols[:, :, None] * gains[:, None], log_prior[..., None] + chances.log()
    by_level = log_prior.new_tensor(np.eye(symbols.shape[1]).repeat(len(gains), 0))
    posteriors = _propagate(x, layout, array, turned.flatten(1, 2), log_chances.flatten(1), factor, steps)
    return [posterior @ by_level for posterior in posteriors]


def _propagate(
    x: Any, layout: Layout, array: AntennaArray, symbols: Tensor, log_prior: Tensor, factor: Any, steps: Any
) -> list[Any]:
    streams, _, uses = symbols.shape
    i, q = symbols.real, symbols.imag
    statistics = torch.cat([i, q, i * i, q * q, i * q], 2)  # [C, q, 5 U]
    exponents = torch.cat([i, q, -i * i / 2, -q * q / 2, -i * q], 2).mT
    by_stream = np.arange(5 * uses * streams).reshape(-1, streams).T
    by_field = by_stream.ravel().argsort().reshape(5, -1)
    kind = NormalNoise if layout.front_end == FrontEnd.GRAM else HeavyTailedNoise
    likelihoods = [kind(x, use, streams, factor, array, symbols.real) for use in range(uses)]

    def moments(means: Any) -> Normal:
        i, q, ii, qq, iq = (means[:, columns] for columns in by_field)
        return Normal(i, q, (ii - i * i).relu() + LEAST_VARIANCE, (qq - q * q).relu() + LEAST_VARIANCE, iq - i * q)

    def posteriors(cavity: Normal) -> list[Any]:
        fields = join(cavity)
        return [(fields[:, own] @ exponents[c] + log_prior[c]).softmax(1) for c, own in enumerate(by_stream)]

    prior = moments((log_prior.softmax(1)[:, None] @ statistics).reshape(1, -1)).natural()
    site = Normal(*(x[:, 0:1] * 0 + field for field in prior))
    for step in steps:
        cavity = _marginals(likelihoods, site, streams).natural().minus(site)
        found = moments(join(list(map(operator.matmul, posteriors(cavity), statistics))))
        change = found.natural().minus(cavity).minus(site)
        site = Normal(*(old + own * step for old, own in zip(site, change, strict=True))).made_definite(*found[:2])
    return posteriors(_marginals(likelihoods, site, streams).natural().minus(site))


def _marginals(likelihoods: list[Any], site: Normal, streams: int) -> Normal:
    """The moments of each stream under the likelihood and all sites."""
    side, i, q = 2 * streams + 1, np.arange(streams), np.arange(streams, 2 * streams)
    places = np.stack([i * side + side - 1, q * side + side - 1, i * side + i, q * side + q, i * side + q])
    fields, inverses = join([*site, site.i[:, 0:1] * 0]), []
    for use, likelihood in enumerate(likelihoods):
        sources = np.full(side**2, 5 * len(likelihoods) * streams)  # the last of the fields, which is zero
        sources[places] = (np.arange(5)[:, None] * len(likelihoods) + use) * streams + i
        sources[q * side + i] = sources[i * side + q]
        inverses.append(likelihood.solved(fields[:, sources])[:, places.ravel()])
    return Normal(*(join([each[:, field * streams + i] for each in inverses]) for field in range(5)))


class NormalNoise:
    """The likelihood of one use, from the `gram` front end."""

    def __init__(self, x: Any, use: int, streams: int, factor: Any, array: AntennaArray, like: Tensor) -> None:
        real, imaginary, signs = (part[1:] for part in combining.hermitian_places(streams + 1))
        ones, first = np.ones_like(signs), use * (streams + 1) ** 2
        columns = np.block(
            [[real[:, 1:], imaginary[:, 1:], real[:, :1]], [imaginary[:, 1:], real[:, 1:], imaginary[:, :1]]]
        )
        signs = np.block([[ones[:, 1:], -signs[:, 1:], ones[:, :1]], [signs[:, 1:], ones[:, 1:], signs[:, :1]]])
        columns, signs = (np.pad(part, ((0, 1), (0, 0))).ravel() for part in (columns, signs))
        snr = x[:, first + 1 : first + 1 + streams] @ like.new_full((streams, 1), 1 / streams) * factor
        scaled = x[:, first : first + (streams + 1) ** 2] * (2 * factor) / (snr / MOST_SNR + 1)
        self.side = 2 * streams + 1
        self.matrix = scaled[:, columns] * like.new_tensor(signs) - _corner(self.side, like)

    def solved(self, sites: Any) -> Any:
        """The inverse, beside the sites' matrix."""
        return inverse(self.matrix + sites, self.side)


class HeavyTailedNoise:
    """The likelihood of one use, from the `antennas` front end. Each real sample's noise has a site too.

    What the other samples and the streams' sites predict for a sample misses it by r, with a variance v. Under the
    mixture of variances σ², its precision becomes E[1 / (v + σ²)] / E[σ² / (v + σ²)], given r. A normal noise of that
    precision leaves the same posterior mean.
    """

    def __init__(self, x: Any, use: int, streams: int, factor: Any, array: AntennaArray, like: Tensor) -> None:
        self.samples, self.side, self.like = 2 * array.antennas, 2 * streams + 1, like
        # An antenna has y and then its links, each as I and Q. A real sample has the links of all I and Q, and then y.
        i, ones = 2 * np.arange(1, streams + 1), np.ones(streams)
        starts = 2 * (streams + 1) * (use * array.antennas + np.arange(array.antennas))
        columns = starts[:, None] + np.r_[i, i + 1, 0, i + 1, i, 1]
        rows = x[:, columns.ravel()] * like.new_tensor(np.tile(np.r_[ones, -ones, 1, ones, ones, 1], array.antennas))
        is_link = like.new_tensor(np.tile(np.r_[ones, ones, 0], self.samples))
        snr = (rows * rows) @ is_link[:, None] * (factor / (2 * streams))
        self.rows = rows * (1 / (snr / MOST_HEAVY_SNR + 1) * (2 * factor)).sqrt()
        self.links = self.rows * is_link
        places = np.arange(self.samples * self.side).reshape(self.samples, self.side)
        self.transposed, self.last = self.links[:, places.T.ravel()], places[:, -1]
        self.one = x[:, 0:1] * 0 + 1

        chances = _mixture_chances(array.law)
        self.chances = like.new_tensor(np.tile(chances, self.samples))
        heaviness = min(1.0, (chances[VARIANCES > OUTLYING].sum() / CAUCHY_OUTLIERS) ** 0.5)
        self.cautions = iter(CAUTION**heaviness)
        self.misses = self.rows[:, self.last]
        self.spreads = self._sums(self.links * self.links, self.side) / 2  # from symbols of unit power

    def solved(self, sites: Any) -> Any:
        """The inverse, beside the sites' matrix. The samples are then predicted anew."""
        precisions = self._precisions(VARIANCES * next(self.cautions))
        weighted = self.rows * precisions[:, np.arange(self.samples).repeat(self.side)]
        matrix = product(self.transposed, weighted, self.side) - _corner(self.side, self.like)
        solution = inverse(matrix + sites, self.side)
        predicted = product(self.rows, solution, self.samples)
        spreads = self._sums(predicted * self.links, self.side).relu()
        from_others = (1 - precisions * spreads).clamp(min=1e-4)  # this takes a sample's own part out
        self.misses, self.spreads = predicted[:, self.last] / from_others, spreads / from_others
        return solution

    def _precisions(self, variances: Array) -> Any:
        each = np.arange(self.samples).repeat(len(variances))
        noises = self.like.new_tensor(np.tile(variances, self.samples))
        inverses = 1 / (self.spreads[:, each] + noises)
        widest = inverses[:, (each + 1) * len(variances) - 1]  # relative to it, no weight is huge, nor are all zero
        exponents = (self.misses * self.misses / 2)[:, each] * (widest - inverses)
        weights = exponents.clamp(-30, 0).exp() * inverses.sqrt() * inverses * self.chances
        return self._sums(weights, len(variances)) / self._sums(weights * noises, len(variances))

    def _sums(self, x: Any, count: int) -> Any:
        """[N, samples]: of each sample's `count` columns."""
        return product(x, self.one[:, [0] * count], self.samples)


def _corner(side: int, like: Tensor) -> Tensor:
    return like.new_tensor(np.arange(side**2) == side**2 - 1)


@lru_cache(maxsize=16)
def _mixture_chances(law: AdditiveLaw) -> Array:
    """Of `VARIANCES`, fitted to the law's variates by expectation-maximisation."""
    energies = law.standard((2**14, 1), 0).double().square().numpy() / law.variate.power
    likelihoods = special.softmax(-energies / (2 * VARIANCES) - np.log(VARIANCES) / 2, 1)
    chances = np.ones(len(VARIANCES))
    for _ in range(50):
        chances = (likelihoods * chances / (likelihoods @ chances)[:, None]).mean(0)
    return chances + 1e-6
