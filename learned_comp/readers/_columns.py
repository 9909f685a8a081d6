"""Which columns of a sheet hold the nodes' readings."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from learned_comp._base._arrays import Array
from learned_comp._base._errors import InputError, brief, unknown
from learned_comp.readers._csv import Sheet

_LABEL = re.compile(
    r"(|t|ts|n|no|#|id|idx|row|index|sample|step|unnamed: 0"
    r"|(date|time|datetime|timestamp|epoch|unix)([\W_].*)?|.*[\W_](time|date|id))"
)
_WHEN = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}:\d{2}.*|\d{1,2}[- ][A-Za-z]{3}.*\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}.*"
)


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


def node_columns(sheet: Sheet, names: Sequence[str] | None) -> Array:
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
