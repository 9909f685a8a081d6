"""The training rows as thresholds are learned on them."""

import numpy as np

from learned_comp._base import Array, generator
from learned_comp.codebook import Codebook
from learned_comp.experiment import Experiment
from learned_comp.problem import FittedQuantiser, at_full_power, fit_quantiser, with_quantiser

BLURRED = 2**18  # rows that the steps draw from
DRAWN = 2**16  # readings that the first quantiser is fitted to


class TrainingRows:
    def __init__(self, experiment: Experiment) -> None:
        readings, function = experiment.task.readings, experiment.task.streams[0].function.on_values
        assert readings is not None and function is not None
        self.task = experiment.task
        self.rng = generator(experiment.seed, "threshold rows")
        self.rows = readings.train
        self.true = function(self.rows)
        self.blurred = _blurred(self.rows, self.rng)
        self.blurred_true = function(self.blurred)
        # How much each reading matters: f's squared change when it moves a little towards the middle.
        nudges = np.where(self.rows > np.median(self.rows), -0.1, 0.1) * self.rows.std()
        moved = [function(self.rows + nudges * chosen) for chosen in np.eye(self.rows.shape[1])]
        weights = np.square(np.nan_to_num(np.stack(moved, 1) - self.true[:, None]))
        self.weights = weights / max(weights.mean(), 1e-300) + 1e-3

    def first_quantiser(self) -> FittedQuantiser:
        """Lloyd-Max for the readings as they matter to f."""
        drawn = self.rng.choice(self.rows.ravel(), DRAWN, p=self.weights.ravel() / self.weights.sum())
        return fit_quantiser(
            np.r_[drawn, np.unique(self.rows)[:: max(1, self.rows.size // 256)]], len(self.task.levels)
        )

    def requantised(self, design: Codebook, edges: Array) -> Codebook:
        """Each level is the weighted mean of its readings, or the middle of a cell that has none."""
        spread = self.rows.std()
        edges = edges + 1e-6 * spread * np.arange(len(edges))  # no two are equal
        cells, bounds = (
            np.searchsorted(edges, self.rows.ravel(), "right"),
            np.r_[edges[0] - spread, edges, edges[-1] + spread],
        )
        mass, total = (np.bincount(cells, x.ravel(), len(edges) + 1) for x in (self.weights, self.weights * self.rows))
        levels = np.where(mass > 0, total / mass.clip(1e-300), (bounds[1:] + bounds[:-1]) / 2)
        task = with_quantiser(self.task, FittedQuantiser(levels, edges))
        tables = at_full_power(design.symbols, task.prior, design.power, design.intensity)
        return Codebook(task, tables, power=design.power, intensity=design.intensity, beamformers=design.beamformers)


def _blurred(rows: Array, rng: np.random.Generator) -> Array:
    """Many rows like the given ones, half of them moved a little. On the rows alone a decoder learns the rare inputs by
    heart, and the thresholds then drift to make more of them rare."""
    count, nodes = min(BLURRED, 2**23 // rows.shape[1]), rows.shape[1]
    own, first, second = rows[rng.integers(len(rows), size=(3, count))]
    width = min(len(rows) ** (-1 / (nodes + 4)), 0.4) * (rng.random((count, 1)) < 0.5)
    centre = rows.mean(0)
    moved = centre + np.sqrt(1 - width**2) * (own - centre) + width * (first - second) / np.sqrt(2)  # same covariance
    return np.where(width > 0, moved.clip(rows.min(), rows.max()), own)
