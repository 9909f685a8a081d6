"""What a comparison trains beside the learned design: a receiver for each rival, and a learned design on the terms of
each rival that takes other pilots, feedback or turns."""

from dataclasses import replace
from functools import partial

from learned_comp.baselines import BASELINES
from learned_comp.channels import MAX_BLIND_USES, Front, without_knowledge
from learned_comp.codebook import Codebook, channel_for, scheduled_in
from learned_comp.experiment import Experiment, Parts, alone, on_channels
from learned_comp.problem import with_quantiser


def why_untrained(rival: Codebook) -> str | None:
    """None for a rival that gets a trained receiver."""
    if rival.method == "orthogonal":
        return "its own decoder already sees each node alone"
    if rival.receiver.reads_energies:
        return "the learned receiver would use the channel knowledge that this method goes without"
    return None


def with_receiver(experiment: Experiment, rival: Codebook) -> Codebook:
    """The same symbols with the product's own receiver, which is the strongest at hand."""
    from learned_comp.train import learn, receiver_steps

    own = _on_terms_of(rival, experiment)
    steps = receiver_steps(replace(own, parts=experiment.parts), rival)  # as many as a user's own decoder had
    return learn(replace(own, train=replace(own.train, steps=steps)), start=rival, receiver_only=True)


def has_other_terms(experiment: Experiment, rival: Codebook) -> bool:
    """Whether it has other channel knowledge or a schedule, in the experiment's own number of uses."""
    fading, used = experiment.channel.fading, channel_for(rival, experiment.channel).fading
    if fading is None or used is None or rival.uses != experiment.link.uses or rival.method not in BASELINES:
        return False
    if rival.receiver.reads_energies:
        return rival.uses <= MAX_BLIND_USES
    return used.csi != fading.csi or _takes_turns(rival)


def learned_like(experiment: Experiment, rival: Codebook) -> Codebook:
    """A learned design with the rival's channel knowledge and schedule. The rival's table is among its starts."""
    from learned_comp.train import learn, refine

    own = _on_terms_of(rival, experiment)
    if own.task.readings is not None:
        own = replace(own, task=with_quantiser(own.task, rival.quantiser or own.task.readings.quantiser))
    if rival.receiver.reads_energies:  # a learned receiver without links reads the whole covariance
        own = on_channels(own, partial(without_knowledge, front_end=Front.COVARIANCE), own.link)
    if _takes_turns(rival):
        return refine(replace(own, link=replace(own.link, shared=None)), replace(rival, task=own.task))
    precoder = "inversion" if rival.receiver.curve is None else "learned"
    return learn(replace(own, link=replace(own.link, precoder=precoder)), start=rival)


def _on_terms_of(rival: Codebook, experiment: Experiment) -> Experiment:
    """With its channel knowledge; without the user's own parts and start, and without a display."""
    experiment = on_channels(experiment, partial(channel_for, rival), replace(experiment.link, precoder="inversion"))
    task = rival.task if rival.task.readings else experiment.task  # it may have a quantiser of its own
    trainer = alone(experiment).trainer | {"enable_progress_bar": False}
    return replace(experiment, task=task, parts=Parts(), trainer=trainer, train=replace(experiment.train, start=None))


def _takes_turns(rival: Codebook) -> bool:
    scheduled = scheduled_in(rival.tables, rival.task.nodes)
    return bool((scheduled != scheduled[:, :1]).any())
