"""Federated averaging with each method's aggregation, on the same data, models, batches and channel seeds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, stdtrit
from torch import Tensor, nn

from learned_comp._arrays import derive_seed, generator
from learned_comp._codebook import Codebook
from learned_comp._errors import InputError, NotApplicable
from learned_comp._functions import import_object
from learned_comp._minimise import one_thread
from learned_comp._task import Task
from learned_comp.channels import Cauchy, Channel, Fading, Gaussian
from learned_comp.train import _federated_data
from learned_comp.train._aggregate import aggregate
from learned_comp.train._experiment import Experiment
from learned_comp.train._federated_report import Federated
from learned_comp.train._fit import alone, learn
from learned_comp.train._settings import Federation

METHODS = ("orthogonal", "analog", "sumcomp", "learned")


@dataclass
class _Training:
    """What every method's runs share."""

    settings: Federation
    devices: int
    seed: int

    def __post_init__(self) -> None:
        self.train, self.test = _federated_data.load(self.settings.data, self.seed)
        self.factory = (
            import_object(self.settings.model, "federate.model") if self.settings.model else _softmax_regression
        )
        self.classes = int(max(self.train.y.max(), self.test.y.max())) + 1
        _federated_data.split(self.train.y.numpy(), self.devices, self.settings, generator("check"))
        try:
            model = self.factory(self.train.x[0].numel(), self.classes)
            nn.functional.cross_entropy(model(self.train.x[:2]), self.train.y[:2])
        except Exception as error:
            raise InputError(f"federate.model does not fit the data: {type(error).__name__}: {error}") from error

    def row(self, codebook: Codebook | None, channel: Channel) -> dict[str, Any]:
        """Accuracy over the seeds, with a 95% t interval for its mean."""
        with torch.random.fork_rng(devices=[]), one_thread():
            runs = [self._run(codebook, channel, repeat) for repeat in range(self.settings.seeds)]
        curves = np.array([curve for curve, _ in runs])
        final, costs = curves[:, -1], [cost for _, own in runs for cost in own]
        half = (
            float(stdtrit(len(final) - 1, 0.975) * final.std(ddof=1) / np.sqrt(len(final))) if len(final) > 1 else None
        )
        interval = (
            [None, None] if half is None else np.clip(final.mean() + np.array([-half, half]), 0, 1).round(5).tolist()
        )
        return {
            "accuracy": round(float(final.mean()), 5),
            "interval": interval,
            "by_seed": final.round(5).tolist(),
            "by_round": curves.mean(0).round(5).tolist(),
            "resource_elements": costs[0].resource_elements if costs else None,
            "side_information": costs[0].side_information if costs else None,
            "power": round(float(np.mean([cost.power for cost in costs])), 4) if costs else None,
        }

    def _run(self, codebook: Codebook | None, channel: Channel, repeat: int) -> tuple[list[float], list[Any]]:
        settings, rng = self.settings, generator(self.seed, "federation", repeat)
        torch.default_generator.manual_seed(derive_seed(self.seed, "model", repeat))
        model: nn.Module = self.factory(self.train.x[0].numel(), self.classes)
        shards = _federated_data.split(self.train.y.numpy(), self.devices, settings, rng)
        shared = [tensor for tensor in model.state_dict().values() if tensor.is_floating_point()]
        state, curve, costs = nn.utils.parameters_to_vector(shared), [self._accuracy(model)], []
        for step in range(settings.rounds):
            updates = []
            for shard in shards:
                self._local_steps(model, rng.choice(shard, (settings.local_steps, settings.batch_size)))
                # Weighted by the device's share of the data, so that the plain mean is federated averaging.
                weight = len(shard) * self.devices / len(self.train.y)
                updates.append(((nn.utils.parameters_to_vector(shared) - state) * weight).nan_to_num(0, 0, 0))
                _load(shared, state)
            if codebook is None:
                state = state + torch.stack(updates).mean(0)
            else:
                received = aggregate(
                    updates, codebook, channel, clip=settings.clip, seed=derive_seed(self.seed, "round", repeat, step)
                )
                state = state + received.value
                costs.append(replace(received, value=None))
            _load(shared, state)
            curve.append(self._accuracy(model))
        return curve, costs

    def _local_steps(self, model: nn.Module, batches: np.ndarray) -> None:
        model.train()
        learning = [parameter for parameter in model.parameters() if parameter.requires_grad]
        for batch in torch.tensor(batches):
            loss = nn.functional.cross_entropy(model(self.train.x[batch]), self.train.y[batch])
            for parameter, gradient in zip(
                learning, torch.autograd.grad(loss, learning, materialize_grads=True), strict=True
            ):
                parameter.data.sub_(gradient, alpha=self.settings.learning_rate)

    @torch.no_grad()
    def _accuracy(self, model: nn.Module) -> float:
        guesses = torch.cat([model.eval()(x).argmax(1) for x in self.test.x.split(1024)])
        return float((guesses == self.test.y).double().mean())


