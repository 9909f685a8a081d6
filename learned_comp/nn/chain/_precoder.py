"""The last step of the product's transmitter."""

import torch
from torch import Tensor

from learned_comp._base import InputError, as_complex, simulating
from learned_comp.channels import Precoded, Sounding
from learned_comp.nn.chain._on_links import RadioStage


class Precoder(RadioStage):
    """Real symbols [N, L, K, axes] to what the antennas send, [N, U, K, A].

    Nodes that know their links follow a gain curve, or their CSI mode's rule. The others send on fixed beamformers.
    """

    def forward(self, symbols: Tensor, at_nodes: Tensor | None, sounding: Sounding) -> Tensor:
        setup, fading = self.setup, self.setup.channel.fading
        x = (symbols if setup.channel.intensity else as_complex(symbols, False)).permute(0, 3, 2, 1)
        if fading is None:
            return x
        with simulating(x.device):
            mode = fading.mode
            if isinstance(mode, Precoded):
                weights = self._precoders(mode, at_nodes, sounding)
            else:
                weights = setup.beams(sounding, x)
            return (weights * x[..., None, :]).sum(-1)

    def _precoders(self, mode: Precoded, at_nodes: Tensor | None, sounding: Sounding) -> Tensor:
        """[N, 1 or U, K, A, L]. A mode's rule undoes the fading alone, and leaves path loss to power control."""
        if at_nodes is None:
            raise InputError(f"under csi: {mode.name} the transmitter needs the scene's at_nodes")
        links = at_nodes[:, :, : self.setup.outputs].swapaxes(2, 3)
        if (curve := self.setup.curve(sounding)) is not None:
            return curve.precoders(torch, links / self.setup.level)
        known = links / at_nodes.real.new_tensor(self.setup.paths)[:, None, None]
        arrivals = self.arrivals(sounding, known)
        return mode.precoders(torch, known, None if arrivals is None else arrivals[:, None, None, None])
