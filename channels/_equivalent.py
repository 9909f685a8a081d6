"""Large-scale gains, and the plain channel that is about as noisy as a faded one.

The equivalent channel only guides designs. Every reported error comes from the full simulation.
"""

import math
from functools import partial

import numpy as np

from learned_comp._base import Array
from learned_comp.channels._channel import Channel, is_ideal
from learned_comp.channels._fading import Fading
from learned_comp.channels.csi._mode import Losses
from learned_comp.channels.noise._additive import SNR_LIMITS, Additive
from learned_comp.channels.noise._gaussian import Gaussian
from learned_comp.channels.noise._law import Law
from learned_comp.problem import Task


def path_amplitudes(fading: Fading, nodes: int) -> Array:
    """Each node's large-scale amplitude [K]. Power control only backs off, so no node passes its limit."""
    losses = np.array(fading.path_loss_db or [0.0] * nodes, dtype=np.float64)
    return 10 ** (-(np.full(nodes, losses.max()) if fading.power_control else losses) / 20)


def _precoded_noise(channel: Additive, task: Task, power: str) -> tuple[float, float]:
    """Where nodes adapt to their links: the factor on the noise, and the share of their energy that is misaligned."""
    from learned_comp.channels.fading._calibration import Turn

    fading = channel.fading
    assert fading is not None
    turn = Turn(fading, tuple(range(task.nodes)), task.outputs, power)
    factor, misaligned = turn.errors()
    if turn.steered and channel.numerics.heavy:  # a mean over antennas widens such noise, where it keeps a variance
        variates = channel.numerics.standard((2 * fading.rx_antennas, 2048), 0).numpy()
        factor *= float(np.median(np.abs(variates.sum(0))) / np.median(np.abs(variates))) ** 2 / len(variates)
    return factor, misaligned


def distortion(channel: Channel) -> float:
    """Roughly the share of a node's energy that its hardware turns into error."""
    errors, fading = channel.impairments, channel.fading
    own = math.radians(errors.phase_deg) ** 2 + (errors.gain_db * math.log(10) / 20) ** 2
    if fading is not None and fading.mode.has_pilots:  # the pilots carry the same errors
        own = 0.0
    return min(own + errors.dropout + (errors.timing**2 + errors.frequency**2) * math.pi**2 / 9, 1.0)


def estimation_loss(fading: Fading, nodes: int, power: str) -> float:
    """The factor by which errors in the links' estimates raise the noise after separating the nodes."""
    if not (fading.mode.separates and fading.mode.has_pilots):
        return 1.0
    pilots = fading.link_kind.pilots(nodes, 1, power)
    return 1 + nodes / (pilots.boost * pilots.repeats)


def separating_noise(channel: Additive, nodes: int, power: str) -> float:
    """The N0 that the equaliser is told, relative to the nodes' mean large-scale gain."""
    assert channel.fading is not None
    law, gain = channel.numerics, float(np.mean(path_amplitudes(channel.fading, nodes) ** 2))
    return law.n0 * law.variate.power * estimation_loss(channel.fading, nodes, power) / gain


def receiver_noise(channel: Additive, nodes: int) -> float:
    """N0 relative to the nodes' mean large-scale gain, with the bursts' share."""
    gain = 1.0 if channel.fading is None else float(np.mean(path_amplitudes(channel.fading, nodes) ** 2))
    errors = channel.impairments
    law, bursts = channel.numerics, min(errors.burst_probability * 10 ** (errors.burst_db / 10), 3)
    return law.n0 * (law.variate.power + bursts) / gain


def equivalent(channel: Channel, task: Task, power: str = "average") -> Law:
    """The noise on which one stream's sum, sent at full power, is about as noisy."""
    if is_ideal(channel) or not isinstance(channel, Additive):
        return channel.numerics.softened()
    nodes, streams, fading = task.nodes, task.outputs, channel.fading
    n0, spoilt = receiver_noise(channel, nodes) * streams, nodes * distortion(channel)
    noise = n0
    if fading is not None:
        losses = Losses(estimation_loss(fading, nodes, power), partial(_precoded_noise, channel, task, power))
        noise = fading.mode.equivalent_noise(n0, nodes, streams, losses)
    law = (channel if fading is None or fading.mode.precodes else Gaussian()).numerics
    snr_db = -10 * math.log10((noise + spoilt) / law.variate.power)
    return law.at(float(np.clip(snr_db, *SNR_LIMITS))).softened()
