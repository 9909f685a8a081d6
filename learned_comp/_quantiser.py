"""Scalar quantisers, and a set of real readings split for training and scoring."""

from dataclasses import dataclass

import numpy as np

from learned_comp._arrays import Array


@dataclass(frozen=True, eq=False)
class Quantiser:
    """A reading x becomes level i where edges[i-1] <= x < edges[i].

    >>> Quantiser(np.array([0.0, 1.0]), np.array([0.5])).indices(np.array([-3, 0.5])).tolist()
    [0, 1]
    """

    levels: Array  # [q], ascending
    edges: Array  # [q - 1], ascending

    def indices(self, readings: Array) -> Array:
        return np.searchsorted(self.edges, readings, side="right")


@dataclass(frozen=True, eq=False)
class Readings:
    """Real values, a row per instant and a column per node. The quantiser was fitted on `train` alone."""

    train: Array  # [N, K]
    held_back: Array  # [M, K]
    quantiser: Quantiser
