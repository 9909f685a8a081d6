"""The Bayes decoder's risk as a differentiable function of the table: what a search for codebooks minimises."""

from __future__ import annotations

import copy
import math
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, derive_seed, generator
from learned_comp.channels import AdditiveLaw, Law, PoissonLaw
from learned_comp.problem import HISTOGRAM, States, Target, Task, some_states
from learned_comp.risk import _kernels, _quadrature, _transforms
from learned_comp.risk._compiled import (
    attached,
    bilinear_risk,
    by_autograd,
    coded,
    dense_bilinear_risk,
    dense_squared_risk,
    windows_on,
)
from learned_comp.risk._induced import Induced, by_histogram
from learned_comp.risk._midpoints import MAX_POINTS, Midpoints
from learned_comp.risk._quadrature import FLOOR, Moments

if TYPE_CHECKING:
    from learned_comp.channels import Medium

LISTED = 7000  # the most states that a search enumerates
FEW_STATES, MANY_SHARE = 1000, 0.55  # with more, a budget holds too few descents for its later part to pay
SAMPLED = 8192  # inputs that stand in for the rest where no transform applies
DRAWS = 2048  # received values that stand in for a grid past two axes
WIDER = 0.0, 0.0, 6.0, 16.0  # what their Gaussian noise gains in energy, in turn, so that rare errors are met
UNRESOLVED = 2e-4  # a sampled risk below this rests on too few errors
NOISIER_DB = 5.0  # so it is also taken under this much more noise, and cubed: a rare error's exponent goes with the SNR
# A transform rings on a coarse grid, and a search would mistake that for a gain. The least resolution serves for a risk
# above RINGING. At the clean one, ringing is below rounding, which a law that is inverted in bands always needs.
LEAST_RESOLUTION, CLEAN_RESOLUTION, RINGING = 1.6, 2.6, 1e-4
TAIL, ROUGH_TAIL = 1e-6, 1e-4  # the share of f's variance that a transform's grid may miss
DENSE_RESOLVES = 1e-4  # a lower risk is worked out again in double precision
CALL_WORK, SCAN_WORK, VISIT_WORK, DENSE_WORK = 6e6, 20, 150, 40  # of a posterior risk, a logit, and a likely state
SPAN_STEP = 0.125  # a grid covers a span rounded out to this, so that most calls reuse one


