"""The benchmark's report: a table, a figure of panels, and what they come to."""

from __future__ import annotations

import math
import statistics
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from learned_comp._base import write_atomic
from learned_comp.evaluation import (
    Results,
    Row,
    antennas_text,
    costs_no_more,
    design_point,
    lead,
    level,
    point_key,
    title_of,
)
from learned_comp.report import _tables
from learned_comp.report._results import write_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHANNELCOMP = "channelcomp", "channelcomp_noise_aware", "veccomp", "semac"
SUMCOMP = "sumcomp", "sumcomp_pam", "sumcomp_hexagonal", "sumcomp_tuned"
WIDTH, ACROSS = 7.16, 5  # inches, that of two columns of a journal; and panels


class Standings(NamedTuple):
    """The rows that stand for one case at one point. All but the last are on the learned design's terms."""

    learned: Row | None
    channelcomp: Row | None  # as published: with its own decoder
    best_channelcomp: Row | None  # at full strength: its best variant, with the best decoder
    sumcomp: Row | None
    best_sumcomp: Row | None
    best_other: Row | None
    costlier: Row | None  # the best of those with more uses or knowledge, where it beats all of the above

    @classmethod
    def of(cls, rows: list[Row]) -> Standings:
        def best(among: Any) -> Row | None:
            return min(among, key=level, default=None)

        def published(*methods: str) -> Row | None:
            return best(row for row in rows if row["method"] in methods and row["decoder"] == "own")

        learned = published("learned")
        rivals = [row for row in rows if not row["method"].startswith("learned")]
        equal = [row for row in rivals if costs_no_more(row, learned or {"channel_uses": math.inf})]
        winner = best([*equal, *filter(None, [learned]), *rivals])
        return cls(
            learned,
            published("channelcomp", "veccomp"),
            best(row for row in equal if row["method"] in CHANNELCOMP),
            published("sumcomp"),
            best(row for row in equal if row["method"] in SUMCOMP),
            best(row for row in equal if row["method"] not in CHANNELCOMP + SUMCOMP),
            None if winner is learned or winner in equal else winner,
        )

    @property
    def best_rival(self) -> Row | None:
        return min(filter(None, [self.best_channelcomp, self.best_sumcomp, self.best_other]), key=level, default=None)


_DASHED = {"linestyle": "--", "markerfacecolor": "white"}
CURVES: dict[str, tuple[str, dict[str, Any]]] = {  # by the fields of `Standings`
    "learned": ("Learned", {"color": "#d01c1c", "marker": "o", "linewidth": 1.6, "zorder": 5}),
    "channelcomp": ("ChannelComp or\nVecComp, published", {"color": "#0072b2", "marker": "s"} | _DASHED),
    "best_channelcomp": ("The same, at full\nstrength", {"color": "#0072b2", "marker": "s"}),
    "sumcomp": ("SumComp, published", {"color": "#009e73", "marker": "D"} | _DASHED),
    "best_sumcomp": ("The same, at full\nstrength", {"color": "#009e73", "marker": "D"}),
    "best_other": ("Best other rival on\nequal terms", {"color": "#444444", "marker": "x", "linestyle": ":"}),
}


def links_of(fading: dict[str, Any]) -> str:
    return "OFDM" if fading["kind"] == "ofdm" else f"MIMO, {'summed' if fading['csi'] == 'aggregate' else 'full'} CSI"


def names_of(case: Results) -> tuple[str, str]:
    """Its channel and its function, in a few words each."""
    channel, function = case.experiment["channel"], case.experiment["task"]["function"]
    noise, fading = channel["noise"].capitalize(), channel["fading"]
    functions = " and ".join(function) if isinstance(function, list) else function
    if not fading:
        return noise, functions
    return f"{links_of(fading)}, {'pilots' if fading['csi'] == 'pilots' else noise}", functions


def by_point(case: Results) -> dict[float, Standings]:
    points = dict.fromkeys(row["value"] for row in case.rows)
    return {point: Standings.of([row for row in case.rows if row["value"] == point]) for point in points}


