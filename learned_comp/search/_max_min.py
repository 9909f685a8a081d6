"""Push a table's margin to a local maximum by convex-concave steps.

Each step maximises t subject to the power limit and to the linearised √(D / L) >= t on the worst pairs. For the
Euclidean distance √D is convex, so its linearisation is a lower bound; other distances rely on the trust region.
"""

import clarabel
import numpy as np
import torch
from scipy import sparse

from learned_comp._base import Array, from_axes, to_axes
from learned_comp.problem import at_full_power
from learned_comp.risk import Pairs, distance

PAIRS = 160  # constraints added at a step


class MaxMin:
    """Tables are real [T, q, axes]. `work` counts what has been spent, in the units of `Risk.work`."""

    def __init__(self, criterion: Pairs, prior: Array, power: str, intensity: bool) -> None:
        self.criterion = criterion
        self.prior = prior
        self.power = power
        self.intensity = intensity
        self.work = 0.0
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False
        self._settings.max_threads = 1  # its pool of threads does not survive a fork

    def feasible(self, table: Array) -> Array:
        symbols = from_axes(table.clip(0) if self.intensity else table, self.intensity)
        return to_axes(at_full_power(symbols, self.prior, self.power, self.intensity), self.intensity)

    def refine(self, table: Array, steps: int = 40, tolerance: float = 1e-4) -> tuple[Array, float]:
        """The improved table and its margin, which is never below the start's."""
        table, radius = self.feasible(table), 0.3
        pairs, margin = self._worst(table)
        for _ in range(steps):
            moved = self._step(table, pairs, margin, radius)
            if moved is None:
                break
            candidate = self.feasible(moved)
            fresh, reached = self._worst(candidate)
            pairs = _union(pairs, fresh)
            if reached > margin:
                table, margin, gain = candidate, reached, reached / max(margin, 1e-300) - 1
                if gain < tolerance:
                    break
                ratios = self.criterion.distances(torch.tensor(table), pairs) / self.criterion.losses(pairs)
                pairs, radius = pairs[ratios.argsort()[: 2 * PAIRS + 4 * table.size]], min(1.5 * radius, 1.0)
            elif (radius := radius * 0.6) < 1e-7:
                break
        return table, margin

    def _worst(self, table: Array) -> tuple[torch.Tensor, float]:
        self.work += 40 * table.shape[-1] * len(self.criterion.states) ** 2 * (1 if self.criterion.law is None else 5)
        pairs, ratios = self.criterion.worst(torch.tensor(table), PAIRS)
        return pairs, float(ratios[0]) if len(ratios) else np.inf

    def _step(self, table: Array, pairs: torch.Tensor, margin: float, radius: float) -> Array | None:
        criterion, size = self.criterion, table.size
        with torch.enable_grad():
            ends = criterion.points(torch.tensor(table))[pairs].requires_grad_()
            roots = (distance(ends[:, 0], ends[:, 1], criterion.law) + 1e-300).sqrt()
            (slopes,) = torch.autograd.grad(roots.sum(), ends)
        gradient = torch.einsum("pes,pea->psa", criterion.counts[pairs], slopes).reshape(len(pairs), size).numpy()
        demand = (criterion.losses(pairs) * max(margin, 1e-30)).sqrt().numpy()
        # The unknowns are the table and t, in units of the present margin's root.
        rows = [np.column_stack([-gradient, demand]), np.eye(size, size + 1), -np.eye(size, size + 1)]
        lowest = (table - radius).clip(0 if self.intensity else -np.inf).ravel()
        limits = [roots.detach().numpy() - gradient @ table.ravel(), table.ravel() + radius, -lowest]
        cones = [clarabel.NonnegativeConeT(len(pairs) + 2 * size)]
        for weights, limit in self._power_limits(table.shape):
            if self.intensity:
                rows.append(np.r_[weights, 0][None])
                limits.append(np.array([limit]))
                cones.append(clarabel.NonnegativeConeT(1))
            else:
                block = np.eye(size, size + 1)[weights > 0] * np.sqrt(weights[weights > 0, None])
                rows.append(np.vstack([np.zeros(size + 1), block]))
                limits.append(np.r_[np.sqrt(limit), np.zeros(len(block))])
                cones.append(clarabel.SecondOrderConeT(len(block) + 1))
        self.work += 3e7 + 300 * len(pairs) * size**2
        empty, matrix = sparse.csc_matrix((size + 1, size + 1)), sparse.csc_matrix(np.vstack(rows))
        goal = -np.eye(size + 1)[-1]
        solution = clarabel.DefaultSolver(empty, goal, matrix, np.concatenate(limits), cones, self._settings).solve()
        moved = np.array(solution.x[:size]).reshape(table.shape)
        return moved if np.isfinite(moved).all() and moved.any() else None

    def _power_limits(self, shape: tuple[int, ...]) -> list[tuple[Array, float]]:
        """Weights on the table's squared entries (its entries, for intensities), and the bound on each weighted sum."""
        width = 1 if self.intensity else 2
        if self.power == "peak":
            return [(np.repeat(row, width), 1.0) for row in np.eye(int(np.prod(shape)) // width)]
        limits = []
        for node in range(max(shape[0], len(self.prior))):
            weights = np.zeros(shape)
            weights[node % shape[0]] = self.prior[node % len(self.prior), :, None]
            limits.append((weights.ravel(), shape[-1] / width))
        return limits


def _union(pairs: torch.Tensor, others: torch.Tensor) -> torch.Tensor:
    """The distinct rows of both, in order. Torch's `unique` over rows is slower than the solver's step."""
    both = torch.cat([pairs, others]).numpy()
    return torch.tensor(both[np.unique(both[:, 0] << 32 | both[:, 1], return_index=True)[1]])
