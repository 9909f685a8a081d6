"""The results of `federate`, and their page."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from learned_comp._base._files import write_atomic, write_json
from learned_comp._base._imports import library_versions
from learned_comp.evaluation._finding import Row, point_text
from learned_comp.report._page import Page
from learned_comp.report._results import VERSION, rows_as_csv
from learned_comp.report._style import figure, look
from learned_comp.report._tables import Table

KIND = "federate"


@dataclass
class Federated:
    """The first row is ideal averaging."""

    experiment: dict[str, Any]
    rows: list[Row]
    skipped: list[dict[str, str]]

    @staticmethod
    def label(row: Row) -> str:
        key = "photons" if row.get("photons") else "snr_db"
        antennas = f", {row['antennas']} antenna{'s' * (row['antennas'] > 1)}" if row["antennas"] else ""
        return f"{row['channel']}, {point_text(key, row[key])}{antennas}"

    @property
    def finding(self) -> str:
        text, groups = f"Ideal averaging reaches {self.rows[0]['accuracy']:.1%} accuracy.", self._groups()
        learned = [row for row in self.rows if row["method"] == "learned"]
        for row in learned[:1]:
            text += f" On {self.label(row)}, the learned design reaches {row['accuracy']:.1%}."
        gaps = []
        for row in learned:
            rivals = [
                r
                for r in groups[self.label(row)]
                if r is not row and r["resource_elements"] <= row["resource_elements"]
            ]
            gaps += [100 * (row["accuracy"] - max(r["accuracy"] for r in rivals))] if rivals else []
        if gaps:
            text += (
                f" Against the best baseline on the same resources it lies "
                f"between {min(gaps):+.1f} and {max(gaps):+.1f} points."
            )
        return text

    def summary(self) -> Table:
        methods, lines = self._methods(), []
        for label, rows in self._groups().items():
            cells = {
                row["method"]: f"{100 * row['accuracy']:.1f} ±{100 * np.std(row['by_seed']):.1f}"
                for row in [self.rows[0], *rows]
            }
            lines.append([label, *(cells.get(method, "–") for method in ["ideal", *methods])])
        return ["channel", "ideal", *methods], lines

    def save(self, folder: Path) -> None:
        document = {"version": VERSION, "kind": KIND, "finding": self.finding, "experiment": self.experiment}
        write_json(
            folder / "results.json",
            document | {"skipped": self.skipped, "rows": self.rows, "versions": library_versions()},
        )
        write_atomic(
            folder / "results.csv",
            rows_as_csv([{k: v for k, v in row.items() if not k.startswith("by_")} for row in self.rows]),
        )
        page = Page(
            folder, f"Federated training of {self.experiment['task']['nodes']} devices, over the air", self.finding
        )
        page.table(*self.summary())
        page.note(
            "Final test accuracy in percent: mean and standard deviation "
            "over the seeds. results.json has 95% intervals."
        )
        page.items([f"{entry['method']}: {entry['reason']}" for entry in self.skipped])
        if len(self.rows) > 1:
            page.figure(
                "channels",
                self._against_channel(),
                "Final accuracy against SNR and against antennas. Bars span the seeds.",
            )
            page.figure("rounds", self._curves(False), "Mean accuracy against rounds.")
            page.figure(
                "resources",
                self._curves(True),
                "The same against resource elements: N a round over the air, K N for orthogonal upload.",
            )
        page.heading("Costs of a round")
        costs = [[row for row in self.rows if row["method"] == method] for method in self._methods()]
        lines = [
            [
                r[0]["method"],
                str(r[0]["resource_elements"]),
                str(r[0]["side_information"]),
                f"{max(x['power'] for x in r):.2f}",
            ]
            for r in costs
        ]
        page.table(["method", "resource elements", "side information (numbers)", "highest mean power"], lines)
        page.note(
            "Every design meets the power limit under one measured law of the "
            "updates; the last column is what real updates used."
        )
        if self.experiment["federate"]["data"].lower() == "digits":
            page.note(
                "Data: Optical Recognition of Handwritten Digits (E. "
                "Alpaydin, 1998; UCI), as shipped with scikit-learn."
            )
        page.write(self.experiment)

    def _methods(self) -> list[str]:
        return list(dict.fromkeys(row["method"] for row in self.rows[1:]))

    def _groups(self) -> dict[str, list[Row]]:
        groups: dict[str, list[Row]] = {}
        for row in self.rows[1:]:
            groups.setdefault(self.label(row), []).append(row)
        return groups

    def _panels(self, drawn: Figure, count: int) -> list[Axes]:
        panels = list(drawn.subplots(-(-count // 3), min(count, 3), sharey=True, squeeze=False).ravel())
        for spare in panels[count:]:
            spare.set_axis_off()
        for panel in panels[:count]:
            panel.axhline(
                100 * self.rows[0]["accuracy"], color="black", linewidth=0.7, linestyle=":", label="ideal, final"
            )
            panel.grid()
        drawn.supylabel("Test accuracy (%)", fontsize=9)
        return panels[:count]

    def _curves(self, resources: bool) -> Figure:
        groups = self._groups()
        with figure(9, 0.6 + 2.1 * -(-len(groups) // 3)) as drawn:
            for panel, (label, rows) in zip(self._panels(drawn, len(groups)), groups.items(), strict=True):
                rounds = np.arange(1, len(rows[0]["by_round"]))
                if not resources:
                    panel.plot(rounds, 100 * np.array(self.rows[0]["by_round"][1:]), color="black", label="ideal")
                for row in rows:
                    x = np.log10(rounds * row["resource_elements"]) if resources else rounds
                    style: dict[str, Any] = look(row["method"], self._methods()) | {"markevery": 0.15}
                    panel.plot(x, 100 * np.array(row["by_round"][1:]), label=row["method"], **style)
                panel.set(title=label, xlabel="log10 of resource elements" if resources else "Round")
            drawn.legend(*drawn.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
        return drawn

    def _against_channel(self) -> Figure:
        names = list(dict.fromkeys(row["channel"] for row in self.rows[1:]))
        with figure(9, 0.8 + 2.3 * -(-len(names) // 3)) as drawn:
            for panel, name in zip(self._panels(drawn, len(names)), names, strict=True):
                own = [row for row in self.rows if row["channel"] == name]
                key, title = next(
                    pair
                    for pair in (
                        ("antennas", "Receive antennas"),
                        ("photons", "Photons"),
                        ("snr_db", "SNR per node (dB)"),
                    )
                    if own[0].get(pair[0]) is not None
                )
                for method in self._methods():
                    rows = sorted((row for row in own if row["method"] == method), key=lambda row: row[key])
                    mean, low, high = (
                        100 * np.array([pick(row["by_seed"]) for row in rows]) for pick in (np.mean, min, max)
                    )
                    bars = np.abs([mean - low, high - mean])
                    panel.errorbar(
                        [row[key] for row in rows], mean, bars, label=method, **look(method, self._methods())
                    )
                panel.set(title=name, xlabel=title, xticks=sorted({row[key] for row in own}))
            drawn.legend(*drawn.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
        return drawn
