"""The receiver knows every link and picks a beamformer C. It tells each node CᴴH_k, which that node inverts."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from learned_comp._base import derive_seed
from learned_comp.channels import _combining
from learned_comp.channels.csi._mode import Reception, Truth
from learned_comp.channels.csi._precoded import Calibrated
from learned_comp.channels.csi._transmitter import AtTransmitter, inverted, weakest_gain
from learned_comp.channels.fading._steering import seen_through, steer
from learned_comp.channels.fading._turns import by_turns

if TYPE_CHECKING:
    from torch import Tensor


class Full(AtTransmitter):
    name = "full"
    channel_meaning = "the receive beamformer over the root of the gain"
    informs_receiver = True
    separating = "receiver"

    def steers(self, streams: int) -> bool:
        return self.keys.rx_antennas > streams

    def couples_nodes(self, streams: int, power: str) -> bool:
        return self.steers(streams) or power == "peak"

    def gain(self, power: str, measured: Calibrated) -> float | None:
        return None if power == "peak" else super().gain(power, measured)

    def combiner(self, xp: Any, links: Any, streams: int) -> Any:
        return steer(xp, links, streams) if self.steers(streams) else super().combiner(xp, links, streams)

    def precoders(self, xp: Any, known: Any, arrival: Any) -> Any:
        return inverted(xp, known) if arrival is None else super().precoders(xp, known, arrival)

    def weights(self, xp: Any, links: Any, combiner: Any, gain: Any, error: Any = 0.0) -> tuple[Any, Any]:
        if gain is not None:
            return super().weights(xp, links, combiner, gain, error)
        known, combiner = self._for_the_weakest(xp, seen_through(combiner, links) + error, combiner)
        return self.precoders(xp, known, None), combiner

    def at_nodes(self, truth: Truth) -> Tensor:
        """The links behind the beamformer, [N, 1 or U, L, K, A]."""
        known = self._exchanged(truth)[0].movedim(-1, 2)
        return known * (truth.paths[:, None] if truth.curve is None else truth.level)

    def at_receiver(self, truth: Truth) -> Tensor:
        """The beamformer, [N, U, R, L]."""
        return self._exchanged(truth)[1].expand(-1, len(truth.scheduled), -1, -1)

    def channel_of(self, known: Any, beams: Tensor, level: float, arrivals: Tensor | None) -> Tensor:
        return known if arrivals is None else known / arrivals[:, None, None]

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        return _combining.beamformed(xp, antennas, channel)

    def _for_the_weakest(self, xp: Any, known: Any, combiner: Any) -> tuple[Any, Any]:
        """Under a peak limit the beamformer is scaled until the weakest node above the threshold has a gain of 1.
        Those below it are told a link of zero."""
        weakest = weakest_gain(xp, known)
        sending = weakest >= self.keys.threshold
        root = xp.amin(xp.where(sending, weakest, math.inf), 1)[:, None, None] ** 0.5
        root = xp.where(root < math.inf, root, 1.0)
        return known * sending[..., None, None] / root[..., None], combiner / root

    def _exchanged(self, truth: Truth) -> tuple[Tensor, Tensor]:
        """What the nodes are told, as [N, 1 or U, K, A, L], and the beamformer."""
        import torch

        streams, schedule, curve = truth.beams.shape[-1], truth.scheduled.tolist(), truth.curve
        # Inversion leaves path loss to power control. A gain curve makes up for it too.
        paths = torch.ones_like(truth.paths) if curve is None else truth.paths / truth.level

        def of_turn(nodes: tuple[int, ...], links: Tensor) -> tuple[Tensor, Tensor]:
            name = f"combiner {derive_seed(nodes, schedule, paths.tolist())}"
            combiner = truth.kept(name, lambda: self.combiner(torch, links, streams)).to(links.dtype)
            known = seen_through(combiner, links)
            if self.keys.csi_error:
                error = truth.error(f"csi error {nodes}", known.shape, self.keys.csi_error)
                known = known + error * paths[list(nodes), None, None]
            if curve is not None:
                known, combiner = curve.balanced(torch, known, combiner)
            elif truth.power == "peak":
                known, combiner = self._for_the_weakest(torch, known, combiner)
            return known.swapaxes(-1, -2), combiner

        return by_turns(torch, truth.small_scale * paths[:, None], truth.scheduled, of_turn)