@dataclass(eq=False)
class Benchmark:
    """For each case a sweep of its operating point; and the jobs that failed."""

    KIND: ClassVar[str] = "benchmark"
    cases: dict[str, Results]
    failed: list[dict[str, str]]
    quick: bool
    changed: dict[str, Any]  # the keys of training and scoring that the user set

    @property
    def finding(self) -> str:
        points = [each for case in self.cases.values() for each in by_point(case).values() if each.learned]
        leads = [lead(each.learned, each.best_rival) for each in points if each.learned and each.best_rival]
        ahead, behind = sum(gain > 0 for gain in leads), sum(gain < 0 for gain in leads)
        text = (
            f"Of {len(points)} points, the learned design is ahead of every rival on equal terms at {ahead}, "
            f"behind one at {behind}, and cannot be told from the best at {leads.count(0)}."
        )
        for name, field in ("ChannelComp or VecComp", "channelcomp"), ("SumComp", "sumcomp"):
            published, best = _median_gain(points, field), _median_gain(points, f"best_{field}")
            text += f" Its median gain over {name} is {published} as published, and {best} at full strength."
        text += f" Over the best rival of each point it is {_median_gain(points, 'best_rival')}."
        if costlier := sum(each.costlier is not None for each in points):
            text += f" At {costlier} points a method with more channel uses or knowledge has the least error."
        return text

    @property
    def setup(self) -> str:
        case = next(iter(self.cases.values()))
        task, seeds = case.experiment["task"], max(len(row["by_seed"]) for row in self.rows)
        levels = task["levels"] if isinstance(task["levels"], int) else len(task["levels"])
        fadings = filter(None, (each.experiment["channel"]["fading"] for each in self.cases.values()))
        faded = dict.fromkeys(f"{links_of(fading)} has {antennas_text(fading)}" for fading in fadings)
        return (
            f"{task['nodes']} nodes with {levels} equally likely levels send in one channel use at unit mean power, "
            f"and each design is made for its point. {'; '.join(faded)}{'. ' * bool(faded)}"
            "As published, a method has its own decoder. At full strength, it is its best variant with the best of "
            "its own, the optimal and a trained decoder. The learned design has its own decoder. "
            + (f"Errors are the mean of {seeds} seeds." if seeds > 1 else "There is one seed.")
            + " This is a quick run, with short training and few rivals." * self.quick
            + f" It was run with {', '.join(f'{key} = {value}' for key, value in self.changed.items())}."
            * bool(self.changed)
        )

    @property
    def caption(self) -> str:
        return f"NMSE in dB. {self.setup} A simulated value has a 95% interval, and < marks an upper bound."

    @property
    def rows(self) -> list[Row]:
        return [{"case": name, **row} for name, case in self.cases.items() for row in case.rows]

    def table(self) -> _tables.Table:
        """A line for each case at its middle point."""
        lines = []
        for case in self.cases.values():
            unit = "photons" if point_key(case) == "photons" else "dB"
            if each := by_point(case).get(design_point(case)):
                errors = [_tables.error(row, interval=False) for row in each[:5]]
                others = [_with_name(each.best_other, each), _with_name(each.costlier, each)]
                lines.append([*names_of(case), f"{design_point(case):g} {unit}", *errors, *others])
        named = "ChannelComp or VecComp", "at full strength", "SumComp", "at full strength"
        return ["channel", "f", "at", "learned", *named, "best other", "better at more cost"], lines

    def plot(self) -> Figure:
        from learned_comp.report._figures import curve, scale, x_label
        from learned_comp.report._page import figure

        shown = [case for case in self.cases.values() if case.rows]
        across = min(len(shown) + 1, ACROSS)
        down = math.ceil((len(shown) + 1) / across)
        with figure(WIDTH * across / ACROSS, 1.6 * down, font=6.5) as drawn:
            panels, handles = drawn.subplots(down, across, squeeze=False).ravel(), {}
            for place, (panel, case) in enumerate(zip(panels, shown, strict=False)):
                points = by_point(case)
                for field, (_, style) in CURVES.items():
                    if rows := [row for each in points.values() if (row := getattr(each, field))]:
                        thin = {"linewidth": 0.8, "markersize": 2.6, "markeredgewidth": 0.6} | style
                        handles[field] = curve(panel, [row["value"] for row in rows], rows, thin, losses=False)
                panel.set(title=textwrap.fill(", ".join(names_of(case)), 24), xlabel=x_label(case))
                panel.set_ylabel("NMSE (dB)" if place % across == 0 else "")
                scale(panel, list(points), case.sweep or "")
                panel.tick_params(labelsize=6, length=2)
                panel.grid()
            for panel in panels[len(shown) :]:
                panel.set_axis_off()
            labels = [CURVES[field][0] for field in handles]
            legend = panels[len(shown)].legend(handles.values(), labels, loc="center right", borderaxespad=0)
            legend.set_in_layout(False)
        return drawn

    def save(self, folder: Path) -> None:
        from learned_comp.report._page import Page

        experiments = {name: case.experiment for name, case in self.cases.items()}
        skipped = [{"case": name, **entry} for name, case in self.cases.items() for entry in case.skipped]
        more = {"kind": self.KIND, "quick": self.quick, "skipped": self.failed + skipped}
        write_results(folder, self.finding, experiments, self.rows, **more)
        write_atomic(folder / "results.tex", self._latex())
        page = Page(folder, "Learned designs against ChannelComp, SumComp and VecComp", self.finding)
        page.items([f"{entry['method']}: {entry['reason']}" for entry in self.failed])
        marks = "Bands are 95% intervals, and a hollow triangle is an upper bound."
        page.figure("errors", self.plot, f"{self.setup} {marks}")
        page.heading("At the middle point")
        page.table(*self.table())
        page.note(self.caption)
        for name, case in self.cases.items():
            page.heading(name)
            page.note(" ".join([_tables.setup(case), _tables.caption(case)]))
            page.table(*_tables.titled(_tables.summary(case, full=False)), folded="Every method and decoder")
            if outputs := _tables.by_result(case):
                page.table(*_tables.titled(outputs), folded="The NMSE of each output")
        page.write(experiments)

    def _latex(self) -> str:
        from learned_comp.report._latex import as_text, cells, tabular

        columns = "llr" + "r" * 5 + "rr"
        head = [
            r"& & & & \multicolumn{2}{c}{ChannelComp or VecComp} & \multicolumn{2}{c}{SumComp} & & \\",
            r"\cmidrule(lr){5-6} \cmidrule(lr){7-8}",
            cells(
                ["Channel", "f", "At", "Learned", *["Published", "Full"] * 2, "Best other", "Better at more cost"],
                columns,
            ),
        ]
        return "\n".join(
            [
                r"% Needs \usepackage{booktabs,graphicx}.",
                r"\begin{table*}",
                rf"\caption{{{as_text(self.caption)}}}",
                r"\label{tab:benchmark}",
                r"\resizebox{\textwidth}{!}{%",
                *tabular(columns, head, self.table()[1]),
                *("}", r"\end{table*}", ""),
            ]
        )


def _median_gain(points: list[Standings], field: str) -> str:
    """Over the points where both errors were measured."""
    pairs = [(each.learned, getattr(each, field)) for each in points]
    gains = [
        level(rival) - level(own) for own, rival in pairs if own and rival and not (own["bound"] or rival["bound"])
    ]
    return f"{statistics.median(gains):.1f} dB" if gains else "unknown"


def _with_name(row: Row | None, standings: Standings) -> str:
    if row is None or standings.learned is None:
        return "–"
    ratio = row["channel_uses"] / standings.learned["channel_uses"]
    terms = [title_of(row["method"]), f"{ratio:.3g}× uses" * (ratio > 1 + 1e-9), row.get("advantage")]
    return f"{_tables.error(row, interval=False)} ({', '.join(filter(None, terms))})"
