"""Sets of nodes that are on the air together, on NumPy arrays or torch tensors (`xp`).

N draws, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from learned_comp._base import Array


def turns_of(scheduled: Array) -> list[tuple[tuple[int, ...], list[int]]]:
    """Each set of nodes that is on the air together, with its uses, from a mask [U, K]. An empty use counts as all's.

    >>> turns_of(np.array([[True, False], [False, True], [True, False]]))
    [((0,), [0, 2]), ((1,), [1])]
    """
    turns: dict[tuple[int, ...], list[int]] = {}
    for use, row in enumerate(scheduled):
        turns.setdefault(tuple(np.flatnonzero(row | ~row.any()).tolist()), []).append(use)
    return list(turns.items())


def by_turns(
    xp: Any, links: Any, scheduled: Array, weights: Callable[[tuple[int, ...], Any], tuple[Any, Any]]
) -> tuple[Any, Any]:
    """Precoders [N, U, K, A, L] and combiners [N, U, R, L] for links [N, 1 or U, R, K, A]. Each use is steered for
    the nodes that are on the air in it; `weights(nodes, their links)` does that for one set."""
    count, varying, antennas, nodes, transmitting = links.shape
    turns = turns_of(scheduled)
    uses = varying if len(turns) == 1 else len(scheduled)
    precoders = combiners = None
    for senders, places in turns:
        places, chosen = places[:uses], list(senders)
        own = links[:, places if varying > 1 else [0]][:, :, :, chosen]
        precoder, combiner = weights(senders, own.reshape(-1, antennas, len(chosen), transmitting))
        if precoders is None or combiners is None:
            streams, like = combiner.shape[-1], {"dtype": combiner.dtype, "device": combiner.device}
            precoders = xp.zeros((count, uses, nodes, transmitting, streams), **like)
            combiners = xp.zeros((count, uses, antennas, streams), **like)
        precoders[:, [[use] for use in places], chosen] = precoder.reshape(count, -1, *precoder.shape[1:])
        combiners[:, places] = combiner.reshape(count, -1, *combiner.shape[1:])
    return precoders, combiners
