"""The `federate` experiment: each method on each channel."""

from collections.abc import Callable
from dataclasses import replace

from learned_comp._base._errors import InputError, NotApplicable
from learned_comp.channels import Cauchy, Channel, Fading, Gaussian
from learned_comp.experiment._experiment import Experiment, alone, analytic_design, section
from learned_comp.experiment._settings import Federation
from learned_comp.federated._federated_report import Federated
from learned_comp.federated._federated_training import FederatedTraining
from learned_comp.problem._task import Task
from learned_comp.train._fit import learn

METHODS = ("orthogonal", "analog", "sumcomp", "learned")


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


def federate(experiment: Experiment, say: Callable[[str], None]) -> Federated:
    settings: Federation = section(experiment.keys, "federate")
    channels, task = _channels(experiment, settings), experiment.task
    if task.function not in ("sum", "mean") or task.weights is not None:
        raise InputError(f"federate averages updates, so task.function must be mean or sum, got {task.function!r}")
    training = FederatedTraining(settings, task.nodes, experiment.seed)
    if experiment.keys.get("task.prior") is None:
        task = Task(task.function, task.nodes, task.levels, training.level_shares(task.levels), outputs=task.outputs)
    experiment = replace(experiment, keys={"federate.data": settings.data} | experiment.keys)
    blank = {"channel": None, "snr_db": None, "antennas": None}
    result = Federated(
        experiment.describe(), [{"method": "ideal", **blank, **training.row(None, experiment.channel)}], []
    )
    for name, channel in channels:
        where = blank | {
            "channel": name,
            channel.numerics.point_key: channel.point,
            "antennas": channel.fading and channel.fading.rx_antennas,
        }
        say(Federated.label(where))
        own = replace(alone(experiment), task=task, channel=channel)
        for method in experiment.keys.get("methods") or METHODS:
            try:
                codebook = learn(own) if method == "learned" else analytic_design(own, method)
            except NotApplicable as reason:
                result.skipped.append({"method": method, "reason": f"{Federated.label(where)}: {reason}"})
                continue
            result.rows.append({"method": method, **where, **training.row(codebook, channel)})
    return result
