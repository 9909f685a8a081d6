"""The search for one output's table: many short descents, until they keep ending in the same place.

Local minima are the main difficulty of this problem. The search counts its work and never reads a clock, and it is cut
into lanes that do not depend on the cores. So one seed gives one result on any number of them, fast or slow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch

from learned_comp._base import Array
from learned_comp.search._explorer import RUGGED, Explorer, LocalMinimum
from learned_comp.search._widening import Widened

POOL = 10  # minima kept to jump from: the best of each family, or one family would crowd out the rest
SAME = 0.01  # log scores this close are one minimum: 0.04 dB
CONFIRMATIONS = 5  # fresh starts that must end at the best minimum before the search may stop early
PATIENCE = 4.0  # with only two, it stops once it has spent this many times the work that found the best
LEAST_SHARE, PATIENT_SHARE = 0.02, 0.15  # of the budget, before it stops in those two ways
LINE_SHARE = 0.4  # of the budget, before it stops at a line where descents are few
THIN = 0.05  # a table whose width is below this share of its length is a line


@dataclass
class Standing:
    """The whole state of a search."""

    pool: list[LocalMinimum] = field(default_factory=list)
    spent: float = 0.0
    found_at: float = 0.0  # the work spent when the best last improved
    confirmations: int = 0
    baseline: float = math.inf  # the best score of an analytic design
    widest: Widened | None = None  # at the end, where error was traded for margin

    @property
    def table(self) -> Array:
        return self.pool[0].table if self.widest is None else self.widest.table

    def state(self) -> dict[str, Any]:
        """As a checkpoint holds it."""
        pool = [[score, torch.tensor(table), *rest] for score, table, *rest in self.pool]
        widest = None if self.widest is None else [torch.tensor(self.widest.table), *self.widest[1:]]
        return vars(self) | {"pool": pool, "widest": widest}

    @classmethod
    def merged(cls, states: Sequence[dict[str, Any]]) -> Self:
        """From one saved state, or from those of all processes. Older checkpoints lack some keys."""
        standing = cls(spent=max(state["spent"] for state in states))
        pools = (entry for state in states for entry in state["pool"])
        standing.admit([LocalMinimum(score, table.cpu().numpy(), *rest) for score, table, *rest in pools])
        leader = min(states, key=lambda state: state["pool"][0][0])
        standing.found_at = leader.get("found_at", standing.spent)
        standing.confirmations = leader.get("confirmations", 0)
        standing.baseline = leader.get("baseline", math.inf)
        if widest := leader.get("widest"):
            standing.widest = Widened(widest[0].cpu().numpy(), *widest[1:])
        return standing

    def admit(self, candidates: Sequence[LocalMinimum]) -> None:
        for found in candidates:
            lead = self.pool[0].score - found.score if self.pool else math.inf
            if lead > SAME:
                self.found_at = self.spent
                self.confirmations = 0
            self.confirmations += lead > -SAME and found.origin != "perturbed"
            ranked, self.pool = sorted([*self.pool, found], key=lambda entry: entry.score), []
            for entry in ranked:
                distinct = not self.pool or entry.score - self.pool[-1].score > SAME
                if distinct and len(self.pool) < POOL and all(entry.family != kept.family for kept in self.pool):
                    self.pool.append(entry)

    def settled(self, explorer: Explorer) -> bool:
        """Whether more work would most likely buy nothing."""
        if not self.pool:
            return False
        budget, goal = explorer.budget, explorer.goal
        confirmed = self.confirmations >= CONFIRMATIONS and self.spent >= LEAST_SHARE * budget
        stale = self.confirmations >= 2 and self.spent >= max(PATIENT_SHARE * budget, PATIENCE * self.found_at)
        # Many starts give the same lattice, so their agreement says nothing of a better and rarer one.
        agreed = (confirmed or stale) and not goal.rigid
        # At a high SNR most folded starts fall back onto their line, while the few that hold gain several dB.
        if not goal.cheap and self.pool[0].score < RUGGED and _is_a_line(self.pool[0].table):
            agreed = agreed and self.spent >= LINE_SHARE * budget
        return agreed or self.pool[0].score <= goal.floor or self.spent >= budget


def _is_a_line(table: Array) -> bool:
    """Whether the symbols [T, q, axes] have several axes and use only one direction."""
    symbols = (table - table.mean(1, keepdims=True)).reshape(-1, table.shape[-1])
    extents = np.linalg.svd(symbols, compute_uv=False)
    return len(extents) > 1 and extents[1] < THIN * extents[0]


def run_lane(explorer: Explorer, standing: Standing, allowance: float, rng: np.random.Generator) -> list[LocalMinimum]:
    """Descents until the `allowance` of work is spent, and at least one. It sees its own finds, but no other lane's."""
    goal, own, found = explorer.goal, replace(standing), []
    until, progress = goal.work + allowance, standing.spent / max(explorer.budget, 1.0)
    while True:
        minimum = explorer.explore(own.pool, progress, rng)
        if minimum is not None:
            found.append(minimum)
            own.admit([minimum])
        if goal.work >= until or (own.pool and own.pool[0].score <= goal.floor):
            return found
