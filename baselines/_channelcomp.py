"""ChannelComp: the table of largest margin, from a semidefinite relaxation refined by convex-concave steps."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from learned_comp._base import Array, NotApplicable, from_axes, generator, to_axes
from learned_comp.baselines import _packing
from learned_comp.baselines._design import Design, Problem, assemble
from learned_comp.baselines._methods import ChannelCompOptions
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook, Traced, merge, nearest, take
from learned_comp.problem import Link, PowerLimit, States, Target, Task, from_inputs, histogram_count, sorted_inputs
from learned_comp.risk import ALL_PAIRS, Pairs, Risk, separable
from learned_comp.search import Explorer, LocalMinimum, MarginGoal, MaxMin, line, main_effects, perturbed

MAX_SYMBOLS = 48  # the side of the semidefinite matrix
BUDGET = 5e10  # of refinement on a few hundred states, in the units of `MaxMin.work`
NEARLY_WIDEST = 0.85  # of the widest margin found, which varies about as much from one set of starts to another
REFINED = 8  # the most tables of the packing that take convex-concave steps
# Local maxima of one margin differ by several dB in error. A baseline must be one design, whoever builds it, so the
# starts do not follow the experiment's seed.
STARTS = 0


class SolverFailure(RuntimeError):
    """Clarabel gave no usable solution."""


class Relaxation:
    """Maximise t subject to dᵀ X d >= t L on a growing set of pairs, and to the power limit.

    The value bounds the margin of as many tables as it has, at any rank, and does so for every subset of the pairs.
    """

    def __init__(self, criterion: Pairs, prior: Array, link: Link, intensity: bool) -> None:
        self.criterion = criterion
        self.link = link
        self.intensity = intensity
        self.size, q = criterion.counts.shape[1], prior.shape[1]
        tables = self.size // q
        self.priors = np.zeros((max(tables, len(prior)), tables, q))
        for node, row in enumerate(self.priors):
            row[node % tables] = prior[node % len(prior)]
        self.priors = self.priors.reshape(-1, self.size)
        self._value = 0.0
        self.status = "not solved"
        start = torch.tensor(np.random.default_rng(0).normal(size=(self.size, 2)))
        self.pairs = criterion.worst(start, 8 * self.size)[0]
        self._unit = float(criterion.losses(self.pairs).max())

    def bound(self, rounds: int) -> tuple[Array, float]:
        """A factor F [n, n] of X = F Fᵀ, strongest column first, and the bound."""
        for _ in range(rounds):
            factor, value = self._solve(None)
            if not self._add_violated(factor, value):
                break
        return factor, value

    def reduce_rank(self, factor: Array, rank: int, rounds: int) -> list[Array]:
        """Factors from re-solving with a rising price on the energy outside the leading `rank` directions."""
        found = []
        for price in np.geomspace(0.3, 30, rounds):
            rest = np.linalg.svd(factor)[0][:, rank:]
            factor, value = self._solve(price * rest @ rest.T / self.size / self.link.uses)
            self._add_violated(factor, value)
            found.append(factor)
        return found

    def _add_violated(self, factor: Array, value: float) -> bool:
        pairs, ratios = self.criterion.worst(torch.tensor(factor), 12 * self.size)
        before = len(self.pairs)
        self.pairs = torch.cat([self.pairs, pairs[ratios < value * (1 - 1e-4)]]).unique(dim=0)
        return len(self.pairs) > before

    def _solve(self, price: Array | None) -> tuple[Array, float]:
        import cvxpy as cp

        counts, uses = self.criterion.counts[self.pairs].numpy(), self.link.uses
        d, losses = counts[:, 0] - counts[:, 1], self.criterion.losses(self.pairs).numpy() / self._unit
        x, t = cp.Variable((self.size, self.size), PSD=True), cp.Variable()
        scale = np.square(d).sum(1)
        rows = (d[:, :, None] * d[:, None] / scale[:, None, None]).reshape(len(d), -1)
        limits = [rows @ cp.vec(x, order="C") >= t * (losses / scale)]
        used = self.priors.any(0)
        if self.link.power == "peak" or not used.all():
            limits.append(cp.diag(x)[~used | (self.link.power == "peak")] <= uses)
        if self.intensity:  # Σ_u (pᵀ x_u)² <= (Σ_u pᵀ x_u)² for x >= 0
            limits += [x >= 0, *(p @ x @ p <= uses**2 for p in self.priors)]
        else:
            limits.append(self.priors @ cp.diag(x) <= uses)
        problem = cp.Problem(cp.Maximize(t if price is None else t - self._value * cp.trace(price @ x)), limits)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an inaccurate solution is only a start; every pair is checked later
                problem.solve(solver=cp.CLARABEL, max_threads=1)  # its pool of threads does not survive a fork
        except cp.SolverError as error:
            raise SolverFailure(f"Clarabel failed: {error}") from error
        if x.value is None or t.value is None:
            raise SolverFailure(f"Clarabel ended with status {problem.status}")
        if price is None:
            self._value = float(t.value)
            self.status = problem.status
        values, vectors = np.linalg.eigh(x.value)
        return (vectors * np.sqrt(values.clip(0)))[:, ::-1].copy(), float(t.value) / self._unit


def channelcomp(
    task: Task,
    channel: Channel | None = None,
    link: Link | None = None,
    *,
    noise_aware: bool = False,
    order: int = 1,
    add_back: bool = False,
    seed: int = 0,
) -> Codebook:
    """Maximise min D / L over all pairs of inputs. The decoder is the nearest point, then a table.

    Of the tables within 15% of the widest margin found, it is the one with the least error on the channel.
    `info` holds the solver's status, the pairs, and the relaxation's `bound` on the Euclidean margin. That holds only
    for the kind of table in `bound_for`: one for each node may pass the bound of a shared one.

    Args:
        noise_aware: Use the channel's own distance instead of the Euclidean one.
        order: Pyramid sampling: design on the histograms whose counts are multiples of this.
        add_back: After pyramid sampling, add the pairs that the design violates.
        seed: Of the beamformers, for nodes with several antennas. The table is the same for every seed.
    """
    options = ChannelCompOptions(order, add_back)
    name = "channelcomp_noise_aware" if noise_aware else "channelcomp"
    return assemble(name, lambda problem: _build(problem, options, noise_aware), task, channel, link, seed)


def veccomp(
    task: Task, channel: Channel, link: Link | None = None, *, order: int = 1, add_back: bool = False, seed: int = 0
) -> Codebook:
    """A ChannelComp table for each stream, random orthonormal beamformers, and the combiner Σ_k H_k V_k / N_r.

    Args:
        order, add_back: As for `channelcomp`.
    """
    if channel.fading is None:
        raise NotApplicable("it needs fading; without it, VecComp is ChannelComp")
    return replace(channelcomp(task, channel, link, order=order, add_back=add_back, seed=seed), method="veccomp")


def semac(
    task: Task, channel: Channel | None, link: Link, *, order: int = 1, add_back: bool = False, seed: int = 0
) -> Codebook:
    """SeMAC: ChannelComp over several uses, with a table for each node.

    Args:
        order, add_back: As for `channelcomp`.
    """
    if link.uses == 1:
        raise NotApplicable("it needs link.uses above 1; in one use, SeMAC is ChannelComp")
    design = channelcomp(task, channel, replace(link, shared=False), order=order, add_back=add_back, seed=seed)
    return replace(design, method="semac")


def _states(problem: Problem, options: ChannelCompOptions) -> tuple[States, States | None]:
    """The states to design on, and all states where they can be listed. Refuses a design too large to build."""
    task, shared, q = problem.task, problem.tables == 1, len(problem.task.levels)
    if problem.tables * q > MAX_SYMBOLS:
        raise NotApplicable(
            f"its semidefinite program would have {problem.tables * q} symbols; the limit is {MAX_SYMBOLS}"
        )
    if task.crowd is not None and options.order > 1:
        raise NotApplicable("pyramid sampling needs a fixed number of nodes")
    histograms = shared and task.function.symmetric and task.crowd is None
    size = pyramid_size(task, min(options.order, task.nodes)) if histograms else q**task.nodes
    every = task.states(shared)
    if (size if histograms or every is None else len(every)) > ALL_PAIRS or (every is None and options.order == 1):
        count = f"{size:,}" if size < 1e15 else f"about 10^{len(hex(size)) * 1.204 - 3:.0f}"
        fix = f"pyramid sampling with channelcomp.order: {max(2, fitting_order(task, ALL_PAIRS))} would fit"
        fix = fix if histograms else "pyramid sampling needs a symmetric function of all nodes and a shared table"
        raise NotApplicable(f"{count} inputs are too many to pair (the limit is {ALL_PAIRS:,}); {fix}")
    if options.add_back and (every is None or len(every) > 3 * ALL_PAIRS):
        raise NotApplicable(f"channelcomp.add_back checks every pair, which allows {3 * ALL_PAIRS:,} histograms")
    return every if options.order == 1 and every is not None else pyramid_states(task, options.order, shared), every


def _build(problem: Problem, options: ChannelCompOptions, noise_aware: bool) -> Design:
    problem.check_one_result()
    task, link, intensity = problem.task, problem.link, problem.law.intensity
    kept, every = _states(problem, options)
    states = separable(task, kept)
    if np.ptp(states.values) == 0:
        raise NotApplicable(
            "the inputs it can tell apart all have the same f; lower channelcomp.order or unshare the table"
        )
    law = problem.law if noise_aware and not problem.law.gaussian else None
    shape = (problem.tables, len(task.levels), link.uses * (1 if intensity else 2))
    equal = np.unique(states.values, return_counts=True)[1]
    info: dict[str, Any] = {"order": options.order, "pairs": int(len(states) ** 2 - equal @ equal) // 2}
    if len(states) < len(kept):
        info["unavoidable_collisions"] = len(kept) - len(states)

    relaxation = Relaxation(Pairs(states, task, None), task.prior, link, intensity)
    factors, bound = [], None
    try:
        factor, bound = relaxation.bound(rounds=30 if relaxation.size <= 16 else 6)
        factors = [factor]
        if np.square(factor[:, shape[2] :]).sum() > 1e-4 * np.square(factor).sum():
            factors += relaxation.reduce_rank(factor, shape[2], rounds=5 if relaxation.size <= 16 else 2)
        info["solver"] = relaxation.status
    except SolverFailure as failure:
        info["solver"] = f"{failure}; refined from random starts"
    info |= {"bound": bound, "bound_for": "a shared table" if problem.tables == 1 < task.nodes else "any tables"}

    solver = MaxMin(Pairs(states, task, law), task.prior, link.power, intensity)
    rng = generator(STARTS, "channelcomp")
    starts = _roundings(factors, shape, intensity, rng)
    if intensity:  # the relaxation is loose for intensities, so every other start is a line, either way up
        lines = (_lifted(task, shape, i, rng) for i in itertools.count())
        starts = itertools.chain.from_iterable(zip(lines, starts, strict=False))
    if problem.tables > 1 and task.function.symmetric:  # one table for all is a per-node design too
        common = _build(Problem(task, problem.law, replace(link, shared=True), problem.seed), options, noise_aware)
        starts = itertools.chain([np.broadcast_to(to_axes(common.symbols, intensity), shape)], starts)
    maxima = _local_maxima(solver, starts, bound if law is None else None, rng)
    table = _least_error(maxima, solver, Risk(task, problem.law, problem.tables == 1, STARTS))
    if options.add_back and every is not None:
        solver = MaxMin(Pairs(separable(task, every), task, law), task.prior, link.power, intensity)
        jitter = generator(STARTS, "add back").normal(size=shape) * 0.02  # colliding points have no gradient
        table = solver.refine(table + jitter, 40)[0]
    info["design_margin"] = solver.criterion.margin(torch.tensor(table))
    points, values, _ = merge(task, every or kept, table)

    def decode(y: Traced) -> Traced:
        return take(values, nearest(problem.law.amplitude(y), points))

    return Design(from_axes(table, intensity), decode, info=info)


def _local_maxima(
    solver: MaxMin, starts: Iterator[Array], bound: float | None, rng: np.random.Generator
) -> list[tuple[Array, float]]:
    """Tables with their margins. Refine a few roundings, screen many more for the Euclidean distance, and end on the
    distance asked for."""
    states, law = solver.criterion.states, solver.criterion.law
    budget = BUDGET * float(np.clip(len(states) / 330, 0.05, 3))
    found = [solver.refine(next(starts), 25, 1e-3)]

    def widest() -> tuple[Array, float]:
        return max(found, key=lambda each: each[1])

    def at_bound() -> bool:
        return bool(bound and widest()[1] > 0.999 * bound)

    def hop(until: float) -> None:
        while solver.work < until and not at_bound():
            best, margin = widest()
            jump = margin > 0 and solver.work > 0.2 * budget and rng.random() < 0.6
            table, reached = solver.refine(perturbed(best, rng) if jump else next(starts), 6, 1e-2)
            if reached > 0.4 * margin:
                found.append(solver.refine(table, 25, 2e-3))

    hop(0.15 * budget)
    if len(states) <= _packing.MAX_STATES and not solver.intensity and not at_bound():
        plain = MaxMin(Pairs(states, solver.criterion.task, None), solver.prior, solver.power, False)
        packing = _packing.Packing(plain, found[0][0].shape)
        packed = packing.search(starts, plain.refine(widest()[0], 8), budget * (0.8 if law is None else 0.5), rng)
        found += [solver.refine(table, 25, 2e-3) for table, _ in _nearly_widest(packed)[:REFINED]]
        solver.work += plain.work
    elif len(states) > _packing.MAX_STATES and not at_bound():
        found += _on_a_soft_margin(solver, found[0][0].shape, budget, rng)
    hop(budget)
    return found


def _on_a_soft_margin(
    solver: MaxMin, shape: tuple[int, int, int], budget: float, rng: np.random.Generator
) -> list[tuple[Array, float]]:
    """Local maxima from the learned design's own search. Among thousands of inputs, the roundings end far narrower."""
    exact, task = solver.criterion, solver.criterion.task
    assert task is not None
    pairs = exact if solver.intensity else Pairs(exact.states, task, None)  # heavy tails' distances are costly
    limit = PowerLimit(solver.prior, solver.power, solver.intensity)
    goal = MarginGoal(pairs, pairs, shape[0], limit, linear=False)  # only the best few take convex-concave steps
    explorer = Explorer(task, goal, limit, shape, budget)
    pool: list[LocalMinimum] = []
    while goal.work < budget:
        if found := explorer.explore(pool, goal.work / budget, rng):
            pool = sorted([*pool, found], key=lambda each: each.score)
    return [solver.refine(each.table, 25, 2e-3) for each in pool[:3]]


