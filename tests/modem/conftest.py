"""Radios in plain NumPy, which share no code with the modem."""

from dataclasses import dataclass

import numpy as np
import pytest


@dataclass
class Radios:
    """Each node has a delay, a carrier offset, a phase, and Rayleigh taps to each antenna. Its oscillator runs on."""

    taps: np.ndarray  # [K, A, delays]
    offsets: np.ndarray
    rng: np.random.Generator

    @classmethod
    def drawn(cls, rng, nodes, antennas, profile=(0.6, 0.3, 0.1), offset=2e-5, even=False):
        """With `even`, every link has unit power."""
        paths = rng.normal(size=(nodes, antennas, len(profile), 2)).view(complex)[..., 0] * np.sqrt(
            np.array(profile) / 2
        )
        paths = paths / np.linalg.norm(paths, axis=2, keepdims=True) if even else paths
        delays = rng.uniform(0, 4, (nodes, 1, 1)) + np.arange(len(profile))[:, None] + 8  # also between samples
        apart = np.arange(24) - delays
        return cls(
            paths @ (np.sinc(apart) * np.cos(np.pi * apart.clip(-8, 8) / 16) ** 2),
            rng.uniform(-offset, offset, nodes),
            rng,
        )

    def heard(self, sent, noise, start=0, lead=300):
        """A capture [A, samples] for each node's samples, which begin at the oscillators' time `start`."""
        total = 0
        for own, taps, offset in zip(sent, self.taps, self.offsets, strict=False):
            turned = own * np.exp(2j * np.pi * offset * (start + np.arange(len(own))))
            total = total + np.array([np.convolve(turned, each) for each in taps])
        total = np.pad(total, ((0, 0), (lead, 200)))
        return total + self.rng.normal(size=(*total.shape, 2)).view(complex)[..., 0] * np.sqrt(noise / 2)


@pytest.fixture(scope="session")
def radios():
    return Radios


@pytest.fixture(scope="session")
def noise_for():
    """The variance in a sample that gives a node this SNR in each of the 48 of 64 subcarriers that carry power."""
    return lambda modem, snr_db: modem.amplitude**2 * 64 / 48 * 10 ** (-snr_db / 10)
