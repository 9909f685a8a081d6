"""Designs that need aligned phases. The receiver works out each node's weights, which correct the next frame.

The nodes' own pilots are never corrected, so neither end needs a memory. The joint pilots are, and show the receiver
the gain, the phase and the delay that the corrected nodes have in common.
"""

import math
from typing import NamedTuple

import numpy as np

from learned_comp._base import Array, to_axes
from learned_comp.channels import combining
from learned_comp.codebook import Codebook, by_table
from learned_comp.modem._feedback import Feedback
from learned_comp.modem._heard import Heard
from learned_comp.modem._ofdm import energies, times_of

DEEPEST_FADE = 1e-6  # of a link's power, below which it is not inverted further
REGULARISATION = 0.3  # of the noise
AMPLITUDES = np.geomspace(1e-3, 10, 400)  # of a link, over which a precoder's strongest weight is looked for
ALIGNED = 2.0  # times the noise: the misalignment that a frame may have


class Precoding(NamedTuple):
    weights: Array  # [K, F]
    arrivals: Array  # [K, F]: the factor that a node's symbol should have in the sum that the decoder reads


class Aligned(NamedTuple):
    values: Array
    aligned: bool
    feedback: list[Feedback | None]


def precoding(design: Codebook, links: Array, present: Array, noise: float) -> Precoding:
    """For links [K, F] of unit mean power. A design for fading has its own rule."""
    if design.front_end is not None:
        weights, combiner = design.precode(links.T[:, None, None, :, None])
        use = np.abs(weights).argmax(1)[:, None]  # nodes that take turns have a weight only in their own
        weights = np.take_along_axis(weights, use, 1)[:, 0, :, 0, 0].T * present[:, None]
        return Precoding(weights, (links * weights * combiner[:, 0, 0, 0].conj()).real)
    # Regularised inversion: in a deep fade it is better that one node arrives too weak than that all meet more noise.
    weights = present[:, None] * links.conj() / (energies(links) + max(REGULARISATION * noise, DEEPEST_FADE))
    costs, arrivals = energies(weights), (links * weights).real
    gains = (costs.sum(0) + DEEPEST_FADE) ** -0.5  # the share of the power over the subcarriers of least mean noise
    gains = gains / (costs * gains).mean(1).max()
    return Precoding(weights * np.sqrt(gains), arrivals * present.sum() / (arrivals.sum(0) + DEEPEST_FADE))


def strongest_weight(design: Codebook) -> float:
    """The most power that a node's weights can have, as a mean over the subcarriers."""
    if design.front_end is None:
        return 1.0
    links = np.broadcast_to(AMPLITUDES, (design.task.nodes, len(AMPLITUDES)))
    return max(1.0, float(energies(precoding(design, links, np.ones(len(links), bool), 0.0).weights).max()))


def receive(design: Codebook, heard: Heard, point: float, design_noise: float, in_all: int) -> Aligned:
    """`in_all` counts the results of all frames that will be decoded."""
    links, plan, level = heard.links, heard.plan, math.sqrt(heard.links.power)
    own = links.steady[:, :, 0].mean(1) / level
    weights, arrivals = precoding(design, own, links.present, heard.noise)
    joint = heard.symbols(plan.joint)[0] * heard.sequences.joint_pilots().conj() / level
    common, phases = _common_link(joint[:, :-1].mean(1))
    # What takes an element to the decoder's sum. A subcarrier on which all nodes stay silent gives zero.
    undoing = arrivals.sum(0) * common.conj() / (energies(common) + DEEPEST_FADE)

    times, subcarriers = (each[0] for each in heard.where(slice(None)))
    turned = np.exp(-1j * np.interp(times, times_of(plan.joint.mean(1)), phases))
    sums = heard.data[0, 0] / level * (undoing[subcarriers] * turned)[:, None]

    probes = np.stack([heard.sequences.probes(node) for node in range(plan.needs.nodes)])
    missed = joint[:, -1] * np.exp(-1j * phases)[:, None] * undoing - (probes * arrivals[:, None]).sum(0)
    expected = energies(undoing).clip(0, 1 / DEEPEST_FADE) * heard.noise
    reached = np.abs(common).sum() / max(np.abs((own * weights).sum(0)).sum(), DEEPEST_FADE)
    aligned = reached > 0.5 and energies(missed).mean() <= (1 + ALIGNED) * max(expected.mean(), design_noise)
    return Aligned(_decided(design, sums, links.present, point, in_all), bool(aligned), _feedback(heard, weights))


def _common_link(pilots: Array) -> tuple[Array, Array]:
    """Pilots [S, F] as one link [F], and a phase for each sounding."""
    steps = np.angle((pilots[1:] * pilots[:-1].conj()).sum(1))
    phases = np.concatenate([[0], steps.cumsum()])
    return (pilots * np.exp(-1j * phases)[:, None]).mean(0), phases


def _decided(design: Codebook, sums: Array, present: Array, point: float, in_all: int) -> Array:
    if (table := by_table(design.decoder, in_all)) is not None:
        return table(to_axes(sums))
    layout = design.decoder.layout
    if not layout.counted:
        return design.decode(sums, point)
    share = np.full((len(sums), 1), present.mean())
    return design.decode(combining.with_count(np, to_axes(sums), layout, share), point)


def _feedback(heard: Heard, weights: Array) -> list[Feedback | None]:
    links, frame = heard.links, heard.sequences.frame
    facts = zip(weights, *(each.tolist() for each in (*links.rates, links.delays)), strict=True)
    return [Feedback(node, frame, *own) if links.present[node] else None for node, own in enumerate(facts)]
