"""One round of moving the thresholds, as a LightningModule."""

import math
from dataclasses import replace
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import Array, derive_seed, fingerprint, torch_seed
from learned_comp.channels import Scene
from learned_comp.codebook import Codebook
from learned_comp.experiment import Experiment
from learned_comp.nn import Demapper, HoldsSystem, Mapper, System
from learned_comp.problem import with_law
from learned_comp.train._data import Batches
from learned_comp.train.thresholds._rows import TrainingRows

EDGE_RATE, RATE = 0.01, 3e-3  # Adam's: for the edges in units of the readings' deviation, and for the layers
SOFTNESS = 0.15  # of an edge, as a share of the gap between its levels
SNR_STEP = 0.5  # dB either way, to see what power is worth
TRIAL_ROWS = 2**13


class RowBatches(Batches):
    """Numbers of blurred rows."""

    def __init__(self, rows: TrainingRows, batch_size: int, seed: int, trainer: lightning.Trainer) -> None:
        super().__init__(rows.task, batch_size, seed, trainer)
        self.count = len(rows.blurred)

    def batch(self, rng: np.random.Generator) -> Tensor:
        return torch.tensor(rng.integers(self.count, size=self.batch_size))


class ThresholdRound(HoldsSystem, lightning.LightningModule):
    """Trains a design's table and a new decoder for the error against f of the real readings.

    Args:
        moving: Whether the thresholds train too. The decoder is then only a means.
        seed: The round's own.
    """

    standard: Tensor  # the blurred rows, in units of the readings' deviation
    true: Tensor
    widths: Tensor

    def __init__(
        self, experiment: Experiment, rows: TrainingRows, design: Codebook, steps: int, moving: bool, seed: int
    ) -> None:
        super().__init__()
        assert design.quantiser is not None
        self.settings = experiment.train
        self.rows = rows
        self.design = design
        self.total_steps = steps
        self.moving = moving
        self.seed = seed
        self.made_from = fingerprint([design.tables, design.quantiser.edges, design.quantiser.levels])
        task = with_law(design.task, design.task.prior, design.quantiser.indices(rows.blurred))
        with torch_seed(derive_seed(seed, "weights")):
            mapper = Mapper(replace(design, task=task), experiment.channel)
            demapper = Demapper(mapper, experiment.channel, hidden=self.settings.hidden, free=True)
        demapper.calibrate()
        mapper.requires_grad_(not demapper.decoder.gridded)
        self.system = System.around(demapper)
        self.centre = rows.rows.mean()
        self.spread = rows.rows.std()
        self.edges = nn.Parameter(self._standardised(design.quantiser.edges), requires_grad=moving)
        for name, values in (
            ("standard", self._standardised(rows.blurred)),
            ("true", torch.tensor(rows.blurred_true, dtype=torch.float32)),
            ("widths", SOFTNESS * self._standardised(design.quantiser.levels).diff()),
        ):
            self.register_buffer(name, values, persistent=False)
        self.worth = self._worth_of_power() if moving else 0.0

    def codebook(self) -> Codebook:
        """The present design. Behind moved thresholds it is a bare table, put back to the power limit."""
        found = replace(self.system.codebook(), task=self.design.task)
        edges = self.edges.detach().cpu().double().numpy() * self.spread + self.centre
        return self.rows.requantised(found, edges) if self.moving else found

    def train_dataloader(self) -> RowBatches:
        return RowBatches(self.rows, self.settings.batch_size, self.seed, self.trainer)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([{"params": list(self.system.parameters())}, {"params": [self.edges]}])

    def on_train_batch_start(self, batch: Tensor, batch_idx: int) -> None:
        share = (1 + math.cos(math.pi * self.global_step / self.total_steps)) / 2
        for group, rate in zip(self.trainer.optimizers[0].param_groups, (RATE, EDGE_RATE), strict=True):
            group["lr"] = rate * share

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        rows, true = self.standard[batch], self.true[batch]
        indices = torch.bucketize(rows, self.edges.detach(), right=True)
        with torch_seed(derive_seed(self.seed, "channel", self.global_step), self.device):
            scene = self.system.propagation.draw(len(rows))
            losses = self._losses(indices, true, scene)
            self.log("total_risk", losses.mean().detach(), prog_bar=True)
            if not self.moving:
                return losses.mean()
            above = ((rows[..., None] - self.edges) / self.widths).sigmoid()
            # One node of each row is also sent on the other side of its nearest edge, through the same noise.
            place = torch.arange(len(rows)), torch.randint(rows.shape[1], (len(rows),))
        nearest = (rows[place][:, None] - self.edges.detach()).abs().argmin(1)
        other = indices.index_put(place, 2 * nearest + 1 - indices[place].clamp(nearest, nearest + 1))
        with torch.no_grad():
            change = (self._losses(other, true, scene) - losses) * (other - indices)[place]
        crossing = rows.shape[1] * (above[(*place, nearest)] * change).mean()
        return losses.mean() + crossing + self.worth * self._log_power(above)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.edges.data = self.edges.data.sort().values
        if self.global_step >= self.total_steps:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["made_from"] = self.made_from

    def _standardised(self, readings: Array) -> Tensor:
        return torch.tensor((readings - self.centre) / self.spread, dtype=torch.float32)

    def _losses(self, indices: Tensor, true: Tensor, scene: Scene) -> Tensor:
        return (self.system(indices, scene) - true).square() / self.rows.true.var()

    @torch.no_grad()
    def _worth_of_power(self) -> float:
        """By how much the error falls for a unit of log power. A peak limit does not depend on the frequencies."""
        law = self.system.propagation.channel.numerics
        if self.design.power != "average" or law.intensity:
            return 0.0
        indices, true = torch.bucketize(self.standard[:TRIAL_ROWS], self.edges, right=True), self.true[:TRIAL_ROWS]
        scene = self.system.propagation.realise(len(indices), derive_seed(self.seed, "worth"))
        scenes = (scene.at(law.shifted(db).point) for db in (-SNR_STEP, SNR_STEP))
        worse, better = (self._losses(indices, true, each).mean() for each in scenes)
        return max(float(worse - better) / (2 * SNR_STEP * np.log(10) / 10), 0.0)

    def _log_power(self, above: Tensor) -> Tensor:
        """Of the nodes on average, when each reading is `above` each edge with these chances [N, K, q - 1]."""
        energies = self.mapper.tables().detach().square().sum(-1)
        return (energies[:, 0] + (above.mean(0) * energies.diff()).sum(1)).mean().log()
