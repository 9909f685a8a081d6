"""OFDM sample by sample, for what breaks the per-subcarrier model: offsets, clipping, bursts and the converter.

F frames, S symbols, M subcarriers, T samples; R receive antennas, K nodes, A antennas at a node, P paths.
"""

import math
from typing import Any

import torch
from torch import Tensor

from learned_comp.channels._fading_keys import FadingKeys
from learned_comp.channels._impairments import Impairments
from learned_comp.channels._sionna import phy
from learned_comp.channels.simulation import _hardware
from learned_comp.channels.simulation._draw import Draw


class Waveform:
    """A symbol is a sum of tones, so a path delays it exactly: by whole samples, and by a phase on each tone for the
    fraction. No interpolating filter is needed, whose taps would use up the cyclic prefix."""

    def __init__(self, fading: FadingKeys, errors: Impairments, grid: Any, device: str, precision: str) -> None:
        self.errors = errors
        self.grid = grid
        self.antennas = fading.tx_antennas
        self.size = fading.subcarriers
        self.length = fading.subcarriers + fading.cyclic_prefix
        self._tones = (torch.arange(self.size, device=device) - self.size // 2) / self.size  # in turns a sample
        on = {"precision": precision, "device": device}
        self._modulate = phy.ofdm.OFDMModulator(fading.cyclic_prefix, **on)
        self._demodulate = phy.ofdm.OFDMDemodulator(self.size, 0, fading.cyclic_prefix, **on)

    def realise(self, draw: Draw, gains: Tensor, delays: Tensor) -> Tensor:
        """Store the paths, and return the gains that CSI refers to: those in the middle of each symbol's window.

        With motion the gains are those at the start of each symbol, and at the end of the last.
        """
        lags = delays[:, 0] * self.grid.bandwidth
        if self.errors.timing:
            lags = lags + draw.uniform("timing", (draw.frames, lags.shape[1], 1)) * self.errors.timing
        draw.links["paths"], draw.links["lags"] = gains[:, 0], lags
        if gains.shape[-1] == 1:
            return gains
        return gains[..., :-1] + (1 - (self.size + 1) / self.length / 2) * gains.diff(dim=-1)

    def send(self, grid: Tensor, gains: Tensor, noise: Tensor, draw: Draw, n0: float) -> Tensor:
        """The received grid [F, 1, R, S, M] for sent grids [F, K, A, S, M].

        The noise is defined per resource element, as on the frequency path, and enters ahead of the converter.
        """
        if self.errors.clip_db is not None:
            grid = self._demodulate(_hardware.amplify(self.errors, self._modulate(grid), self.antennas))
        samples = self._delayed(grid * gains[..., None, None, None], draw.links["lags"])
        if self.errors.frequency:
            offsets = (2 * draw.uniform("frequency", (draw.frames, grid.shape[1], 1, 1)) - 1) * self.errors.frequency
            time = torch.arange(samples.shape[-1], device=samples.device)
            samples = samples * torch.exp(2j * math.pi * offsets[..., None] * time / self.size)
        y = self._summed(samples, draw.links["paths"].to(samples.dtype))[:, None] + self._modulate(noise)
        return self._demodulate(_hardware.receive(self.errors, y, draw, n0).contiguous())

    def _delayed(self, grid: Tensor, lags: Tensor) -> Tensor:
        """What each path carries [F, K, A, P, T], for lags [F, K, P] in samples."""
        whole = lags.round()
        ramps = torch.exp(-2j * math.pi * (lags - whole)[..., None] * self._tones)
        samples = self._modulate(grid[:, :, :, None] * ramps[:, :, None, :, None])
        sent_at = torch.arange(samples.shape[-1], device=grid.device) - whole.long()[:, :, None, :, None]
        return samples.gather(-1, sent_at.clamp_min(0).expand_as(samples)) * (sent_at >= 0)

    def _summed(self, samples: Tensor, paths: Tensor) -> Tensor:
        """The antennas [F, R, T] for gains [F, R, K, A, P, 1 or S + 1], which move linearly through a symbol."""
        samples, paths = samples.flatten(1, 3), paths.flatten(2, 4)
        if paths.shape[-1] == 1:
            return paths[..., 0] @ samples
        symbols = samples.unflatten(2, (-1, self.length))
        start, end = (torch.einsum("frps,fpst->frst", ends, symbols) for ends in (paths[..., :-1], paths[..., 1:]))
        return (start + (end - start) * torch.arange(self.length, device=paths.device) / self.length).flatten(2)
