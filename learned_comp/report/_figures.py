"""The figures of a comparison: errors, costs, margins, training, and what each design sends."""

import textwrap
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from learned_comp._base import Array, generator, to_axes
from learned_comp.channels import FrontEnd
from learned_comp.codebook import Codebook
from learned_comp.evaluation import (
    AXES,
    MEASURED_SLACK,
    Results,
    Row,
    as_ranked,
    design_point,
    headline_rows,
    level,
    point_key,
    ranked,
    title_of,
)
from learned_comp.problem import some_states
from learned_comp.report._page import COLUMN, figure, look

_TITLES = {"own": "Each method's own decoder", "optimal": "Optimal decoder", "trained": "Trained receiver"}
_BELOW: dict[str, Any] = {"loc": "outside lower center", "ncols": 2, "fontsize": 7, "columnspacing": 1.0}
COLLIDES = 1e-10  # of the widest margin

SIDE = 160  # of the image of decisions
# In inches. The places are fixed, as an automatic layout of so many panels is slow.
PANEL, GAP, LEFT, RIGHT, TOP, BOTTOM = 1.5, 0.75, 1.0, 1.1, 0.45, 0.5
PLAIN = -2, 4  # powers of ten. Outside them ticks share an exponent, or they would not fit


def x_label(result: Results) -> str:
    key = result.sweep or f"channel.{point_key(result)}"
    return AXES.get(key, key)


def y_label(result: Results) -> str:
    if any("loss" in row for row in result.rows):
        return "Task loss (dB)"
    return "Total error (dB)" if any("ranked_by" in row for row in result.rows) else "NMSE (dB)"


def error_curves(result: Results, one_column: bool = False) -> Figure:
    """Bands are 95% intervals. A bound is drawn as a hollow triangle, and the line breaks there."""
    result = replace(result, rows=[as_ranked(row) for row in result.rows])
    decoders = [name for name in _TITLES if any(row["decoder"] == name for row in result.rows)] or ["own"]
    key, methods = "value" if result.sweep else point_key(result), ranked(result)
    places = places_of([row[key] for row in result.rows])
    losses = any("loss" in row for row in result.rows)
    cheapest = {repr(row[key]): row for row in sorted(result.rows, key=partial(_cost, methods[:1]), reverse=True)}
    size = (COLUMN, 2.1 * len(decoders) + _legend_height(methods)) if one_column else (2.2 + 3.1 * len(decoders), 3.5)
    with figure(*size) as drawn:
        grid = (len(decoders), 1) if one_column else (1, len(decoders))
        panels, handles = drawn.subplots(*grid, sharey=True, squeeze=False).ravel(), {}
        for panel, decoder in zip(panels, decoders, strict=True):
            for method in methods:
                wanted = "own" if decoder == "trained" and method.startswith("learned") else decoder
                rows = [row for row in result.rows if row["method"] == method and row["decoder"] == wanted]
                if rows:
                    extra = _extra_cost(rows, [cheapest[repr(row[key])] for row in rows])
                    style = look(method, methods) | ({"linestyle": "--"} if "uses" in extra else {})
                    line = curve(panel, [places[repr(row[key])] for row in rows], rows, style, losses)
                    handles[title_of(method) + (f" ({extra})" if extra else "")] = line
            panel.set(title=_TITLES[decoder], xlabel=x_label(result))
            scale(panel, [row[key] for row in result.rows], result.sweep or key)
            if not result.sweep:
                panel.axvline(design_point(result), color="black", linewidth=0.6, linestyle=":")
            panel.grid()
        for panel in panels if one_column else panels[:1]:
            panel.set_ylabel(y_label(result))
        learned = [
            row["nmse_db"] for row in result.rows if row["method"] == methods[0] and not (row["bound"] or losses)
        ]
        panels[0].set_ylim(bottom=max(panels[0].get_ylim()[0], max(min(learned, default=-200) - 12, -70)))
        drawn.legend(handles.values(), handles.keys(), **(_BELOW if one_column else {"loc": "outside right center"}))
    return drawn


def _cost(preferred: list[str], row: Row) -> tuple[float, bool]:
    return row["channel_uses"], row["method"] not in preferred


