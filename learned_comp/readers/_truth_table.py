"""A user's function as a CSV truth table: a row for each input, with the K values and then f."""

import unicodedata

import numpy as np

from learned_comp._base import Array, InputError, PathLike, brief
from learned_comp.readers._columns import is_label_column
from learned_comp.readers._csv import read_sheet
from learned_comp.readers._sheet import Sheet

_OUTPUT_NAMES = ("f", "output", "out", "result", "class")
_MISSING = ("", "nan", "na", "n/a", "null", "inf", "-inf", "-", "?")


def read_truth_table(path: PathLike, nodes: int, levels: Array) -> tuple[Array, tuple[str, ...] | None]:
    """f as an array [q] * K, and the class names in sorted order if the outputs are words."""
    q = len(levels)
    sheet = read_sheet(path)
    columns = list(range(sheet.width))
    if len(columns) > nodes + 1:
        columns = [column for column in columns if column == sheet.width - 1 or not is_label_column(sheet, column)]
    if len(columns) != nodes + 1:
        raise InputError(
            f"{path} has {len(columns)} columns, but task.nodes = {nodes} needs {nodes + 1}: the inputs, then f"
        )
    named = [column for column in columns if sheet.header and sheet.header[column] in _OUTPUT_NAMES]
    output = named[0] if len(named) == 1 and nodes < 6 else columns[-1]  # from six inputs on, "f" may be one of them
    inputs = [column for column in columns if column != output]
    values, classes = _outputs(sheet, output)
    table, lines = np.zeros((q,) * nodes), np.zeros((q,) * nodes, dtype=np.int64)
    known: dict[str, int] = {}
    for row, value in zip(sheet.rows, values, strict=True):
        for column in inputs:
            if row.cells[column] not in known:
                gaps = np.abs(levels - sheet.number(row, column))
                if gaps.min() > 1e-4 * np.diff(np.sort(levels)).min():
                    raise sheet.fault(row, column, f"one of task.levels {brief(levels.tolist())}")
                known[row.cells[column]] = int(gaps.argmin())
        place = tuple(known[row.cells[column]] for column in inputs)
        if lines[place]:
            raise InputError(
                f"{path}, line {row.line}: the input {levels[list(place)].tolist()} repeats line {lines[place]}"
            )
        table[place], lines[place] = value, row.line
    missing = np.argwhere(lines == 0)
    if len(missing):
        raise InputError(
            f"{path} lacks {len(missing)} of {lines.size} rows, the first for the input {levels[missing[0]].tolist()}"
        )
    return table, classes


def _outputs(sheet: Sheet, column: int) -> tuple[list[float], tuple[str, ...] | None]:
    cells = [row.cells[column] for row in sheet.rows]
    if any(sheet.is_number(cell) for cell in set(cells)):
        return [sheet.number(row, column) for row in sheet.rows], None
    for row in sheet.rows:
        cell = row.cells[column]
        if cell.lower() in _MISSING or cell.startswith("#") or not any(map(str.isalpha, cell)):
            raise sheet.fault(row, column, "a number or a class name")
    spellings: dict[str, str] = {}
    for row, cell in zip(sheet.rows, map(str.lower, cells), strict=True):
        known = spellings.setdefault(unicodedata.normalize("NFKC", cell).strip(" .,;\0"), cell)
        if known != cell:
            raise sheet.fault(row, column, f"the spelling {brief(known)} used above, or a distinct name")
    classes = tuple(sorted(spellings.values()))
    places = {name: float(i) for i, name in enumerate(classes)}
    return [places[cell.lower()] for cell in cells], classes
