"""One call from a task to a learned codebook."""

import copy
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from learned_comp._base import (
    STOPS,
    THRESHOLDS,
    Diverged,
    InputError,
    Output,
    PathLike,
    brief,
    claim,
    derive_seed,
    derived,
    one_at_a_time,
    torch_seed,
    warn_idle,
)
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook, folder_of
from learned_comp.evaluation import with_separation
from learned_comp.experiment import Experiment, Parts, Training, rounds_of
from learned_comp.nn import Demapper, Mapper, Rounds, System, ThresholdSearch, channel_with
from learned_comp.problem import Link, Task, with_quantiser
from learned_comp.train._checkpoints import read_checkpoint
from learned_comp.train._module import Autoencoder
from learned_comp.train._recipe import PLAIN_STEPS, Recipe
from learned_comp.train._thresholds import check_learnable, learn_thresholds
from learned_comp.train._trainer import Fitting, is_helper
from learned_comp.train._upgrade import as_paused


def fit(
    task: Task,
    channel: Channel | Sequence[Channel],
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
        channel: Or several, for one design that serves them all, as under `train.channels`.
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
    train = train or Training()
    if not isinstance(channel, Channel):
        channels = list(channel)
        if not channels or not all(isinstance(each, Channel) for each in channels):
            raise InputError(f"channel must be a Channel or a list of them, got {brief(channel)}")
        channel, further = channels[0], (*channels[1:], *(train.channels or ()))
        train = replace(train, channels=further or None)
    if link is not None and link.precoder != "inversion" and channel.fading is not None:
        reason = "on a learned precoder" if link.precoder == "learned" else "under the line code"
        warn_idle("channel.fading", channel.fading, {"threshold": reason})
    parts = Parts(encoder, decoder, loss, optimizer, scheduler)
    experiment = Experiment(task, channel, link or Link(), train, trainer=trainer or {}, seed=seed, parts=parts)
    if out is None:
        return learn(experiment, None, start, receiver_only)
    experiment = as_paused(experiment, Path(out)) if resume else experiment
    try:
        with claim(Path(out), overwrite, resume, helper=is_helper(experiment.trainer)) as output:
            return learn(experiment, output, start, receiver_only)
    except STOPS as stop:
        for note in getattr(stop, "__notes__", ()):
            print(f"stopped; {note}, so the same call with resume=True goes on", file=sys.stderr)
        raise


@one_at_a_time()
def learn(
    experiment: Experiment,
    output: Output | None = None,
    start: Codebook | None = None,
    receiver_only: bool = False,
) -> Codebook:
    readings, fitting = experiment.task.readings, Fitting(experiment.trainer, output)
    if readings is None or not readings.learns:
        return _train(experiment, fitting, start, receiver_only)

    def with_fixed(task: Task) -> Codebook:
        return _train(replace(experiment, task=task), fitting.later(f"{THRESHOLDS}/start"), None)

    if receiver_only:
        kept = start.quantiser if start is not None and start.quantiser is not None else readings.quantiser
        return _train(replace(experiment, task=with_quantiser(experiment.task, kept)), fitting, start, True)
    check_learnable(experiment)
    lloyd_max = _train(replace(experiment, task=with_quantiser(experiment.task, readings.quantiser)), fitting, start)
    if is_helper(experiment.trainer):
        return lloyd_max
    found = with_separation(learn_thresholds(experiment, fitting, lloyd_max, with_fixed), experiment.channel)
    found = replace(found, experiment=experiment.describe())
    if output is not None:
        found.save(output.staged, overwrite=True)
    return found


@one_at_a_time()
def refine(experiment: Experiment, design: Codebook) -> Codebook:
    """Train a design's symbols with a new decoder, on its own uses, schedule and power, and without a search."""
    channel, settings = experiment.channel, experiment.train
    with torch_seed(derive_seed(experiment.seed, "weights")):
        mapper = Mapper(design, channel)
        demapper = Demapper(
            mapper, channel, hidden=settings.hidden, span=settings.range, seed=experiment.seed, joint=True
        )
    with derived():
        return _train(experiment, Fitting(experiment.trainer, None), None, system=System.around(demapper))


@one_at_a_time()
def learn_in_rounds(experiment: Experiment, method: str, output: Output | None, name: str = "") -> Rounds:
    """The protocol of the method "rounds" or "threshold_search". `name` is that of a later fit of the run."""
    task, settings, given = experiment.task, rounds_of(experiment), experiment.train
    assert settings.count is not None
    channel, uses = channel_with(experiment.link, experiment.channel), experiment.link.uses // settings.count
    with torch_seed(derive_seed(experiment.seed, "weights", method)), derived():
        if method == ThresholdSearch.method:
            protocol: Rounds = ThresholdSearch(task, channel, settings.count, uses)
        else:
            protocol = Rounds(task, channel, settings.count, settings.bits, uses, price=settings.price)
        own = replace(experiment.parts, encoder=None, decoder=None).built().given()
        train = Training(
            **{key: getattr(given, key) for key in ("steps", "batch_size", "learning_rate", "range", "channels")}
        )
        module = Autoencoder(task, channel, train=train, seed=experiment.seed, system=protocol, **own)
    fitting = Fitting(experiment.trainer, output, name)
    with fitting.trainer() as trainer:
        fitting.fit(trainer, module, fitting.last)
        with module.best_weights():
            best = copy.deepcopy(protocol.state_dict())
    protocol.load_state_dict(best)
    return protocol.eval()


def _train(
    experiment: Experiment,
    fitting: Fitting,
    start: Codebook | None,
    receiver_only: bool = False,
    system: System | None = None,
) -> Codebook:
    with torch_seed(derive_seed(experiment.seed, "own parts")):
        own: dict[str, Any] = experiment.parts.built().given() | {"system": system}
    train, last, output = experiment.train, fitting.last, fitting.output
    resumes_in = output.progress.resolve() if output is not None and output.resumes else None
    if train.start is not None and folder_of(train.start) == resumes_in:
        train = replace(train, start=None)  # the run has put its own codebook in the place of its start
    settings = experiment.task, experiment.channel, experiment.link, train
    module = Autoencoder(*settings, seed=experiment.seed, start=start, receiver_only=receiver_only, **own)
    failure = None
    with fitting.trainer() as trainer:
        if last is not None:  # a mismatch is best found before any process is launched
            module.load_state_dict(read_checkpoint(last)["state_dict"])
        try:
            fitting.fit(trainer, module, last)
        except Diverged as error:
            failure = error
        codebook = replace(with_separation(module.codebook(), experiment.channel), experiment=experiment.describe())
        with module.best_weights():
            best = copy.deepcopy(module.state_dict())
        module.load_state_dict(best)
    if output is not None and trainer.is_global_zero and not fitting.name:
        codebook.save(output.staged, overwrite=True)
    if failure is not None:
        raise failure
    return codebook


def receiver_steps(experiment: Experiment, baseline: Codebook) -> int | None:
    """The gradient steps for a baseline's receiver: 0 if it starts as the Bayes decoder, and else the learned design's.
    With None both get the usual number."""
    channel, settings = experiment.channel, experiment.train

    def demapper_for(design: Task | Codebook, link: Link | None = None) -> Demapper:
        with torch_seed(0):
            return Demapper(Mapper(design, channel, link), channel, span=settings.range, joint=True)

    if demapper_for(baseline).decoder.nearly_optimal and not settings.channels:  # it is so for the first channel alone
        return 0
    if settings.steps is not None:
        return settings.steps
    if experiment.parts.decoder is not None:
        return PLAIN_STEPS
    learned = demapper_for(experiment.task, experiment.link)
    is_usual = not (learned.decoder.nearly_optimal or experiment.parts.given())
    return None if is_usual else Recipe(settings, experiment.parts, System.around(learned)).steps
