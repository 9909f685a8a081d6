"""The OFDM symbol. Time is counted in samples, and frequency in cycles a sample."""

import math

import numpy as np

from learned_comp._base import Array

SIZE, PREFIX = 64, 16
SYMBOL = SIZE + PREFIX
BINS = np.r_[-24:0, 1:25]  # the carrier's leakage falls on bin 0, and a radio's filters on the edges
GUARD_BINS = np.r_[-27:-25, 26:28]  # empty, and still within the filters
SUBCARRIERS = len(BINS)
FREQUENCIES = BINS / SIZE
LAG = 7  # the receiver starts its FFT so far before the paths' mean, which leaves room in the prefix on both sides


def modulated(grid: Array) -> Array:
    """Samples [symbols, SYMBOL] for elements [symbols, F], with the same mean power."""
    spectrum = np.zeros((len(grid), SIZE), np.complex128)
    spectrum[:, BINS] = grid
    body = np.fft.ifft(spectrum) * (SIZE / math.sqrt(SUBCARRIERS))
    return np.concatenate([body[:, -PREFIX:], body], 1)


def spectra(samples: Array) -> Array:
    """[A, symbols, SIZE], for samples [A, symbols · SYMBOL] that begin with the first FFT's."""
    return np.fft.fft(samples.reshape(len(samples), -1, SYMBOL)[..., :SIZE])


def times_of(symbols: Array) -> Array:
    """The middle of these symbols' FFTs, from the frame's start."""
    return symbols * SYMBOL + (PREFIX - LAG + SIZE / 2)


def turns(cycles: Array) -> Array:
    """exp(2πi · cycles), in single precision."""
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def energies(values: Array) -> Array:
    return values.real**2 + values.imag**2
