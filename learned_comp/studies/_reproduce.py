"""The `reproduce` command: our values beside published ones."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from learned_comp._base import (
    check_choice,
    derive_seed,
    in_parallel,
    library_versions,
    read_json,
    stage,
    torch_seed,
    write_atomic,
    write_json,
)
from learned_comp.evaluation import Row
from learned_comp.report import VERSION, Page, Table, rows_as_csv
from learned_comp.studies._published import SET_UPS

PUBLISHED = Path(__file__).with_name("published.json")


@dataclass
class Reproduction:
    sources: dict[str, dict[str, Any]]
    rows: list[Row]

    @classmethod
    def of(cls, names: list[str] | None, say: Callable[[str], None]) -> "Reproduction":
        known = read_json(PUBLISHED)
        for name in names or ():
            check_choice("source", name.strip(), known)
        sources = {name.strip(): known[name.strip()] for name in names or known}
        cases = [(name, source | value) for name, source in sources.items() for value in source["values"]]
        say(f"recomputing {len(cases)} values")
        importlib.import_module("sionna.phy")  # once, for all workers
        rows: list[Row] = []
        with stage("the published values") as shown:
            for row in in_parallel(lambda case: _recomputed(*case), cases[::-1]):  # the longest are last
                rows.insert(0, row)
                shown.reach(len(rows) / len(cases))
        return cls(sources, rows)

    @property
    def missed(self) -> list[Row]:
        return [row for row in self.rows if not row["within"]]

    @property
    def finding(self) -> str:
        return f"{len(self.rows) - len(self.missed)} of {len(self.rows)} values are within their tolerance."

    def table(self, source: str | None = None) -> Table:
        lines = [
            [
                row["source"],
                row["case"],
                f"{row['theirs']:.4g}",
                f"{row['ours']:.4g}",
                row["tolerance"],
                "yes" if row["within"] else "NO",
                row["kind"],
            ]
            for row in self.rows
            if source in (None, row["source"])
        ]
        return ["source", "case", "theirs", "ours", "tolerance", "within", "kind"], lines

    def save(self, folder: Path) -> None:
        about = {name: {key: source[key] for key in ("source", "quantity")} for name, source in self.sources.items()}
        document = {"version": VERSION, "kind": "reproduce", "finding": self.finding, "experiment": about}
        write_json(folder / "results.json", document | {"rows": self.rows, "versions": library_versions()})
        write_atomic(folder / "results.csv", rows_as_csv(self.rows))
        page = Page(folder, "Published values, recomputed", self.finding)
        for name, source in self.sources.items():
            page.heading(name)
            page.note(f"{source['quantity']}. Source: {source['source']}.")
            page.table(*self.table(name))
        page.write({"only": list(self.sources)})


def _recomputed(name: str, published: dict[str, Any]) -> Row:
    case, theirs, tolerance = published["case"], published["value"], published["tolerance"]
    with torch_seed(derive_seed(name, case)):
        ours = SET_UPS[name](**case)
    margin = tolerance * theirs if published.get("relative") else tolerance
    low, high = theirs - margin, theirs + margin
    if published.get("floor"):
        within, allowed = ours >= low, f"at least {low:.3g}"
    elif published.get("ceiling"):
        within, allowed = ours <= high, f"at most {high:.4g}"
    else:
        within, allowed = low <= ours <= high, f"±{tolerance:.0%}" if published.get("relative") else f"±{tolerance:g}"
    text = ", ".join(f"{key} {value}" for key, value in case.items())
    return {
        "source": name,
        "case": text,
        "theirs": theirs,
        "ours": ours,
        "tolerance": allowed,
        "within": within,
        "kind": published["kind"],
    }
