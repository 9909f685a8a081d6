"""From a frame's elements to its results, in an open or a closed loop.

In an open loop the nodes know no link, and repeats on distant subcarriers stand in for the antennas that are missing.

In a closed loop the receiver works out each node's weights, which correct the next frame. The nodes' own pilots are
never corrected, so neither end needs a memory. The joint pilots are, and show the receiver the gain, the phase and the
delay that the corrected nodes have in common.
"""

import math
from typing import NamedTuple

import numpy as np

from learned_comp._base import Array, to_axes
from learned_comp.channels import combining
from learned_comp.codebook import Codebook, by_table, scheduled_in
from learned_comp.modem._feedback import Feedback
from learned_comp.modem._format import LINK_SPAN, SUBCARRIERS, energies, times_of, turns
from learned_comp.modem._links import Frame, Scattered, phase_steps

LINKS_AT_ONCE = 2**18
BEYOND_DESIGN = 10.0  # dB
DEEPEST_FADE = 1e-6  # of a link's power, below which it is not inverted further
REGULARISATION = 0.3  # of the noise
AMPLITUDES = np.geomspace(1e-3, 10, 400)  # of a link, over which a precoder's strongest weight is looked for
LINK_ERROR = LINK_SPAN / SUBCARRIERS  # the variance of a link from one sounding, over that of its pilot's noise


class Alignment(NamedTuple):
    """How a closed loop's nodes arrive. Energies are in the sum that the decoder reads."""

    reached: float  # the joint pilots' amplitude, over what the feedback aims at
    noise: float  # what the receiver's noise gives
    missed: Array  # [S]: the noise and all misalignment, in each sounding
    gain_errors: float  # the part of it that a wrong gain or phase of each node explains


class Decoded(NamedTuple):
    values: Array
    predicted: Array  # [K, n, A or 1, U]: the scattered pilots, as the soundings say that they should arrive
    variances: Array  # [K, n]: of that prediction's error, over the noise. Infinite where there is no prediction
    alignment: Alignment | None
    feedback: list[Feedback | None]


class Precoding(NamedTuple):
    weights: Array  # [K, F]
    arrivals: Array  # [K, F]: the factor that a node's symbol should have in the sum that the decoder reads


def decode(design: Codebook, frame: Frame, in_all: int) -> Decoded:
    """`in_all` counts the results of all frames that will be decoded."""
    return _closed_loop(design, frame, in_all) if frame.format.needs.closed else _open_loop(design, frame)


def from_antennas(design: Codebook, samples: Array, links: Array | None, present: int, noise: float) -> Array:
    """An open loop's decisions for samples [N, U, R] and links [N, R, K] of unit mean power."""
    front, point = design.front_end, _told(design, noise)
    assert front is not None
    if links is None:
        return design.receive(samples, None, present, point)
    if front.mode.separates:
        channel = np.broadcast_to(links[:, None], (len(links), design.uses, *links.shape[1:]))
    else:
        scheduled = scheduled_in(design.tables, design.task.nodes).astype(np.complex64)
        channel = (links.reshape(-1, design.task.nodes) @ scheduled.T).reshape(*links.shape[:2], -1).swapaxes(1, 2)
    return design.receive(samples, channel[..., None], present, point)


def from_sums(design: Codebook, sums: Array, present: int, noise: float, in_all: int = 0) -> Array:
    """A closed loop's decisions for sums [N, U]."""
    if (table := by_table(design.decoder, in_all)) is not None:
        return table(to_axes(sums))
    layout, point = design.decoder.layout, _told(design, noise)
    if not layout.counted:
        return design.decode(sums, point)
    share = np.full((len(sums), 1), present / design.task.nodes)
    return design.decode(combining.with_count(np, to_axes(sums), layout, share), point)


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


def _told(design: Codebook, noise: float) -> float:
    """The SNR in dB for a receiver that reads it. It stays near what that has seen."""
    point, trained = design.decoder.point, (design.experiment or {}).get("train")
    low, high = point - BEYOND_DESIGN, point + BEYOND_DESIGN
    if design.decoder.program.reads_point and isinstance(trained, dict) and trained.get("range"):
        low, high = trained["range"]
    return float(min(max(-10 * math.log10(noise), low), high))


