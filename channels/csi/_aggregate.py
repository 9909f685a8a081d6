"""The receiver knows the sum of all links."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from learned_comp.channels import _combining
from learned_comp.channels._layout import Front
from learned_comp.channels.csi._mode import CsiMode, Reception, Truth

if TYPE_CHECKING:
    from torch import Tensor


class Aggregate(CsiMode):
    name = "aggregate"
    front_end = Front.SUMMED
    channel_meaning = "the sum of all links behind their beamformers, or its estimate"

    def at_receiver(self, truth: Truth) -> Tensor:
        """G = Σ_k H_k V_k over the nodes that are on the air, [N, U, R, L]."""
        import torch

        weights = truth.paths.new_tensor(truth.scheduled) * truth.paths
        return torch.einsum("nurka,ukal->nurl", truth.small_scale, weights[:, :, None, None] * truth.beams)

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        trusted = _combining.reweighted(xp, antennas, channel, reception.rounds)
        return _combining.summed(xp, *trusted, reception.layout)
