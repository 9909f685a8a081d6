"""Transmit beamformers that need no channel knowledge."""

import numpy as np

from learned_comp._base import Array, generator


def random_beamformers(nodes: int, antennas: int, streams: int, seed: int) -> Array:
    """Complex [K, antennas, L] with orthonormal columns, uniformly distributed."""
    gaussian = generator(seed, "beamformers").normal(size=(nodes, antennas, streams, 2)).view(np.complex128)[..., 0]
    basis, triangle = np.linalg.qr(gaussian)
    return basis * np.sign(triangle.diagonal(axis1=1, axis2=2).real)[:, None]
