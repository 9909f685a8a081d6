"""The inputs: fresh ones for every step, from (seed, rank, step); or a user's loader, whose law is then fitted."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from learned_comp._base import Array, InputError, check_count, derive_seed, generator, torch_seed
from learned_comp.experiment import Training
from learned_comp.nn import checked_indices
from learned_comp.problem import Task, draw_inputs, level_counts, with_law

EPOCH = 100  # steps between validations and checkpoints
HELD_OUT = 8  # batches of a validation, test or prediction

MAX_ENTRIES = 2**22  # level indices that are read from a loader
MAX_ROWS, MAX_BATCHES = 2**18, 2**14
UNLIKELY = 1e-6  # the chance below which the rows are taken to contradict a law
PSEUDO_COUNT = 0.5  # for each level, so that one that was not seen still decodes
PAIRED_NODES = 32  # whose correlations are examined


class Batches:
    """One epoch. It follows the trainer's step count, so a resumed run sees what an unbroken one would."""

    def __init__(self, task: Task, batch_size: int, seed: int, trainer: lightning.Trainer | None) -> None:
        self.task = task
        self.batch_size = batch_size
        self.seed = seed
        self.trainer = trainer
        self.per_step = trainer.accumulate_grad_batches if trainer else 1

    def __len__(self) -> int:
        return EPOCH * self.per_step

    def __iter__(self) -> Iterator[Tensor]:
        rank, first = (self.trainer.global_rank, self.trainer.global_step) if self.trainer else (0, 0)
        for number in range(first * self.per_step, first * self.per_step + len(self)):
            yield self.batch(generator(self.seed, "inputs", rank, number))

    def batch(self, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(draw_inputs(self.task, self.batch_size, rng))

    def state_dict(self) -> dict[str, Any]:
        """Empty: having these two methods tells Lightning that resuming within an epoch is safe."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The step count is the only state."""


class HeldOut:
    """The same few batches every time, apart from training's and from those of any other `purpose`."""

    def __init__(self, task: Task, batch_size: int, seed: int, purpose: str) -> None:
        self.task = task
        self.batch_size = batch_size
        self.seed = seed
        self.purpose = purpose

    def __len__(self) -> int:
        return HELD_OUT

    def __iter__(self) -> Iterator[Tensor]:
        for number in range(HELD_OUT):
            yield torch.tensor(draw_inputs(self.task, self.batch_size, generator(self.seed, self.purpose, number)))


class FixedDraws:
    """A loader of one batch, itself. It stands for the draws on which the module chooses its best state."""

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator["FixedDraws"]:
        yield self


class _Unset(int):
    """A default that can be told from the same number given on purpose."""


_USUAL = _Unset(Training().batch_size)


class InputData(lightning.LightningDataModule):
    """Batches of level indices [N, L, K], from the task's prior or from its training rows.

    Args:
        batch_size: If you leave it out, that of the `Autoencoder`'s `Training`.
    """

    def __init__(self, task: Task, batch_size: int = _USUAL, seed: int = 0) -> None:
        super().__init__()
        check_count("batch_size", batch_size, 1, 2**24)
        self.task = task
        self.batch_size = batch_size
        self.seed = seed

    def train_dataloader(self) -> Batches:
        return Batches(self.task, self._size(), self.seed, self.trainer)

    def val_dataloader(self) -> HeldOut:
        return HeldOut(self.task, self._size(), self.seed, "validation")

    def test_dataloader(self) -> HeldOut:
        return HeldOut(self.task, self._size(), self.seed, "test")

    def predict_dataloader(self) -> HeldOut:
        return HeldOut(self.task, self._size(), self.seed, "prediction")

    def _size(self) -> int:
        settings = self.trainer.lightning_module.hparams.get("train") if self.trainer else None
        wanted = settings.get("batch_size", _USUAL) if isinstance(settings, dict) else _USUAL
        if isinstance(self.batch_size, _Unset):
            return int(wanted)
        if wanted not in (_USUAL, self.batch_size):
            message = f"InputData has batch_size={self.batch_size}, which is used in place of Training's {wanted}"
            warnings.warn(message, stacklevel=2)
        return self.batch_size


def indices_in(batch: Any, task: Task) -> Tensor:
    """A loader's batch as int64 [N, L, K]. Of a tuple, such as a `TensorDataset` gives, the first entry counts."""
    indices = batch[0] if isinstance(batch, list | tuple) else batch
    indices = torch.tensor(indices) if isinstance(indices, np.ndarray) else indices
    if isinstance(indices, Tensor) and indices.shape[1:] == (task.outputs * task.nodes,):
        indices = indices.unflatten(1, (task.outputs, task.nodes))
    return checked_indices(task, indices)


class InputLaw(NamedTuple):
    prior: Array  # [1 or K, q]
    rows: Array | None  # level indices [N, K], where the nodes depend on each other


def laws_of_loaders(trainer: lightning.Trainer, task: Task, seed: int) -> tuple[InputLaw | None, InputLaw | None]:
    """For the training and the validation data of a fit. None where the task's own law describes the data."""
    sources = trainer.fit_loop._data_source, trainer.fit_loop.epoch_loop.val_loop._data_source
    laws: list[InputLaw | None] = []
    for source, used in zip(sources, (True, trainer.limit_val_batches != 0), strict=True):
        with torch_seed(derive_seed(seed, "loaders")):  # shuffling must not move the user's generator
            laws.append(_law_of(source.dataloader(), task, source.instance) if used and source.is_defined() else None)
        task = task if laws[0] is None else with_law(task, *laws[0])
    return trainer.strategy.broadcast((laws[0], laws[1]))


def _law_of(loader: Any, task: Task, owner: Any) -> InputLaw | None:
    if isinstance(loader, FixedDraws):
        return None
    if isinstance(loader, Batches | HeldOut) and (loader.task is task or isinstance(owner, lightning.LightningModule)):
        return None
    if isinstance(loader, list | tuple) and loader and isinstance(loader[0], torch.utils.data.DataLoader):
        loader = loader[0]  # of several, the first
    return _fitted(_rows_of(loader, task), task)


def _rows_of(loader: Any, task: Task) -> Array:
    found, count = [], 0
    for batch in loader:
        found.append(indices_in(batch, task).reshape(-1, task.nodes).cpu().numpy())
        count += len(found[-1])
        if count >= min(MAX_ROWS, MAX_ENTRIES // task.nodes) or len(found) >= MAX_BATCHES:
            break
    else:
        if isinstance(loader, Iterator):
            raise InputError(
                "the data is read once to design for it and again to train; give a loader, not an iterator"
            )
    if not count:
        raise InputError("the loader gives no inputs")
    return np.concatenate(found)


def _fitted(rows: Array, task: Task) -> InputLaw | None:
    counts, declared = level_counts(rows.T, len(task.levels)), task.streams[0].rows
    if task.active is not None:  # its nodes are alike
        if not task.active.allows(rows).all():
            raise InputError(f"the loader has rows with fewer or more nodes than task.active: {list(task.active)}")
        counts = counts.sum(0, keepdims=True)
    dependent = task.active is None and _dependent(rows, task)
    if _agrees(counts, task.prior) and dependent == (declared is not None and _dependent(declared, task)):
        return None
    pooled = counts.sum(0, keepdims=True)
    counts = pooled if _agrees(counts, pooled / pooled.sum()) else counts
    prior = (counts + PSEUDO_COUNT) / (counts + PSEUDO_COUNT).sum(1, keepdims=True)
    return InputLaw(prior, rows if dependent else None)


def _agrees(counts: Array, prior: Array) -> bool:
    """A likelihood-ratio test of counts [K, q] against a prior, node by node and for all nodes together."""
    expected = np.broadcast_to(prior, counts.shape) * counts.sum(1, keepdims=True)
    for seen, due in ((counts, expected), (counts.sum(0, keepdims=True), expected.sum(0, keepdims=True))):
        if stats.chi2.sf(2 * special.rel_entr(seen, due).sum(), seen.size - len(seen)) < UNLIKELY:
            return False
    return True


def _dependent(rows: Array, task: Task) -> bool:
    """Whether nodes are correlated, or f has another law than it would have with the columns shuffled."""
    limit = stats.norm.isf(UNLIKELY / PAIRED_NODES**2) / math.sqrt(len(rows))
    values = task.levels[rows[:, :PAIRED_NODES]]
    scores = (values - values.mean(0)) / (values.std(0) + 1e-300)
    if np.abs(np.triu(scores.T @ scores / len(rows), 1)).max() > limit:
        return True
    shuffled = generator("dependence").permuted(rows, axis=0)
    return any(
        stats.ks_2samp(stream.evaluate(rows), stream.evaluate(shuffled), method="asymp").pvalue < UNLIKELY
        for stream in dict.fromkeys(task.results)
    )
