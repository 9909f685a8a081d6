"""The data source: fresh inputs for every step, as a function of (seed, rank, step)."""

from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import Tensor

from learned_comp._base._arrays import generator
from learned_comp.problem._task import Task, draw_inputs

EPOCH = 100  # steps between validations and checkpoints


class Batches:
    """One epoch. It follows the trainer's step count, so a resumed run sees what an unbroken one would."""

    def __init__(self, task: Task, batch_size: int, seed: int, trainer: lightning.Trainer | None) -> None:
        self.task, self.batch_size, self.seed, self.trainer = task, batch_size, seed, trainer

    def __len__(self) -> int:
        return EPOCH

    def __iter__(self) -> Iterator[Tensor]:
        rank, first = (self.trainer.global_rank, self.trainer.global_step) if self.trainer else (0, 0)
        for step in range(first, first + EPOCH):
            yield torch.tensor(draw_inputs(self.task, self.batch_size, generator(self.seed, "inputs", rank, step)))

    def state_dict(self) -> dict[str, Any]:
        """Empty: having these two methods tells Lightning that resuming within an epoch is safe."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The step count is the only state."""


class InputData(lightning.LightningDataModule):
    """Batches of level indices [N, L, K], from the task's prior or from its training rows."""

    def __init__(self, task: Task, batch_size: int = 1024, seed: int = 0) -> None:
        super().__init__()
        self.task, self.batch_size, self.seed = task, batch_size, seed

    def train_dataloader(self) -> Batches:
        return Batches(self.task, self.batch_size, self.seed, self.trainer)
