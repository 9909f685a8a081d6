"""The receiver estimates the sum of all links, from pilots that the nodes send together."""

from __future__ import annotations

from typing import TYPE_CHECKING

from learned_comp.channels.csi._aggregate import Aggregate
from learned_comp.channels.csi._mode import Truth

if TYPE_CHECKING:
    from torch import Tensor


class Pilots(Aggregate):
    name = "pilots"
    has_pilots = True
    pilots_by_turn = True
    separating = "node_pilots"

    def pilot_senders(self, nodes: int) -> int:
        return 1

    def at_receiver(self, truth: Truth) -> Tensor:
        return truth.estimate()[:, :, :, 0].expand(-1, len(truth.scheduled), -1, -1)
