"""Families of tables that are given by a grouping of the levels and a few numbers, and their tuning on the risk."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array
from learned_comp.baselines._design import Problem
from learned_comp.channels import Channel
from learned_comp.nn import scaled_to
from learned_comp.problem import SILENT, Target, Task
from learned_comp.risk import Risk, attached, by_autograd, stand_in
from learned_comp.search import STAND_IN_NODES, Scorer, minimise, risk_for

KEPT = 6  # groupings

BUDGET = 2e10  # in the units of `Risk.work`: a few seconds, where evaluations are costly
EVALUATIONS = 30  # of a descent
MANY_DRAWS = 2.3  # the resolution that has twelve times the draws


def groupings(results: Sequence[Target], inputs: Array, count: int) -> list[Array]:
    """Each level's group [q], for at most `count` groups. The first ones lose the least of f on the trial `inputs`."""
    task = results[0]
    order, q = np.argsort(task.levels), len(task.levels)
    ranks = np.argsort(order)
    if count >= q:
        return [ranks]
    inputs = inputs[: max(256, 2**14 // task.nodes)]
    values = np.stack([each.evaluate(inputs) for each in results])
    values = values - values.mean(1, keepdims=True)

    def grouped(cuts: tuple[int, ...]) -> Array:
        return np.searchsorted(cuts, ranks, side="right")

    def lost(cuts: tuple[int, ...]) -> float:
        """The share of f that is unexplained when each level is replaced by its group's middle one."""
        edges = np.array([0, *cuts, q])
        middles = np.r_[order[(edges[:-1] + edges[1:]) // 2][grouped(cuts)], SILENT][inputs]
        rounded = np.stack([each.evaluate(middles) for each in results])
        rounded = rounded - rounded.mean(1, keepdims=True)
        spreads = np.vecdot(rounded, rounded) * np.vecdot(values, values)
        return float(1 - np.mean(np.vecdot(rounded, values) ** 2 / (spreads + 1e-300)))

    if math.comb(q - 1, count - 1) <= 200:
        options = list(itertools.combinations(range(1, q), count - 1))
    else:  # even groups, and ones that shrink towards either end
        shares = (np.linspace(0, 1, count + 1)[1:-1] ** power for power in np.geomspace(0.1, 10, 21))
        steps = np.arange(1, count)
        options = list(
            dict.fromkeys(tuple((np.round(share * (q - count)).astype(int) + steps).tolist()) for share in shares)
        )
    return [grouped(cuts) for cuts in sorted(options, key=lost)[:KEPT]]


class Tuner:
    """Shared tables are real [q, axes], in any scale. Symbols are centred unless they are `anchored` at zero."""

    def __init__(self, problem: Problem, risk: Scorer, anchored: bool = False) -> None:
        self.problem = problem
        self.risk = risk
        self.anchored = anchored or problem.law.intensity or problem.task.crowd is not None
        self._prior = torch.tensor(problem.task.prior.mean(0))

    def spent(self, share: float = 1.0) -> bool:
        return self.risk.work > share * BUDGET

    def placed(self, table: Tensor) -> Tensor:
        """At the power limit, [1, q, axes]."""
        problem = self.problem
        if not self.anchored:
            peak = problem.link.power == "peak"
            table = table - ((table.amax(0) + table.amin(0)) / 2 if peak else self._prior @ table)
        return scaled_to(table[None, None], problem.task.prior, problem.link.power, problem.law.intensity)[0]

    def loss(self, table: Tensor, resolution: float = 1.0) -> Tensor:
        """The log risk."""
        placed = self.placed(table)
        risk, gradient = self.risk.with_gradient(placed.detach().numpy(), resolution)
        return attached(risk, (placed, gradient)).log()

    def fitted(self, family: Callable[[Tensor], Tensor], start: Array, resolution: float = 1.0) -> tuple[float, Array]:
        """The least loss near the numbers `start`, and its numbers."""

        def loss(numbers: Array) -> tuple[float, Array]:
            return by_autograd(
                lambda tensor: self.loss(family(tensor), resolution), np.asarray(numbers, dtype=np.float64)
            )

        return minimise(loss, start, EVALUATIONS, 1e-4, lambda lowest: self.spent(2.0))

    def polished(self, family: Callable[[Tensor], Tensor], numbers: Array) -> Array:
        """A risk that rests on draws is descended once more on many, or the numbers would fit the few."""
        drawn = not isinstance(self.risk, Risk) or len(family(torch.tensor(numbers))[0]) > 2
        return self.fitted(family, numbers, MANY_DRAWS)[1] if drawn and not self.spent() else numbers


def tuner_on(problem: Problem, task: Task, channel: Channel, untold: bool = False) -> Tuner:
    """A tuner for the real channel. Without fading, a sum of many nodes is tuned on fewer."""
    stream = problem.task
    if stream.function.reduction == "sum" and channel.fading is None and channel.medium is None and not task.joint:
        stream = stand_in(stream, STAND_IN_NODES)
    return Tuner(problem, risk_for(stream, task, channel, problem.link, True, problem.seed, untold=untold))
