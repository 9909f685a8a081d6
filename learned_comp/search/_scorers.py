"""Risks that are made of other risks."""

import numpy as np

from learned_comp._base import Array, generator
from learned_comp.channels import Law
from learned_comp.problem import SILENT, Stream, Task, with_silence
from learned_comp.risk import Risk
from learned_comp.search._goals import Scorer
from learned_comp.search._starts import main_effects

TRIAL_LEVELS = 2**18  # level indices on which the effect of silence is measured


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

    def __init__(self, task: Stream, law: Law, seed: int) -> None:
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


def _effects_with_silence(task: Stream) -> Array:
    """What each level adds to f beside a silent node, then 0 for silence; the largest has a size of 1."""
    inputs = task.sample(max(64, TRIAL_LEVELS // task.nodes // len(task.levels)), generator("silence"))
    means = []
    for level in (*range(len(task.levels)), SILENT):
        inputs[:, 0] = level
        means.append(task.evaluate(inputs))
    effects = np.nan_to_num(np.array(means) - means[-1]).mean(1)  # f of nobody may not be defined
    return effects / (np.abs(effects).max() + 1e-300)
