"""Descents where the receiver sees only a covariance. A level's sequence then counts by its direction and its energy,
and good tables spread their energies over decades."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from learned_comp._base import Array
from learned_comp.search._explorer import Explorer, LocalMinimum
from learned_comp.search._minimise import Loss
from learned_comp.search._starts import main_effects

STEEPEST = 6.0  # the most that the log norm of a start grows from one end of the levels to the other
SLOPES = 4  # that are tried on a start's directions
LEAST_NORM = 0.01  # beside the largest, below which a sequence moves in steps of one size


class EnergyExplorer(Explorer):
    def _fresh(self, pool: Sequence[LocalMinimum], rng: Any) -> tuple[Array, str]:
        """Random directions, with log norms on the best of a few slopes."""
        tables, (_, levels, axes) = self.goal.tables, self.shape
        ranks = np.argsort(np.argsort(self.task.levels)) / (levels - 1) - 0.5
        line = main_effects(self.task, tables) / 2 if rng.random() < 0.3 else ranks[None]
        directions = _unit(rng.normal(size=(tables, levels, axes)))
        slopes = np.linspace(-STEEPEST, STEEPEST, SLOPES) * rng.uniform(0.3, 1)
        options = [directions * np.exp(slope * line - np.max(slope * line))[..., None] for slope in slopes]
        return min(options, key=lambda raw: self.goal.coarse_loss(self.limit.with_pullback(raw)[0])[0]), "sloped"

    def _jump(self, parent: LocalMinimum, progress: float, rng: Any) -> Array:
        """Turn and rescale every sequence a little, and one of them a lot."""
        raw = self.limit.invert(np.broadcast_to(parent.table, self.shape) if progress > 0.5 else parent.table)
        sizes = np.full((*raw.shape[:2], 1), rng.uniform(0.05, 0.3))
        sizes[rng.integers(len(raw)), rng.integers(raw.shape[1])] = 1.5
        directions = _unit(_unit(raw) + sizes * _unit(rng.normal(size=raw.shape)))
        return directions * _scales(raw) * np.exp(sizes * rng.normal(size=sizes.shape) / 2)

    def _minimise(self, loss: Loss, start: Array, evaluations: int, tolerance: float) -> tuple[float, Array]:
        """Each sequence moves in units of its own norm."""
        scales = _scales(start)

        def in_units(relative: Array) -> tuple[float, Array]:
            value, gradient = loss(relative * scales)
            return value, gradient * scales

        value, found = super()._minimise(in_units, start / scales, evaluations, tolerance)
        return value, found * scales


def _unit(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-30)


def _scales(raw: Array) -> Array:
    norms = np.linalg.norm(raw, axis=-1, keepdims=True)
    return norms.clip(LEAST_NORM * norms.max())