def _extra_cost(rows: list[Row], cheapest: list[Row]) -> str:
    """Such as "4× uses". Where the uses are equal and the energy is not, it is the energy."""
    for key, word, slack in ("channel_uses", "uses", 1e-9), ("energy", "energy", MEASURED_SLACK):
        ratios = [row[key] / other[key] for row, other in zip(rows, cheapest, strict=True) if other.get(key)]
        if any(abs(ratio - 1) > slack for ratio in ratios):
            low, high = f"{min(ratios):.3g}", f"{max(ratios):.3g}"
            return f"{low}× {word}" if low == high else f"{low}–{high}× {word}"
    return ""


def differs_in_cost(result: Results) -> bool:
    return len({row["channel_uses"] for row in headline_rows(result)}) > 1


def cost_curves(result: Results) -> Figure:
    """Each method's best decoder against its channel uses. A sweep that keeps those is shown at its first value."""
    rows, methods = [as_ranked(row) for row in headline_rows(result)], ranked(result)
    best = {(row["method"], repr(row.get("value"))): row for row in sorted(rows, key=level, reverse=True)}
    shown, title = list(best.values()), ""
    if result.sweep and len({(row["method"], row["channel_uses"]) for row in shown}) == len(methods):
        shown, title = (
            [row for row in shown if row["value"] == rows[0]["value"]],
            f"{result.sweep} = {rows[0]['value']}",
        )
    with figure(COLUMN, 2.4 + _legend_height(methods)) as drawn:
        panel, handles = drawn.subplots(), {}
        for method in (method for method in methods if any(row["method"] == method for row in shown)):
            own, style = [row for row in shown if row["method"] == method], look(method, methods) | {"markersize": 5}
            handles[title_of(method)] = curve(
                panel, [row["channel_uses"] for row in own], own, style, "loss" in own[0], bars=True
            )
        panel.set(xlabel="Channel uses, pilots included", ylabel=y_label(result), title=title)
        scale(panel, [round(row["channel_uses"]) for row in shown], "uses")
        panel.grid()
        drawn.legend(handles.values(), handles.keys(), **_BELOW)
    return drawn


