"""One call from a task to a learned codebook."""

import contextlib
import copy
import logging
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor

from learned_comp._base._arrays import derive_seed
from learned_comp._base._errors import Diverged, InputError
from learned_comp._base._files import PathLike
from learned_comp._base._output import claim, is_helper_process
from learned_comp._base._progress import stage
from learned_comp._base._threads import one_thread
from learned_comp._base._torch import torch_seed
from learned_comp.channels import Channel
from learned_comp.codebook._codebook import Codebook
from learned_comp.evaluation._scoring import with_separation
from learned_comp.experiment._experiment import Experiment, alone
from learned_comp.experiment._parts import Parts
from learned_comp.experiment._settings import Training
from learned_comp.nn._demapper import Demapper
from learned_comp.nn._mapper import Mapper
from learned_comp.problem._link import Link
from learned_comp.problem._task import Task, with_quantiser
from learned_comp.train._checkpoint import RunCheckpoints, SafeCheckpoints
from learned_comp.train._module import Autoencoder
from learned_comp.train._recipe import PLAIN_STEPS, SETTLING
from learned_comp.train._stored import read_checkpoint
from learned_comp.train._thresholds import check_learnable, learn_thresholds


def fit(
    task: Task,
    channel: Channel,
    link: Link | None = None,
    train: Training | None = None,
    *,
    seed: int = 0,
    start: Codebook | None = None,
    receiver_only: bool = False,
    trainer: dict[str, Any] | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    encoder: torch.nn.Module | None = None,
    decoder: torch.nn.Module | None = None,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    optimizer: Callable[..., torch.optim.Optimizer] | None = None,
    scheduler: Callable[..., Any] | None = None,
) -> Codebook:
    """Train an encoder and decoder, and return their codebook.

    Args:
        start: A codebook to start from.
        receiver_only: Keep `start`'s symbols, and learn only a decoder for them.
        trainer: Arguments for `lightning.Trainer`.
        out: A folder for the codebook, checkpoints and logs. Without it nothing is written.
        resume: Go on from the last checkpoint in `out`.
        overwrite: Replace an earlier run in `out`.
        encoder, decoder, loss, optimizer, scheduler: Your own parts, as `Autoencoder` describes them. The modules are
            trained in place, and end in the state that the codebook has.
    """
    if out is not None:
        claim(Path(out), overwrite, resume)
    elif resume:
        raise InputError("resume needs the folder of the run, as out")
    parts = Parts(encoder, decoder, loss, optimizer, scheduler)
    experiment = Experiment(
        task, channel, link or Link(), train or Training(), trainer=trainer or {}, seed=seed, parts=parts
    )
    return learn(experiment, None if out is None else Path(out), resume, start, receiver_only)


def learn(
    experiment: Experiment,
    out: Path | None = None,
    resume: bool = False,
    start: Codebook | None = None,
    receiver_only: bool = False,
) -> Codebook:
    readings = experiment.task.readings
    if readings is None or not readings.learns:
        return _train(experiment, out, resume, start, receiver_only)

    def with_fixed(task: Task) -> Codebook:
        return _train(replace(alone(experiment), task=task), None, False, None)

    if receiver_only:
        kept = start.quantiser if start is not None and start.quantiser is not None else readings.quantiser
        return _train(replace(experiment, task=with_quantiser(experiment.task, kept)), out, resume, start, True)
    check_learnable(experiment)
    lloyd_max = _train(
        replace(experiment, task=with_quantiser(experiment.task, readings.quantiser)), out, resume, start
    )
    if is_helper_process():
        return lloyd_max
    found = with_separation(learn_thresholds(experiment, lloyd_max, with_fixed), experiment.channel)
    found = replace(found, experiment=experiment.describe())
    if out is not None:
        found.save(out, overwrite=True)
    return found


