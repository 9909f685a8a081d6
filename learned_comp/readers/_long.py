"""A long table of time, sensor and value, turned into a column for each sensor."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learned_comp._base import InputError, brief
from learned_comp.readers._columns import CALENDAR, TIME, Column, Verdict
from learned_comp.readers._sheet import Row, Sheet

_SENSOR = re.compile(
    r"(sensor|node|mote|device|channel|probe|station|site|location|room|tag|variable|name|id)( ?(id|name|no|number))?"
)
_VALUE = re.compile(r"(.* )?(value|val|reading|measurement|result)")
FILLED = 0.6  # the least share of the pairs of a time and a sensor that a long table holds


class WideTable(NamedTuple):
    sheet: Sheet
    note: str


def widened(columns: list[Column], verdicts: list[Verdict | None], wanted: Sequence[str]) -> WideTable | None:
    """None if the table is wide already. `wanted` may name the column of values."""
    count = len(columns[0].cells)
    repeating = [column for column in columns if 1 < len(set(column.cells)) <= count * 0.75]
    clocks = [column for column, verdict in zip(columns, verdicts, strict=True) if _is_clock(column, verdict)]
    sensors = [column for column in repeating if column not in clocks and (column.is_text or column.is_whole)]
    sensors.sort(key=lambda column: (not _SENSOR.fullmatch(column.words), len(set(column.cells))))
    for sensor in sensors:
        named, guesses = bool(_SENSOR.fullmatch(sensor.words)), [[c] for c in repeating if c is not sensor]
        if not clocks and not (named or sensor.is_text or len(columns) == 3):
            continue
        for times in [clocks] if clocks else guesses:
            stamps = list(zip(*(column.cells for column in times), strict=True))
            pairs, grid = len(set(zip(stamps, sensor.cells, strict=True))), len(set(stamps)) * len(set(sensor.cells))
            sure = named and bool(clocks)
            if (
                len(set(stamps)) < count
                and pairs >= (FILLED if clocks or named else 0.95) * grid
                and (sure or pairs == count)
            ):
                rest = [c for c in columns if c is not sensor and c not in times]
                if not (named or sensor.is_text) and len(_readings(rest, verdicts)) != 1:
                    continue  # more likely a part of the time in a wide table
                return _pivot(sensor, times, stamps, _value_column(sensor.sheet.path, rest, verdicts, wanted))
        if named and len(set(sensor.cells)) <= count / 4 and not wanted:
            raise InputError(
                f"{sensor.sheet.path} looks like a long table by {sensor.sheet.name(sensor.place)}, but its sensors "
                "share no times; round the times to a common step, or name the nodes' columns in data.columns"
            )
    return None


def _is_clock(column: Column, verdict: Verdict | None) -> bool:
    return column.named_as_time or (verdict is not None and verdict.reason in (TIME, CALENDAR))


def _readings(columns: list[Column], verdicts: list[Verdict | None]) -> list[Column]:
    return [c for c in columns if not c.is_text and ((verdict := verdicts[c.place]) is None or verdict.doubt)]


def _value_column(path: str, rest: list[Column], verdicts: list[Verdict | None], wanted: Sequence[str]) -> Column:
    numeric = _readings(rest, verdicts)
    asked = [c for c in rest if c.label.lower() in map(str.lower, wanted)]
    for found in (asked, [c for c in rest if _VALUE.fullmatch(c.words)], numeric):
        if len(found) == 1:
            return found[0]
    choices = ", ".join(column.label for column in numeric) or "none"
    raise InputError(f"{path} is a long table; name the one column of values in data.columns (it has {choices})")


def _pivot(sensor: Column, times: list[Column], stamps: list[tuple[str, ...]], value: Column) -> WideTable:
    sheet, names = sensor.sheet, sorted(sorted(set(sensor.cells)), key=_natural)
    places, rows = {name: place for place, name in enumerate(names)}, dict[tuple[str, ...], Row]()
    seen: dict[tuple[tuple[str, ...], str], int] = {}
    for row, stamp, name, absent in zip(sheet.rows, stamps, sensor.cells, value.absent, strict=True):
        if not name:
            raise sheet.fault(row, sensor.place, "a sensor")
        if (earlier := seen.setdefault((stamp, name), row.line)) != row.line:
            raise InputError(f"{sheet.place(row)}: sensor {brief(name)} has this time in {sheet.unit} {earlier} too")
        if not absent:
            sheet.number(row, value.place)
        rows.setdefault(stamp, Row(row.line, [""] * len(names))).cells[places[name]] = row.cells[value.place]
    order = list(rows)
    if all(not np.isnan(column.numbers).any() for column in times):
        order.sort(key=lambda stamp: [float(sheet.plain(cell)) for cell in stamp])
    elif all(re.match(r"\d{4}\D|\d+:|\d+$", cell) for stamp in order for cell in stamp):  # no day can be a month
        order.sort(key=lambda stamp: _natural(" ".join(stamp)))
    wide = Sheet(
        sheet.path, names, [rows[stamp] for stamp in order], sheet.decimal_comma, f"at the time of {sheet.unit}"
    )
    when = " and ".join(column.label for column in times)
    return WideTable(wide, f"A long table: {value.label} by {when}, with a column for each {sensor.label}.")


def _natural(text: str) -> list[tuple[int, str]]:
    """So that s2 sorts before s10."""
    return [
        (int(part), "") if part.isdecimal() and len(part) < 40 else (-1, part)
        for part in re.split(r"(\d+)", text.lower())
    ]
