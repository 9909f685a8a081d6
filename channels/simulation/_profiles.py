"""Impulse responses from Sionna's TR 38.901 models, with an independent link and a bearing for each node."""

import math
from typing import Any

import torch
from torch import Tensor

from learned_comp.channels._fading_keys import FadingKeys, doppler_hz
from learned_comp.channels._sionna import phy, seeded, tr38901
from learned_comp.channels.simulation._mimo import correlation, geometry, kronecker, line_of_sight

SIGHT_DOPPLER = 0.7  # of a TDL profile's line of sight, as a share of the largest shift


class Profile:
    """Links have unit mean power. They are never normalised one by one, which would remove the flat fading.

    `snapshots` are links that are seen at one instant only. Others draw alike at every speed, zero included.
    """

    def __init__(self, fading: FadingKeys, nodes: int, device: str, snapshots: bool = False) -> None:
        self.fading = fading
        self.nodes = nodes
        self.device = device
        self.snapshots = snapshots
        self.family, _, letter = fading.model.partition("-")
        self._on: dict[str, Any] = {"precision": "single", "device": device}
        self._moving = {"min_speed": fading.speed, "max_speed": fading.speed}
        self._timing = letter.upper(), fading.delay_spread, fading.carrier_frequency
        if self.family == "tdl":
            self._model = self._tdl(sighted=letter in "de")
            return
        self._arrays = self._array(fading.tx_antennas), self._array(fading.rx_antennas)
        if self.family == "umi":  # path loss is a setting of its own
            plain = {"enable_pathloss": False, "enable_shadow_fading": False}
            self._model = tr38901.UMi(fading.carrier_frequency, "low", *self._arrays, "uplink", **plain, **self._on)

    def __call__(self, frames: int, steps: int, rate: float, seed: int) -> tuple[Tensor, Tensor]:
        """Gains [frames, 1, R, K, A, paths, steps] at `rate` Hz, and delays [frames, 1, K, paths]."""
        count = frames * self.nodes
        bearings, headings, phases = geometry(self.fading, count, seed, self.device)
        with seeded(seed, self.device), torch.no_grad():
            if self.family == "umi":
                return self._umi(bearings.reshape(frames, -1), headings.reshape(frames, -1), steps, rate)
            # TDL and CDL model one transmitter, so each node takes a batch entry of its own.
            model = self._model if self.family == "tdl" else self._cdl(bearings, headings)
            if self.family == "tdl" and self.snapshots:
                gains, delays = self._snapshot(count), model.delays.expand(count, -1)
            else:
                gains, delays = model(count, steps, rate)
                gains = gains[:, 0, :, 0]  # [count, R, A, paths, steps]
                gains = self._scattered(gains) if self.family == "tdl" and model.los else gains
            if self.family == "tdl" and model.los:
                gains[:, :, :, 0] += self._sight(bearings, headings, torch.arange(steps).to(bearings) / rate)
        if self.family == "cdl" or model.los:  # a line of sight has one fixed phase, which would tie the nodes together
            gains = gains * torch.exp(1j * phases).reshape(-1, 1, 1, 1, 1)
        return gains.unflatten(0, (frames, 1, self.nodes)).transpose(2, 3), delays.reshape(frames, 1, self.nodes, -1)

    def _tdl(self, sighted: bool) -> Any:
        """With a line of sight it is uncorrelated and has one antenna more, for `_scattered`."""
        fading = self.fading
        options: dict[str, Any] = {"num_rx_ant": fading.rx_antennas + sighted, "num_tx_ant": fading.tx_antennas}
        if not sighted:
            options["rx_corr_mat"] = correlation(fading.rx_correlation, fading.rx_antennas, self.device)
            options["tx_corr_mat"] = correlation(fading.tx_correlation, fading.tx_antennas, self.device)
        return tr38901.TDL(*self._timing, **options, **self._moving, **self._on)

    def _snapshot(self, count: int) -> Tensor:
        """The scattered part of a TDL profile at one instant, where each path is a Rayleigh gain. Sionna's twenty
        sinusoids for each path serve only its change in time, and would take a quarter of a comparison."""
        powers, fading = self._model.mean_powers.clone(), self.fading
        if self._model.los:
            powers[0] -= self._model.mean_power_los
        shape = count, fading.rx_antennas, fading.tx_antennas, len(powers), 1
        return self._correlated(phy.utils.complex_normal(shape, **self._on) * powers.sqrt()[:, None])

    def _scattered(self, gains: Tensor) -> Tensor:
        """The correlated scattered part on R antennas, from Sionna's draw on R + 1.

        Its line of sight is the same on every antenna. A reflection turns that into the first antenna alone and keeps
        the rest independent. Correlation may colour only that rest, or it would add power.
        """
        root = math.sqrt(gains.shape[1])
        return self._correlated(
            gains[:, 1:] - (gains.sum(1, keepdim=True) + root * gains[:, :1]) / (root * root + root)
        )

    def _correlated(self, gains: Tensor) -> Tensor:
        model = kronecker(self.fading, self.device)
        return gains if model is None else model(gains.movedim((1, 2), (3, 4))).movedim((3, 4), (1, 2))

    def _sight(self, bearings: Tensor, headings: Tensor, times: Tensor) -> Tensor:
        """The line of sight [count, R, A, steps]."""
        turning = torch.exp(2j * math.pi * SIGHT_DOPPLER * doppler_hz(self.fading) * times)
        return self._model.mean_power_los.sqrt() * line_of_sight(self.fading, bearings, headings)[..., None] * turning

    def _cdl(self, bearings: Tensor, headings: Tensor) -> Any:
        """The profile's angles are fixed, so the arrays are turned instead."""
        turned = {"bs_orientation": _upright(-bearings), "ut_orientation": _upright(headings)}
        return tr38901.CDL(*self._timing, *self._arrays, "uplink", **turned, **self._moving, **self._on)

    def _umi(self, bearings: Tensor, headings: Tensor, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        speeds = {"min_ut_velocity": self.fading.speed, "max_ut_velocity": self.fading.speed}
        nodes, mast, _, tilt, *rest = phy.channel.gen_single_sector_topology(
            *bearings.shape, "umi", **speeds, **self._on
        )
        distances = (nodes - mast)[..., :2].norm(dim=-1)
        nodes[..., :2] = mast[..., :2] + torch.view_as_real(torch.polar(distances, bearings))
        self._model.reset_topology()
        self._model.set_topology(nodes, mast, _upright(headings), torch.zeros_like(tilt), *rest)
        return tuple(self._model(steps, rate))

    def _array(self, antennas: int) -> Any:
        """A half-wavelength line of vertically polarised omnidirectional elements."""
        return tr38901.AntennaArray(1, antennas, "single", "V", "omni", self.fading.carrier_frequency, **self._on)


def _upright(yaw: Tensor) -> Tensor:
    """Orientations [..., 3] without tilt. Random tilts lose 2.5 dB to polarisation, which would shift the SNR."""
    return torch.nn.functional.pad(yaw[..., None], (0, 2))