def _open_loop(design: Codebook, frame: Frame) -> Decoded:
    assert design.front_end is not None
    needs, level, scattered = frame.format.needs, math.sqrt(frame.soundings.power), frame.scattered
    antennas, present = design.front_end.radio.antennas, int(frame.soundings.present.sum())
    samples = frame.data.transpose(2, 3, 1, 0).reshape(needs.results, needs.uses, -1)[..., :antennas] / level
    variances, nodes = np.full(scattered.times.shape, LINK_ERROR), np.arange(needs.nodes)
    if not needs.tracks_links:
        values = from_antennas(design, samples, None, present, frame.noise)
        return Decoded(values, _up_to_a_phase(frame), variances, None, [None] * needs.nodes)
    fresh = np.stack([frame.sequences.fresh_phases(node) for node in range(needs.nodes)], -1) / np.float32(level)
    found, step = [], max(1, LINKS_AT_ONCE // (needs.nodes * antennas * needs.uses))
    for part in (slice(start, start + step) for start in range(0, needs.results, step)):
        times, subcarriers = frame.where(frame.sequences.cells.results[:, part, None])
        links = frame.links.at(nodes, times, subcarriers) * fresh[:, part, :, None]  # [repeats, n, K, A]
        links = links.transpose(1, 0, 3, 2).reshape(links.shape[1], -1, needs.nodes)[:, :antennas]
        found.append(from_antennas(design, samples[part], links, present, frame.noise))
    predicted = frame.links.at(nodes[:, None, None], times_of(scattered.symbols), scattered.subcarriers[..., None])
    return Decoded(np.concatenate(found), predicted.swapaxes(2, 3), variances, None, [None] * needs.nodes)


def _up_to_a_phase(frame: Frame) -> Array:
    """The scattered pilots of a design that needs no links. Its two soundings are too far apart to follow a phase."""
    scattered, soundings = frame.scattered, frame.soundings
    nearer = (scattered.times > soundings.times.mean(1, keepdims=True)).astype(np.intp)
    links = soundings.links[np.arange(len(nearer))[:, None], nearer, :, scattered.subcarriers][..., None]
    return links * _phase_of((scattered.heard * links.conj()).sum(2, keepdims=True))


def _closed_loop(design: Codebook, frame: Frame, in_all: int) -> Decoded:
    format, present, level = frame.format, frame.soundings.present, math.sqrt(frame.soundings.power)
    own = frame.links.steady[:, :, 0].mean(1) / level
    weights, arrivals = precoding(design, own, present, frame.noise)
    joint = frame.grid.symbols(format.joint)[0] * frame.sequences.joint_pilots().conj() / level
    common = _CommonLink(joint[:, :-1].mean(1), times_of(format.joint[:, :-1].mean(1)), frame.scattered)
    # What takes an element to the decoder's sum. A subcarrier on which all nodes stay silent gives zero.
    undoing = arrivals.sum(0) * common.link.conj() / (energies(common.link) + DEEPEST_FADE)

    rows, subcarriers = format.places(frame.sequences.cells.results[0])
    turned = common.turn(times_of(format.rows)).conj()
    sums = frame.data[0, 0] / level * undoing[subcarriers, None] * turned[rows]
    values = from_sums(design, sums, int(present.sum()), frame.noise, in_all)

    probes = np.stack([frame.sequences.probes(node) for node in range(len(own))]) * arrivals[:, None]  # [K, S, F]
    missed = joint[:, -1] * common.turn(times_of(format.joint[:, -1:])).conj() * undoing - probes.sum(0)
    noises = energies(undoing).clip(0, 1 / DEEPEST_FADE) * frame.noise
    gain_errors, explained = _gain_errors(missed, probes, noises)
    aimed = (own * weights).real
    reached = float(np.abs(common.link).sum() / max(np.abs(aimed.sum(0)).sum(), DEEPEST_FADE))
    alignment = Alignment(reached, float(noises.mean()), energies(missed).mean(1), explained)

    links = aimed * (1 + gain_errors[:, None]) * (reached * level) * _phase_of(common.link)
    variances = LINK_ERROR * (0.5 + 2 * energies(weights) / len(joint))
    if design.front_end is not None:  # near its cut-off, a node may have been told otherwise than it would be now
        variances[precoding(design, own / 1.6, present, frame.noise).weights == 0] = np.inf
    places = np.arange(len(own))[:, None], frame.scattered.subcarriers
    predicted = links[places][..., None] * common.turn(times_of(frame.scattered.symbols))
    return Decoded(values, predicted[:, :, None], variances[places], alignment, _feedback(frame, weights))


class _CommonLink:
    """The joint pilots [S, F] at `times` as one link [F], and a phase that changes."""

    def __init__(self, pilots: Array, times: Array, scattered: Scattered) -> None:
        as_one_node = Scattered(*(part.reshape(1, -1, *part.shape[2:]) for part in scattered))
        as_one_node = as_one_node._replace(heard=as_one_node.heard[:, :, :1])
        steps = (pilots[1:] * pilots[:-1].conj()).sum(1)
        phases = phase_steps(pilots[None, :, None], steps[None], times[None], as_one_node)[0]
        self._times, self._cycles = times, np.concatenate([[0], phases.cumsum()]) / (2 * np.pi)
        self.link = (pilots * self.turn(times[:, None]).conj()).mean(0)

    def turn(self, times: Array) -> Array:
        rate = self._cycles[-1] / np.ptp(self._times)  # which goes on after the last pilots
        return turns(rate * times + np.interp(times, self._times, self._cycles - rate * self._times))


def _gain_errors(missed: Array, probes: Array, noises: Array) -> tuple[Array, float]:
    """Each node's [K], by weighted least squares; and their energy in the sum, less what noise adds to it."""
    weighted = probes.conj() / (noises + np.median(noises) + DEEPEST_FADE)
    scales = (weighted * probes).real.sum(2) + DEEPEST_FADE
    terms = weighted * missed / scales[..., None]
    errors = terms.sum(2)  # [K, S]
    unbiased = energies(errors) - energies(terms).sum(2)
    return errors.mean(1), float((unbiased * energies(probes).mean(2)).mean(1).sum())


def _feedback(frame: Frame, weights: Array) -> list[Feedback | None]:
    links, present = frame.links, frame.soundings.present
    facts = zip(weights, *(each.tolist() for each in (*links.rates, links.delays)), strict=True)
    return [Feedback(node, frame.label.frame, *own) if present[node] else None for node, own in enumerate(facts)]


def _phase_of(values: Array) -> Array:
    return values / (np.abs(values) + 1e-30)
