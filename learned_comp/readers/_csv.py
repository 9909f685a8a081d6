"""CSV files as people and spreadsheets save them. What is ambiguous is an error that names the line."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from learned_comp._base._errors import InputError, brief
from learned_comp._base._files import PathLike, read_text

MAX_BYTES = 64 * 2**20
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_COMMA_NUMBER = re.compile(r"[-+(]*\d*,\d+([eE][-+]?\d+)?([-+].*)?[ij)]*", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}", re.ASCII)
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None})


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Sheet:
    """Rows of equal width, trimmed. `header` is in lower case, and None if the first row is already data."""

    path: str
    header: list[str] | None
    rows: list[Row]
    decimal_comma: bool

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def name(self, column: int) -> str:
        return f"column {brief(self.header[column])}" if self.header and self.header[column] else f"column {column + 1}"

    def plain(self, cell: str) -> str:
        """A cell with a decimal point."""
        return cell.replace(",", ".") if self.decimal_comma else cell

    def is_number(self, cell: str) -> bool:
        return bool(_NUMBER.fullmatch(self.plain(cell)))

    def fault(self, row: Row, column: int, wanted: str) -> InputError:
        cell = row.cells[column]
        found = f"holds {brief(cell)}" if cell else "is empty"
        return InputError(f"{self.path}, line {row.line}: {self.name(column)} {found}; expected {wanted}")

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        if not self.is_number(cell) or not math.isfinite(float(self.plain(cell))):
            raise self.fault(row, column, "a plain, finite number")
        return float(self.plain(cell))


def read_sheet(path: PathLike) -> Sheet:
    """Finds the separator, and skips blank rows, comments, empty edge columns and a title above the table."""
    text = unicodedata.normalize("NFC", read_text(path, MAX_BYTES)).translate(_INVISIBLE)
    text = re.sub(r"(?<=\d) ([-+]) +(?=[\d.][\d.,eE+-]*[ij]\b)", r"\1", text)  # MATLAB prints 1 + 2i
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separators, text = declared[1], text[declared.end() - 1 :]
    else:
        separators = "\t;|, "
    head = text[:65536] if len(text) <= 65536 else text[: text.rfind("\n", 0, 65536)]
    separator = max(separators, key=lambda candidate: _fit(_split(path, head, candidate, strict=False), candidate))
    rows = _split(path, text, separator, strict=True)
    first = next((i for i, row in enumerate(rows) if _is_data(row.cells)), None)
    if first is None:
        raise InputError(f"{path} has no rows of numbers")
    width = Counter(len(row.cells) for row in rows[first:]).most_common(1)[0][0]
    above = rows[first - 1].cells if first else []
    names = rows[first - 2].cells if first > 1 else []
    if len(names) >= width:  # two lines of headings: names and then units, or else a row of data that is damaged
        if any(map(_looks_numeric, above)):
            raise InputError(f"{path}, line {rows[first - 1].line}: this row is neither a header nor all data")
        above = names if len(set(above)) < len(above) or any(cell[:1] in "-([" for cell in above) else above
    header = above if width <= len(above) or (len(above) == width - 1 and width > 2) else None
    if header is not None and len(header) == width - 1:  # R leaves the row names without a heading
        header = ["", *header]
    if above and header is None and len(above) > 1:
        raise InputError(
            f"{path}, line {rows[first - 1].line}: the header has {len(above)} cells, but the rows have {width}"
        )
    for row in rows[: max(first - 1, 0)]:
        if len(row.cells) >= max(width, 2) and any(_NUMBER.fullmatch(cell) for cell in row.cells):
            raise InputError(f"{path}, line {row.line}: this row is neither a title nor all data")
    width, rows = max(width, len(header or ())), rows[first:]
    for row in rows:
        if len(row.cells) > width:
            raise InputError(f"{path}, line {row.line}: {len(row.cells)} cells, but the other rows have {width}")
        row.cells.extend([""] * (width - len(row.cells)))
    while not (header and header[0]) and not any(row.cells[0] for row in rows):
        header, rows = header and header[1:], [Row(row.line, row.cells[1:]) for row in rows]
    return Sheet(str(path), header and [name.lower() for name in header], rows, _decimal_comma(path, rows, separator))


def _split(path: PathLike, text: str, separator: str, strict: bool) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (cells[0].startswith("#") and not _is_error_value(cells[0])):
                rows.append(Row(reader.line_num, cells))
            elif len(cells) > 1 and not rows:  # NumPy writes its header as a comment
                rows.append(Row(reader.line_num, [cells[0].lstrip("# "), *cells[1:]]))
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    return rows


def _is_error_value(cell: str) -> bool:
    """A spreadsheet's #N/A, #DIV/0! or #### is a bad cell, not a comment."""
    return bool(re.fullmatch(r"#(N/?A|NV|[A-Z/0]+[!?]|#+)", cell))


def _looks_numeric(cell: str) -> bool:
    if cell.lower() in ("nan", "inf", "-inf", "na", "n/a", "#n/a", "null"):
        return True  # a missing number, which must not pass for a heading
    return bool(re.fullmatch(r"[-+( ]*[.,]?\d[-+\d.,eEij) ]*", cell, re.ASCII)) and not re.match(
        r"\d+[-.]\d+[-.]\d+", cell
    )


def _is_data(cells: list[str]) -> bool:
    """Headers and titles have no numbers, or only one among their words."""
    numeric = sum(map(_looks_numeric, cells))
    return numeric >= 2 or (numeric == 1 and len([cell for cell in cells if cell]) <= 2)


def _fit(rows: list[Row], separator: str) -> tuple[float, int]:
    """How well a separator explains the text: the share of rows of one width above 1. Ties go to the earlier one."""
    data = [row for row in rows if _is_data(row.cells)]
    widths = Counter(len(row.cells) for row in data if len(row.cells) > 1)
    if not widths:
        return 0.0, 0
    return min(sum(widths.values()) / len(rows), 0.5), 0 if separator != " " else -1


def _decimal_comma(path: PathLike, rows: list[Row], separator: str) -> bool:
    commas = [(row.line, cell) for row in rows for cell in row.cells if "," in cell and _COMMA_NUMBER.fullmatch(cell)]
    if not commas:
        return False
    line, cell = commas[0]
    point = next((row.line for row in rows for other in row.cells if "." in other and _NUMBER.fullmatch(other)), None)
    if point is not None:
        raise InputError(
            f"{path}, line {line}: {brief(cell)} has a comma, but line {point} has a decimal point; use one style"
        )
    if separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"{path}, line {line}: the comma in {brief(cell)} may mark thousands or decimals; save plain numbers"
        )
    return True