class Inputs:
    """States as float64 tensors, sorted by f, with the losses in units of the best constant guess's."""

    def __init__(self, task: Target, states: States, medium: Medium | None = None) -> None:
        order = np.argsort(states.values, kind="stable")
        self.task = task
        self.states = States(states.counts[order], states.weights[order], states.values[order])
        self.points, self.weights = Induced(self.states, medium), torch.tensor(self.states.weights)
        centred = self.states.values - self.states.weights @ self.states.values
        self.g = torch.tensor(centred / max(math.sqrt(self.states.weights @ centred**2), 1e-150))
        self.discrete = not task.squared and task.values is not None

    @cached_property
    def classes(self) -> Array:
        return self.task.place(self.states.values)

    @cached_property
    def costs(self) -> Tensor:
        """L[true class, decision]."""
        values = self.task.values
        assert values is not None
        costs = self.task.cost(values[:, None], values)
        return torch.tensor(costs / max((self.states.weights @ costs[self.classes]).min(), 1e-300))

    def posterior_risk(self, log_likelihoods: Tensor, shares: Tensor | float = 1.0) -> Tensor:
        """The Bayes decision's expected loss, averaged over observations with log likelihoods [N, P] and weights."""
        logits = log_likelihoods + self.weights.log().to(log_likelihoods)
        posterior = (logits - logits.detach().amax(1, keepdim=True)).clamp_min(-60).softmax(1)
        if self.discrete:
            return ((posterior @ self.costs[self.classes].to(posterior)).amin(1) * shares).mean().double() + 1e-6
        first, second = (posterior @ torch.stack([self.g, self.g**2], 1).to(posterior)).unbind(1)
        return ((second - first**2) * shares).mean().double().clamp_min(0) + 1e-6

    def compiled_risk(
        self, terms: Tensor, rows: Tensor, shares: Array | None = None, dense: bool = False
    ) -> tuple[Tensor, float]:
        """`posterior_risk` of terms [N, M] @ rows [M, P], by the compiled kernel; and the work that took. `shares`
        weight the observations. `dense` takes the quicker way for broad posteriors."""
        shares = np.ones(len(terms)) if shares is None else shares
        terms = torch.cat([terms, terms.new_ones(len(terms), 1)], 1)
        rows = torch.cat([rows, self.weights.log()[None]])
        classes, costs = (
            (self.classes, self.costs.numpy()) if self.discrete else (np.empty(0, np.int64), np.empty((0, 0)))
        )
        left, right = (np.ascontiguousarray(x.detach().numpy()) for x in (terms, rows))
        if dense and not self.discrete:
            risk, by_terms, by_rows = dense_bilinear_risk(left, right, shares, self.g.numpy())
            if risk > DENSE_RESOLVES:
                work = CALL_WORK + len(terms) * rows.shape[1] * (DENSE_WORK + 3 * len(rows))
                return attached(risk + FLOOR, (terms, by_terms), (rows, by_rows)), work
        risk, by_terms, by_rows, visited = bilinear_risk(left, right, shares, self.g.numpy(), classes, costs)
        each_visit = VISIT_WORK + 15 * len(rows) + 8 * len(costs)
        work = CALL_WORK + len(terms) * rows.shape[1] * (SCAN_WORK + len(rows)) + visited * each_visit
        return attached(risk + FLOOR, (terms, by_terms), (rows, by_rows)), work

    def among(self, states: Tensor) -> Inputs:
        """With these states in place of its own, each with the weight that it has here. Only for `compiled_risk`."""
        other = copy.copy(self)
        other.weights, other.g = self.weights[states], self.g[states]
        if self.discrete:
            other.classes, other.costs = self.classes[states.numpy()], self.costs
        return other

    def tilted(self, count: int) -> tuple[Tensor, Array]:
        """`count` state indices that favour unusual values of f, which good tables confuse most; and their weights."""
        tilt = (1 + self.g**2) / (self.weights @ (1 + self.g**2))
        chosen = _evenly(self.weights * tilt, count)
        return chosen, 1 / tilt[chosen].numpy()

    def stratified(self, count: int) -> Tensor:
        """`count` state indices in proportion to their probability."""
        return _evenly(self.weights, count)


def _evenly(chances: Tensor, count: int) -> Tensor:
    """The indices at `count` evenly spaced quantiles."""
    places = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    return torch.searchsorted(chances.cumsum(0), places).clamp_max(len(chances) - 1)


