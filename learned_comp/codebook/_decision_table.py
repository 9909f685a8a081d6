"""Decoding by look-up: a codebook's decoder, sampled on a grid of received values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from learned_comp._base._arrays import Array, to_axes
from learned_comp._base._errors import InputError, check_count

if TYPE_CHECKING:
    from learned_comp.codebook._codebook import Codebook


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

    def _centres(self) -> Array:
        return centres(self.low, self.step, self.values.shape)


def centres(low: Array, step: Array, shape: tuple[int, ...]) -> Array:
    """[cells, axes], the last axis varying fastest."""
    return low + step * (np.indices(shape).reshape(len(shape), -1).T + 0.5)


def obstacle(codebook: Codebook) -> str | None:
    """Why a codebook has no decision table, if it has none."""
    width = codebook._layout.width
    return None if codebook._plain and width <= 2 else f"its decoder reads {width} real values, and a table holds 2"


def extent(codebook: Codebook) -> tuple[Array, Array]:
    """The lowest and highest received value [axes] that a table should cover."""
    task, table = codebook.task, to_axes(codebook.symbols, codebook.intensity)
    table, prior = np.broadcast_to(table, (task.nodes, *table.shape[1:])), task.prior[:, :, None]
    means = (table * prior).sum(1, keepdims=True)
    centre, reach = (
        means.sum((0, 1)),
        6 * np.sqrt((np.square(table - means) * prior).sum((0, 1))) + np.ptp(table, axis=(0, 1)),
    )
    if task.readings is not None or codebook.quantiser is not None:
        reach = np.inf  # correlated nodes reach the extremes together
    low, high = np.maximum(table.min(1).sum(0), centre - reach), np.minimum(table.max(1).sum(0), centre + reach)
    if codebook.intensity:
        low, high = (end * codebook._photons[0] + codebook._photons[1] for end in (low, high))
        return np.floor(low - 6 * np.sqrt(low)).clip(0), np.ceil(high + 6 * np.sqrt(high) + 6)
    margin = 0.5 if codebook._point is None else 4 * 10 ** (-codebook._point / 20) / np.sqrt(2)
    return low - margin, high + margin


def tabulate(codebook: Codebook, cells: int) -> DecisionTable:
    check_count("cells", cells, 2, 4096)
    if reason := obstacle(codebook):
        raise InputError(f"this codebook has no decision table: {reason}")
    low, high = extent(codebook)
    step, shape = (high - low) / cells, (cells,) * len(low)
    if codebook.intensity:  # a cell for every count, where they fit
        step = np.ceil((high - low + 1) / cells ** (2 / len(low)))
        low, shape = low - 0.5, tuple(int(size) for size in np.ceil((high - low + 1) / step))
    return DecisionTable(low, step, codebook._program(centres(low, step, shape), codebook._point or 0.0).reshape(shape))
