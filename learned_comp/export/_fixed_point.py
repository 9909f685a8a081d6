"""A codebook in 16-bit integers: rounded symbols, and a decision table indexed by the received integers."""

import math
from dataclasses import dataclass

import numpy as np

from learned_comp._base import Array
from learned_comp.codebook import Codebook, cell_centres, extent

CELLS, TOP = 256, 32767


def fraction_bits(largest: float) -> int:
    """The most bits after the binary point with which `largest` still fits.

    >>> fraction_bits(1.0), fraction_bits(0.99)
    (14, 15)
    """
    return min(math.floor(math.log2(TOP / max(largest, 1e-9))), 30)


@dataclass(frozen=True, eq=False)
class FixedDecoder:
    """A received value y arrives as round(y 2^bits), and the entry v of its cell stands for f = offset + v step."""

    bits: int
    low: Array  # of each axis, as an integer
    width: Array  # of a cell
    values: Array
    offset: float
    step: float

    def __call__(self, received: Array) -> Array:
        whole = np.round(received * 2.0**self.bits).clip(-TOP - 1, TOP).astype(np.int64)
        cells = ((whole - self.low) // self.width).clip(0, np.array(self.values.shape) - 1)
        return self.offset + self.step * self.values[tuple(cells.T)]


def fixed_decoder(codebook: Codebook) -> FixedDecoder:
    ends = np.array(extent(codebook.decoder))
    bits = fraction_bits(np.abs(ends).max())
    bits = min(bits, 0) if codebook.intensity else bits
    low, high = np.floor(ends * 2.0**bits).astype(np.int64)
    width = -(-(high - low + 1) // CELLS ** (2 // len(low)))
    shape = tuple(int(size) for size in -(-(high - low + 1) // width))
    decided = codebook.decoder(cell_centres(low - 0.5, width, shape) / 2.0**bits).reshape(shape)
    offset = float(np.round((decided.max() + decided.min()) / 2)) if np.ptp(decided) > 1 else float(decided.min())
    step = 2.0 ** -fraction_bits(np.abs(decided - offset).max())  # a power of two, so whole numbers stay exact
    return FixedDecoder(bits, low, width, np.round((decided - offset) / step).astype(np.int16), offset, step)
