"""One call from a task to a learned codebook."""

import contextlib
import copy
import logging
import math
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from learned_comp._base import (
    LAST,
    STOPS,
    Diverged,
    InputError,
    Output,
    PathLike,
    Terminated,
    checked,
    claim,
    derive_seed,
    is_helper_process,
    is_stop_handler,
    is_stopping,
    one_thread,
    stage,
    stoppable,
    torch_seed,
    writing,
)
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook, folder_of
from learned_comp.evaluation import with_separation
from learned_comp.experiment import Experiment, Parts, Training, alone
from learned_comp.nn import Demapper, Mapper
from learned_comp.problem import Link, Task, with_quantiser
from learned_comp.train._checkpoint import RunCheckpoints, SafeCheckpoints
from learned_comp.train._migration import check_unsealed
from learned_comp.train._module import Autoencoder
from learned_comp.train._recipe import PLAIN_STEPS, SETTLING
from learned_comp.train._stored import read_checkpoint
from learned_comp.train._thresholds import check_learnable, learn_thresholds


@checked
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

    SIGINT ends it with `KeyboardInterrupt`, and SIGTERM with `SystemExit(143)`.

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
    if resume and out is None:
        raise InputError("resume needs the folder of the run, as out")
    parts = Parts(encoder, decoder, loss, optimizer, scheduler)
    experiment = Experiment(
        task, channel, link or Link(), train or Training(), trainer=trainer or {}, seed=seed, parts=parts
    )
    if out is None:
        return learn(experiment, None, start, receiver_only)
    try:
        with claim(Path(out), overwrite, resume) as output:
            return learn(experiment, output, start, receiver_only)
    except STOPS as stop:
        for note in getattr(stop, "__notes__", ()):
            print(f"stopped; {note}, so the same call with resume=True goes on", file=sys.stderr)
        raise


def learn(
    experiment: Experiment,
    output: Output | None = None,
    start: Codebook | None = None,
    receiver_only: bool = False,
) -> Codebook:
    readings = experiment.task.readings
    if readings is None or not readings.learns:
        return _train(experiment, output, start, receiver_only)

    def with_fixed(task: Task) -> Codebook:
        return _train(replace(alone(experiment), task=task), None, None)

    if receiver_only:
        kept = start.quantiser if start is not None and start.quantiser is not None else readings.quantiser
        return _train(replace(experiment, task=with_quantiser(experiment.task, kept)), output, start, True)
    check_learnable(experiment)
    lloyd_max = _train(replace(experiment, task=with_quantiser(experiment.task, readings.quantiser)), output, start)
    if is_helper_process():
        return lloyd_max
    found = with_separation(learn_thresholds(experiment, lloyd_max, with_fixed), experiment.channel)
    found = replace(found, experiment=experiment.describe())
    if output is not None:
        found.save(output.staged, overwrite=True)
    return found


def _train(
    experiment: Experiment, output: Output | None, start: Codebook | None, receiver_only: bool = False
) -> Codebook:
    with torch_seed(derive_seed(experiment.seed, "own parts")):
        own = experiment.parts.built().given()
    out, train = None if output is None else output.progress, experiment.train
    last = output.progress / LAST if output is not None and output.resumes else None
    if last is not None and train.start is not None and folder_of(train.start) == last.parents[1].resolve():
        train = replace(train, start=None)  # the run has put its own codebook in the place of its start
    settings = experiment.task, experiment.channel, experiment.link, train
    module = Autoencoder(*settings, seed=experiment.seed, start=start, receiver_only=receiver_only, **own)
    failure = None
    shown = experiment.trainer.get("enable_progress_bar") is None  # otherwise the user has chosen
    with _quiet(), one_thread(), stage("training", shown):
        trainer = _trainer(experiment.trainer, out)
        if last is not None:  # a mismatch is best found before any process is launched
            checkpoint = read_checkpoint(last)
            module.load_state_dict(checkpoint["state_dict"])
            check_unsealed(checkpoint, last.parents[1], experiment.task)
        try:
            with _true_stops(), writing(out / "logs") if out else contextlib.nullcontext():
                trainer.fit(module, ckpt_path=last)
                if trainer.received_sigterm:  # too late for Lightning to act on
                    raise Terminated
        except Diverged as error:
            failure = error
        codebook = replace(with_separation(module.codebook(), experiment.channel), experiment=experiment.describe())
        with module.best_weights():
            best = copy.deepcopy(module.state_dict())
        module.load_state_dict(best)
    if output is not None and trainer.is_global_zero:
        codebook.save(output.staged, overwrite=True)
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
        callbacks += [_Steps(), _Signals()]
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


class _Signals(lightning.Callback):
    """Lightning puts a handler of its own before that of SIGTERM. It would wait for the other processes."""

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if is_stop_handler(self.handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    def on_exception(self, trainer: lightning.Trainer, module: Any, exception: BaseException) -> None:
        launched = getattr(trainer.strategy.launcher, "procs", [])
        while launched and is_stopping():  # Lightning kills this process if one that is still on its list fails
            launched.pop().kill()


@contextlib.contextmanager
def _true_stops() -> Iterator[None]:
    """Lightning exits with status 0 after SIGTERM, and with status 1 after an interrupt."""
    try:
        with stoppable():
            yield
    except SIGTERMException:
        raise Terminated from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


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