def _nearly_widest(found: list[tuple[Array, float]]) -> list[tuple[Array, float]]:
    ranked = sorted(found, key=lambda each: -each[1])
    return [(table, margin) for table, margin in ranked if margin >= NEARLY_WIDEST * ranked[0][1]]


def _least_error(maxima: list[tuple[Array, float]], solver: MaxMin, risk: Risk) -> Array:
    """The margin looks at the worst pair alone, so tables of nearly one margin differ in error."""
    tables = [table for table, _ in _nearly_widest(maxima)]
    best = tables[0] if len(tables) == 1 else min(tables, key=lambda table: float(risk(torch.tensor(table), 2.0)))
    return solver.refine(best, 100 if len(solver.criterion.states) < 2000 else 15, 1e-6)[0]


def _lifted(task: Target, shape: tuple[int, int, int], number: int, rng: np.random.Generator) -> Array:
    """f's main effects first, then bent lines, as intensities from zero."""
    values = (main_effects(task, shape[0]) if number < 2 else line(task, shape[0], rng)) * (-1) ** number
    values = (values - values.min(1, keepdims=True)) / np.ptp(values)
    return values[..., None] + rng.random(shape) * 1e-3


def _roundings(factors: list[Array], shape: tuple[int, int, int], intensity: bool, rng: Any) -> Iterator[Array]:
    """Each solution's leading directions, then Gaussian vectors whose covariance is a solution."""
    size = shape[0] * shape[1]

    def table(columns: Array) -> Array:
        columns = columns.reshape(shape) + rng.normal(size=shape) * 1e-3
        return columns - columns.min(1, keepdims=True) if intensity else columns

    for factor in factors[:1] + factors[:0:-1]:
        yield table(factor @ np.eye(size, shape[2]))
    while True:
        factor = factors[rng.integers(len(factors))] if factors and rng.random() < 0.85 else np.eye(size)
        yield table(factor @ rng.normal(size=(size, shape[2])))


def pyramid_size(task: Target, order: int) -> int:
    """Where p does not divide K, the remaining nodes share one more level."""
    q = int(np.count_nonzero(task.prior.any(0)))
    return histogram_count(task.nodes // order, q) * (q if task.nodes % order else 1)


def fitting_order(task: Target, limit: int) -> int:
    """The lowest order with at most `limit` histograms."""
    return next((order for order in range(1, task.nodes) if pyramid_size(task, order) <= limit), task.nodes)


def pyramid_states(task: Target, order: int, shared: bool) -> States:
    """The kept histograms, equally weighted."""
    if not (shared and task.function.symmetric):
        raise NotApplicable("pyramid sampling needs a symmetric function and a shared table")
    if order > task.nodes:
        raise NotApplicable(f"channelcomp.order is {order}, but task.nodes is {task.nodes}")
    support = np.flatnonzero(task.prior.any(0))
    inputs = np.repeat(sorted_inputs(task.nodes // order, support), order, 1)
    if task.nodes % order:
        rest = np.repeat(np.tile(support, len(inputs))[:, None], task.nodes % order, 1)
        inputs = np.column_stack([np.repeat(inputs, len(support), 0), rest])
    return from_inputs(task, inputs, shared=True)
