"""A fast screen for tables of large Euclidean margin.

The margin has thousands of local maxima, and convex-concave steps never move one induced point past another. So treat
each pair as a soft sphere several times too large, let many tables slide at once, and refine only the least crowded.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import Array
from learned_comp.risk._criterion import Pairs, pair_losses
from learned_comp.search._max_min import MaxMin
from learned_comp.search._starts import perturbed

MAX_STATES = 1000
OVERSIZE, BATCH, STEPS, POOL = 6.0, 8, 40, 12


class Packing:
    """Tables are [T, q, axes] outside, and [batch, axes, T, q] at unit mean power inside."""

    def __init__(self, criterion: Pairs, prior: Array, shape: tuple[int, int, int]) -> None:
        states = criterion.states
        first, second = np.triu_indices(len(states), 1)
        losses = pair_losses(criterion.task, states.values[first], states.values[second])
        counts = states.counts.astype(np.int16)
        gaps, losses = (counts[first] - counts[second])[losses > 0], losses[losses > 0]
        # Pairs with the same count difference, up to sign, are one constraint: that of their largest loss.
        gaps *= np.sign(gaps[np.arange(len(gaps)), (gaps != 0).argmax(1)])[:, None]
        order = np.argsort(-losses, kind="stable")
        kept = order[np.unique(gaps[order].view(f"V{2 * gaps.shape[1]}")[:, 0], return_index=True)[1]]
        self.rows = torch.tensor(gaps[kept] / np.sqrt(losses[kept, None] / losses.max()), dtype=torch.float32)
        self.unit, self.shape = float(losses.max()), shape
        self.prior = torch.tensor(prior if shape[0] > 1 else prior.mean(0, keepdims=True), dtype=torch.float32)

    def search(
        self,
        solver: MaxMin,
        starts: Iterator[Array],
        best: Array,
        margin: float,
        budget: float,
        rng: np.random.Generator,
    ) -> tuple[Array, float]:
        """Improve on `best` until `solver.work` reaches the budget. `solver` must use the Euclidean distance."""
        pool: list[tuple[float, Array]] = []
        reach = 0.0
        while solver.work < budget and margin > 0:
            if OVERSIZE * margin * self.unit > 1.15 * reach:
                reach = OVERSIZE * margin * self.unit
                pool = self._slide([table for _, table in pool] or [best], reach, 0)
            parents = np.minimum(rng.exponential(3, BATCH).astype(int), len(pool) - 1)
            batch = [perturbed(pool[i][1], rng) if rng.random() < 0.8 else next(starts) for i in parents]
            solver.work += STEPS * (1.5e6 + 20 * BATCH * len(self.rows) * self.shape[2])
            for crowding, table in self._slide(batch, reach, STEPS)[:3]:
                if any(abs(crowding - other) < 0.02 * crowding for other, _ in pool):
                    continue
                if len(pool) < 4 or crowding < pool[2][0]:
                    refined, reached = solver.refine(table, 8, 1e-2)
                    best, margin = (refined, reached) if reached > margin else (best, margin)
                pool = sorted([*pool, (crowding, table)], key=lambda entry: entry[0])[:POOL]
        return best, margin

    def _slide(self, tables: list[Array], reach: float, steps: int) -> list[tuple[float, Array]]:
        """Descend Σ (1 - ratio / reach)₊⁵ by normalised steps with momentum. The least crowded come first."""
        x = self._normalised(torch.tensor(np.stack(tables), dtype=torch.float32).permute(0, 3, 1, 2))
        velocity = torch.zeros_like(x)
        for step in range(steps):
            gaps, overlap = self._overlap(x, reach)
            push = (gaps.mul_(overlap.square_().square_()[:, None]) @ self.rows).view(x.shape)
            normal = x * self.prior
            push = push - normal * _dot(push, x) / _dot(normal, x).clamp_min(1e-20)
            velocity = 0.7 * velocity + push / (push.flatten(1).norm(dim=1)[:, None, None, None] + 1e-20)
            x = self._normalised(x + velocity * 0.15 * 0.01 ** (step / steps))
        crowding = self._overlap(x, reach)[1].pow(5).sum(1).tolist()
        return sorted(zip(crowding, x.permute(0, 2, 3, 1).double().numpy(), strict=True), key=lambda entry: entry[0])

    def _overlap(self, x: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        gaps = x.flatten(2) @ self.rows.T
        ratios = gaps[:, 0].square()
        for axis in range(1, gaps.shape[1]):
            ratios.addcmul_(gaps[:, axis], gaps[:, axis])
        return gaps, ratios.mul_(-1 / reach).add_(1).relu_()

    def _normalised(self, x: Tensor) -> Tensor:
        x = x - (x * self.prior).sum(3, keepdim=True)
        return (x / (_dot(x * self.prior, x) * 2 / self.shape[2]).sqrt().clamp_min(1e-10)).contiguous()


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Over each table's axes and levels."""
    return (a * b).sum((1, 3), keepdim=True)
