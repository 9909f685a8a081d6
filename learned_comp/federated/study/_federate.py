"""The `federate` experiment: each method on each channel, then privacy and poisoning."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from learned_comp._base import InputError, NotApplicable, in_parallel, stage
from learned_comp.channels import Cauchy, Channel, Fading, Gaussian
from learned_comp.evaluation import Row
from learned_comp.experiment import Experiment, Federation, alone, analytic_design, section
from learned_comp.federated._aggregate import Aggregator
from learned_comp.federated._privacy import mu_of
from learned_comp.federated.study._federated_report import Federated
from learned_comp.federated.study._federated_training import Attack, FederatedTraining
from learned_comp.problem import with_law
from learned_comp.train import learn

METHODS = ("orthogonal", "analog", "sumcomp", "learned")


class _Found(NamedTuple):
    rows: Sequence[Row] = ()
    skipped: Sequence[dict[str, str]] = ()
    privacy: Sequence[Row] = ()
    poisoning: Sequence[Row] = ()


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
    if task.active or task.joint or experiment.train.channels or experiment.link.precoder != "inversion":
        raise InputError("federate takes no task.active, task.also, train.channels or link.precoder; remove them")
    if max(settings.attackers + 1, _groups(settings)) > task.nodes:
        raise InputError(
            f"task.nodes is {task.nodes}, too few for {settings.attackers} attackers and {_groups(settings)} groups; "
            "lower federate.attackers or federate.groups"
        )
    training = FederatedTraining(settings, task.nodes, experiment.seed)
    if experiment.keys.get("task.prior") is None:
        task = with_law(task, *training.level_law(task.levels))
    experiment = replace(experiment, keys={"federate.data": settings.data} | experiment.keys)
    result = Federated(experiment.describe(), [{"method": "ideal", **_where(), **training.row(None)}], [])
    plain = replace(alone(experiment), task=task)
    jobs: list[Callable[[], _Found]] = [
        partial(_compared, training, replace(plain, channel=channel), name) for name, channel in channels
    ]
    first = replace(plain, channel=channels[0][1])
    jobs.append(lambda: _Found(privacy=_privacy(training, first)))
    jobs.append(lambda: _Found(poisoning=_poisoning(training, first)))
    with stage("federated training") as shown:
        # The last channels take longest, so they start first.
        for number, found in enumerate(in_parallel(lambda job: job(), jobs[::-1])):
            result.rows[1:1] = found.rows
            result.skipped[:0] = found.skipped
            result.privacy += found.privacy
            result.poisoning += found.poisoning
            shown.reach((number + 1) / len(jobs))
            if found.rows:
                say(f"trained on {Federated.label(found.rows[0])}")
    return result


def _where(name: str | None = None, channel: Channel | None = None) -> Row:
    where: Row = {"channel": name, "snr_db": None, "antennas": None}
    if channel is None:
        return where
    return where | {
        channel.numerics.point_key: channel.point,
        "antennas": channel.fading and channel.fading.rx_antennas,
    }


def _compared(training: FederatedTraining, experiment: Experiment, name: str) -> _Found:
    """Every method on one channel. Analog also gets a row with two coordinates a use."""
    channel, where, rows, skipped = experiment.channel, _where(name, experiment.channel), [], []
    for method in experiment.keys.get("methods") or METHODS:
        try:
            codebook = learn(experiment) if method == "learned" else analytic_design(experiment, method)
        except NotApplicable as reason:
            skipped.append({"method": method, "reason": f"{Federated.label(where)}: {reason}"})
            continue
        for paired in (False, True) if method == "analog" and not channel.intensity else (False,):
            row = training.row(Aggregator(codebook, channel, training.settings.clip, paired=paired))
            rows.append({"method": method + "_paired" * paired, **where, **row})
    return _Found(rows, skipped)


def _privacy(training: FederatedTraining, experiment: Experiment) -> list[Row]:
    """Analog, at each budget. Its prior is the noise's normal law: one measured on the data would leak."""
    settings, task, rows = training.settings, experiment.task, []
    deviations = settings.clip * (2 * (task.levels - task.levels.min()) / np.ptp(task.levels) - 1)
    blind = replace(experiment, task=with_law(task, np.exp(-np.square(deviations) / 2) + 1e-4))
    for epsilon in sorted(set(settings.epsilons)):
        noise = 2 * settings.norm * math.sqrt(settings.rounds) / mu_of(epsilon, settings.delta)
        design = analytic_design(blind, "analog")
        aggregator = Aggregator(design, experiment.channel, settings.clip, norm=settings.norm, noise=noise)
        rows.append({"epsilon": epsilon, "delta": settings.delta, "noise": noise, **training.row(aggregator)})
    return rows


def _groups(settings: Federation) -> int:
    return settings.groups or 2 * settings.attackers + 1


def _poisoning(training: FederatedTraining, experiment: Experiment) -> list[Row]:
    """Analog under each attack and under none, with and without the defence."""
    settings, rows = training.settings, []
    attacks = {
        "none": Attack(),
        "flip": Attack(settings.attackers, -settings.attack_gain),
        "power": Attack(settings.attackers, -1.0, settings.attack_gain),
    }
    for name in dict.fromkeys(("none", *settings.attacks)) if settings.attackers else ():
        open_to_it = Aggregator(analytic_design(experiment, "analog"), experiment.channel, settings.clip)
        for aggregator in (open_to_it, replace(open_to_it, groups=_groups(settings), norm=settings.norm)):
            defence = {"defended": aggregator is not open_to_it, "groups": aggregator.groups}
            rows.append({"attack": name, **defence, **training.row(aggregator, attacks[name])})
    return rows
