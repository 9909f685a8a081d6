"""The first stage of training: a search for each distinct stream's table, started also from the analytic designs."""

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import Array, to_axes
from learned_comp._base._errors import InputError, NotApplicable
from learned_comp.channels._channel import layout_of
from learned_comp.channels._equivalent import equivalent
from learned_comp.channels.fading._blind import combiner_of
from learned_comp.channels.noise._law import Law
from learned_comp.codebook._codebook import Codebook
from learned_comp.experiment._experiment import Experiment, analytic_design
from learned_comp.problem._link import at_full_power, table_count
from learned_comp.problem._power import PowerLimit
from learned_comp.problem._stream import Stream
from learned_comp.problem._task import Task
from learned_comp.risk._criterion import Criterion, hard_states
from learned_comp.risk._faded_risk import FadedRisk
from learned_comp.risk._risk import Risk, stand_in
from learned_comp.search._goals import MarginGoal, RiskGoal, Scorer, slack
from learned_comp.search._search import Goal, LocalMinimum, Search
from learned_comp.search._starts import main_effects

STEPS = 400
# When each analytic design joins the search. The slow ones come late, so that a good table is found early.
SCHEDULE = {
    100: ("analog", "sumcomp", "sumcomp_pam"),
    130: ("sumcomp_tuned", "sumcomp_hexagonal", "bit_slicing"),
    300: ("channelcomp",),
}


class Averaged:
    """The geometric mean of a risk over operating points, given as shifts in dB."""

    def __init__(self, risk: Scorer, shifts: list[float]) -> None:
        self.risk, self.shifts, self.size, self.work = risk, shifts, risk.size * len(shifts) / 2, 0.0

    def __call__(self, table: Tensor, resolution: float = 3.0, shift_db: float = 0.0) -> Tensor:
        logs = torch.stack([self.risk(table, resolution, shift_db + shift).log() for shift in self.shifts])
        self.work = self.risk.work
        return logs.mean().exp()


def criterion_for(experiment: Experiment, task: Stream, shared: bool) -> tuple[Criterion, float]:
    """The worst-pair term of a stream, and its slack."""
    channel = equivalent(experiment.channel, experiment.task, experiment.link.power)
    law = channel if experiment.train.distance == "channel" else None
    return Criterion(hard_states(task, shared, 512, experiment.seed)[0], task, law), slack(law, channel)


def check_start(experiment: Experiment, start: Codebook) -> None:
    task, tables = experiment.task, table_count(experiment.link, experiment.task)
    if len(start.task.levels) != len(task.levels) or start.uses > experiment.link.uses:
        found, wanted = (len(start.task.levels), start.uses), (len(task.levels), experiment.link.uses)
        raise InputError(f"train.start has (levels, uses) = {found}, but the experiment has {wanted}")
    if not start.shared and start.tables.shape[1] != tables:
        raise InputError(
            f"train.start has {start.tables.shape[1]} tables, but the experiment has {tables}; see link.shared"
        )