class Risk:
    """The optimal decoder's expected loss over that of the best constant guess: the NMSE, for squared loss.

    Inputs are enumerated where they are few, folded by transforms where f allows it, and sampled otherwise. `work`
    counts multiplications roughly, so that a search can keep to a budget without reading a clock.
    """

    def __init__(self, task: Target, law: Law, shared: bool, seed: int = 0, medium: Medium | None = None) -> None:
        self.task = task
        self.law = law
        self.seed = seed
        self.work = 0.0
        self.medium, shared = medium, by_histogram(shared, medium)
        states = task.states(shared)
        self.listed = states is not None and len(states) <= LISTED
        self.folded = not self.listed and medium is None and _transforms.applies(task, shared)
        self.inputs = Inputs(
            task, some_states(task, shared, LISTED if self.listed else SAMPLED, generator(seed, "risk")), medium
        )
        self.size = float(np.clip(len(self.inputs.g) / 330, 0.1, 1)) if len(self.inputs.g) <= FEW_STATES else MANY_SHARE
        if self.folded and task.function.reduction != "sum":  # a sum's best tables are lattices, which come early
            self.size = 2.0
        self._axis = lru_cache(maxsize=256)(lambda law, low, high, resolution: law.axis(low, high, resolution))
        self._standard = lru_cache(maxsize=8)(
            lambda count, axes: self.law.standard((count, axes), derive_seed(seed, "risk", count)).double()
        )

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        """The same risk and its gradient, by the compiled kernels where they serve."""
        law = self.law.shifted(shift_db)
        axes = table.shape[-1] if self.medium is None else self.medium.width
        if axes > 2 and law.gaussian and self._midpoints is not None:
            return self.inputs.points.with_gradient(lambda points: self._from_midpoints(points, law, resolution), table)
        if axes > 2 and (law.gaussian or law.intensity):
            return by_autograd(lambda tensor: self._from_draws(self.inputs.points(tensor), law, resolution), table)
        if axes > 2 or self.folded or coded(law) is None:
            return by_autograd(lambda tensor: self(tensor, resolution, shift_db), table)
        return self.inputs.points.with_gradient(lambda points: self._on_grid_compiled(points, law, resolution), table)

    def __call__(self, table: Tensor, resolution: float = 3.0, shift_db: float = 0.0) -> Tensor:
        """For a table [T, q, axes]. `resolution` is grid nodes per noise scale; `shift_db` moves the operating point.

        A grid that would be too large is made smaller by adding noise, which keeps the search meaningful.
        """
        law = self.law.shifted(shift_db)
        if (table.shape[-1] if self.medium is None else self.medium.width) > 2:
            return self._drawn(table, law, resolution)
        while (risk := self._on_grid(table, law, resolution)) is None:
            law = law.shifted(-2.0)
        return risk

    def _on_grid(self, table: Tensor, law: Law, resolution: float) -> Tensor | None:
        if self.folded:
            return self._by_transform(table, law, resolution)
        inputs = self.inputs
        points = inputs.points(table)
        cells = 1e5 * resolution**2 if self.listed else 1200 * resolution**2
        if inputs.discrete:
            cells = min(cells, 2e7 / len(inputs.costs) + 2000 * resolution**2)
        if not self.listed:  # smoothing is what keeps the decoder from memorising a sample
            resolution, cells = 1.0, 3600 if points.shape[1] > 1 else 400
        axes = _quadrature.grid_axes(points.detach().numpy(), law, resolution, cells * (1 + 3 * law.heavy))
        if axes is None:
            return None
        sizes = [len(nodes) for nodes, _ in axes]
        self.work += 2e7 + len(points) * (6 * math.prod(sizes) + 400 * sum(sizes))
        if not inputs.discrete:
            return _quadrature.moments(points, inputs.weights, inputs.g, law, axes).nmse()
        count = len(inputs.costs)
        self.work += count * (1e6 + math.prod(sizes) * (200 + 3 * count))
        a, b = _quadrature.likelihoods(points, law, axes)
        masses = _quadrature.class_masses(a, b, inputs.weights, inputs.classes, count)
        return (masses.T @ inputs.costs).amin(1).sum() + FLOOR

    def _by_transform(self, table: Tensor, law: Law, resolution: float) -> Tensor | None:
        if self.task.function.reduction == "sum":  # its best tables are lattices, which ringing does not mislead
            return self._transformed(table, law, resolution, LEAST_RESOLUTION, TAIL)
        if not _transforms.banded(self.task):
            tail = ROUGH_TAIL if resolution < LEAST_RESOLUTION else TAIL
            risk = self._transformed(table, law, resolution, LEAST_RESOLUTION, tail)
            if risk is None or risk > RINGING or law.intensity:
                return risk
        return self._transformed(table, law, resolution, CLEAN_RESOLUTION, TAIL)

    def _transformed(self, table: Tensor, law: Law, resolution: float, least: float, tail: float) -> Tensor | None:
        """At the `resolution` if that is workable, but never below the `least`."""
        task, resolution = self.task, max(resolution, least)
        grid = _transforms.windows(task, table[0].detach().numpy(), law, resolution, tail)
        cost = math.prod(size for *_, size in grid) * (16_000 if _transforms.banded(task) else 3000)
        if cost > 8e9:  # the gradient's memory grows alike
            return self._transformed(table, law, resolution / 1.3, least, tail) if resolution > least else None
        extreme = task.function.reduction in ("max", "min")  # these take a power for each level
        self.work += 2e7 + cost * (max(1, table.shape[1] / 16) if extreme else 1)
        return _transforms.moments(task, table[0], law, grid).nmse()

    def _on_grid_compiled(self, points: Array, law: Law, resolution: float) -> tuple[float, Array]:
        inputs = self.inputs
        cells = 4e5 * resolution**2
        if inputs.discrete:
            cells = min(cells, 5e6 / len(inputs.costs) + 2000 * resolution**2)
        if not self.listed:  # smoothing is what keeps the decoder from memorising a sample
            resolution, cells = 1.0, (3600 if points.shape[1] > 1 else 400) * (1 + 3 * law.heavy)
        low, high = np.floor(points.min(0) / SPAN_STEP) * SPAN_STEP, np.ceil(points.max(0) / SPAN_STEP) * SPAN_STEP
        while True:
            axes = [self._axis(law, *ends, resolution) for ends in zip(low.tolist(), high.tolist(), strict=True)]
            sizes = [len(axis[0]) if axis else math.inf for axis in axes]
            if math.prod(sizes) <= cells and not (law.heavy and max(sizes) * len(points) > 2**24):
                break
            law = law.shifted(-2.0)
        known, weights = coded(law), inputs.weights.numpy()
        assert known is not None
        rows, columns = windows_on(known, points, axes, resolution)
        shape, height, width = (1, *sizes)[-2:], rows[1].shape[1], columns[1].shape[1]
        self.work += 1.2e6 + 30 * math.prod(sizes) + 130 * len(points) * (height + width)
        if inputs.discrete:
            risk, gradient = _kernels.discrete_risk(rows, columns, shape, weights, inputs.classes, inputs.costs.numpy())
            self.work += 40 * len(points) * height * width + 30 * math.prod(sizes) * len(inputs.costs)
        elif law.heavy and len(sizes) == 2:
            precision = (
                np.float32 if known.shape <= 2 and law.point < 40 else np.float64
            )  # where the risk is never tiny
            risk, gradient = dense_squared_risk(rows, columns, weights, inputs.g.numpy(), precision)
            self.work += 3 * len(points) * height * width
        else:
            risk, gradient = _kernels.squared_risk(rows, columns, shape, weights, inputs.g.numpy())
            self.work += len(points) * height * (150 + 8 * width)
        return risk + FLOOR, gradient[:, 2 - len(sizes) :]

    @cached_property
    def _midpoints(self) -> Midpoints | None:
        inputs = self.inputs
        serves = self.listed and not inputs.discrete and len(inputs.g) <= MAX_POINTS
        return Midpoints(inputs.weights.numpy(), inputs.g.numpy()) if serves else None

    def _from_midpoints(self, points: Array, law: Law, resolution: float) -> tuple[float, Array]:
        assert self._midpoints is not None and isinstance(law, AdditiveLaw)
        standard = self._standard(int(DRAWS / 4 * resolution**3), points.shape[1]).numpy()
        found = self._midpoints(points, law.n0, standard)
        self.work += self._midpoints.work
        if found is None:
            return by_autograd(lambda tensor: self._from_draws(tensor, law, resolution), points)
        return found[0] + FLOOR, found[1]

    def _from_draws(self, points: Tensor, law: Law, resolution: float, extrapolates: bool = True) -> Tensor:
        inputs = self.inputs
        count = int(max(256, min(DRAWS / 2, 2e6 / len(points))) * resolution**3)
        (sent, shares), standard = inputs.tilted(count), self._standard(count, points.shape[1])
        if isinstance(law, PoissonLaw):
            rows = torch.cat([law.rate(points).log().T, -law.rate(points).sum(1)[None]])
        else:
            assert isinstance(law, AdditiveLaw)
            rows = torch.cat([2 * points.T, -points.square().sum(1)[None]]) / law.n0
            standard, weights = _widened(standard)
            shares = shares * weights
        received = law.perturb(points[sent], standard)
        risk, work = inputs.compiled_risk(torch.cat([received, received.new_ones(count, 1)], 1), rows, shares)
        self.work += work
        if risk < UNRESOLVED and extrapolates:
            guess = self._from_draws(points, law.shifted(-NOISIER_DB), resolution, extrapolates=False) ** 3
            risk = risk + (UNRESOLVED - risk) * guess / (2 * guess + UNRESOLVED)  # which still rises with the risk
        return risk

    def _drawn(self, table: Tensor, law: Law, resolution: float) -> Tensor:
        """The same noise draws at every call, so the estimate is a smooth function of the table."""
        inputs = self.inputs
        points = inputs.points(table).float()
        count = int(max(128, min(DRAWS, 4e6 / len(points) / points.shape[1])) * resolution)
        standard = law.standard((count, points.shape[1]), derive_seed(self.seed, "risk", resolution))
        received = law.perturb(points[inputs.stratified(count)], standard.float())
        self.work += 2e7 + count * len(points) * (100 + 60 * points.shape[1])
        axes = zip(received.T, points.T, strict=True)
        return inputs.posterior_risk(sum(law.log_likelihood(y[:, None], x) for y, x in axes))  # type: ignore[arg-type]


