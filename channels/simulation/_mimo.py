"""Flat fading through Sionna, one realisation for all the uses of a result.

N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from learned_comp.channels._fading_keys import FadingKeys
from learned_comp.channels._sionna import device_name, phy, seeded
from learned_comp.channels.simulation import _hardware
from learned_comp.channels.simulation._carrier import Carrier, CarrierSetup, NoiseLevel
from learned_comp.channels.simulation._draw import Draw


def correlation(coefficient: float, antennas: int, device: str) -> Any:
    """The exponential model's matrix, or None where there is nothing to correlate."""
    if not coefficient or antennas == 1:
        return None
    return phy.channel.exp_corr_mat(torch.tensor(coefficient), antennas, precision="single", device=device)


def kronecker(fading: FadingKeys, device: str) -> Any:
    """Sionna's block that correlates links [..., R, A], or None."""
    transmit = correlation(fading.tx_correlation, fading.tx_antennas, device)
    receive = correlation(fading.rx_correlation, fading.rx_antennas, device)
    if transmit is None and receive is None:
        return None
    return phy.channel.KroneckerModel(transmit, receive, precision="single", device=device)


class RayleighLinks:
    def __init__(self, fading: FadingKeys, nodes: int, device: Any) -> None:
        self.nodes = nodes
        self.device = name = device_name(device)
        self._generate = phy.channel.GenerateFlatFadingChannel(
            fading.tx_antennas, fading.rx_antennas, kronecker(fading, name), precision="single", device=name
        )

    def __call__(self, count: int, seed: int) -> Tensor:
        """[count, R, K, A]. A link for each node is drawn by itself: one wide Kronecker model would correlate them."""
        with seeded(seed, self.device):
            links = self._generate(count * self.nodes)
        return links.unflatten(0, (count, self.nodes)).transpose(1, 2).contiguous()


class Mimo(Carrier):
    """`links` gives [count, R, K, A] for a count and a seed."""

    def __init__(self, fading: FadingKeys, setup: CarrierSetup, links: Callable[[int, int], Tensor]) -> None:
        self.fading = fading
        self.setup = setup
        self._links = links
        self._apply = phy.channel.ApplyFlatFadingChannel(precision=setup.precision, device=device_name(setup.device))

    def realise(self, draw: Draw) -> None:
        draw.links["response"] = self._links(draw.frames, draw.seed)[:, None]

    def send(
        self, signal: Tensor, beams: Tensor, gains: Tensor, draw: Draw, noise: NoiseLevel
    ) -> tuple[Tensor, Tensor | None]:
        errors, pilots, law = self.setup.errors, self.setup.pilots, noise.law

        def through(sent: Tensor, purpose: str) -> Tensor:
            sent = _hardware.amplify(errors, sent, self.fading.tx_antennas) * gains[:, None, :, None]
            y = self._apply(sent.flatten(2), self.response(draw).flatten(3))
            y = y + draw.noise(f"{purpose} noise", tuple(y.shape), law.n0, law)
            return _hardware.receive(errors, y, draw, law.n0, purpose)

        if not pilots.senders:
            return through(signal, "data"), None
        # In a stream's pilot slots the nodes send 1 on that stream's beam: all together, or each in its turn.
        turns = torch.eye(pilots.senders).to(beams)[:, None, :, None] * beams.permute(2, 0, 1)  # [1 or K, L, K, A]
        heard = through(turns.flatten(0, 1).repeat(pilots.repeats, 1, 1)[None], "pilot")
        estimate = heard.unflatten(1, (pilots.repeats, pilots.senders, -1)).mean(1)
        return through(signal, "data"), estimate.permute(0, 3, 1, 2)[:, None]
