"""What a system puts on the air: its power, and its peaks in time."""

from typing import NamedTuple

import torch
from torch import Tensor

from learned_comp._base import derive_seed, generator, torch_seed
from learned_comp.channels import Setup, Sounding
from learned_comp.nn import System, node_powers
from learned_comp.problem import Task, draw_inputs

POWER_ROWS, POWER_NUMBERS = 2**17, 2**25  # the most results, and symbols or links in them, that power is measured on
PAPR_ROWS, PAPR_SYMBOLS = 2**15, 2**22


class Radiated(NamedTuple):
    power: float  # of the strongest node, as the limit counts it
    energy: float  # of a result, as the nodes' mean
    on_air: float  # the uses in which a node ever sends, as the nodes' mean


@torch.no_grad()
def measured_power(system: System, task: Task, limit: str, seed: int) -> Radiated:
    """On inputs and links of its own. `limit` is "average" or "peak"."""
    setup, count = system.propagation.setup, system.propagation.simulator.chunk
    fading = setup.channel.fading
    width = setup.nodes * setup.uses * setup.node_antennas * (fading.rx_antennas if _needs_links(setup) else 1)
    means, peaks = [], []
    for number in range(max(1, min(POWER_ROWS, POWER_NUMBERS // width) // count)):
        sent = _signal(system, task, count, derive_seed(seed, "power", number))
        powers = node_powers(sent, setup.channel.intensity).double()
        means.append(powers.mean(0))
        peaks.append(powers.amax(0))
    mean = torch.stack(means).mean(0) / task.streams[0].presence  # [U, K], of a node that takes part
    peak = torch.stack(peaks).amax(0)
    power = peak.max() if limit == "peak" else mean.mean(0).max()
    return Radiated(float(power), float(mean.sum(0).mean()), float((peak > 0).sum(0).double().mean()))


@torch.no_grad()
def papr_db(system: System, task: Task, seed: int) -> float | None:
    """None where the channel has no waveform."""
    setup, simulator = system.propagation.setup, system.propagation.simulator
    if setup.channel.fading is None or not setup.channel.fading.link_kind.has_waveform:
        return None
    count = max(1, min(PAPR_ROWS, PAPR_SYMBOLS // (task.nodes * setup.uses)) // simulator.group) * simulator.group
    sent = _signal(system, task, min(count, simulator.chunk) if _needs_links(setup) else count, seed)
    beams = setup.beams(Sounding() if system.mapper is None else system.mapper.sounding(), sent)
    return round(simulator.carrier.papr_db(sent, beams), 2)


def _needs_links(setup: Setup) -> bool:
    return setup.channel.fading is not None and setup.channel.fading.mode.precodes


def _signal(system: System, task: Task, count: int, seed: int) -> Tensor:
    propagation, known = system.propagation, None
    device = propagation.anchor.device
    if _needs_links(propagation.setup):
        known = system.sounded(propagation.realise(count, derive_seed(seed, "papr"))).at_nodes
    with torch_seed(derive_seed(seed, "parts"), device):
        return system.send(torch.tensor(draw_inputs(task, count, generator(seed, "papr")), device=device), known)
