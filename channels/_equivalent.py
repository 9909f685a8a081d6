"""Large-scale gains, the scale of channel inversion, and the plain channel that is about as noisy as a faded one.

The equivalent channel only guides designs. Every reported error comes from the full simulation.
"""

import math
from functools import cache

import numpy as np

from learned_comp._base._arrays import Array, generator
from learned_comp.channels._channel import Channel, is_ideal
from learned_comp.channels._settings import Fading, has_pilots, pilot_repeats, separates
from learned_comp.channels.noise._additive import SNR_LIMITS, Additive
from learned_comp.channels.noise._gaussian import Gaussian
from learned_comp.channels.noise._law import Law
from learned_comp.problem._task import Task


def path_amplitudes(fading: Fading, nodes: int) -> Array:
    """Each node's large-scale amplitude [K]. Power control only backs off, so no node passes its limit."""
    losses = np.array(fading.path_loss_db or [0.0] * nodes, dtype=np.float64)
    return 10 ** (-(np.full(nodes, losses.max()) if fading.power_control else losses) / 20)


@cache
def inversion_gain(fading: Fading, streams: int, power: str) -> float:
    """ρ: a node sends √ρ H⁺x when every squared singular value of H reaches the threshold, and nothing otherwise.

    ρ = threshold keeps each single symbol within the limit. An average limit on Rayleigh links allows more:
    1 / ρ = E[(H Hᴴ)⁻¹ if sending], integrated once over a fixed sample and rounded up by three standard errors.
    """
    if power == "peak" or (fading.kind == "ofdm" and fading.model not in ("tdl-a", "tdl-b", "tdl-c")):
        return fading.threshold

    def root(coefficient: float, size: int) -> Array:
        return np.linalg.cholesky(coefficient ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))

    shape = (2**20 // (streams * fading.tx_antennas), streams, fading.tx_antennas, 2)
    h = generator("inversion").normal(scale=math.sqrt(0.5), size=shape).view(np.complex128)[..., 0]
    h = root(fading.rx_correlation, streams) @ h @ root(fading.tx_correlation, fading.tx_antennas).T
    values, vectors = np.linalg.eigh(h @ h.conj().swapaxes(1, 2))
    costs = np.where(values[:, :1] >= fading.threshold, 1 / values, 0)
    mean = np.einsum("nij,nj,nkj->ik", vectors, costs, vectors.conj(), optimize=True) / len(h)
    spent = np.linalg.eigvalsh(mean)[-1] + 3 * costs[:, 0].std() / math.sqrt(len(h))
    return max(fading.threshold, 1 / float(spent)) if spent > 0 else fading.threshold


def distortion(channel: Channel) -> float:
    """Roughly the share of a node's energy that its hardware turns into error."""
    errors, fading = channel.impairments, channel.fading
    own = math.radians(errors.phase_deg) ** 2 + (errors.gain_db * math.log(10) / 20) ** 2
    if fading is not None and has_pilots(fading):  # the pilots carry the same errors
        own = 0.0
    return min(own + errors.dropout + (errors.timing**2 + errors.frequency**2) * math.pi**2 / 9, 1.0)


def estimation_loss(fading: Fading, nodes: int) -> float:
    """The factor by which errors in the links' estimates raise the noise after separating the nodes."""
    if fading.csi != "node_pilots":
        return 1.0
    boost = nodes if fading.kind == "ofdm" else 1  # there a node puts a symbol's energy on its share of the subcarriers
    return 1 + nodes / (boost * pilot_repeats(fading, nodes))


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
    if fading is None:
        noise = n0
    elif fading.csi == "transmitter":
        noise = n0 / inversion_gain(fading, streams, power) + nodes * min(fading.threshold, 1.0)
    elif separates(fading) and fading.rx_antennas >= nodes * streams:
        noise = nodes * n0 * estimation_loss(fading, nodes) / (fading.rx_antennas - nodes * streams + 1)
    else:
        noise = nodes * (nodes * streams + n0) / fading.rx_antennas
    law = (channel if fading is None or fading.csi == "transmitter" else Gaussian()).numerics
    snr_db = -10 * math.log10((noise + spoilt) / law.variate.power)
    return law.at(float(np.clip(snr_db, *SNR_LIMITS))).softened()
