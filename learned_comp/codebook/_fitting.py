"""The checks that a codebook can serve a task and a channel."""

from dataclasses import replace

import numpy as np

from learned_comp._base import InputError, brief
from learned_comp.channels import Channel, Front, for_gain_curves, for_separating, without_knowledge
from learned_comp.codebook._codebook import Codebook
from learned_comp.problem import Task, with_quantiser


def for_task(codebook: Codebook, task: Task) -> Codebook:
    """The codebook under the experiment's task. The inputs' law and the loss may differ; f, K and the levels may not.

    On readings, a codebook keeps its own quantiser with the levels that go with it.
    """
    own, quantiser = codebook.task, codebook.quantiser
    if own is task:
        return codebook
    if task.readings is not None and quantiser is not None and len(own.levels) == len(task.levels):
        same = np.array_equal(quantiser.edges, task.readings.quantiser.edges) and np.array_equal(
            own.levels, task.levels
        )
        task = task if same else with_quantiser(task, quantiser)
    check_same_problem("codebook", own, task)
    return replace(codebook, task=task)


def check_same_problem(name: str, own: Task, task: Task) -> None:
    """Refuse a design, of the kind `name`, that was made for another f, K or other levels."""
    for key, stored, wanted in (
        ("task.nodes", own.nodes, task.nodes),
        ("task.outputs", own.outputs, task.outputs),
        ("task.levels", own.levels.tolist(), task.levels.tolist()),
        ("task.weights", np.array(own.weights).tolist(), np.array(task.weights).tolist()),
        ("task.also", own.also, task.also),
    ):
        if stored != wanted:
            raise InputError(f"the {name} has {key}: {brief(stored)}, but the experiment has {brief(wanted)}")
    if task.active and not own.active:
        raise InputError(f"the {name} needs all its nodes, but the experiment has task.active: {list(task.active)}")
    for stored, wanted in zip(own.results, task.results, strict=False):
        first, second = stored.function, wanted.function
        listed = first.table is not None and second.table is not None
        if not (np.array_equal(first.table, second.table) if listed else first.name == second.name):  # type: ignore[arg-type]
            raise InputError(
                f"the {name} computes {first.name}, but the experiment has another function, {second.name}"
            )


def fitted_to(codebook: Codebook, channel: Channel) -> Codebook:
    """The codebook as it is used on this channel, or an error if it cannot be."""
    receiver, counting = codebook.receiver, channel.numerics.counting
    if receiver.program is None and (codebook.intensity, receiver.counting) != (channel.intensity, counting):
        # A bare table adapts.
        codebook = replace(codebook, intensity=channel.intensity, receiver=replace(receiver, counting=counting))
    if codebook.intensity != channel.intensity:
        kinds = ("complex symbols", "intensities")
        raise InputError(
            f"{codebook.method} sends {kinds[codebook.intensity]}, but this channel carries {kinds[channel.intensity]}"
        )
    antennas = channel.fading.tx_antennas if channel.fading else 1
    if codebook.beamformers is not None and codebook.beamformers.shape[1] != antennas:
        raise InputError(
            f"{codebook.method} beamforms over {codebook.beamformers.shape[1]} antennas, but the nodes have {antennas}"
        )
    return codebook


def channel_for(codebook: Codebook, channel: Channel) -> Channel:
    """The same links with the channel knowledge that the codebook asks for: none at all, each node's link, or what
    its gain curve needs."""
    receiver = codebook.receiver
    if channel.fading is not None and receiver.is_blind:
        return without_knowledge(channel, receiver.front_end)
    if receiver.curve is not None:
        return for_gain_curves(channel, receiver.curve.controls_power, receiver.curve.balance is not None)
    return for_separating(channel) if receiver.front_end == Front.SEPARATE else channel
