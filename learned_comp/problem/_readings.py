"""Real readings from a file or an array: a row per instant and a column per node."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from learned_comp._base._arrays import Array, generator, numbers
from learned_comp._base._errors import InputError, check_choice, check_number
from learned_comp._base._files import PathLike
from learned_comp.problem._quantiser import Readings, fit_quantiser
from learned_comp.readers import _array_files
from learned_comp.readers._columns import node_columns
from learned_comp.readers._csv import read_sheet


def read_readings(
    source: PathLike | Array,
    levels: int | Sequence[float],
    *,
    columns: Sequence[str] | None = None,
    quantiser: str = "lloyd_max",
    held_back: float = 0.25,
    split: str = "random",
    seed: int = 0,
) -> Readings:
    """Split the rows, and fit a quantiser to the training part. Pass the result to `Task(..., readings=...)`.

    Args:
        source: A CSV, NPZ, NPY or MAT file, or an array [rows, K].
        levels: How many levels to fit, or their values.
        columns: The CSV columns to use, by name. By default all but times and row numbers.
        quantiser: "lloyd_max", "uniform" or "quantile".
        held_back: The share of rows kept for scoring.
        split: "random", or "tail" to hold back the last rows of a time series.
    """
    check_number("data.held_back", held_back, 0.01, 0.95)
    check_choice("data.split", split, ("random", "tail"))
    name = "the readings" if isinstance(source, np.ndarray) else str(source)
    if isinstance(source, np.ndarray) or Path(source).suffix.lower() in _array_files.SUFFIXES:
        if columns is not None:
            raise InputError("data.columns names the columns of a CSV file; an array has no names")
        found: Any = source
        if not isinstance(source, np.ndarray):
            found = _array_files.pick(source, _array_files.read_arrays(source), ("readings", "data", "x"))
        rows = numbers(name, found)
    else:
        rows = node_columns(read_sheet(source), columns)
    if rows.ndim != 2 or len(rows) < 8 or not rows.size:
        raise InputError(f"{name} must have at least 8 rows and a column per node, got shape {list(rows.shape)}")
    if np.abs(rows).max() > 1e100:
        raise InputError(f"{name} holds a number past 1e100")
    order = generator(seed, "held back").permutation(len(rows)) if split == "random" else np.arange(len(rows))
    cut = len(rows) - min(max(2, round(held_back * len(rows))), len(rows) - 2)
    return Readings(rows[order[:cut]], rows[order[cut:]], fit_quantiser(rows[order[:cut]], levels, quantiser))
