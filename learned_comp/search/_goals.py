"""What a search minimises, for a task, a channel and an objective."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from learned_comp._base import Array, generator
from learned_comp.channels import (
    Channel,
    FrontEnd,
    Law,
    array_of_antennas,
    equivalent,
    is_ideal,
    is_rayleigh,
    layout_of,
)
from learned_comp.problem import SILENT, Link, PowerLimit, Target, Task, table_count, with_silence
from learned_comp.risk import (
    ALL_PAIRS,
    FEW_STATES,
    CovarianceRisk,
    FadedRisk,
    Pairs,
    Risk,
    by_histogram,
    detection,
    hard_states,
    known_medium,
    pairs_for,
    separable,
    stand_in,
)
from learned_comp.search._explorer import EnergyExplorer, Explorer, Goal
from learned_comp.search._known_links import KnownLinksRisk
from learned_comp.search._max_min import MaxMin
from learned_comp.search._starts import main_effects
from learned_comp.search._widening import Widener

BUDGET = 3.6e11  # about a minute of one core: the most work of a search on a few hundred states
COARSE, FINE, FINAL = 1.0, 1.6, 2.3  # grid nodes per noise scale
NOTHING_LEFT = math.log(1e-8)  # a risk this low is not worth lowering
TRIAL_LEVELS = 2**18  # level indices on which the effect of silence is measured

SOFT_STATES = 2000  # whose pairs the soft steps towards the widest margin feel
DRAWN_SHARE = 0.7  # of the budget where few draws stand for many states: a longer search would only fit those draws
STAND_IN_NODES = 24  # a sum of more nodes is explored on this many
# Over many nodes, any departure from a lattice smears the sums. A lattice's squared error hardly depends on the nodes,
# so only lattices are tried, on a few. The winners are polished freely where the true grid is of a workable size.
LATTICES_FROM, LATTICE_NODES, EXACT_UP_TO = 64, 10, 400


class Scorer(Protocol):
    """A normalised risk of tables, such as `Risk`."""

    work: float
    size: float  # how many default budgets its problem deserves

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]: ...


def hidden_gap(law: Law | None, channel: Law) -> float:
    """The distance below which the channel cannot tell two points apart anyway: 1 in Bhattacharyya units."""
    if law is not None:
        return 1.0
    gaps = torch.logspace(-7, 6, 400, dtype=torch.float64)
    return float(gaps[(channel.distance(gaps + 1, torch.ones(1)) - 1).abs().argmin()] ** 2)


class RiskGoal:
    """log risk.

    `risks` has an entry for each number of tables in use; `explorer`, if given, is a cheaper stand-in for rough work.
    """

    def __init__(self, risks: dict[int, Scorer], explorer: Scorer | None = None, rigid: str | None = None) -> None:
        self.risks = risks
        self.explorer = explorer
        self.tables = min(risks)
        self.budget = BUDGET * (1.5 if rigid else max(risk.size for risk in risks.values()))
        self.cheap = all(isinstance(risk, Risk) and len(risk.inputs.g) <= FEW_STATES for risk in risks.values())
        self.floor = NOTHING_LEFT
        self.anneals = True
        self.rigid = rigid
        self.ties = all(isinstance(risk, Risk) and risk.folded for risk in risks.values())
        self._pair_work = 0.0

    @property
    def work(self) -> float:
        return self._pair_work + sum(risk.work for risk in self.risks.values()) + getattr(self.explorer, "work", 0.0)

    def charge(self, work: float) -> None:
        self._pair_work += work

    def smoothed_loss(self, table: Array, shift_db: float) -> tuple[float, Array]:
        return self.coarse_loss(table, shift_db)

    def coarse_loss(self, table: Array, shift_db: float = 0.0) -> tuple[float, Array]:
        return _logarithm(*self._coarse_risk(table).with_gradient(table, COARSE, shift_db))

    def fine_loss(self, table: Array) -> tuple[float, Array]:
        return _logarithm(*self.risks[len(table)].with_gradient(table, FINE))

    def finish(self, table: Array, thorough: bool) -> tuple[float, Array]:
        risk = self.risks[len(table)]
        if isinstance(risk, Risk) and risk.folded:  # its gradient would take most of the time and the memory
            return math.log(risk(torch.tensor(table), FINAL)), table
        return _logarithm(*risk.with_gradient(table, FINAL))[0], table

    def _coarse_risk(self, table: Array) -> Scorer:
        return self.explorer if self.explorer and len(table) == 1 else self.risks[len(table)]


def _logarithm(risk: float, gradient: Array) -> tuple[float, Array]:
    return math.log(risk) if risk > 0 else math.inf, gradient / max(risk, 1e-300)


class MarginGoal:
    """Minus the log margin: soft for gradient steps, then exact by convex-concave steps."""

    def __init__(self, criterion: Pairs, exact: Pairs, tables: int, limit: PowerLimit, linear: bool) -> None:
        """
        Args:
            criterion: On the states that the soft steps feel. `exact` is on all, where they are few enough.
            linear: Whether the points are sums of the symbols, which the convex-concave steps need.
        """
        self.tables = tables
        self.linear = linear
        self.criterion = criterion
        self.solver = MaxMin(exact, limit.prior, limit.power, limit.intensity)
        self.budget = BUDGET * float(np.clip(len(criterion.states) / 330, 0.2, 4)) / 2
        self.cheap = False
        self.floor = -math.inf
        self.anneals = False
        self.rigid = None
        self.ties = False
        self._pair_work = 0.0

    @property
    def work(self) -> float:
        return self._pair_work + self.solver.work

    def charge(self, work: float) -> None:
        self._pair_work += work

    def smoothed_loss(self, table: Array, shift_db: float) -> tuple[float, Array]:
        return self._soft(table, 0.03 * 10 ** (-shift_db / 10), 2.0)

    def coarse_loss(self, table: Array, shift_db: float = 0.0) -> tuple[float, Array]:
        return self._soft(table, 1e-3, 4.0)

    def fine_loss(self, table: Array) -> tuple[float, Array]:
        return self._soft(table, 1e-12, 100.0)

    def finish(self, table: Array, thorough: bool) -> tuple[float, Array]:
        if not self.linear:
            return -math.log(max(self.solver.criterion.margin(torch.tensor(table)), 1e-300)), table
        size = table.size  # a solver step grows with its cube
        table, margin = self.solver.refine(table, (200 if thorough else 25) if size <= 256 else 0)
        return -math.log(max(margin, 1e-300)), table

    def _soft(self, table: Array, slack: float, sharpness: float) -> tuple[float, Array]:
        self.charge(self.criterion.work)
        return self.criterion.penalty_with_gradient(table, slack, sharpness)


class OverPoints:
    """The geometric mean of a risk over operating points, given as shifts in dB."""

    def __init__(self, risk: Scorer, shifts: list[float]) -> None:
        self.risk = risk
        self.shifts = shifts
        self.size = risk.size * len(shifts) / 2
        self.work = 0.0

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        each = [self.risk.with_gradient(table, resolution, shift_db + shift) for shift in self.shifts]
        self.work = self.risk.work
        mean = float(np.exp(np.mean(np.log([risk for risk, _ in each]))))
        return mean, mean * np.mean([gradient / risk for risk, gradient in each], 0)


class MeanRisk:
    """Over several results that are read from one signal."""

    def __init__(self, risks: list[Scorer]) -> None:
        self.risks = risks
        self.size = max(risk.size for risk in risks)
        self.work = 0.0

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        risks, gradients = zip(*(risk.with_gradient(table, resolution, shift_db) for risk in self.risks), strict=True)
        self.work = sum(risk.work for risk in self.risks)
        return float(np.mean(risks)), np.mean(gradients, 0)


class OneNode:
    """Where the antennas separate the nodes, a table only has to carry one node's effect on f.

    In a changing crowd, silence is one more level, whose symbol is zero.
    """

    def __init__(self, task: Target, law: Law, seed: int) -> None:
        self.has_silence = task.crowd is not None
        effects, prior = main_effects(task, 1)[0], task.prior.mean(0)
        if self.has_silence:
            effects, prior = _effects_with_silence(task), np.r_[prior * task.presence, 1 - task.presence]
        effects = effects + 0.1 * np.argsort(np.argsort(effects)) / len(effects)  # no two levels may merge
        self.risk = Risk(Task("sum", 1, effects, prior).streams[0], law, True, seed)
        self.size = 0.1
        self.work = 0.0

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        whole = with_silence(table, 1) if self.has_silence else table
        each = (self.risk.with_gradient(own[None], resolution, shift_db - 3) for own in whole)
        risks, gradients = zip(*each, strict=True)
        self.work = self.risk.work
        return float(np.mean(risks)), np.concatenate(gradients)[:, : table.shape[1]] / len(table)


def _effects_with_silence(task: Target) -> Array:
    """What each level adds to f beside a silent node, then 0 for silence; the largest has a size of 1."""
    inputs = task.sample(max(64, TRIAL_LEVELS // task.nodes // len(task.levels)), generator("silence"))
    means = []
    for level in (*range(len(task.levels)), SILENT):
        inputs[:, 0] = level
        means.append(task.evaluate(inputs))
    effects = np.nan_to_num(np.array(means) - means[-1]).mean(1)  # f of nobody may not be defined
    return effects / (np.abs(effects).max() + 1e-300)


class Objective(NamedTuple):
    """What a good table is: the keys of `train`, and whether its receiver has to read each use apart."""

    kind: str = "combined"
    distance: str = "channel"
    span: tuple[float, ...] | None = None
    slack_db: float = 0.2
    per_use: bool = False
    told: bool = False  # whether the receiver always knows its SNR, as the optimal decoder does

    @classmethod
    def of(cls, train: Any, per_use: bool = False) -> Objective:
        return cls(train.objective, train.distance, train.range, train.slack_db, per_use, train.range is not None)


def explorer_for(
    target: Target, task: Task, channel: Channel, link: Link, objective: Objective, effort: float, seed: int
) -> Explorer:
    layout = layout_of(channel, task, link.uses)
    limit = PowerLimit(task.prior, link.power, channel.intensity, back_off=channel.medium is not None)
    shape = table_count(link, task), len(task.levels), layout.axes
    if objective.kind == "margin":
        goal: Goal = _margin_goal(target, task, channel, link, objective.distance, limit, seed)
    else:
        goal = _risk_goal(target, task, channel, link, objective, seed)
    by_energy = (
        not layout.has_sum or detection.received_layout(task, channel, link.uses, objective.per_use).has_reference
    )
    return (EnergyExplorer if by_energy else Explorer)(target, goal, limit, shape, goal.budget * effort)


def _margin_goal(
    target: Target, task: Task, channel: Channel, link: Link, distance: str, limit: PowerLimit, seed: int
) -> MarginGoal:
    layout, tables = layout_of(channel, task, link.uses), table_count(link, task)
    if not layout.has_sum:
        pairs = pairs_for(target, task, channel, (tables, len(task.levels), layout.axes), link, distance, ALL_PAIRS)[0]
        return MarginGoal(pairs, pairs, tables, limit, linear=False)
    noise, medium = equivalent(channel, task, link.power, link.precoder), known_medium(channel, task.nodes, link.uses)
    law, shared = None if noise.gaussian or distance != "channel" else noise, by_histogram(tables == 1, medium)
    soft = exact = Pairs(separable(target, hard_states(target, shared, SOFT_STATES, seed)[0]), target, law, medium)
    if (whole := target.states(shared)) is not None and len(whole) <= ALL_PAIRS:
        exact = Pairs(separable(target, whole), target, law, medium)
    return MarginGoal(soft, exact, tables, limit, linear=medium is None)


def _risk_goal(target: Target, task: Task, channel: Channel, link: Link, objective: Objective, seed: int) -> RiskGoal:
    law, tables = equivalent(channel, task, link.power, link.precoder), table_count(link, task)
    medium = known_medium(channel, task.nodes, link.uses)
    layout = layout_of(channel, task, link.uses)
    plane = layout.front_end == FrontEnd.DIRECT and layout.axes == 2 and not law.intensity and medium is None
    one_sum = target.function.reduction == "sum" and not task.joint
    summed = plane and one_sum and (tables, link.power) == (1, "average")
    exact = task.nodes <= EXACT_UP_TO
    readable = exact or (is_ideal(channel) and law.gaussian)  # by a grid, or else by the lattice's own decoder
    if summed and readable and task.nodes > LATTICES_FROM and (few := stand_in(target, LATTICE_NODES)) is not target:
        ranked = target if exact else stand_in(target, LATTICES_FROM)
        coarse, fine = (_over_span(Risk(each, law, True, seed), objective.span, channel) for each in (few, ranked))
        return RiskGoal({1: fine}, explorer=coarse, rigid="exploring" if exact else "always")
    sizes = {1, tables} if all(each.function.symmetric for each in _results(target, task)) else {tables}
    received = detection.received_layout(task, channel, link.uses, objective.per_use)
    untold = not objective.told and received.takes_noise_for_signal
    risks = {size: risk_for(target, task, channel, link, size == 1, seed, objective.per_use, untold) for size in sizes}
    risks = {size: _over_span(risk, objective.span, channel) for size, risk in risks.items()}
    explorer: Scorer | None = None
    if one_sum and isinstance(risks.get(1), Risk) and medium is None:
        smaller = stand_in(target, STAND_IN_NODES)
        explorer = None if smaller is target else Risk(smaller, law, True, seed)
    if untold and 1 in risks:  # the design point alone has fewer local minima
        explorer = risk_for(target, task, channel, link, True, seed, objective.per_use)
    return RiskGoal(risks, explorer)


def risk_for(
    target: Target,
    task: Task,
    channel: Channel,
    link: Link,
    shared: bool,
    seed: int,
    per_use: bool = False,
    untold: bool = False,
) -> Scorer:
    """The best model of the channel that is cheap enough to search with, for all that is read from the signal."""
    risks = [_risk_of(each, task, channel, link, shared, seed, per_use, untold) for each in _results(target, task)]
    return risks[0] if len(risks) == 1 else MeanRisk(risks)


def _results(target: Target, task: Task) -> tuple[Target, ...]:
    return task.results if task.joint else (target,)


def _risk_of(
    target: Target, task: Task, channel: Channel, link: Link, shared: bool, seed: int, per_use: bool, untold: bool
) -> Scorer:
    law, layout = equivalent(channel, task, link.power, link.precoder), layout_of(channel, task, link.uses)
    if layout.front_end in (FrontEnd.DIRECT, FrontEnd.MEDIUM):
        found = Risk(target, law, shared, seed, known_medium(channel, task.nodes, link.uses))
        found.size *= DRAWN_SHARE if layout.axes > 2 and len(found.inputs.g) > FEW_STATES else 1.0
        return found
    array = array_of_antennas(channel, task.nodes, link.power)
    layout = detection.received_layout(task, channel, link.uses, per_use)
    if layout.front_end == FrontEnd.SUMMED or (untold and layout.takes_noise_for_signal):
        return FadedRisk(target, layout, array, shared, seed, untold, is_rayleigh(channel, layout))
    if layout.is_covariance:
        return CovarianceRisk(target, layout, array, shared, seed)
    alone = law.shifted(10 * math.log10(task.nodes))
    is_apart = array.antennas >= 2 * task.nodes * task.outputs and alone.point > 10 * math.log10(len(task.levels))
    if (is_apart and array.hardware is None) or not layout.is_joint:
        return OneNode(target, alone, seed)
    return KnownLinksRisk(target, task, layout, array, seed)


def widener_for(explorer: Explorer, task: Task, channel: Channel, link: Link, distance: str) -> Widener | None:
    """None where the inputs are too many to pair, several results have a margin each, or the nodes are detected
    jointly. No error is then given up."""
    if explorer.goal.rigid or task.joint or detection.received_layout(task, channel, link.uses).is_joint:
        return None
    pairs, whole = pairs_for(explorer.task, task, channel, explorer.shape, link, distance, ALL_PAIRS)
    law = equivalent(channel, task, link.power, link.precoder)
    return Widener(explorer, pairs, hidden_gap(law if distance == "channel" else None, law)) if whole else None


def _over_span(risk: Scorer, span: tuple[float, ...] | None, channel: Channel) -> Scorer:
    if span is None:
        return risk
    low, high = (10 * math.log10(end / channel.point) if channel.intensity else end - channel.point for end in span)
    return OverPoints(risk, [low + (high - low) * share for share in (0.1, 0.5, 0.9)])
