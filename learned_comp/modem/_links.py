"""What the nodes' pilots say: who is there, and each one's link, carrier offset and clock drift.

A link is a few paths within the prefix. So it lies in a small subspace of the subcarriers, which noise and a pilot of
another key fill evenly.
"""

import math
from functools import cached_property

import numpy as np

from learned_comp._base import Array
from learned_comp.modem._ofdm import BINS, FREQUENCIES, LAG, PREFIX, SIZE, SUBCARRIERS, energies, turns

DELAYS = np.arange(-1, 2 * PREFIX + 2) / 2
LINK_SPAN = 20  # dimensions that hold any such link to -60 dB
PROOF_SPAN = 14  # and those that hold nine tenths of it, by which a pilot is recognised
FALSE_PROOF = 1e-6  # the chance that other signals pass for a node's pilots
PROFILE_STEPS = 5
LEAST_NOISE = 1e-6  # of a link's power. Below it, the model's own error decides

_PATHS = np.exp(-2j * np.pi * np.outer(FREQUENCIES, DELAYS))
BASIS = np.linalg.svd(_PATHS, full_matrices=False)[0][:, :LINK_SPAN]
PATHS = BASIS.conj().T @ _PATHS


class Links:
    """
    Args:
        heard: [K, S, A, F]: each node's pilots, divided by what it sent.
        times: [K, S], of those.
        noise: The variance of the noise in `heard`.
    """

    def __init__(self, heard: Array, times: Array, noise: float) -> None:
        self.times = times
        self.parts = heard @ BASIS.conj()
        totals, within = energies(heard).sum((2, 3)), energies(self.parts)
        shares = (within[..., :PROOF_SPAN].sum((2, 3)) / np.maximum(totals, 1e-300)).mean(1)
        self.present = _is_proof(shares, heard.shape[1])
        self.powers = totals.mean(1) / heard[0, 0].size  # [K], noise included
        self.unexplained = (totals - within.sum((2, 3))) / heard[0, 0, :, LINK_SPAN:].size  # [K, S]: noise alone
        found = float(self.powers[self.present].mean()) if self.present.any() else 0.0
        self.power = max(found - noise, found / 100)  # the mean of the present nodes' links
        self.noise = max(noise, LEAST_NOISE * self.power)

    @cached_property
    def rates(self) -> tuple[Array, Array]:
        """Each node's carrier offset and its clock's gain on the receiver's, both as shares of the sample rate.

        A link turns by offset + drift · frequency cycles in each sample.
        """
        links = self.parts @ BASIS.T
        steps = (links[:, 1:] * links[:, :-1].conj()).sum(2)  # [K, S - 1, F]
        weights = np.abs(steps).mean(1) + 1e-300
        middle = weights @ FREQUENCIES / weights.sum(1)
        apart = FREQUENCIES - middle[:, None]
        leverage = (weights * apart**2).sum(1)
        phases = np.angle(steps.sum(2))
        slopes = ((steps * np.exp(-1j * phases)[..., None]).imag * apart[:, None]).sum(2) / leverage[:, None]
        centred = self.times[0] - self.times[0].mean()
        fit = centred[1:] / (centred @ centred) / (2 * np.pi)  # of a straight line through the summed steps
        drift, doubt = slopes.cumsum(1) @ fit, self.noise / (2 * leverage) / (centred @ centred) / (2 * np.pi) ** 2
        drift = drift * (1 - 2 * doubt / (drift**2 + 1e-300)).clip(0)  # most clocks drift too little to be measured
        return phases.cumsum(1) @ fit - drift * middle, drift

    @cached_property
    def steady(self) -> Array:
        """[K, S, A, F]: the links as if no node had an offset or a drift, with less noise. Zero for an absent node."""
        offset, drift = self.rates
        cycles = (offset[:, None] + drift[:, None] * FREQUENCIES)[:, None] * self.times[..., None]
        parts = (self.parts @ BASIS.T * turns(-cycles)[:, :, None]) @ BASIS.conj()
        mean, count = parts.mean(1, keepdims=True), parts.shape[1]
        changes = energies(parts - mean).mean((1, 2, 3)) * count / (count - 1)
        kept = (1 - self.noise / (changes + 1e-300)).clip(0)  # the share of the changes that noise does not explain
        parts = (mean + kept[:, None, None, None] * (parts - mean)).reshape(len(parts), -1, LINK_SPAN)
        cleaned = _along_paths(parts, self.noise * (1 + kept**2 * (count - 1)) / count) * self.present[:, None, None]
        return (cleaned @ BASIS.T).reshape(*self.parts.shape[:3], SUBCARRIERS)

    @property
    def delays(self) -> Array:
        """Each node's, in samples after the mean of all paths."""
        steps = (self.steady[..., 1:] * self.steady[..., :-1].conj())[..., np.diff(BINS) == 1]
        return -np.angle(steps.sum((1, 2, 3))) * SIZE / (2 * np.pi) - LAG

    def at(self, times: Array, subcarriers: Array) -> Array:
        """The links [..., K, A] of elements [...], between the soundings around them."""
        (offset, drift), (nodes, count) = self.rates, self.times.shape
        between = np.interp(times[..., None] - (self.times[:, 0] - self.times[0, 0]), self.times[0], np.arange(count))
        before = np.minimum(between.astype(np.intp), count - 2)
        rows = (np.arange(nodes) * count + before) * SUBCARRIERS + subcarriers[..., None]
        first, second = self._table[rows], self._table[rows + SUBCARRIERS]
        turn = turns((offset + drift * FREQUENCIES[subcarriers][..., None]) * times[..., None])
        return (first + (second - first) * (between - before).astype(np.float32)[..., None]) * turn[..., None]

    @cached_property
    def _table(self) -> Array:
        return self.steady.swapaxes(2, 3).reshape(-1, self.parts.shape[2]).astype(np.complex64)


def _is_proof(shares: Array, soundings: int) -> Array:
    """By Chernoff's bound on the share of a random vector in the subspace. Antennas may all hear the same vector."""
    usual, found = PROOF_SPAN / SUBCARRIERS, shares.clip(1e-9, 1 - 1e-9)
    surprise = usual * np.log(usual / found) + (1 - usual) * np.log((1 - usual) / (1 - found))
    return (found > usual) & (surprise * soundings * SUBCARRIERS > -math.log(FALSE_PROOF))


def _along_paths(parts: Array, noise: Array) -> Array:
    """The MMSE estimates of links [K, n, LINK_SPAN], under the power of each delay that makes a node's most likely."""
    covariance = parts.swapaxes(1, 2) @ parts.conj() / parts.shape[1]
    powers = np.repeat(energies(parts).mean((1, 2))[:, None] / len(DELAYS), len(DELAYS), 1)
    floor = noise[:, None, None] * np.eye(LINK_SPAN)
    for _ in range(PROFILE_STEPS):
        whitened = np.linalg.inv((PATHS * powers[:, None]) @ PATHS.conj().T + floor) @ PATHS
        found = (whitened.conj() * (covariance @ whitened)).sum(1).real
        powers = powers * np.sqrt(found.clip(0) / (PATHS.conj() * whitened).sum(1).real)
    prior = (PATHS * powers[:, None]) @ PATHS.conj().T
    return parts @ np.linalg.solve(prior + floor, prior).conj()
