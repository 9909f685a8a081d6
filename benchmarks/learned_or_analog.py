"""Learned designs against analog, in federated training

The CNN of `federate-mnist` after 40 rounds without compression, on 16 levels. Test accuracy in percent, as the mean
over five seeds, with the devices' mean power in brackets; under an average limit, each round's strongest is at 1.
The rival is `analog`, or without CSI `noncoherent`. It is run with its own decoder, and with an unbiased receiver that
is trained like the learned design's. The last column is the learned design's lead over the better of the two on the
same seeds, with its 95% interval.
"""

from typing import Any

import harness
import numpy as np
from scipy.special import stdtrit

SEEDS = 5
SHARED = {"task.levels": 16, "federate.rounds": 40, "federate.seeds": SEEDS, "federate.learning_rate": 0.1}
SHARED |= {"train.effort": 0.05, "train.steps": 500, "train.unbiased": True}
ONE_ANTENNA = {"channel.fading.rx_antennas": 1}
NO_CSI = {"channel.fading.csi": "none", "link.uses": 2}
CASES: dict[str, dict[str, Any]] = {
    "No CSI, 8 antennas, 2 uses, 10 dB": NO_CSI | {"channel.fading.rx_antennas": 8},
    "No CSI, one antenna, 2 uses, 10 dB": NO_CSI | ONE_ANTENNA,
    "One antenna, summed channel known, 10 dB": ONE_ANTENNA,
    "One antenna, channel inversion, −10 dB": ONE_ANTENNA
    | {"channel.fading.csi": "transmitter", "channel.snr_db": -10},
    "Cauchy noise, −10 dB": {"channel.noise": "cauchy", "channel.snr_db": -10},
    "Peak limit, −15 dB": {"link.power": "peak", "channel.snr_db": -15},
    "Gaussian noise, −20 dB": {"channel.snr_db": -20},
}


def job(name: str | None) -> dict[str, Any]:
    from dataclasses import replace
    from functools import partial

    from learned_comp import Aggregator, Experiment, analog, fit, noncoherent
    from learned_comp.experiment import section
    from learned_comp.federated.study._federated_training import FederatedTraining
    from learned_comp.problem import with_law

    experiment = Experiment.load("federate-mnist", SHARED | CASES.get(name or "", {}) | {"methods": ["learned"]})
    settings, channel, link = section(experiment.keys, "federate"), experiment.channel, experiment.link
    training = FederatedTraining(settings, experiment.task.nodes, experiment.seed)
    if name is None:
        return training.row(None)
    task = with_law(experiment.task, *training.level_law(experiment.task.levels))
    rival = (noncoherent if name.startswith("No CSI") else analog)(task, channel, link)
    train = partial(fit, task, channel, link, trainer={"enable_progress_bar": False})
    retrained = train(replace(experiment.train, effort=type(experiment.train).effort), start=rival, receiver_only=True)
    own, better, learned = (
        training.row(partial(Aggregator, design, channel, clip=settings.clip))
        for design in (rival, retrained, train(experiment.train))
    )
    lead = 100 * (np.array(learned["by_seed"]) - max(own, better, key=lambda row: row["accuracy"])["by_seed"])
    half = stdtrit(SEEDS - 1, 0.975) * lead.std(ddof=1) / np.sqrt(SEEDS)
    cells = [f"{100 * row['accuracy']:.1f} ({row['power']:.2f})" for row in (own, better, learned)]
    print(name, *cells, lead, flush=True)
    return {"row": [name, *cells, f"{lead.mean():+.1f} ±{half:.1f}"]}


if __name__ == "__main__":
    *found, ideal = harness.each(job, [(name,) for name in (*CASES, None)])
    header = ["Channel", "Rival", "Rival, trained receiver", "Learned", "Lead"]
    harness.record(
        harness.table(header, [each["row"] for each in found]), f"Ideal averaging reaches {ideal['accuracy']:.1%}."
    )
