"""The built-in CSI modes: the receiver knows the links, the nodes do, both do, or nobody does."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from learned_comp._base import InputError, derive_seed
from learned_comp.channels import _combining
from learned_comp.channels._beamforming import TINY, by_turns, hermitian, inverse, product, seen_through, steer
from learned_comp.channels._combining import FrontEnd, Layout
from learned_comp.channels._csi import CsiMode, Losses, Reception, Truth

if TYPE_CHECKING:
    from torch import Tensor

LINE_CODE = "line_code"
MAX_BLIND_USES = 32  # the receiver inverts a matrix of this side for each prototype


class Calibrated(Protocol):
    """Gains that were measured on a sample of the links."""

    def affordable_gain(self) -> float:
        """The most with which inverted symbols can arrive, within an average power limit."""

    def mean_arrival(self) -> float:
        """The mean amplitude with which symbols arrive when they are sent for a gain of 1."""


class Precoded(CsiMode):
    """By default the receiver knows no link, and reads one antenna for each stream."""

    front_end = FrontEnd.DIRECT
    precodes = True
    informs_receiver = False

    @abstractmethod
    def gain(self, power: str, measured: Calibrated) -> float | None:
        """The power gain with which symbols arrive. None where each draw has its own."""

    @abstractmethod
    def precoders(self, xp: Any, known: Any, arrival: Any) -> Any:
        """[..., A, L], for a node that knows its link behind the combiner as [..., L, A]. `arrival` is √gain."""

    def signal(self, symbols: Tensor, links: Tensor, arrivals: Tensor | None) -> Tensor:
        """[N, U, K, A], for symbols [N, U, K, L], known links [N, 1 or U, R, K, A], and the amplitudes [U] to reach."""
        import torch

        known = links[:, :, : symbols.shape[3]].swapaxes(2, 3)
        weights = self.precoders(torch, known, None if arrivals is None else arrivals[:, None, None, None])
        return (weights * symbols[..., None, :]).sum(-1)

    def steers(self, streams: int) -> bool:
        """Whether the receiver chooses a beamformer."""
        return False

    def couples_nodes(self, streams: int, power: str) -> bool:
        """Whether a node's precoder depends on which others are on the air."""
        return False

    def antennas_read(self, streams: int) -> int:
        return self.keys.rx_antennas if self.steers(streams) else streams

    def as_inverted(self, links: Any) -> Any:
        """Links [..., R, K, A] to those antennas, as the ones that the precoders must undo."""
        return links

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

    def idle_antennas(self, streams: int, uses: int) -> dict[str, str]:
        coded = self.line_code is not None and (self.keys.rx_antennas, streams, uses % 2) == (2, 1, 0)
        if self.informs_receiver or self.keys.rx_antennas <= streams or coded:
            return {}
        reason = f"under csi: {self.name}, where the receiver reads only its first {streams}; csi: full uses all"
        keys = ["rx_antennas", "rx_correlation", "sector_deg"] if streams == 1 else ["rx_antennas"]
        return dict.fromkeys(keys, reason)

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


class AtTransmitter(Precoded):
    name = "transmitter"
    with_feedback: ClassVar[str | None] = "full"
    line_code: ClassVar[str | None] = LINE_CODE

    def idle_keys(self) -> dict[str, str]:
        return {}

    def gain(self, power: str, measured: Calibrated) -> float | None:
        """A peak limit holds in every draw, and an average one over all of them."""
        if power == "peak":
            return self.keys.threshold
        return max(self.keys.threshold, measured.affordable_gain())

    def precoders(self, xp: Any, known: Any, arrival: Any) -> Any:
        sending = weakest_gain(xp, known) >= self.keys.threshold
        return inverted(xp, known) * sending[..., None, None] * arrival


def weakest_gain(xp: Any, links: Any) -> Any:
    """The least power gain [...] of links [..., L, A]."""
    gram = product(links, hermitian(links))
    return gram[..., 0, 0].real if gram.shape[-1] == 1 else xp.linalg.eigvalsh(gram)[..., 0]


