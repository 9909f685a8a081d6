"""Whether a first row of numbers is a header of sensor numbers, or readings."""

from collections.abc import Sequence

import numpy as np

from learned_comp._base import InputError
from learned_comp.readers._cells import NUMBER, is_time, looks_numeric
from learned_comp.readers._sheet import Row

SAMPLE = 200  # rows from which a table's columns are judged
ASK = "set data.header to the line of the header, or to 0 if there is none"


def is_ids(path: str, body: list[Row], wanted: Sequence[str]) -> bool:
    """Whether the first row numbers the sensors. The columns that are `wanted` may say so."""
    first, rest = body[0].cells, body[1 : SAMPLE + 1]
    if len(rest) < 4 or len(set(first)) < len(first):
        return False
    if wanted and {name.strip().lower() for name in wanted} <= {cell.lower() for cell in first}:
        asked = [cell for cell in first if cell in wanted]
        if not all(cell.isdigit() and 1 <= int(cell) <= len(first) for cell in asked):  # or they may be positions
            return True
    numbered = [column for column, cell in enumerate(first) if looks_numeric(cell)]
    if not numbered:
        return False
    whole = all(first[column].isdigit() for column in numbered)
    below = [[row.at(column) for row in rest] for column in numbered]
    apart = all_stand_apart(body, numbered)
    decimals = [sum(not cell.lstrip("-").isdigit() for cell in cells) / len(cells) for cells in below]
    ids = [int(first[column]) for column in numbered] if whole else []
    counting = len(ids) > 1 and ids[0] in (0, 1) and set(np.diff(ids)) == {1}
    over_time = any(not is_time(cell) and all(is_time(row.at(c)) for row in rest) for c, cell in enumerate(first))
    labelled = len(numbered) < len(first) and not any(map(is_time, first))
    if whole and (over_time or (apart and (labelled or len(ids) > 1)) or (counting and max(decimals) > 0.5)):
        return True
    if len(numbered) > 1 and (apart or (counting and len(ids) > 2) or (whole and min(decimals) == 1)):
        raise InputError(f"{path}, line {body[0].line}: this row may be readings, or a header of sensor numbers; {ASK}")
    return False


def all_stand_apart(body: list[Row], columns: Sequence[int]) -> bool:
    """Whether the first row's numbers differ from each other, and each lies far outside those below it."""
    first, rest = body[0].cells, body[1 : SAMPLE + 1]
    distinct = len(set(first)) == len(first) and len(rest) >= 4
    return distinct and all(_stands_apart(first[c], [row.at(c) for row in rest]) for c in columns)


def _stands_apart(cell: str, below: list[str]) -> bool:
    """Whether a number lies far outside those below it."""
    first, *values = (
        float(x) if NUMBER.fullmatch(x) else np.nan for x in (c.replace(",", ".") for c in (cell, *below))
    )
    if np.isnan(values).all():
        return False
    low, high = np.nanmin(values), np.nanmax(values)
    return bool(max(first - high, low - first) > 2 * (high - low))
