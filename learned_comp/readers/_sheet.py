"""A table of text cells, wherever it came from."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from learned_comp._base import InputError, brief
from learned_comp.readers._cells import NUMBER, is_error_value

REMEMBERED = 2**16  # distinct cells, whose reading is not worked out again


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    span: int = 0  # its cells, with the empty ones at the end

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def rows_of(lines: Iterable[tuple[int, list[str]]]) -> Iterator[Row]:
    """Numbered lines of cells, trimmed and without the blank ones."""
    trimmed = lru_cache(maxsize=REMEMBERED)(str.strip)  # readings repeat, and equal cells then share their memory
    for line, given in lines:
        cells = list(map(trimmed, given))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells, cells[0].startswith(("#", "%")) and not is_error_value(cells[0]), len(given))


@dataclass
class Sheet:
    """Rows of equal width, trimmed. `names` is None if the table has no header."""

    path: str
    names: list[str] | None
    rows: list[Row]
    decimal_comma: bool = False
    unit: str = "line"  # what a row's number counts

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    @cached_property
    def header(self) -> list[str] | None:
        """The names in lower case."""
        return self.names and [name.lower() for name in self.names]

    def name(self, column: int) -> str:
        return f"column {brief(self.header[column])}" if self.header and self.header[column] else f"column {column + 1}"

    def place(self, row: Row) -> str:
        return f"{self.path}, {self.unit} {row.line}"

    def plain(self, cell: str) -> str:
        """A cell with a decimal point."""
        return cell.replace(",", ".") if self.decimal_comma else cell

    def is_number(self, cell: str) -> bool:
        return bool(NUMBER.fullmatch(self.plain(cell)))

    def fault(self, row: Row, column: int, wanted: str) -> InputError:
        cell = row.cells[column]
        found = f"holds {brief(cell)}" if cell else "is empty"
        return InputError(f"{self.place(row)}: {self.name(column)} {found}; expected {wanted}")

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        if not self.is_number(cell) or not math.isfinite(float(self.plain(cell))):
            raise self.fault(row, column, "a plain, finite number")
        return float(self.plain(cell))