def _widened(standard: Tensor) -> tuple[Tensor, Array]:
    """Standard normal draws [N, axes] as a mixture of wider ones, and the weights that undo that."""
    count, axes = standard.shape
    variances = 1 + torch.tensor(WIDER, dtype=standard.dtype) / axes
    drawn = standard * variances[torch.arange(count) % len(WIDER), None].sqrt()
    ratios = drawn.square().sum(1, keepdim=True) / 2 * (1 - 1 / variances) - axes / 2 * variances.log()
    return drawn, 1 / ratios.exp().mean(1).numpy()


def stand_in(task: Target, nodes: int) -> Target:
    """The same task on at most `nodes` nodes, where that is a cheaper problem of the same kind."""
    if task.nodes <= nodes or task.function.name == HISTOGRAM or not _transforms.applies(task, shared=True):
        return task
    return Task(task.function.name, nodes, task.levels, task.prior).streams[0]


@torch.no_grad()
def exact_moments(task: Target, table: Array, law: Law, resolution: float, cells: float = 3e6) -> Moments | None:
    """m₀ and m₁ for a table [T, q, axes], or None where no grid of a workable size is exact."""
    if table.shape[-1] > 2:
        return None
    shared = len(table) == 1
    states = task.states(shared)
    if states is not None:
        points = states.points(table)
        axes = _quadrature.grid_axes(points, law, resolution, min(cells, 2e10 / len(states)))
        if axes is not None:
            g = (states.values - task.statistics.mean) / math.sqrt(task.statistics.variance)
            return _quadrature.moments(torch.tensor(points), torch.tensor(states.weights), torch.tensor(g), law, axes)
    return None if law.heavy else folded_moments(task, table, law, resolution, 8 * cells)


@torch.no_grad()
def folded_moments(task: Target, table: Array, law: Law, resolution: float, cells: float = 2.4e7) -> Moments | None:
    """Moments from characteristic functions. Heavy tails wrap around the grid, which suits a decoder but no score."""
    if table.shape[-1] > 2 or not _transforms.applies(task, len(table) == 1):
        return None
    grid = _transforms.windows(task, table[0], law, resolution, _transforms.OUTSIDE)
    if math.prod(size for *_, size in grid) > cells:
        return None
    return _transforms.moments(task, torch.tensor(table[0]), law, grid)
