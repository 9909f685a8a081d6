"""The receiver knows every node's link, and pulls the nodes apart."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from learned_comp.channels import _combining
from learned_comp.channels._layout import Front, Layout
from learned_comp.channels.csi._mode import CsiMode, Losses, Reception, Truth

if TYPE_CHECKING:
    from torch import Tensor


class AtReceiver(CsiMode):
    name = "receiver"
    front_end = Front.SEPARATE
    channel_meaning = "the link of each node behind its beamformers, or its estimate"

    def at_receiver(self, truth: Truth) -> Tensor:
        return truth.links

    def channel_shape(self, layout: Layout) -> tuple[int, ...]:
        return layout.uses, self.keys.rx_antennas, layout.nodes, layout.streams

    def channel_of(self, known: Any, beams: Tensor, level: float, arrivals: Tensor | None) -> Tensor:
        import torch

        return torch.einsum("nurka,kal->nurkl", known, beams / level)

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        def equalise(centred: Any, links: Any) -> tuple[Any, Any]:
            return reception.equalise(*_combining.reweighted(xp, centred, links, reception.rounds))

        return _combining.separate(xp, antennas, channel, *reception.moments(), equalise)

    def equivalent_noise(self, n0: float, nodes: int, streams: int, losses: Losses) -> float:
        spare = self.keys.rx_antennas - nodes * streams
        if spare < 0:
            return super().equivalent_noise(n0, nodes, streams, losses)
        return nodes * n0 * losses.estimation / (spare + 1)
