"""Flat fading through Sionna, one realisation for all the uses of a result.

N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

from typing import Any

import torch
from torch import Tensor

from learned_comp.channels import _hardware
from learned_comp.channels._draw import Draw
from learned_comp.channels._settings import Fading, has_pilots, pilot_repeats, pilot_senders
from learned_comp.channels._sionna import device_name, phy, seeded
from learned_comp.channels.noise._additive import Additive


def correlation(coefficient: float, antennas: int, device: str) -> Any:
    """The exponential model's matrix, or None where there is nothing to correlate."""
    if not coefficient or antennas == 1:
        return None
    return phy.channel.exp_corr_mat(torch.tensor(coefficient), antennas, precision="single", device=device)


def kronecker(fading: Fading, device: str) -> Any:
    """Sionna's block that correlates links [..., R, A], or None."""
    transmit = correlation(fading.tx_correlation, fading.tx_antennas, device)
    receive = correlation(fading.rx_correlation, fading.rx_antennas, device)
    if transmit is None and receive is None:
        return None
    return phy.channel.KroneckerModel(transmit, receive, precision="single", device=device)


class FlatLinks:
    """Rayleigh links, or a file's: the draws that are `held_back` for scoring, or the others."""

    def __init__(self, fading: Fading, nodes: int, device: str, held_back: bool = False) -> None:
        self.file, self.nodes, self.device, self.held_back = fading.links, nodes, device, held_back
        self._generate = phy.channel.GenerateFlatFadingChannel(
            fading.tx_antennas, fading.rx_antennas, kronecker(fading, device), precision="single", device=device
        )

    def __call__(self, count: int, seed: int) -> Tensor:
        """[count, R, K, A]. A link for each node is drawn by itself: one wide Kronecker model would correlate them."""
        if self.file is not None:
            return torch.tensor(self.file.sample(count, seed, self.held_back), device=self.device).contiguous()
        with seeded(seed, self.device):
            links = self._generate(count * self.nodes)
        return links.unflatten(0, (count, self.nodes)).transpose(1, 2).contiguous()


class Mimo:
    group = 1  # results that share a realisation

    def __init__(self, fading: Fading, nodes: int, device: torch.device, precision: str, held_back: bool) -> None:
        self.fading, self.nodes = fading, nodes
        self._links = FlatLinks(fading, nodes, device_name(device), held_back)
        self._apply = phy.channel.ApplyFlatFadingChannel(precision=precision, device=device_name(device))

    def realise(self, draw: Draw) -> None:
        draw.links["response"] = self._links(draw.frames, draw.seed)[:, None]

    def response(self, draw: Draw) -> Tensor:
        """[N, 1, R, K, A]."""
        return draw.links["response"]

    def send(
        self, signal: Tensor, beams: Tensor, gains: Tensor, draw: Draw, channel: Additive
    ) -> tuple[Tensor, Tensor | None]:
        """Antennas [N, U, R] for a signal [N, U, K, A], and with pilots the estimate [N, 1, R, 1 or K, L] of
        Σ_k H_k V_k or of each term.

        `beams` is [K, A, L], and `gains` [N or 1, K or 1] is what multiplies each node after its amplifier.
        """

        def through(sent: Tensor, purpose: str) -> Tensor:
            sent = _hardware.amplify(channel.impairments, sent, self.fading.tx_antennas) * gains[:, None, :, None]
            y = self._apply(sent.flatten(2), self.response(draw).flatten(3))
            y = y + draw.noise(f"{purpose} noise", tuple(y.shape), channel.numerics.n0, channel.numerics)
            return _hardware.receive(channel.impairments, y, draw, channel.numerics.n0, purpose)

        if not has_pilots(self.fading):
            return through(signal, "data"), None
        # In a stream's pilot slots the nodes send 1 on that stream's beam: all together, or each in its turn.
        senders, repeats = pilot_senders(self.fading, self.nodes), pilot_repeats(self.fading, self.nodes)
        turns = torch.eye(senders).to(beams)[:, None, :, None] * beams.permute(2, 0, 1)  # [1 or K, L, K, A]
        heard = through(turns.flatten(0, 1).repeat(repeats, 1, 1)[None], "pilot")
        return through(signal, "data"), heard.unflatten(1, (repeats, senders, -1)).mean(1).permute(0, 3, 1, 2)[:, None]
