"""What the text of one cell is: a number, a time, a missing value or a word."""

import re

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
MISSING = frozenset(("", "na", "n/a", "nan", "-nan", "nat", "null", "none", "<na>", "#n/a", "#na", "#nv"))
_TIME = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,3}:\d{2}.*|\d{1,2}[- /][A-Za-z]{3}.*\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}.*"
    r"|\d{8}[T_ ]\d{2}.*|\d{4}-(0[1-9]|1[0-2])|[A-Za-z]{3},? [\w ]+ \d{2}:\d{2}.*|\d+ days? \d{2}:\d{2}.*"
)
_PRINTED_NUMBER = re.compile(r"[-+( ]*[.,]?\d[-+\d.,eEij) ]*", re.ASCII)


def is_time(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell)) and not re.search(r"\d\s*[ij]\)?$", cell)  # 0.25-1i is no date


def is_error_value(cell: str) -> bool:
    """A spreadsheet's #N/A, #DIV/0! or #### is a bad cell, not a comment."""
    return bool(re.fullmatch(r"#(N/?A|NV|[A-Z/0]+[!?]|##+)", cell))


def looks_numeric(cell: str) -> bool:
    """Also a complex or a missing number, neither of which may pass for a heading."""
    if NUMBER.fullmatch(cell):
        return True
    if cell.lower() in ("nan", "-nan", "inf", "-inf", "na", "n/a", "null") or is_error_value(cell):
        return True
    return bool(_PRINTED_NUMBER.fullmatch(cell)) and not is_time(cell)


def is_word(cell: str) -> bool:
    return bool(cell) and not looks_numeric(cell) and not is_time(cell)


def is_data(cells: list[str]) -> bool:
    """Headers and titles have no numbers, or only one among their words."""
    numeric = sum(map(looks_numeric, cells))
    return numeric >= 2 or (numeric == 1 and (sum(map(bool, cells)) <= 2 or any(map(is_time, cells))))
