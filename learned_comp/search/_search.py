"""The search for a good table: many short L-BFGS runs from analytic, folded, random and perturbed starts.

Local minima are the main difficulty of this problem. The search spends a budget of counted work, never of seconds,
so one seed gives one result on a fast or a slow machine.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import Array, generator
from learned_comp._base._threads import one_thread
from learned_comp.problem._power import PowerLimit
from learned_comp.problem._stream import Stream
from learned_comp.search import _starts
from learned_comp.search._minimise import minimise

POOL = 6  # distinct local minima kept to perturb


class Goal(Protocol):
    """What the search minimises, on tables [T, q, axes]."""

    @property
    def work(self) -> float: ...

    @property
    def budget(self) -> float:
        """The work that a default search may spend."""

    @property
    def tables(self) -> int:
        """The tables to explore with. One shared table is a cheap way into a per-node design."""

    def smoothed_loss(self, table: Tensor, shift_db: float) -> Tensor:
        """A smoother loss for the start of a run."""

    def coarse_loss(self, table: Tensor) -> Tensor: ...

    def fine_loss(self, table: Tensor) -> Tensor: ...

    def finish(self, table: Array, thorough: bool) -> tuple[float, Array]:
        """The score that ranks a table, after any last refinement."""


@dataclass
class LocalMinimum:
    score: float
    table: Array
    origin: str


class Search:
    """`advance` runs one of `steps` equal shares of the budget. Its whole state is `pool` and `spent`."""

    def __init__(
        self,
        task: Stream,
        goal: Goal,
        limit: PowerLimit,
        shape: tuple[int, int, int],
        steps: int,
        effort: float,
        seed: object,
    ) -> None:
        self.task, self.goal, self.limit, self.shape, self.steps, self.seed = task, goal, limit, shape, steps, seed
        self.budget = goal.budget * effort
        self.pool: list[LocalMinimum] = []
        self.spent = 0.0

    def advance(self, step: int, rank: int, given: Sequence[tuple[str, Array]] = ()) -> None:
        """Descend from the `given` tables, which are also kept as they are, then explore until the share is spent."""
        before, attempt = self.goal.work - self.spent, 0
        with one_thread():
            for name, table in given:
                table = np.repeat(table, self.goal.tables, 0) if len(table) == 1 else table
                self._keep(table, name)
                self._keep(
                    self._descend(self.limit.invert(table + self._jitter(table)), self.goal.coarse_loss, 60), name
                )
            while (
                not self.pool or self.goal.work - before < self.budget * min(1.0, (step + 1) / self.steps / 0.95) * 0.9
            ):
                self._explore(generator(self.seed, "search", rank, step, attempt), first=not self.pool)
                attempt += 1
            if step == self.steps - 1 or (step + 1) * 2 == self.steps:
                self._polish(3 if step == self.steps - 1 else 1)
        self.spent = self.goal.work - before

    def admit(self, candidates: Sequence[LocalMinimum]) -> None:
        self.pool, ranked = [], sorted([*self.pool, *candidates], key=lambda found: found.score)
        for found in ranked:
            if not self.pool or (found.score - self.pool[-1].score > 0.01 and len(self.pool) < POOL):
                self.pool.append(found)

    def best(self) -> Array:
        return np.broadcast_to(self.pool[0].table, self.shape).copy()

    def _explore(self, rng: np.random.Generator, first: bool) -> None:
        goal, (_, q, axes) = self.goal, self.shape
        progress = self.spent / max(self.budget, 1.0)
        additive = self.task.function.reduction == "sum"
        if not first and rng.random() < 0.15 + 0.55 * progress:
            parent = self.pool[min(int(rng.exponential(1.3)), len(self.pool) - 1)]
            table = np.broadcast_to(parent.table, self.shape) if progress > 0.7 else parent.table
            raw = _starts.perturbed(self.limit.invert(table), rng)
            origin = "perturbed"
        elif first or rng.random() < (0.8 if additive else 0.4):
            values = (
                _starts.main_effects(self.task, goal.tables) if first else _starts.line(self.task, goal.tables, rng)
            )
            raw, origin = self._fit_map(_starts.folded(values, axes, rng), rng), "folded"
        else:
            raw, origin = rng.normal(size=(goal.tables, q, axes)), "random"
            shift = -rng.uniform(2, 10)
            raw = self.limit.invert(self._descend(raw, lambda table: goal.smoothed_loss(table, shift), 20))
        table = self._descend(raw, goal.coarse_loss, 25)
        if self._behind(table) < 0.45:  # most starts show within a few steps that they lead nowhere
            table = self._descend(self.limit.invert(table), goal.coarse_loss, 60)
        if self._behind(table) < 0.2:
            self._keep(table, origin)

    def _behind(self, table: Array) -> float:
        if len(self.pool) < 2:
            return -math.inf
        with torch.no_grad():
            return float(
                self.goal.coarse_loss(torch.tensor(table)) - self.goal.coarse_loss(torch.tensor(self.pool[0].table))
            )

    def _fit_map(self, columns: Array, rng: np.random.Generator) -> Array:
        """Tune only a linear map of a folded line, which keeps its lattice."""
        axes = columns.shape[-1]
        start = np.diag(np.r_[1.0, rng.uniform(0.2, 0.9, axes - 1)]) + 0.1 * np.tril(rng.normal(size=(axes, axes)), -1)
        if self.limit.intensity:
            table = columns @ start
            table = table - table.min(1, keepdims=True) + 0.02
            return self.limit.invert(table / table.mean())
        basis = torch.tensor(columns)
        return columns @ self._minimise(lambda matrix: self.goal.coarse_loss(self.limit(basis @ matrix)), start, 10)

    def _descend(
        self, raw: Array, loss: Callable[[Tensor], Tensor], evaluations: int, tolerance: float = 2e-5
    ) -> Array:
        found = self._minimise(lambda x: loss(self.limit(x)), raw, evaluations, tolerance)
        return self.limit(torch.tensor(found)).numpy()

    def _minimise(
        self, loss: Callable[[Tensor], Tensor], start: Array, evaluations: int, tolerance: float = 1e-3
    ) -> Array:
        """Where evaluations are costly, no single run may take more than a small share of the budget."""
        allowed = self.goal.work + max(self.budget * min(evaluations / 1500, 0.06), evaluations * 6e7)
        return minimise(loss, start, evaluations, tolerance, lambda: self.goal.work > allowed)

    def _polish(self, count: int) -> None:
        for found in [found for found in self.pool[:count] if found.score < self.pool[0].score + 0.1]:
            raw = self.limit.invert(np.broadcast_to(found.table, self.shape))
            raw = raw + (self._jitter(raw) if len(found.table) < len(raw) else 0)
            self._keep(self._descend(raw, self.goal.fine_loss, 120, 1e-7), found.origin, thorough=True)

    def _keep(self, table: Array, origin: str, thorough: bool = False) -> None:
        score, table = self.goal.finish(table, thorough)
        self.admit([LocalMinimum(score if math.isfinite(score) else 1e9, table, origin)])

    def _jitter(self, table: Array) -> Array:
        """Symmetric tables are stationary points; this lets a descent leave them."""
        return generator(self.seed, "jitter").normal(size=table.shape) * 0.01 / math.sqrt(self.task.nodes)
