"""Impulse responses from Sionna's TR 38.901 models, with an independent link for each node."""

import math
from typing import Any

import torch
from torch import Tensor

from learned_comp._base._arrays import generator
from learned_comp.channels._settings import Fading
from learned_comp.channels._sionna import phy, seeded, tr38901
from learned_comp.channels.fading._mimo import correlation


class Profile:
    """Links have unit mean power. They are never normalised one by one, which would remove the flat fading."""

    def __init__(self, fading: Fading, nodes: int, device: str) -> None:
        self.fading, self.nodes, self.device = fading, nodes, device
        self.family, _, letter = fading.model.partition("-")
        self._on: dict[str, Any] = {"precision": "single", "device": device}
        moving = {"min_speed": fading.speed, "max_speed": fading.speed}
        timing = (letter.upper(), fading.delay_spread, fading.carrier_frequency)
        if self.family == "tdl":
            self._model = tr38901.TDL(
                *timing,
                num_rx_ant=fading.rx_antennas,
                num_tx_ant=fading.tx_antennas,
                rx_corr_mat=correlation(fading.rx_correlation, fading.rx_antennas, device),
                tx_corr_mat=correlation(fading.tx_correlation, fading.tx_antennas, device),
                **moving,
                **self._on,
            )
            return
        arrays = self._array(fading.tx_antennas), self._array(fading.rx_antennas)
        if self.family == "cdl":
            self._model = tr38901.CDL(*timing, *arrays, "uplink", **moving, **self._on)
        else:  # path loss is a setting of its own
            plain = {"enable_pathloss": False, "enable_shadow_fading": False}
            self._model = tr38901.UMi(fading.carrier_frequency, "low", *arrays, "uplink", **plain, **self._on)

    def __call__(self, frames: int, steps: int, rate: float, seed: int) -> tuple[Tensor, Tensor]:
        """Gains [frames, 1, R, K, A, paths, steps] at `rate` Hz, and delays [frames, 1, K, paths]."""
        with seeded(seed, self.device), torch.no_grad():
            if self.family == "umi":
                speeds = {"min_ut_velocity": self.fading.speed, "max_ut_velocity": self.fading.speed}
                self._model.reset_topology()
                topology = list(phy.channel.gen_single_sector_topology(frames, self.nodes, "umi", **speeds, **self._on))
                # Upright arrays: Sionna's random orientations lose 2.5 dB to polarisation, which would shift the SNR.
                topology[2:4] = [torch.zeros_like(orientations) for orientations in topology[2:4]]
                self._model.set_topology(*topology)
                return tuple(self._model(steps, rate))
            # TDL and CDL model one transmitter, so each node takes a batch entry of its own.
            gains, delays = self._model(frames * self.nodes, steps, rate)
        gains = gains.unflatten(0, (frames, self.nodes)).transpose(1, 4)[:, 0]
        if self.family == "cdl":  # its line-of-sight ray has one fixed phase, which would tie the nodes together
            turns = torch.tensor(generator(seed, "carrier").random((frames, 1, 1, self.nodes, 1, 1, 1)))
            gains = gains * torch.exp(2j * math.pi * turns).to(gains)
        return gains, delays.reshape(frames, 1, self.nodes, -1)

    def _array(self, antennas: int) -> Any:
        """A half-wavelength line of vertically polarised omnidirectional elements."""
        return tr38901.AntennaArray(1, antennas, "single", "V", "omni", self.fading.carrier_frequency, **self._on)
