"""The channel as one layer, from symbols to features."""

from typing import Any

import torch
from torch import Tensor

from learned_comp._base import InputError, checked, describe_tensor
from learned_comp.channels import Alphabet, Channel, Sounding, unknown_alphabet
from learned_comp.nn._combiner import Combiner, first_rounds
from learned_comp.nn._eager import eager
from learned_comp.nn.chain._front_end import FrontEnd
from learned_comp.nn.chain._precoder import Precoder
from learned_comp.nn.chain._propagation import Propagation
from learned_comp.nn.chain._relay import Relay

SETTINGS = ("channel", "nodes", "uses", "outputs", "power")  # those of its propagation


class Air(Relay):
    """All nodes' symbols [B, K, axes] to the features [B, F] that a decoder reads, through any channel.

    It is its `propagation` between the product's precoder and front end.

    Each call is a fresh draw that follows torch's seed, in training and evaluation mode alike. No power limit is
    applied. `axes` is 2·uses, or uses for photon counts, and F is `features`. Further leading axes are batch axes.
    It does not know the table or the beamformers behind the symbols; `Mapper.send` passes those on.

    Args:
        outputs: Spatial streams. With several, the symbols are [B, outputs, K, axes].
        power: The limit that nodes keep when they invert their links: "average" or "peak".

    >>> from learned_comp import Gaussian
    >>> air = Air(Gaussian(snr_db=100), nodes=3)
    >>> air(torch.ones(1, 3, 2)).round().tolist(), air.features
    ([[3.0, 3.0]], 2)
    """

    def __init__(
        self, channel: Channel, nodes: int, uses: int = 1, *, outputs: int = 1, power: str = "average"
    ) -> None:
        super().__init__()
        self.propagation = Propagation(channel, nodes, uses, outputs=outputs, power=power)

    @eager
    @checked
    def forward(
        self,
        symbols: Tensor,
        *,
        beamformers: Tensor | None = None,
        point: float | None = None,
        alphabet: Alphabet | None = None,
        combiner: Combiner | None = None,
    ) -> Tensor:
        """
        Args:
            beamformers: Complex [K, transmit antennas, outputs]. By default each stream has an antenna of its own.
            point: An SNR in dB, or photons, in place of the channel's own.
            alphabet: What a multi-antenna receiver knows of the symbols, from `Mapper.send`. By default that they
                have zero mean and unit power.
            combiner: A demapper's `combiner`, which then trains too. It matters where several antennas meet noise with
                outliers. By default the robust combiner keeps its first settings. That of a design for several
                channels may add a feature.
        """
        batch, propagation, setup = self._batch_shape(symbols), self.propagation, self.propagation.setup
        symbols = symbols if symbols.dtype == torch.float64 else symbols.float()
        combiner = combiner or Combiner(first_rounds(self.channel, setup.layout)).to(symbols).requires_grad_(False)
        width = setup.layout.with_spatial(combiner.spatial).width
        if not batch.numel():
            return symbols.flatten()[:0].reshape(*batch, width)
        known = alphabet or unknown_alphabet(setup.layout, symbols.device)
        sounding = Sounding(beamformers, known.scheduled, known.curve)
        precoder, front_end = (stage(setup).train(propagation.training) for stage in (Precoder, FrontEnd))
        drawn = propagation.draw_like(batch.numel(), symbols).sounded(lambda: sounding).at(point)
        sent = precoder(symbols.reshape(-1, self.outputs, self.nodes, self.axes), drawn.at_nodes, sounding)
        antennas = propagation(sent, drawn)
        features = front_end(antennas, drawn.at_receiver, sounding, lambda: known, combiner, point)
        return features.to(symbols.dtype).reshape(*batch, width)

    def extra_repr(self) -> str:
        return f"{type(self.channel).__name__} at {self.channel.point:g}, nodes={self.nodes}, features={self.features}"

    def __getattr__(self, name: str) -> Any:
        if name in ("axes", "features"):
            layout = self.propagation.setup.layout
            return layout.axes if name == "axes" else layout.width
        return getattr(self.propagation, name) if name in SETTINGS else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SETTINGS:
            setattr(self.propagation, name, value)
        else:
            super().__setattr__(name, value)

    def _batch_shape(self, symbols: Tensor) -> torch.Size:
        tail = (self.nodes, self.axes) if self.outputs == 1 else (self.outputs, self.nodes, self.axes)
        if not isinstance(symbols, Tensor) or symbols.is_complex() or symbols.shape[-len(tail) :] != tail:
            wanted = ", ".join(map(str, tail))
            raise InputError(f"expected real symbols [B, {wanted}], got {describe_tensor(symbols)}")
        return symbols.shape[: -len(tail)]