def _train(
    experiment: Experiment, out: Path | None, resume: bool, start: Codebook | None, receiver_only: bool = False
) -> Codebook:
    with torch_seed(derive_seed(experiment.seed, "own parts")):
        own = experiment.parts.built().given()
    settings = experiment.task, experiment.channel, experiment.link, experiment.train
    module = Autoencoder(*settings, seed=experiment.seed, start=start, receiver_only=receiver_only, **own)
    last = out / "checkpoints" / "last.ckpt" if out and resume else None
    last = last if last is not None and last.exists() else None
    failure = None
    shown = experiment.trainer.get("enable_progress_bar") is None  # otherwise the user has chosen
    with _quiet(), one_thread(), stage("training", shown):
        trainer = _trainer(experiment.trainer, out)
        if last is not None:  # a mismatch is best found before any process is launched
            module.load_state_dict(read_checkpoint(last)["state_dict"])
        try:
            trainer.fit(module, ckpt_path=last)
        except Diverged as error:
            failure = error
        codebook = replace(with_separation(module.codebook(), experiment.channel), experiment=experiment.describe())
        with module.best_weights():
            best = copy.deepcopy(module.state_dict())
        module.load_state_dict(best)
    if out is not None and trainer.is_global_zero:
        codebook.save(out, overwrite=True)
    if failure is not None:
        raise failure
    return codebook


def receiver_steps(experiment: Experiment, baseline: Codebook) -> int | None:
    """The gradient steps for a baseline's receiver: the learned design's, unless it starts as the Bayes decoder."""
    channel, steps = experiment.channel, experiment.train.steps
    steps = PLAIN_STEPS if experiment.parts.decoder is not None and steps is None else steps
    with torch_seed(0):
        decoder = Demapper(Mapper(baseline, channel), channel, span=experiment.train.range).decoder
    return min(steps or SETTLING, SETTLING) if decoder.nearly_optimal else steps


def _trainer(given: dict[str, Any], out: Path | None) -> lightning.Trainer:
    options: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "max_epochs": -1,  # the module stops the run itself
        "limit_val_batches": 0,  # and validates it too
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "enable_checkpointing": out is not None,
        "logger": CSVLogger(out, name="logs") if out and "logger" not in given else False,
    }
    try:
        options |= _instantiated(given)
        callbacks, plugins = (_listed(options.pop(key, None)) for key in ("callbacks", "plugins"))
        callbacks.append(_Steps())
        if out is not None and options["enable_checkpointing"]:
            callbacks.append(RunCheckpoints(out / "checkpoints"))
        return lightning.Trainer(callbacks=callbacks, plugins=[*plugins, SafeCheckpoints()], **options)
    except Exception as error:  # Lightning and jsonargparse raise many kinds for a bad setting
        raise InputError(f"trainer: {' '.join(str(error).split())[:300]}") from error


class _Steps(lightning.Callback):
    """Shows the gradient stage as the other stages are shown."""

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.total = max(1, min(module.total_steps, trainer.max_steps if trainer.max_steps > 0 else math.inf))
        self.open = contextlib.ExitStack()
        self.shown = self.open.enter_context(stage("gradient steps", False, trainer.global_step / self.total))

    def on_train_batch_end(self, trainer: lightning.Trainer, *rest: Any, **options: Any) -> None:
        self.shown.reach(trainer.global_step / self.total)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.open.close()

    def on_exception(self, trainer: lightning.Trainer, module: Any, exception: BaseException) -> None:
        getattr(self, "open", contextlib.ExitStack()).close()


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _instantiated(given: dict[str, Any]) -> dict[str, Any]:
    """Build loggers, callbacks and the like from `class_path` and `init_args`, as Lightning's own CLI does."""
    described = {k: v for k, v in given.items() if any(isinstance(i, dict) and "class_path" in i for i in _listed(v))}
    if not described:
        return given
    from jsonargparse import ArgumentParser

    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(lightning.Trainer, instantiate=False)
    built = parser.instantiate(parser.parse_object(copy.deepcopy(described)))
    return given | {key: built[key] for key in described}


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's banners and advice say nothing that a user of this function can act on."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        if not os.environ.get("LEARNED_COMP_DEBUG"):
            warnings.filterwarnings("ignore", module=r"lightning\..*")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