class SearchStage:
    def __init__(self, experiment: Experiment, start: Codebook | None) -> None:
        self.experiment, self.start = experiment, start
        task, link, channel = experiment.task, experiment.link, experiment.channel
        self.law = equivalent(channel, task, link.power)
        shape = (table_count(link, task), len(task.levels), link.uses * (1 if channel.intensity else 2))
        limit, distinct = PowerLimit(task.prior, link.power, channel.intensity), dict.fromkeys(task.streams)
        effort = experiment.train.effort / math.sqrt(len(distinct))
        self.searches = {
            stream: Search(stream, self._goal(stream), limit, shape, STEPS, effort, (experiment.seed, i))
            for i, stream in enumerate(distinct)
        }

    def advance(self, step: int, rank: int) -> None:
        given = self._given(step) if rank == 0 or step == 0 else []
        for stream, search in self.searches.items():
            index = self.experiment.task.streams.index(stream)
            search.advance(step, rank, [(codebook.method, self._table(codebook, index)) for codebook in given])

    def tables(self) -> list[Array]:
        return [self.searches[stream].best() for stream in self.experiment.task.streams]

    def score(self) -> float:
        return float(np.mean([search.pool[0].score for search in self.searches.values()]))

    def state(self) -> list[dict[str, Any]]:
        return [
            {
                "spent": search.spent,
                "pool": [[found.score, torch.tensor(found.table), found.origin] for found in search.pool],
            }
            for search in self.searches.values()
        ]

    def restore(self, *states: list[dict[str, Any]]) -> None:
        """From one saved state, or from the states of all processes, merged."""
        for search, parts in zip(self.searches.values(), zip(*states, strict=True), strict=True):
            search.pool, search.spent = [], max(part["spent"] for part in parts)
            search.admit(
                [
                    LocalMinimum(score, table.cpu().numpy(), origin)
                    for part in parts
                    for score, table, origin in part["pool"]
                ]
            )

    def _given(self, step: int) -> list[Codebook]:
        experiment = self.experiment
        if step == 0 and self.start is not None:
            return [self.start]
        names = list(SCHEDULE.get(step, ()))
        if step == 0 and next(iter(self.searches)).nodes > 200:  # a flat start keeps the first grids small
            names = ["analog"]
        if experiment.train.effort <= {0: -1, 100: 0, 130: 0.05}.get(step, 0.49):  # a brief search skips the slow ones
            return []
        aware = experiment.train.distance == "channel" and not self.law.gaussian
        found = []
        for name in names:
            with contextlib.suppress(NotApplicable):
                found.append(
                    analytic_design(experiment, "channelcomp_noise_aware" if aware and name == "channelcomp" else name)
                )
        return [codebook for codebook in found if codebook.uses == experiment.link.uses]

    def _table(self, codebook: Codebook, stream: int) -> Array:
        """A codebook's symbols as a start: repeated over further uses, and at the power limit."""
        link, intensity = self.experiment.link, self.law.intensity
        symbols = codebook.tables[stream % len(codebook.tables)][..., np.arange(link.uses) % codebook.uses]
        if intensity and not codebook.intensity:
            symbols = symbols.real - symbols.real.min(1, keepdims=True)
        return to_axes(at_full_power(symbols, self.experiment.task.prior, link.power, intensity), intensity)

    def _goal(self, task: Stream) -> Goal:
        experiment, link = self.experiment, self.experiment.link
        settings, tables = experiment.train, table_count(link, experiment.task)
        if settings.objective == "margin":
            own = settings.distance == "channel" and not self.law.gaussian
            return MarginGoal(task, tables, link.power, self.law if own else None, self.law.intensity, experiment.seed)
        layout = layout_of(experiment.channel, experiment.task, link.uses)
        separated = (
            layout.front_end == "separate"
            and combiner_of(experiment.channel, experiment.task.nodes).antennas >= task.nodes * layout.streams
        )
        sizes = {1, tables} if task.function.symmetric else {tables}
        risks = {size: self._over_range(self._risk(task, size == 1, separated)) for size in sizes}
        explorer = None
        if task.function.reduction == "sum" and isinstance(risks.get(1), Risk) and stand_in(task, 24) is not task:
            explorer = Risk(stand_in(task, 24), self.law, True, experiment.seed)
        if settings.objective == "risk":
            return RiskGoal(risks, explorer=explorer)
        criterion, gap = criterion_for(experiment, task, min(sizes) == 1)
        return RiskGoal(risks, criterion, settings.criterion_weight, gap, explorer)

    def _risk(self, task: Stream, shared: bool, separated: bool) -> Scorer:
        experiment = self.experiment
        layout = layout_of(experiment.channel, experiment.task, experiment.link.uses)
        if separated:
            return _OneNode(task, self.law.shifted(10 * math.log10(task.nodes)), experiment.seed)
        if layout.front_end != "direct":
            return FadedRisk(
                task, layout, combiner_of(experiment.channel, experiment.task.nodes), shared, experiment.seed
            )
        return Risk(task, self.law, shared, experiment.seed)

    def _over_range(self, risk: Scorer) -> Scorer:
        span, channel = self.experiment.train.range, self.experiment.channel
        if span is None:
            return risk
        low, high = (10 * math.log10(end / channel.point) if channel.intensity else end - channel.point for end in span)
        return Averaged(risk, [low + (high - low) * share for share in (0.1, 0.5, 0.9)])


class _OneNode:
    """Where the antennas separate the nodes, a table only has to carry one node's effect on f."""

    def __init__(self, task: Stream, law: Law, seed: int) -> None:
        effects = main_effects(task, 1)[0]
        effects = effects + 0.1 * np.argsort(np.argsort(effects)) / len(effects)  # no two levels may merge
        self.risk = Risk(Task("sum", 1, effects, task.prior.mean(0)).streams[0], law, True, seed)
        self.size, self.work = 0.2, 0.0

    def __call__(self, table: Tensor, resolution: float = 3.0, shift_db: float = 0.0) -> Tensor:
        risk = torch.stack([self.risk(own[None], resolution, shift_db - 3) for own in table]).mean()
        self.work = self.risk.work
        return risk
