"""What each design sends, what the channel's addition makes of it, and how its decoder cuts the plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from learned_comp._base import Array, generator, to_axes
from learned_comp.channels import Front
from learned_comp.codebook import Codebook
from learned_comp.problem import some_states
from learned_comp.report._style import figure

SIDE = 160  # of the image of decisions
# In inches. The places are fixed, as an automatic layout of so many panels is slow.
PANEL, GAP, LEFT, RIGHT, TOP, BOTTOM = 1.5, 0.75, 1.0, 1.1, 0.3, 0.5
PLAIN = -2, 4  # powers of ten. Outside them ticks share an exponent, or they would not fit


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
            sent.set_title(name + (f", use 1 of {codebook.uses}" if codebook.uses > 1 else ""))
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
    if codebook.uses > 1 or layout.front_end not in (Front.DIRECT, Front.SUMMED):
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
    if layout.front_end == Front.SUMMED:  # a slice through the features, at unit gain and a typical residual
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
