"""Finding a frame's preamble in a capture, piece by piece and at any gain."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from learned_comp._base import Array, InputError
from learned_comp.modem._ofdm import LAG, PREFIX, SIZE, SUBCARRIERS, SYMBOL, energies, modulated
from learned_comp.modem._sequences import PREAMBLE

SPREAD = 12  # delays over which the correlation is gathered
THRESHOLD = 0.42  # of the energy that the preamble explains. For other OFDM symbols it is 0.19, and for noise 0.14
MOST_ANTENNAS = 4  # that are searched
PIECES = 2**10, 2**16  # samples. A frame often comes at once, so the first piece is short
LOOKAHEAD = (len(PREAMBLE) + 2) * SYMBOL  # samples at a piece's end, whose preamble the next piece sees whole
MARGIN = 4  # delays on each side of the spread that count towards the paths' mean
ROUNDING = 1e-9  # of a piece's largest energy: what single precision cannot tell from silence
CLIPPED_SHARE, LEAST_CLIPPED = 2e-4, 10  # of the samples, that lie at the largest value
BODIES = modulated(PREAMBLE)[:, PREFIX:].astype(np.complex64)


class Capture(NamedTuple):
    antennas: int
    length: int
    read: Callable[[int, int], Array]  # the samples [antennas, stop - start] from start to stop

    def piece(self, start: int, count: int) -> Array:
        """Single precision, with zeros beyond the ends. The largest I or Q is 1, so that squares stay in range."""
        first, last = max(start, 0), min(start + count, self.length)
        found = np.zeros((self.antennas, count), np.complex64)
        if first < last:
            samples = self.read(first, last)
            largest = np.maximum(np.abs(samples.real).max(), np.abs(samples.imag).max())
            if not np.isfinite(largest):
                raise InputError(f"the capture holds NaN or infinity between its samples {first:,} and {last:,}")
            found[:, first - start : last - start] = samples / (largest or 1)
        return found


def find(capture: Capture, start: int) -> int | None:
    """The first sample for the FFT of the next preamble after `start`."""
    size = PIECES[0]
    while start < capture.length:
        piece = capture.piece(start - PREFIX, size)[:MOST_ANTENNAS]
        scores, profile = _scores(piece - piece.mean(1, keepdims=True))
        if len(passed := np.flatnonzero(scores[MARGIN : size - LOOKAHEAD] > THRESHOLD)):
            first = passed[0] + MARGIN
            peak = first + int(scores[first : first + SYMBOL].argmax())
            return start - PREFIX + _mean_delay(profile, peak) - LAG
        start, size = start + size - LOOKAHEAD - MARGIN, min(2 * size, PIECES[1])
    return None


def is_clipped(samples: Array) -> bool:
    """Whether a `piece` often lies at its largest I or Q, or at its largest magnitude."""
    least = max(LEAST_CLIPPED, CLIPPED_SHARE * samples.size)
    sizes = np.abs(samples.view(np.float32)), energies(samples)
    return any(np.count_nonzero(size > 0.999 * size.max()) > least for size in sizes)


def _scores(piece: Array) -> tuple[Array, Array]:
    """For each start of the first symbol's body: the share of the energy that the preamble explains within `SPREAD`
    delays, and the energy that it explains at that very delay. The nodes' phases differ between its symbols."""
    size = piece.shape[1]
    count = size - len(BODIES) * SYMBOL
    spectrum, powers = np.fft.fft(piece), energies(piece).sum(0)
    heard = _running(powers, SIZE + SPREAD) * (SIZE / (SIZE + SPREAD)) + ROUNDING * SIZE
    scores, profile = np.zeros(count), np.zeros(count)
    for number, body in enumerate(_matched_filters(size)):
        matched, own = (
            energies(np.fft.ifft(spectrum * body)).sum(0) / SIZE,
            slice(number * SYMBOL, number * SYMBOL + count),
        )
        scores += _running(matched, SPREAD)[own] / heard[own]
        profile += matched[own]
    return scores * (SUBCARRIERS / SIZE / len(BODIES)), profile


@cache
def _matched_filters(size: int) -> Array:
    return np.fft.fft(BODIES, size).conj()


def _running(values: Array, width: int) -> Array:
    totals = np.concatenate([[0], np.cumsum(values, dtype=np.float64)])
    return (totals[width:] - totals[:-width]).clip(0)


def _mean_delay(profile: Array, peak: int) -> int:
    delays = np.arange(peak - MARGIN, peak + SPREAD + MARGIN)
    weights = (profile[delays] - np.median(profile[delays])).clip(0)
    return round(float(weights @ delays / weights.sum())) if weights.any() else peak
