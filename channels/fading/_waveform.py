"""OFDM sample by sample, for what breaks the per-subcarrier model: offsets, clipping, bursts and the converter."""

import math
from typing import Any

import torch
from torch import Tensor

from learned_comp.channels import _hardware
from learned_comp.channels._draw import Draw
from learned_comp.channels._settings import Fading, Impairments
from learned_comp.channels._sionna import phy

SIDE_LOBES = 6  # taps kept before the first path and after the last


class Waveform:
    def __init__(self, fading: Fading, errors: Impairments, grid: Any, device: str, precision: str) -> None:
        self.errors, self.grid, self.antennas = errors, grid, fading.tx_antennas
        # The last path of any TDL or CDL profile lies within 21 delay spreads; UMi draws its own delays.
        longest = 3e-6 if fading.model == "umi" else fading.delay_spread * (10 if fading.model[-1] in "abc" else 21)
        self.last = math.ceil(longest * grid.bandwidth + errors.timing) + SIDE_LOBES
        self.taps = self.last + SIDE_LOBES + 1
        on = {"precision": precision, "device": device}
        self._modulate = phy.ofdm.OFDMModulator(fading.cyclic_prefix, **on)
        self._demodulate = phy.ofdm.OFDMDemodulator(grid.fft_size, -SIDE_LOBES, fading.cyclic_prefix, **on)
        self._apply = phy.channel.ApplyTimeChannel(grid.num_time_samples, self.taps, **on)

    def realise(self, draw: Draw, gains: Tensor, delays: Tensor) -> Tensor:
        """Store the taps, and return the frequency response that CSI refers to: the one without timing offsets."""
        bandwidth, size = self.grid.bandwidth, self.grid.fft_size
        taps = known = phy.channel.cir_to_time_channel(bandwidth, gains, delays, -SIDE_LOBES, self.last)
        if self.errors.timing:
            late = draw.uniform("timing", (draw.frames, 1, delays.shape[2], 1)) * self.errors.timing / bandwidth
            taps = phy.channel.cir_to_time_channel(bandwidth, gains, delays + late, -SIDE_LOBES, self.last)
        if gains.shape[-1] > 1:  # the channel was drawn once a symbol; move it linearly in between
            length = size + self.grid.cyclic_prefix_length
            time = torch.arange(self.grid.num_time_samples + self.taps - 1, device=taps.device) / length
            before = time.long().clamp_max(gains.shape[-1] - 2)
            taps = taps[..., before, :] + (time - before)[:, None] * taps.diff(dim=-2)[..., before, :]
            known = known[..., :-1, :] + (1 - size / length / 2) * known.diff(dim=-2)
        draw.links["taps"] = taps
        lags = torch.arange(-SIDE_LOBES, self.last + 1, device=taps.device)
        carriers = torch.arange(size, device=taps.device) - size // 2
        return known @ torch.exp(-2j * math.pi * lags[:, None] * carriers / size).to(known)

    def send(self, grid: Tensor, gains: Tensor, noise: Tensor, draw: Draw, n0: float) -> Tensor:
        """The received grid [F, 1, R, S, M] for sent grids [F, K, A, S, M].

        The noise is defined per resource element, as on the frequency path, and enters ahead of the converter.
        """
        samples = _hardware.amplify(self.errors, self._modulate(grid), self.antennas) * gains[..., None, None]
        if self.errors.frequency:
            offsets = (2 * draw.uniform("frequency", (draw.frames, grid.shape[1], 1, 1)) - 1) * self.errors.frequency
            time = torch.arange(samples.shape[-1], device=samples.device)
            samples = samples * torch.exp(2j * math.pi * offsets * time / self.grid.fft_size)
        y = self._apply(samples, draw.links["taps"])[..., : samples.shape[-1]]
        lead = torch.exp(
            -2j * math.pi * SIDE_LOBES * (torch.arange(grid.shape[-1], device=y.device) / grid.shape[-1] - 0.5)
        )
        y = y + self._modulate(noise * lead * (-1) ** SIDE_LOBES)  # the demodulator undoes this rotation
        return self._demodulate(_hardware.receive(self.errors, y, draw, n0).contiguous())
