"""The plain channel that is about as noisy as a faded one.

The equivalent channel only guides designs. Every reported error comes from the full simulation.
"""

import math
from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np

from learned_comp._base import Array
from learned_comp.channels._channel import Channel, is_ideal, with_precoder
from learned_comp.channels._csi import Losses
from learned_comp.channels._fading import Fading, path_amplitudes
from learned_comp.channels._gain_curve import GainCurve
from learned_comp.channels._impairments import Impairments
from learned_comp.channels.noise._additive import SNR_LIMITS, Additive, Gaussian
from learned_comp.channels.noise._law import Law
from learned_comp.problem import Task

TYPICAL_VARIANCE = {"average": 1.0, "peak": 0.5}  # of a table's symbols under each limit
GAINS, STRIDE = 21, 8  # Fibonacci numbers, which pair the quantiles of phase and size evenly


def first_curve(channel: Channel, task: Task, power: str, variance: float | None = None) -> GainCurve:
    """The best gain curve for a sum of real symbols of this variance. A learned one starts from it."""
    from learned_comp.channels._calibration import known_links

    assert isinstance(channel, Additive) and channel.fading is not None
    nodes, variance = task.nodes, (variance or TYPICAL_VARIANCE[power]) * task.streams[0].presence
    noise = receiver_noise(channel, nodes) / 2 / variance
    curve = known_links(channel.fading, nodes).best_for_a_sum(noise, power, channel.fading.mode.informs_receiver)
    return replace(curve, snr_db=channel.point)


def _precoded_noise(channel: Additive, task: Task, power: str, precoder: str) -> tuple[float, float]:
    """Where nodes adapt to their links: the factor on the noise, and the share of their energy that is misaligned."""
    from learned_comp.channels._calibration import Turn, known_links

    fading = channel.fading
    assert fading is not None
    turn = Turn(fading, tuple(range(task.nodes)), task.nodes, task.outputs, power)
    if precoder != "learned":
        factor, misaligned = turn.errors()
    else:
        _, factor, misaligned = known_links(fading, task.nodes).errors(first_curve(channel, task, power))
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


def hardware_gains(errors: Impairments) -> tuple[Array, Array]:
    """A few of the complex factors that a node's hardware may put on its link, and their chances."""
    quantiles = np.array([NormalDist().inv_cdf((rank + 0.5) / GAINS) for rank in range(GAINS)])
    variance = math.radians(errors.phase_deg) ** 2 + (errors.timing**2 + errors.frequency**2) * math.pi**2 / 9
    sizes = 10 ** (errors.gain_db / 20 * quantiles[(np.arange(GAINS) * STRIDE + GAINS // 2) % GAINS])
    gains, chances = sizes * np.exp(1j * math.sqrt(variance) * quantiles), np.full(GAINS, (1 - errors.dropout) / GAINS)
    return (np.r_[gains, 0], np.r_[chances, errors.dropout]) if errors.dropout else (gains, chances)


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


def equivalent(channel: Channel, task: Task, power: str = "average", precoder: str = "inversion") -> Law:
    """The noise on which one stream's sum, sent at full power, is about as noisy."""
    if is_ideal(channel) or not isinstance(channel, Additive):
        return channel.numerics.softened()
    channel = with_precoder(channel, precoder)
    nodes, streams, fading = task.nodes, task.outputs, channel.fading
    present = nodes * task.streams[0].presence
    n0, distortion_power = receiver_noise(channel, nodes) * streams, present * distortion(channel)
    noise = n0
    if fading is not None:
        losses = Losses(estimation_loss(fading, nodes, power), partial(_precoded_noise, channel, task, power, precoder))
        noise = fading.mode.equivalent_noise(n0, nodes, streams, losses)
    law = (channel if fading is None or fading.mode.precodes else Gaussian()).numerics
    snr_db = -10 * math.log10((noise + distortion_power) / law.variate.power)
    return law.at(float(np.clip(snr_db, *SNR_LIMITS))).softened()
