"""Nodes at random distances from the receiver."""

import numpy as np

from learned_comp._base import Array, generator
from learned_comp.channels._fading_keys import FadingKeys


def placed_amplitudes(keys: FadingKeys, draws: int, nodes: int, among: int, seed: int) -> Array:
    """The amplitudes [draws, nodes] of nodes that lie evenly on the ring, beside that of one at its outer edge.

    Under power control they all arrive like the farthest `among` so many.
    """
    assert keys.distances_m is not None
    (near, far), rng = keys.distances_m, generator(seed, "distances")
    areas = rng.random((draws, 1)) ** (1 / among) if keys.power_control else rng.random((draws, nodes))
    squares = (near / far) ** 2 + (1 - (near / far) ** 2) * areas
    return np.repeat(squares ** (-keys.exponent / 4), nodes // areas.shape[1], 1)
