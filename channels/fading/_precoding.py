"""What nodes that know their links do to them, on NumPy arrays or torch tensors (`xp`).

N draws, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from learned_comp._base import Array
from learned_comp.channels.fading._steering import TINY, hermitian, inverse, product, seen_through, steer


class Precoding(NamedTuple):
    """A rule by which the nodes' symbols are made to add up at the receiver."""

    csi: str  # "transmitter", "full" or "phase"
    streams: int
    threshold: float

    def combiner(self, xp: Any, links: Any) -> Any:
        """Orthonormal [N, R, L] for links [N, R, K, A]. A receiver that knows no link takes its first antennas."""
        count, antennas = links.shape[:2]
        if self.csi == "full" and antennas > self.streams:
            return steer(xp, links, self.streams)
        first = xp.eye(antennas, self.streams, dtype=links.dtype, device=links.device)
        return xp.broadcast_to(first, (count, antennas, self.streams))

    def weights(self, xp: Any, links: Any, combiner: Any, gain: float | None, error: Any = 0.0) -> tuple[Any, Any]:
        """The precoders [N, K, A, L], and the combiner scaled so that it gives the sum.

        Args:
            gain: The power gain with which a symbol arrives. None takes the most that the weakest node of each draw
                can afford.
            error: In what the nodes know of their links behind the combiner, [N, K, L, A].
        """
        known = seen_through(combiner, links) + error
        if self.csi == "phase":
            assert gain is not None
            return hermitian(known / (abs(known) + TINY)) / math.sqrt(known.shape[-1]), combiner / math.sqrt(gain)
        gram = product(known, hermitian(known))
        weakest = gram[..., 0, 0].real if self.streams == 1 else xp.linalg.eigvalsh(gram)[..., 0]
        sending = weakest >= self.threshold
        precoders = product(hermitian(known), inverse(xp, gram)) * sending[..., None, None]
        if gain is not None:
            return precoders * math.sqrt(gain), combiner / math.sqrt(gain)
        root = xp.amin(xp.where(sending, weakest, math.inf), 1)[:, None, None] ** 0.5
        root = xp.where(root < math.inf, root, 1.0)
        return precoders * root[..., None], combiner / root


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
