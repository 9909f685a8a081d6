"""Real readings from a file or an array: a row per instant and a column per node."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from learned_comp._base._arrays import Array, generator, numbers
from learned_comp._base._errors import InputError, brief, check_choice, check_number, unknown
from learned_comp._base._files import PathLike
from learned_comp.problem._quantiser import Readings, fit_quantiser
from learned_comp.readers import _array_files
from learned_comp.readers._csv import Sheet, read_sheet

_LABEL = re.compile(
    r"(|t|ts|n|no|#|id|idx|row|index|sample|step|unnamed: 0"
    r"|(date|time|datetime|timestamp|epoch|unix)([\W_].*)?|.*[\W_](time|date|id))"
)
_WHEN = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}:\d{2}.*|\d{1,2}[- ][A-Za-z]{3}.*\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}.*"
)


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
        rows = _from_sheet(read_sheet(source), columns)
    if rows.ndim != 2 or len(rows) < 8 or not rows.size:
        raise InputError(f"{name} must have at least 8 rows and a column per node, got shape {list(rows.shape)}")
    if np.abs(rows).max() > 1e100:
        raise InputError(f"{name} holds a number past 1e100")
    order = generator(seed, "held back").permutation(len(rows)) if split == "random" else np.arange(len(rows))
    cut = len(rows) - min(max(2, round(held_back * len(rows))), len(rows) - 2)
    return Readings(rows[order[:cut]], rows[order[cut:]], fit_quantiser(rows[order[:cut]], levels, quantiser))


def is_label_column(sheet: Sheet, column: int) -> bool:
    """Whether a column holds times or row numbers. One that is dropped by its name must also never decrease."""
    cells = [row.cells[column] for row in sheet.rows]
    if _WHEN.fullmatch(cells[0]):
        for row in (row for row in sheet.rows if not _WHEN.fullmatch(row.cells[column])):
            raise sheet.fault(row, column, "a time, as in the rows above; remove any totals")
        return True
    if not (sheet.header and _LABEL.fullmatch(sheet.header[column])):
        return False
    if not all(map(sheet.is_number, cells)):
        return not any(map(sheet.is_number, cells))
    return bool((np.diff([float(sheet.plain(cell)) for cell in cells]) >= 0).all())


def _from_sheet(sheet: Sheet, names: Sequence[str] | None) -> Array:
    first, rest = sheet.rows[0].cells, (cell for row in sheet.rows[1:3] for cell in row.cells)
    numbered = [[str(i + start) for i in range(sheet.width)] for start in (0, 1)]
    if sheet.header is None and first in numbered and not all(map(str.isdigit, rest)):  # pandas' default headings
        sheet = replace(sheet, header=first, rows=sheet.rows[1:])
    for row in (row for row in sheet.rows[-3:] if row.cells[0].lower().startswith(("total", "sum", "mean", "average"))):
        raise InputError(f"{sheet.path}, line {row.line}: this looks like a summary row; remove it")
    if names is None:
        columns = [column for column in range(sheet.width) if not is_label_column(sheet, column)]
        for column in (c for c in columns if not any(sheet.is_number(row.cells[c]) for row in sheet.rows)):
            raise sheet.fault(sheet.rows[0], column, "a number; name the nodes' columns in data.columns")
    elif sheet.header is None:
        raise InputError(f"{sheet.path} has no header, so data.columns cannot name {brief(names)}")
    else:
        for name in names:
            if name.strip().lower() not in sheet.header:
                raise unknown(f"column of {sheet.path}:", name, sheet.header)
            if sheet.header.count(name.strip().lower()) > 1:
                raise InputError(f"{sheet.path} has two columns named {brief(name)}")
        columns = [sheet.header.index(name.strip().lower()) for name in names]
    return np.array([[sheet.number(row, column) for column in columns] for row in sheet.rows])
