"""The receiver estimates every node's link, from pilots of that node's own."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from learned_comp.channels.csi._mode import Truth
from learned_comp.channels.csi._receiver import AtReceiver

if TYPE_CHECKING:
    from torch import Tensor


class NodePilots(AtReceiver):
    name = "node_pilots"
    has_pilots = True

    def pilot_senders(self, nodes: int) -> int:
        return nodes

    def at_receiver(self, truth: Truth) -> Tensor:
        return truth.estimate()

    def channel_of(self, known: Any, beams: Tensor, level: float, arrivals: Tensor | None) -> Tensor:
        """The pilots went through the beamformers already."""
        return known / level
