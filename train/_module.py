"""The LightningModule."""

import math
from dataclasses import replace
from typing import Any, Self

import lightning
import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import derive_seed
from learned_comp._base._errors import Diverged, InputError
from learned_comp._base._files import PathLike, read_bytes
from learned_comp.channels import Channel
from learned_comp.codebook._codebook import Codebook
from learned_comp.experiment import _schema
from learned_comp.experiment._experiment import Experiment, build
from learned_comp.experiment._settings import Training
from learned_comp.problem._builtins import BUILTINS
from learned_comp.problem._link import Link
from learned_comp.problem._task import Task
from learned_comp.train import _search_stage
from learned_comp.train._checkpoint import SafeCheckpoints
from learned_comp.train._data import EPOCH, Batches
from learned_comp.train._gradient_stage import GradientStage
from learned_comp.train._network import Network
from learned_comp.train._search_stage import SearchStage, check_start
from learned_comp.train._validation import Validation


class Autoencoder(lightning.LightningModule):
    """A neural encoder and decoder around a channel, for any `lightning.Trainer`.

    The first steps search for a table, and the rest train both networks through the channel; the module then stops
    the trainer. It logs `train_risk` and `val_risk`, and `codebook()` is the best design so far at any time.

    Args:
        start: A codebook to start from.
        receiver_only: Keep `start`'s symbols, and learn only a decoder for them.
    """

    def __init__(
        self,
        task: Task,
        channel: Channel,
        link: Link | None = None,
        train: Training | None = None,
        *,
        seed: int = 0,
        start: Codebook | None = None,
        receiver_only: bool = False,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._experiment = experiment = Experiment(task, channel, link or Link(), train or Training(), seed=seed)
        if start is None and experiment.train.start is not None:
            from learned_comp.codebook._user_tables import read_codebook

            start = read_codebook(experiment.train.start, task)
        if receiver_only and start is None:
            raise InputError("receiver_only needs a codebook as start")
        if start is not None and not receiver_only:
            check_start(experiment, start)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(seed, "weights"))
            self._network = Network(experiment, start if receiver_only else None)
        if start is not None and start.beamformers is not None:
            self._network.encoder.load_beamformers(start.beamformers)
        self._search = None if receiver_only else SearchStage(experiment, start)
        self._search_steps = 0 if receiver_only else _search_stage.STEPS
        self._gradient = GradientStage(self._network)
        self._validation: Validation | None = None
        self._done = 0  # steps taken
        self._best: dict[str, Any] = {"risk": math.inf, "weights": {}}
        self._history: list[list[float]] = []  # step, validation risk
        self._found: list[list[float]] = []  # step, and the search's best risk or inverse margin
        self._measured: tuple[list[Tensor], float] | None = None

    @property
    def total_steps(self) -> int:
        """The steps of a whole run."""
        return self._search_steps + self._gradient.steps

    @property
    def steps_done(self) -> int:
        return self._done

    def codebook(self) -> Codebook:
        """The best design so far, with its decoder."""
        present = self._weights()
        if self._best["weights"] and not self._risk() <= self._best["risk"]:
            self._network.load_state_dict(self._best["weights"])
        found = self._network.codebook()
        self._network.load_state_dict(present)
        searched = [] if self._experiment.train.objective == "margin" else list(self._found)
        info: dict[str, Any] = {
            "history": {"validation": list(self._history), "search": searched, "search_steps": self._search_steps}
        }
        if self._search is not None and self._done:
            info["origin"] = [search.pool[0].origin for search in self._search.searches.values()]
        return replace(found, info=info, experiment=self._experiment.describe())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), betas=(0.9, 0.99))

    def train_dataloader(self) -> Batches:
        return Batches(self._experiment.task, self._experiment.train.batch_size, self._experiment.seed, self._trainer)

    def training_step(self, batch: Tensor, batch_idx: int) -> None:
        optimizer: Any = self.optimizers()
        optimizer.zero_grad()
        step = self._done - self._search_steps
        if step < 0:
            self._search_step()
        elif step < self._gradient.steps:
            if step == 0:
                self._begin_gradient_stage()
            task = self._experiment.task
            inputs = (
                (batch[0] if isinstance(batch, list | tuple) else batch).long().reshape(-1, task.outputs, task.nodes)
            )
            loss, risk = self._gradient.loss(inputs, step, self.global_rank, min(self._best["risk"], 1.0))
            # Distributed training needs a gradient for every parameter, also for those that are held still.
            self.manual_backward(loss + 0 * sum(parameter.sum() for parameter in self.parameters()))
            if not torch.nn.utils.clip_grad_norm_(self.parameters(), 10.0).isfinite():
                self._diverge("its gradient is not finite")
            for group in optimizer.param_groups:
                group["lr"] = self._gradient.rate(step)
            self.log("train_risk", risk, prog_bar=True)
        optimizer.step()  # without gradients this only counts the step
        self._done += 1
        if self._done % EPOCH == 0 or self._done == self.total_steps:
            self._validate()
        if self._done >= self.total_steps:
            self.trainer.should_stop = True

    def on_train_epoch_end(self) -> None:
        self.log("val_risk", self._risk(), prog_bar=True, sync_dist=True)

    def get_extra_state(self) -> dict[str, Any]:
        search = None if self._search is None else self._search.state()
        return {
            "done": self._done,
            "best": self._best,
            "history": self._history,
            "found": self._found,
            "search": search,
            "experiment": self._identity(),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        stored, own = _schema.flatten(state["experiment"]), _schema.flatten(self._identity())
        for key in (key for key in stored if key in own and stored[key] != own[key]):
            raise InputError(f"the checkpoint was made with {key}: {stored[key]}, but this run has {own[key]}")
        self._done, self._best, self._history = state["done"], state["best"], state["history"]
        self._found = list(state["found"])
        if self._search is not None:
            self._search.restore(state["search"])

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: PathLike, task: Task | None = None) -> Self:  # type: ignore[override]
        """The module as it was saved. Give `task` where it has your own function: loading never imports code."""
        if read_bytes(checkpoint_path)[:2] == b"PK":  # written by a Trainer without `SafeCheckpoints`
            weights = torch.load(checkpoint_path, "cpu", weights_only=True)["state_dict"]
        else:
            weights = SafeCheckpoints().load_checkpoint(checkpoint_path)["state_dict"]
        keys = _schema.flatten(weights["_extra_state"]["experiment"])
        if task is None and not set(np.ravel(keys["task.function"])) <= set(BUILTINS):
            raise InputError(f"the checkpoint is for {keys['task.function']}; pass the task that defines it")
        experiment = build(keys, task)
        module = cls(experiment.task, experiment.channel, experiment.link, experiment.train, seed=experiment.seed)
        module.load_state_dict(weights)
        return module

    def _identity(self) -> dict[str, Any]:
        """What must not change between a checkpoint and the run that resumes from it."""
        document = self._experiment.describe()
        document["task"]["prior"] = self._experiment.task.prior.tolist()
        document["train"]["start"] = None
        return {key: document[key] for key in ("task", "link", "channel", "train", "seed")}

    def _search_step(self) -> None:
        assert self._search is not None
        before = self._search.tables() if self._done else []
        with torch.autocast(self.device.type, enabled=False):
            self._search.advance(self._done, self.global_rank)
        if self.trainer.world_size > 1:
            states: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(states, self._search.state())
            self._search.restore(*states)
        tables = self._search.tables()
        if not (before and all(map(np.array_equal, tables, before))):
            for stream, table in enumerate(tables):
                self._network.encoder.load(stream, table)
            self._start_heads()
            self._found.append([self._done + 1, math.exp(min(self._search.score(), 700))])
        self.log("search_score", self._search.score(), prog_bar=True)

    @torch.no_grad()
    def _start_heads(self) -> None:
        for decoder in self._network.each:
            decoder.head.start(self._network.transmitter()[0])

    def _begin_gradient_stage(self) -> None:
        self._start_heads()
        self._keep_if_best(self._risk())
        self._gradient.prepare()
        self._keep_if_best(self._risk())

    def _validate(self) -> None:
        """At fixed steps, not in Lightning's loop, so that the result does not depend on where a run was paused."""
        risk = self._risk()
        if self._best["weights"] and not risk < max(1.5, 10 * self._best["risk"]):
            self._diverge(f"the validation risk rose from {self._best['risk']:.3g} to {risk:.3g}")
        if self._done >= self._search_steps:
            self._keep_if_best(risk)
        self._history = [*self._history, [self._done, risk]]

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.detach().cpu().clone() for name, value in self._network.state_dict().items()}

    def _risk(self) -> float:
        """The validation risk of the present weights."""
        weights = list(self._weights().values())
        if not all(value.isfinite().all() for value in weights):
            return math.inf
        if self._measured is None or not all(map(torch.equal, weights, self._measured[0])):
            self._validation = self._validation or Validation(self._experiment, self._network.layout.uses)
            try:
                with np.errstate(all="ignore"):
                    self._measured = weights, self._validation(self._network.codebook())
            except InputError:  # weights so large that the decoder overflows
                return math.inf
        return self._measured[1]

    def _keep_if_best(self, risk: float) -> None:
        if risk < self._best["risk"]:
            self._best = {"risk": risk, "weights": self._weights()}

    def _diverge(self, sign: str) -> None:
        raise Diverged(
            f"training diverged at step {self._done}: {sign}; the best state is kept. Lower train.learning_rate"
        )