def inverted(xp: Any, links: Any) -> Any:
    """The right inverses [..., A, L] of links [..., L, A]. That of a zero link is zero."""
    return product(hermitian(links), inverse(xp, product(links, hermitian(links))))


class Phase(Precoded):
    name = "phase"

    def check_sizes(self, streams: int, uses: int) -> None:
        if streams > 1:
            raise InputError("phases alone cannot keep streams apart; for several outputs use csi: transmitter or full")

    def at_nodes(self, truth: Truth) -> Tensor:
        return super().at_nodes(truth).sgn()

    def gain(self, power: str, measured: Calibrated) -> float:
        """The receiver divides by the links' mean amplitude."""
        return max(measured.mean_arrival() ** 2, TINY)

    def precoders(self, xp: Any, known: Any, arrival: Any) -> Any:
        return hermitian(known / (abs(known) + TINY)) / math.sqrt(known.shape[-1])


class LineCode(Precoded):
    """The space-time line code. With links h1, h2 to two antennas and g = |h1|² + |h2|², a node sends its symbols a, b
    in two uses as (h1* a + h2* b*) / g and (h2* a* - h1* b) / g. Then y[use 1, antenna 1] + y[2, 2]* is Σa, and
    y[1, 2]* - y[2, 1] is Σb. Under Rayleigh fading E[1 / g] = 1, so nobody is silenced."""

    name = LINE_CODE
    line_code = LINE_CODE

    def check_sizes(self, streams: int, uses: int) -> None:
        if streams > 1 or uses % 2 or self.keys.rx_antennas < 2:
            raise InputError("the line code needs one output, an even link.uses and at least two rx_antennas")

    def idle_antennas(self, streams: int, uses: int) -> dict[str, str]:
        return {"rx_antennas": "beyond two under the line code"} if self.keys.rx_antennas > 2 else {}

    def antennas_read(self, streams: int) -> int:
        return 2

    def as_inverted(self, links: Any) -> Any:
        return links.swapaxes(-3, -2).flatten(-2)[..., None, :, :]

    def gain(self, power: str, measured: Calibrated) -> float:
        if power == "peak":
            raise InputError("the line code keeps an average power limit; under link.power: peak use inversion")
        return max(measured.affordable_gain(), TINY)

    def precoders(self, xp: Any, known: Any, arrival: Any) -> Any:
        return inverted(xp, known) * arrival

    def signal(self, symbols: Tensor, links: Tensor, arrivals: Tensor | None) -> Tensor:
        """Each use takes its own links."""
        import torch

        assert arrivals is not None
        symbols, links = symbols * arrivals[:, None, None], links[:, :, :2].expand(-1, len(arrivals), -1, -1, -1)
        (h11, h21), (h12, h22) = links[:, 0::2].unbind(2), links[:, 1::2].unbind(2)  # by antenna, then use
        gain = sum((h.real.square() + h.imag.square()).sum(-1, keepdim=True) for h in (h11, h21, h12, h22)) / 2
        a, b = symbols[:, 0::2] / (gain + TINY), symbols[:, 1::2] / (gain + TINY)
        return torch.stack([h11.conj() * a + (h21 * b).conj(), (h22 * a).conj() - h12.conj() * b], 2).flatten(1, 2)

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        first, second = antennas[:, 0::2], antennas[:, 1::2]
        a, b = first[..., 0] + second[..., 1].conj(), first[..., 1].conj() - second[..., 0]
        sums = xp.stack([a.real, a.imag, b.real, b.imag], -1).reshape(len(antennas), -1, 2)
        return (sums / reception.arrivals[:, None]).reshape(len(antennas), -1)

    def equivalent_noise(self, n0: float, nodes: int, streams: int, losses: Losses) -> float:
        return super().equivalent_noise(2 * n0, nodes, streams, losses)


class Full(AtTransmitter):
    name = "full"
    channel_meaning = "the receive beamformer over the root of the gain"
    informs_receiver = True
    separating = "receiver"
    line_code = None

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
        """The feedback to the nodes, as [N, 1 or U, K, A, L], and the beamformer."""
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


