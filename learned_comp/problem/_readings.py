"""Real readings from a file or an array: a row per instant and a column per node."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from learned_comp._base import (
    InputError,
    Notice,
    brief,
    check_choice,
    check_count,
    check_number,
    generator,
    plain,
    stage,
)
from learned_comp.problem._quantiser import Readings, fit_quantiser
from learned_comp.readers import (
    ARRAY_SUFFIXES,
    Hints,
    NodeTable,
    as_markers,
    frame_as_sheet,
    from_array,
    from_sheet,
    is_frame,
    pick,
    read_arrays,
    read_sheet,
)


def read_readings(
    source: Any,
    levels: int | Sequence[float],
    *,
    columns: Sequence[str] | None = None,
    quantiser: str = "lloyd_max",
    held_back: float = 0.25,
    split: str = "random",
    seed: int = 0,
    missing: Sequence[float | str] | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> Readings:
    """Split the rows, and fit a quantiser to the training part. Pass the result to `Task(..., readings=...)`.

    Its `notes` say what was read.

    Args:
        source: A text table, packed or not; an XLSX, Parquet, NPZ, NPY, MAT or HDF5 file; a pandas data frame; or an
            array [rows, K].
        levels: How many levels to fit, or their values.
        columns: The columns to use, by name or by position from 1. By default all that look like readings.
        quantiser: "lloyd_max", "uniform", "quantile", or "learned" for `fit` to train the thresholds from Lloyd-Max.
        held_back: The share of rows kept for scoring.
        split: "random", or "tail" to hold back the last rows of a time series.
        missing: Markers for "no reading". Once it is given, rows that hold one, or an empty, NA or NaN cell, are
            dropped and counted.
        header: The line of the header, or 0 for none. By default it is found.
        sheet: Of a workbook that has several tables.
    """
    check_number("data.held_back", held_back, 0.01, 0.95)
    check_choice("data.split", split, ("random", "tail"))
    check_choice("data.quantiser", quantiser, ("lloyd_max", "uniform", "quantile", "learned"))
    if (learns := quantiser == "learned") and isinstance(plain(levels), list | tuple):
        raise InputError("data.quantiser: learned chooses the levels, so task.levels must be their number")
    if header is not None:
        check_count("data.header", header, 0, 10**9)
    names = None if columns is None else [str(name) for name in _listed(columns)]
    if names is not None and not 0 < len(set(names)) == len(names):
        raise InputError(f"data.columns must name each node's column once, got {brief(names)}")
    markers = None if missing is None else as_markers(_listed(missing))
    with stage("reading the readings"):
        rows, notes = _table(source, names, markers, header, sheet)
    if len(rows) < 8 or not rows.size:
        raise InputError(f"there must be at least 8 rows and a column per node. {' '.join(notes)}")
    if np.abs(rows).max() > 1e100:
        raise InputError(f"the readings hold a number past 1e100. {notes[0]}")
    if rows.shape[1] == 1 and not isinstance(source, np.ndarray):
        notes.append("The table gives a single node, which is almost always a misreading; check data.columns.")
        warnings.warn(" ".join(notes), Notice, stacklevel=2)
    order = generator(seed, "held back").permutation(len(rows)) if split == "random" else np.arange(len(rows))
    cut = len(rows) - min(max(2, round(held_back * len(rows))), len(rows) - 2)
    train = rows[order[:cut]]
    fitted = fit_quantiser(train, plain(levels), "lloyd_max" if learns else quantiser)
    return Readings(train, rows[order[cut:]], fitted, tuple(notes), learns)


def _listed(value: Any) -> list[Any]:
    value = plain(value)
    return list(value) if isinstance(value, list | tuple) else [value]


def _table(
    source: Any, names: list[str] | None, markers: list[Any] | None, header: int | None, sheet: str | None
) -> NodeTable:
    is_path = isinstance(source, str | os.PathLike)
    if is_path and Path(source).suffix.lower() not in ARRAY_SUFFIXES:
        return from_sheet(read_sheet(source, Hints(header, names or ()), sheet), names, markers)
    if header is not None or sheet is not None:
        raise InputError("data.header and data.sheet are for text tables and workbooks")
    if is_frame(source):
        return from_sheet(frame_as_sheet(source), names, markers)
    name = str(source) if is_path else "the readings"
    if is_path:
        source = pick(source, read_arrays(source), ("readings", "data", "x"))
    if not isinstance(source, np.ndarray) or source.dtype.kind not in "iufb" or source.ndim != 2:
        raise InputError(
            f"{name} must be real numbers with a row per instant and a column per node, got {brief(source)}"
        )
    rows = np.ma.filled(source.astype(np.float64), np.nan)
    if names is not None:
        if not all(place.isdecimal() and 1 <= int(place) <= rows.shape[1] for place in names):
            raise InputError(f"an array has no names, so data.columns takes positions from 1 to {rows.shape[1]}")
        rows = rows[:, [int(place) - 1 for place in names]]
    # A marker is as coarse as the array that holds it.
    single = source.dtype == np.float32
    return from_array(
        name, rows, markers and [float(np.float32(m)) if single and isinstance(m, float) else m for m in markers]
    )
