"""Decoding by look-up: a codebook's decoder, sampled on a grid of received values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError, check_count, to_axes
from learned_comp.codebook._decoder import Decoder
from learned_comp.problem import with_silence

TABLE_CELLS = 640  # on each axis of a table that stands in for a decoder
TABLE_PAYS = TABLE_CELLS**2  # results, above which it is quicker to fill the table first
WIDE = 300  # columns in all of a decoder's registers, below which it is about as quick as a table


@dataclass(frozen=True, eq=False)
class DecisionTable:
    """`values[i, j]` is the decision at the centre of cell (i, j), where i = floor((I - low[0]) / step[0]) and j is
    the same for Q. A value off the grid takes the nearest cell. Photon counts have an axis for each use."""

    low: Array
    step: Array
    values: Array

    def decode(self, received: Any) -> Array:
        """Decisions [...] for complex sums [...], or for counts [...] or [..., 2]."""
        y = np.asarray(received)
        if y.dtype.kind not in "iufc" or np.isnan(y).any():
            raise InputError("the received values must be numbers, and none may be NaN")
        if y.dtype.kind == "c" or self.values.ndim == 1:
            y = y[..., 0] if y.ndim > 1 and y.shape[-1] == 1 else y
            axes = [y.real, y.imag][: self.values.ndim]
        elif y.shape[-1:] == (2,):
            axes = [y[..., 0], y[..., 1]]
        else:
            raise InputError(
                f"expected complex sums, or real pairs on a last axis of 2, got {y.dtype} of shape {y.shape}"
            )
        flat, out = [axis.reshape(-1) for axis in axes], np.empty(axes[0].size)
        for start in range(0, len(out), 2**15):  # pieces that stay in the cache
            index: Any = 0
            for axis, low, step, size in zip(flat, self.low, self.step, self.values.shape, strict=True):
                place = ((axis[start : start + 2**15] - low) / step).clip(0, size - 1)
                if np.isnan(place).any():
                    raise InputError("the received values hold NaN")
                index = index * size + place.astype(np.intp)
            out[start : start + 2**15] = self.values.ravel()[index]
        return out.reshape(axes[0].shape)


def cell_centres(low: Array, step: Array, shape: tuple[int, ...]) -> Array:
    """[cells, axes], the last axis varying fastest."""
    return low + step * (np.indices(shape).reshape(len(shape), -1).T + 0.5)


def obstacle(decoder: Decoder) -> str | None:
    """Why a decoder has no decision table, if it has none."""
    width, results = decoder.layout.width, len(decoder.contents.task.results)
    if decoder.contents.task.joint:
        return f"it has {results} results, and a table holds one"
    if not decoder.layout.has_sum:
        return "its decoder reads a covariance, and a table is for sums"
    return None if decoder.plain and width <= 2 else f"its decoder reads {width} real values, and a table holds 2"


def extent(decoder: Decoder) -> tuple[Array, Array]:
    """The lowest and highest received value [axes] that a table should cover."""
    codebook = decoder.contents
    task, table = codebook.task, to_axes(codebook.tables[0], codebook.intensity)
    table, prior = np.broadcast_to(table, (task.nodes, *table.shape[1:])), task.prior[:, :, None]
    means = (table * prior).sum(1, keepdims=True)
    centre, reach = (
        means.sum((0, 1)),
        6 * np.sqrt((np.square(table - means) * prior).sum((0, 1))) + np.ptp(table, axis=(0, 1)),
    )
    if task.readings is not None or codebook.quantiser is not None or task.active:
        reach = np.inf  # correlated nodes reach the extremes together
    table = with_silence(table, 1) if task.active else table
    low, high = np.maximum(table.min(1).sum(0), centre - reach), np.minimum(table.max(1).sum(0), centre + reach)
    if codebook.intensity:
        low, high = (end * codebook.receiver.counting.gain + codebook.receiver.counting.dark for end in (low, high))
        return np.floor(low - 6 * np.sqrt(low)).clip(0), np.ceil(high + 6 * np.sqrt(high) + 6)
    margin = 0.5 if codebook.receiver.point is None else 4 * 10 ** (-codebook.receiver.point / 20) / np.sqrt(2)
    return low - margin, high + margin


def tabulate(decoder: Decoder, cells: int) -> DecisionTable:
    check_count("cells", cells, 2, 4096)
    if reason := obstacle(decoder):
        raise InputError(f"this codebook has no decision table: {reason}")
    low, high = extent(decoder)
    step, shape = (high - low) / cells, (cells,) * len(low)
    if decoder.layout.intensity:  # a cell for every count, where they fit
        step = np.ceil((high - low + 1) / cells ** (2 / len(low)))
        low, shape = low - 0.5, tuple(int(size) for size in np.ceil((high - low + 1) / step))
    return DecisionTable(low, step, decoder(cell_centres(low, step, shape)).reshape(shape))


def by_table(decoder: Decoder, results: int) -> Callable[[Array], Array] | None:
    """A quicker stand-in for a neural decoder, if it pays for so many results: features [N, width] to decisions [N]."""
    program = decoder.program
    if results <= TABLE_PAYS or sum(program.widths) <= WIDE or program.reads_point or obstacle(decoder):
        return None
    table = decoder.table = decoder.table or tabulate(decoder, TABLE_CELLS)
    high = table.low + table.step * table.values.shape

    def decide(features: Array) -> Array:
        decided, outside = table.decode(features), ((features < table.low) | (features > high)).any(1)
        decided[outside] = decoder(features[outside])[:, 0]
        return decided

    return decide