def _legend_height(methods: list[str]) -> float:
    return 0.2 + 0.15 * ((len(methods) + 1) // 2)


def pareto_curve(result: Results) -> Figure:
    """A collision has no place on a logarithmic axis, so it is drawn at the left edge."""
    widest, methods = max(point["margin"] for point in result.front), ranked(result)
    edge = min((point["margin"] for point in result.front if point["margin"] > COLLIDES * widest), default=1.0) / 3
    with figure(COLUMN, 2.8) as drawn:
        panel = drawn.subplots()
        for method in dict.fromkeys(point["method"] for point in result.front):
            margins, risks = np.array([(p["margin"], p["risk_db"]) for p in result.front if p["method"] == method]).T
            if method == "front":
                panel.plot(margins.clip(edge), risks, color="0.55", marker=".")
                continue
            style = {"color": "black", "marker": "D"} if method == "risk" else look(method, methods)
            label = title_of(method) + " (collides)" * bool(margins[0] < edge)
            panel.plot(margins.clip(edge), risks, label=label)[0].set(**style | {"linestyle": "none", "markersize": 6})
        panel.set(xscale="log", xlabel="Margin, min D / L", ylabel="Risk (dB)")
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.xaxis.set_minor_formatter(NullFormatter() if widest > 10 * edge else panel.xaxis.get_major_formatter())
        panel.legend(fontsize=7)
        panel.grid()
    return drawn


def training_curve(codebook: Codebook) -> Figure | None:
    record = codebook.info.get("history") or {}
    history = np.array(record.get("validation", []))
    if not len(history) or (codebook.experiment or {}).get("loss"):  # a user's loss is no risk in dB
        return None
    with figure(COLUMN, 2.4) as drawn:
        panel = drawn.subplots()
        panel.axvspan(0, record["search_steps"], color="0.93")
        if record["search"]:
            steps, risks = np.array([*record["search"], [record["search_steps"], record["search"][-1][1]]]).T
            panel.step(steps, 10 * np.log10(risks), where="post", color="0.3", label="best of the search")
        panel.plot(history[:, 0], 10 * np.log10(history[:, 1]), label="validation", **look("learned", []))
        low, high = panel.get_ylim()
        panel.set(
            xlabel="Rounds of the search, then gradient steps",
            ylabel="Risk (dB)",
            xlim=(0, None),
            ylim=(min(low, high - 0.5), max(high, low + 0.5)),
        )
        panel.legend(fontsize=7)
        panel.grid()
    return drawn


def places_of(values: list[Any]) -> dict[str, float]:
    """Each value's position on the x axis: the value itself if all are numbers, and otherwise its index."""
    if all(type(value) in (int, float) for value in values):
        return {repr(value): value for value in values}
    return {name: i for i, name in enumerate(dict.fromkeys(map(repr, values)))}


def ticks_of(values: list[Any]) -> list[Any]:
    """The numbers that were measured at, or some of them where their labels would crowd."""
    points = sorted(set(values))
    return points[:: 1 + len(points) // 10]


def is_logarithmic(values: list[Any], key: str) -> bool:
    return bool(values) and min(values) > 0 and not key.endswith("_db") and max(values) >= 4 * min(values)


def scale(panel: Axes, values: list[Any], key: str) -> None:
    """Ticks at the values of this key."""
    if not all(type(value) in (int, float) for value in values):
        panel.set_xticks(list(places_of(values).values()), list(dict.fromkeys(map(str, values))))
        return
    if is_logarithmic(values, key):
        panel.set_xscale("log")
        panel.minorticks_off()
    ticks = ticks_of(values)
    panel.set_xticks(ticks, [format(tick, ".3g" if abs(tick) < 1000 else "g").replace("-", "−") for tick in ticks])


def curve(
    panel: Axes, places: list[float], rows: list[Row], style: dict[str, Any], losses: bool, bars: bool = False
) -> Any:
    order = np.argsort(places)
    x, bound = np.array(places)[order], np.array([row["bound"] for row in rows])[order]
    if losses:
        y, low, high = (
            10 * np.log10(np.array([[row["loss"], *row["loss_interval"]] for row in rows]).clip(1e-30))[order].T
        )
    else:
        y, low, high = np.array([[row["nmse_db"], *row["interval_db"]] for row in rows], dtype=float)[order].T
    if bars:
        panel.vlines(x[~bound], low[~bound], high[~bound], color=style["color"], linewidth=0.8)
    else:
        panel.fill_between(x, low, high, ~bound, color=style["color"], alpha=0.15, linewidth=0)
    panel.plot(x[bound], y[bound], linestyle="none", marker="v", markersize=6, fillstyle="none", color=style["color"])
    return panel.plot(x, np.where(bound, np.nan, y), **style)[0]


def constellations(codebooks: dict[str, Codebook]) -> Figure:
    """A column for each design: its first stream and first use."""
    task = next(iter(codebooks.values())).task.streams[0]
    low, high = task.statistics.low, task.statistics.high
    reach = 4 * np.sqrt(task.statistics.variance) if task.nodes > 8 and task.function.reduction == "sum" else np.inf
    colours = {
        "cmap": "viridis",
        "norm": Normalize(max(low, task.statistics.mean - reach), min(high, task.statistics.mean + reach)),
    }
    with figure(LEFT + _span(len(codebooks)) + RIGHT, BOTTOM + _span(3) + TOP, automatic=False) as drawn:
        grid, bar = _panels(drawn, len(codebooks))
        for (sent, induced, regions), (name, codebook) in zip(grid.T, codebooks.items(), strict=True):
            states = some_states(task, codebook.shared, 4096, generator("figure"))
            table = to_axes(codebook.symbols[..., :1])
            points, order = states.points(table), np.argsort(states.weights)
            sent.set_title(
                textwrap.fill(title_of(name), 24) + (f", use 1 of {codebook.uses}" if codebook.uses > 1 else "")
            )
            _sent(sent, table, task.levels, codebook.intensity)
            energies = not codebook.decoder.layout.has_sum  # without CSI, the symbols' energies add up
            points = states.points(np.square(table).sum(-1, keepdims=True)) if energies else points
            height = states.values if codebook.intensity or energies else points[:, 1]
            sizes = 1.5 + 16 * np.sqrt(states.weights / states.weights.max()) * min(1, 20 / np.sqrt(len(states)))
            induced.scatter(
                points[order, 0],
                height[order],
                sizes[order],
                states.values[order],
                linewidths=0,
                rasterized=len(states) > 1000,
                **colours,
            )
            if codebook.intensity or energies:
                induced.set(xlabel="Summed energy" if energies else "Summed intensity", ylabel="f")
            else:
                _square(induced, points)
            _regions(regions, codebook, induced, colours)
        for panel, title in zip(grid[:, 0], ("Sent", "Induced", "Decisions"), strict=True):
            panel.set_ylabel(f"{title}\n{panel.get_ylabel()}")
        drawn.colorbar(ScalarMappable(**colours), cax=bar, label="f")  # type: ignore[arg-type]
        bar.ticklabel_format(axis="y", scilimits=PLAIN)
    return drawn


def _span(panels: int) -> float:
    return panels * PANEL + (panels - 1) * GAP


def _panels(drawn: Figure, columns: int) -> tuple[Array, Axes]:
    """Three rows, and a colour bar beside the lower two."""
    width, height = drawn.get_size_inches()
    edges = {"left": LEFT / width, "right": 1 - RIGHT / width, "bottom": BOTTOM / height, "top": 1 - TOP / height}
    grid = drawn.subplots(3, columns, squeeze=False, gridspec_kw=edges | {"wspace": GAP / PANEL, "hspace": GAP / PANEL})
    for panel in grid.ravel():
        panel.locator_params(nbins=4)  # ticks take most of the time to draw
        panel.ticklabel_format(scilimits=PLAIN)
    return grid, drawn.add_axes((edges["right"] + 0.2 / width, edges["bottom"], 0.1 / width, _span(2) / height))


def _square(panel: Axes, points: Array) -> None:
    centre, half = (points.min(0) + points.max(0)) / 2, 0.6 * np.ptp(points, axis=0).max() + 1e-3
    panel.set(
        xlim=(centre[0] - half, centre[0] + half), ylim=(centre[1] - half, centre[1] + half), aspect="equal", xlabel="I"
    )


def _sent(panel: Axes, table: Array, levels: Array, intensity: bool) -> None:
    for own in table[:8]:
        x, y = (levels, own[:, 0]) if intensity else own.T
        panel.scatter(x, y, 14, "black" if len(table) == 1 else None, linewidths=0)
    if intensity:
        panel.set(xlabel="Level", ylabel="Intensity")
        return
    _square(panel, table.reshape(-1, 2))
    labels: dict[int, list[str]] = {}  # symbols that crowd together share a label
    gaps = np.linalg.norm(table[0, :, None] - table[0], axis=-1) < 0.06 * np.ptp(panel.get_xlim())
    for i in range(len(levels) if len(levels) <= 16 else 0):
        labels.setdefault(next((j for j in labels if gaps[i, j]), i), []).append(f"{levels[i]:.3g}")
    for i, names in labels.items():
        text = ",".join(names) if len(names) < 4 else f"{names[0]}…{names[-1]}"
        panel.annotate(text, tuple(table[0, i]), (2, 3), textcoords="offset points", fontsize=7)


def _regions(panel: Axes, codebook: Codebook, induced: Axes, colours: dict[str, Any]) -> None:
    layout, (left, right), (bottom, top) = codebook.decoder.layout, induced.get_xlim(), induced.get_ylim()
    if codebook.uses > 1 or layout.front_end not in (FrontEnd.DIRECT, FrontEnd.SUMMED):
        note = "decisions need more\nthan two dimensions" if layout.width > 2 else "decisions do not\nread a sum"
        panel.text(0.5, 0.5, note, ha="center", va="center", color="0.5", transform=panel.transAxes)
        panel.set_axis_off()
        return
    if codebook.intensity:
        plane = np.unique(
            np.linspace(0, right * codebook.receiver.counting.gain + codebook.receiver.counting.dark, 600).round()
        )[:, None]
    else:
        plane = np.stack(np.meshgrid(np.linspace(left, right, SIDE), np.linspace(bottom, top, SIDE)), -1).reshape(-1, 2)
    features = np.ones((len(plane), layout.width))
    features[:, : layout.axes] = plane
    if layout.front_end == FrontEnd.SUMMED:  # a slice through the features, at unit gain and a typical residual
        features[:, 2:4], features[:, layout.streams * layout.block] = plane, max(layout.nodes - 1, 0.1)
    decided = codebook.decoder(features)[:, 0]
    if codebook.intensity:
        panel.scatter(plane[:, 0], decided, 4, decided, linewidths=0, **colours)
        panel.set(xlabel="Count", ylabel="f")
    else:
        panel.imshow(
            decided.reshape(SIDE, SIDE),
            origin="lower",
            extent=(left, right, bottom, top),
            interpolation="nearest",
            **colours,
        )
        panel.set(xlabel="I")
