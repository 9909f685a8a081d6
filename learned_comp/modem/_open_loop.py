"""Designs whose nodes know no link. Repeats on distant subcarriers stand in for the antennas that are missing."""

import math

import numpy as np

from learned_comp._base import Array
from learned_comp.codebook import Codebook, scheduled_in
from learned_comp.modem._heard import Heard

LINKS_AT_ONCE = 2**18


def decided(design: Codebook, heard: Heard, point: float) -> Array:
    """Decisions [N] or [N, columns]."""
    front, needs, level = design.front_end, heard.plan.needs, math.sqrt(heard.links.power)
    assert front is not None
    antennas, present = front.radio.antennas, int(heard.links.present.sum())
    samples = heard.data.transpose(2, 3, 1, 0).reshape(needs.results, needs.uses, -1)[..., :antennas] / level
    if not needs.tracks_links:
        return design.receive(samples, None, present, point)
    fresh = np.stack([heard.sequences.fresh_phases(node) for node in range(needs.nodes)], -1) / np.float32(level)
    scheduled = scheduled_in(design.tables, needs.nodes).astype(np.complex64)
    found, step = [], max(1, LINKS_AT_ONCE // (needs.nodes * antennas * needs.uses))
    for part in (slice(start, start + step) for start in range(0, needs.results, step)):
        links = heard.links.at(*heard.where(part)) * fresh[:, part, :, None]  # [repeats, n, K, A]
        links = links.transpose(1, 0, 3, 2).reshape(links.shape[1], -1, needs.nodes)[:, :antennas]
        if front.mode.separates:
            channel = np.broadcast_to(links[:, None], (len(links), needs.uses, *links.shape[1:]))
        else:
            channel = (links.reshape(-1, needs.nodes) @ scheduled.T).reshape(*links.shape[:2], -1).swapaxes(1, 2)
        found.append(design.receive(samples[part], channel[..., None], present, point))
    return np.concatenate(found)
