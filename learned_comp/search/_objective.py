"""The goal of a search for a task, a channel and an objective."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from learned_comp._base import Array
from learned_comp.channels import Channel, Front, Law, array_of_antennas, equivalent, is_ideal, layout_of
from learned_comp.problem import Link, Stream, Task, table_count
from learned_comp.risk import (
    ALL_PAIRS,
    FEW_STATES,
    FadedRisk,
    Pairs,
    Risk,
    by_histogram,
    hard_states,
    known_medium,
    pairs_for,
    stand_in,
)
from learned_comp.search._explorer import Explorer, Goal
from learned_comp.search._goals import MarginGoal, RiskGoal, Scorer, hidden_gap
from learned_comp.search._starts import main_effects
from learned_comp.search._widening import Widener

SHAPING_STATES = 512  # whose pairs shape a start
DRAWN_SHARE = 0.7  # of the budget where few draws stand for many states: a longer search would only fit those draws
STAND_IN_NODES = 24  # a sum of more nodes is explored on this many
# Over many nodes, any departure from a lattice smears the sums. A lattice's squared error hardly depends on the nodes,
# so only lattices are tried, on a few. The winners are polished freely where the true grid is of a workable size.
LATTICES_FROM, LATTICE_NODES, EXACT_UP_TO = 64, 10, 400


class Objective(NamedTuple):
    """The keys of `train` that say what a good table is."""

    kind: str = "combined"
    distance: str = "channel"
    criterion_weight: float = 0.3
    span: tuple[float, ...] | None = None
    slack_db: float = 0.2

    @classmethod
    def of(cls, train: Any) -> Objective:
        return cls(train.objective, train.distance, train.criterion_weight, train.range, train.slack_db)


def goal_for(stream: Stream, task: Task, channel: Channel, link: Link, objective: Objective, seed: int) -> Goal:
    law, tables = equivalent(channel, task, link.power), table_count(link, task)
    medium = known_medium(channel, task.nodes, link.uses)
    distance = law if objective.distance == "channel" else None
    if objective.kind == "margin":
        return MarginGoal(stream, tables, link.power, None if law.gaussian else distance, law.intensity, seed, medium)
    layout = layout_of(channel, task, link.uses)
    plane = layout.front_end == Front.DIRECT and layout.axes == 2 and not law.intensity and medium is None
    summed = plane and stream.function.reduction == "sum" and (tables, link.power) == (1, "average")
    exact = task.nodes <= EXACT_UP_TO
    readable = exact or (is_ideal(channel) and law.gaussian)  # by a grid, or else by the lattice's own decoder
    if summed and readable and task.nodes > LATTICES_FROM and (few := stand_in(stream, LATTICE_NODES)) is not stream:
        ranked = stream if exact else stand_in(stream, LATTICES_FROM)
        coarse, fine = (_over_span(Risk(each, law, True, seed), objective.span, channel) for each in (few, ranked))
        return RiskGoal({1: fine}, explorer=coarse, rigid="exploring" if exact else "always")
    sizes = {1, tables} if stream.function.symmetric else {tables}
    risks = {size: risk_for(stream, task, channel, link, size == 1, seed) for size in sizes}
    risks = {size: _over_span(risk, objective.span, channel) for size, risk in risks.items()}
    explorer = None
    if stream.function.reduction == "sum" and isinstance(risks.get(1), Risk) and medium is None:
        smaller = stand_in(stream, STAND_IN_NODES)
        explorer = None if smaller is stream else Risk(smaller, law, True, seed)
    if objective.kind == "risk":
        return RiskGoal(risks, explorer=explorer)
    states = hard_states(stream, by_histogram(min(sizes) == 1, medium), SHAPING_STATES, seed)[0]
    pairs = Pairs(states, stream, distance, medium)
    return RiskGoal(risks, pairs, objective.criterion_weight, hidden_gap(distance, law), explorer)


def risk_for(stream: Stream, task: Task, channel: Channel, link: Link, shared: bool, seed: int) -> Scorer:
    """The best model of the channel that is cheap enough to search with."""
    law, layout = equivalent(channel, task, link.power), layout_of(channel, task, link.uses)
    if layout.front_end in (Front.DIRECT, Front.MEDIUM):
        found = Risk(stream, law, shared, seed, known_medium(channel, task.nodes, link.uses))
        found.size *= DRAWN_SHARE if layout.axes > 2 and len(found.inputs.g) > FEW_STATES else 1.0
        return found
    combiner = array_of_antennas(channel, task.nodes)
    if layout.front_end == Front.SEPARATE and combiner.antennas >= task.nodes * layout.streams:
        return _OneNode(stream, law.shifted(10 * math.log10(task.nodes)), seed)
    return FadedRisk(stream, layout, combiner, shared, seed)


def widener_for(explorer: Explorer, task: Task, channel: Channel, link: Link, distance: str) -> Widener | None:
    """None where the inputs are too many to pair: the margin is then unknown, and no error is given up for it."""
    if explorer.goal.rigid:
        return None
    pairs, whole = pairs_for(explorer.task, task, channel, explorer.shape, link.power, distance, ALL_PAIRS)
    law = equivalent(channel, task, link.power)
    return Widener(explorer, pairs, hidden_gap(law if distance == "channel" else None, law)) if whole else None


def _over_span(risk: Scorer, span: tuple[float, ...] | None, channel: Channel) -> Scorer:
    if span is None:
        return risk
    low, high = (10 * math.log10(end / channel.point) if channel.intensity else end - channel.point for end in span)
    return _Averaged(risk, [low + (high - low) * share for share in (0.1, 0.5, 0.9)])


class _Averaged:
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


class _OneNode:
    """Where the antennas separate the nodes, a table only has to carry one node's effect on f."""

    def __init__(self, task: Stream, law: Law, seed: int) -> None:
        effects = main_effects(task, 1)[0]
        effects = effects + 0.1 * np.argsort(np.argsort(effects)) / len(effects)  # no two levels may merge
        self.risk = Risk(Task("sum", 1, effects, task.prior.mean(0)).streams[0], law, True, seed)
        self.size = 0.1
        self.work = 0.0

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        risks, gradients = zip(
            *(self.risk.with_gradient(own[None], resolution, shift_db - 3) for own in table), strict=True
        )
        self.work = self.risk.work
        return float(np.mean(risks)), np.concatenate(gradients) / len(table)