def _softmax_regression(features: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(features, classes))


def _load(tensors: list[Tensor], vector: Tensor) -> None:
    for tensor, values in zip(tensors, vector.split([tensor.numel() for tensor in tensors]), strict=True):
        tensor.copy_(values.view_as(tensor))


def _channels(experiment: Experiment, settings: Federation) -> list[tuple[str, Channel]]:
    snr_db = getattr(experiment.channel, "snr_db", 10.0)
    options: dict[str, list[Channel]] = {
        "gaussian": [Gaussian(snr) for snr in settings.snrs_db],
        "cauchy": [Cauchy(snr) for snr in settings.snrs_db],
        "ofdm": [
            Gaussian(snr_db, fading=Fading(kind="ofdm", subcarriers=256, rx_antennas=count))
            for count in settings.antennas
        ],
        "experiment": [experiment.channel],
    }
    if "experiment" not in settings.channels and experiment.channel != Gaussian(snr_db):
        raise InputError("federate sets its own channels; to use this file's, set federate.channels: [experiment]")
    return [(name, channel) for name in dict.fromkeys(settings.channels) for channel in options[name]]


def _task(experiment: Experiment, clip: float) -> Task:
    """Without a prior of the user's, every method is designed for normal updates clipped at `clip` deviations."""
    task = experiment.task
    if task.function not in ("sum", "mean") or task.weights is not None:
        raise InputError(f"federate averages updates, so task.function must be mean or sum, got {task.function!r}")
    if experiment._keys.get("task.prior") is not None:
        return task
    order = np.argsort(task.levels)
    places = clip * (2 * (task.levels[order] - task.levels.min()) / np.ptp(task.levels) - 1)
    prior = np.diff(ndtr((places[1:] + places[:-1]) / 2), prepend=0, append=1)[np.argsort(order)] + 1e-4
    return Task(task.function, task.nodes, task.levels, prior, outputs=task.outputs)


def federate(experiment: Experiment, say: Callable[[str], None]) -> Federated:
    settings: Federation = experiment._section("federate")
    channels, task = _channels(experiment, settings), _task(experiment, settings.clip)
    training = _Training(settings, task.nodes, experiment.seed)
    blank = {"channel": None, "snr_db": None, "antennas": None}
    result = Federated(
        experiment.describe(), [{"method": "ideal", **blank, **training.row(None, experiment.channel)}], []
    )
    for name, channel in channels:
        where = blank | {
            "channel": name,
            channel._point_key: channel.point,
            "antennas": channel.fading and channel.fading.rx_antennas,
        }
        say(Federated.label(where))
        own = replace(alone(experiment), task=task, channel=channel)
        for method in experiment._keys.get("methods") or METHODS:
            try:
                codebook = learn(own) if method == "learned" else own._design(method)
            except NotApplicable as reason:
                result.skipped.append({"method": method, "reason": f"{Federated.label(where)}: {reason}"})
                continue
            result.rows.append({"method": method, **where, **training.row(codebook, channel)})
    return result
