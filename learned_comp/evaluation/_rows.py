"""The rows of a comparison, and the ways to pick and order them."""

from dataclasses import dataclass, field
from typing import Any

from learned_comp.codebook import Codebook
from learned_comp.evaluation._finding import Row, finding, level


@dataclass(eq=False)
class Results:
    experiment: dict[str, Any]
    rows: list[Row]
    skipped: list[dict[str, str]] = field(default_factory=list)
    codebooks: dict[str, Codebook] = field(default_factory=dict, repr=False)
    sweep: str | None = None  # the experiment key that each row's `value` is of
    front: list[dict[str, Any]] = field(default_factory=list, repr=False, kw_only=True)  # of error against margin
    notes: list[str] = field(default_factory=list, repr=False, kw_only=True)  # on what was read


def point_key(results: Results) -> str:
    return "photons" if results.experiment["channel"]["noise"] == "poisson" else "snr_db"


def design_point(results: Results) -> float:
    return float(results.experiment["channel"][point_key(results)])


def headline_rows(results: Results) -> list[Row]:
    """The rows at the design point, or all of a sweep's."""
    if results.sweep:
        return results.rows
    return [row for row in results.rows if row[point_key(results)] == design_point(results)]


def ranked(results: Results) -> list[str]:
    """The methods: learned ones first, then by channel uses and by their best error."""

    def rank(row: Row) -> tuple[bool, float, float]:
        return not row["method"].startswith("learned"), row["channel_uses"], level(row)

    return list(dict.fromkeys(row["method"] for row in sorted(headline_rows(results), key=rank)))


def verdict(results: Results) -> str:
    """The finding at the design point, or at both ends of a sweep."""
    key = point_key(results)
    if results.sweep is None:
        return finding(headline_rows(results), key, design_point(results))
    ends = dict.fromkeys(repr(results.rows[i]["value"]) for i in (0, -1)) if results.rows else {}
    parts = [[row for row in results.rows if repr(row["value"]) == end] for end in ends]
    return " ".join(f"With {results.sweep} = {rows[0]['value']}: {finding(rows, key, rows[0][key])}" for rows in parts)
