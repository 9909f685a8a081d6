"""Results: one format for every method, and the files that a comparison writes."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from learned_comp._base._errors import InputError
from learned_comp._base._files import PathLike, check_version, csv_cell, read_json, write_atomic, write_json
from learned_comp._base._imports import library_versions
from learned_comp._base._output import claim
from learned_comp.codebook._codebook import Codebook
from learned_comp.evaluation._finding import Row
from learned_comp.evaluation._rows import Results, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERSION = 1


@dataclass(eq=False)
class Comparison(Results):
    """The rows of results.json, what was skipped and why, and the codebooks by method."""

    @property
    def finding(self) -> str:
        """The learned design's gain or loss against the best baseline with no more channel uses."""
        return verdict(self)

    def plot(self) -> Figure:
        """The error curves, a panel for each decoder."""
        from learned_comp.report._curves import error_curves

        return error_curves(self)

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write results.json, results.csv, report.html, figures/ and METHOD/codebook.json."""
        from learned_comp.report._report import write_report

        folder = Path(folder)
        claim(folder, overwrite)
        for name, codebook in self.codebooks.items():
            codebook.save(folder / name, overwrite=True)
        designs = {
            name: {k: v for k, v in codebook.info.items() if k not in ("history", "least_error")}
            for name, codebook in self.codebooks.items()
        }
        document = {"version": VERSION, "finding": self.finding, "experiment": self.experiment, "sweep": self.sweep}
        document |= {"front": self.front} if self.front else {}
        document |= {"notes": self.notes} if self.notes else {}
        write_json(
            folder / "results.json",
            document | {"skipped": self.skipped, "rows": self.rows, "designs": designs, "versions": library_versions()},
        )
        write_atomic(folder / "results.csv", rows_as_csv(self.rows))
        write_report(self, folder)

    @classmethod
    def load(cls, source: PathLike) -> Comparison:
        """Read a results.json, or the folder that holds one, with the codebooks beside it."""
        path = Path(source) / "results.json" if Path(source).is_dir() else Path(source)
        document = read_json(path)
        check_version(path, document, VERSION)
        if document.get("kind"):
            raise InputError(
                f"{path} holds the results of {document['kind']}, not of a comparison; read it as plain JSON"
            )
        if missing := [key for key in ("experiment", "rows", "skipped") if key not in document]:
            raise InputError(f"{path} lacks the key {missing[0]!r}")
        folders = {found.parent.name: found for found in path.parent.glob("*/codebook.json")}
        codebooks = {name: Codebook.load(folders[name]) for name in document.get("designs", {}) if name in folders}
        parts = document["experiment"], document["rows"], document["skipped"], codebooks, document.get("sweep")
        return cls(*parts, front=document.get("front", []), notes=document.get("notes", []))


def rows_as_csv(rows: list[Row]) -> str:
    """An interval takes two columns, and a value not measured is an empty cell."""
    flat = []
    for row in rows:
        cells: dict[str, Any] = {}
        for key, value in row.items():
            if "interval" in key:
                cells |= dict(zip((f"{key}_low", f"{key}_high"), value, strict=True))
            else:
                cells[key] = csv_cell(str(value) if isinstance(value, list | dict) else value)
        flat.append(cells)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for cells in flat for key in cells)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(flat)
    return text.getvalue()