class Aggregate(CsiMode):
    name = "aggregate"
    front_end = FrontEnd.SUMMED
    channel_meaning = "the sum of all links behind their beamformers, or its estimate"

    def at_receiver(self, truth: Truth) -> Tensor:
        """G = Σ_k H_k V_k over the nodes that are on the air, [N, U, R, L]."""
        import torch

        weights = truth.paths.new_tensor(truth.scheduled) * truth.paths
        return torch.einsum("nurka,ukal->nurl", truth.small_scale, weights[:, :, None, None] * truth.beams)

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        return _combining.with_summed_channel(xp, antennas, channel, reception.layout, reception.rounds)


class Pilots(Aggregate):
    name = "pilots"
    has_pilots = True
    pilots_by_turn = True
    separating = "node_pilots"

    def pilot_senders(self, nodes: int) -> int:
        return 1

    def at_receiver(self, truth: Truth) -> Tensor:
        return truth.estimate()[:, :, :, 0].expand(-1, len(truth.scheduled), -1, -1)


class AtReceiver(CsiMode):
    name = "receiver"
    front_end = FrontEnd.SEPARATE
    channel_meaning = "the link of each node behind its beamformers, or its estimate"

    def at_receiver(self, truth: Truth) -> Tensor:
        return truth.links

    def channel_shape(self, layout: Layout) -> tuple[int, ...]:
        return layout.uses, self.keys.rx_antennas, layout.nodes, layout.streams

    def channel_of(self, known: Any, beams: Tensor, level: float, arrivals: Tensor | None) -> Tensor:
        import torch

        return torch.einsum("nurka,kal->nurkl", known, beams / level)

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        layout, rounds, n0 = reception.layout, reception.rounds, reception.n0()
        if layout.front_end in (FrontEnd.SUMMED, FrontEnd.REFERENCED):
            on_air = reception.scheduled[:, None, :, None] * 1.0
            summed = (channel * (channel.new_tensor(on_air) if hasattr(channel, "new_tensor") else on_air)).sum(3)
            return _combining.with_summed_channel(xp, antennas, summed, layout, rounds)
        if layout.is_joint:
            if channel.shape[1] < layout.uses:  # one link for all uses
                channel = channel[:, [0] * layout.uses]
            y, g = _combining.reweighted(xp, antennas, channel.reshape(*channel.shape[:3], -1), rounds)
            if layout.front_end == FrontEnd.GRAM:
                return _combining.gram(xp, y, g) / n0
            return _combining.at_antennas(xp, y, g) / xp.sqrt(n0)

        def equalise(centred: Any, links: Any) -> tuple[Any, Any]:
            return reception.equalise(*_combining.reweighted(xp, centred, links, rounds), n0)

        return _combining.separate(xp, antennas, channel, *reception.moments(), equalise)

    def equivalent_noise(self, n0: float, nodes: int, streams: int, losses: Losses) -> float:
        spare = self.keys.rx_antennas - nodes * streams
        if spare < 0:
            return super().equivalent_noise(n0, nodes, streams, losses)
        return nodes * n0 * losses.estimation / (spare + 1)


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


class NoCsi(CsiMode):
    name = "none"
    front_end = FrontEnd.COVARIANCE
    informs_receiver = False

    def check_sizes(self, streams: int, uses: int) -> None:
        if streams > 1:
            raise InputError("under csi: none nothing keeps streams apart; task.also reads several results from one")
        if uses > MAX_BLIND_USES:
            raise InputError(f"csi: none takes at most {MAX_BLIND_USES} channel uses, got {uses}")

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        return _combining.covariance(xp, _combining.tamed(xp, antennas, reception.rounds))


CSI_MODES: dict[str, type[CsiMode]] = {
    mode.name: mode for mode in (Aggregate, Pilots, NodePilots, AtReceiver, AtTransmitter, LineCode, Full, Phase, NoCsi)
}
ENERGY_MODE = Aggregate.name  # its features give each use's energy, and it costs no pilots
BLIND_MODE = NoCsi.name
