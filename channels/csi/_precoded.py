"""What the modes share in which nodes adapt to their links, so that their symbols add up at the receiver."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Protocol

from learned_comp.channels import _combining
from learned_comp.channels._layout import Front
from learned_comp.channels.csi._mode import CsiMode, Losses, Reception, Truth
from learned_comp.channels.fading._steering import seen_through

if TYPE_CHECKING:
    from torch import Tensor


class Calibrated(Protocol):
    """What a sample of the links' law says."""

    def affordable_gain(self) -> float:
        """The most with which inverted symbols can arrive, within an average power limit."""

    def mean_arrival(self) -> float:
        """The mean amplitude with which symbols arrive when they are sent for a gain of 1."""


class Precoded(CsiMode):
    """By default the receiver knows no link, and reads one antenna for each stream."""

    front_end = Front.DIRECT
    precodes = True
    informs_receiver = False

    @abstractmethod
    def gain(self, power: str, measured: Calibrated) -> float | None:
        """The power gain with which symbols arrive. None where each draw has its own."""

    @abstractmethod
    def precoders(self, xp: Any, known: Any, arrival: Any) -> Any:
        """[..., A, L], for a node that knows its link behind the combiner as [..., L, A]. `arrival` is √gain."""

    def steers(self, streams: int) -> bool:
        """Whether the receiver chooses a beamformer."""
        return False

    def couples_nodes(self, streams: int, power: str) -> bool:
        """Whether a node's precoder depends on which others are on the air."""
        return False

    def combiner(self, xp: Any, links: Any, streams: int) -> Any:
        """Orthonormal [N, R, L] for links [N, R, K, A]."""
        count, antennas = links.shape[:2]
        first = xp.eye(antennas, streams, dtype=links.dtype, device=links.device)
        return xp.broadcast_to(first, (count, antennas, streams))

    def weights(self, xp: Any, links: Any, combiner: Any, gain: Any, error: Any = 0.0) -> tuple[Any, Any]:
        """The precoders [N, K, A, L], and the combiner scaled so that it gives the sum.

        `error` is in what the nodes know of their links behind the combiner, [N, K, L, A].
        """
        known = seen_through(combiner, links) + error
        return self.precoders(xp, known, math.sqrt(gain)), combiner / math.sqrt(gain)

    def idle_antennas(self, streams: int) -> dict[str, str]:
        if self.informs_receiver or self.keys.rx_antennas <= streams:
            return {}
        reason = f"under csi: {self.name}, where the receiver reads only its first {streams}; csi: full uses all"
        return dict.fromkeys(["rx_antennas"] + ["rx_correlation", "sector_deg"] * (streams == 1), reason)

    def at_nodes(self, truth: Truth) -> Tensor:
        if not self.keys.csi_error:
            return truth.links
        error = truth.error("csi error", truth.links.shape, self.keys.csi_error)
        return truth.links + error * truth.paths[:, None]

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        return _combining.direct(xp, antennas[..., : reception.layout.streams] / reception.arrivals[:, None])

    def equivalent_noise(self, n0: float, nodes: int, streams: int, losses: Losses) -> float:
        factor, misaligned = losses.precoding()
        return n0 * factor + nodes * misaligned
