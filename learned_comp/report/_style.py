"""The look of figures, and their files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

_COLOURS = (
    "#0072b2",
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
    "#7b5ea7",
    "#8c6d31",
    "#6b8e23",
    "#444444",
    "#999999",
)
COLUMN = 3.5  # inches: that of a two-column journal
_MARKERS = "s^DP<>Xph*d"  # a triangle that points down is a bound
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": False,  # a name is text, whatever it holds
    "axes.formatter.use_mathtext": False,
}


@contextmanager
def figure(width: float, height: float, automatic: bool = True) -> Iterator[Figure]:
    """A figure in inches, drawn without pyplot's global state. Its layout is `automatic`, or the caller's."""
    with matplotlib.rc_context(_SETTINGS):
        yield Figure((width, height), layout="constrained" if automatic else None)


def look(method: str, methods: list[str]) -> dict[str, Any]:
    """Learned designs are red and heavy. Markers tell the others apart in black and white."""
    if method.startswith("learned"):
        fixed = method == "learned"
        return {"color": "#d01c1c", "marker": "o", "linewidth": 2.0, "zorder": 5} | (
            {} if fixed else {"linestyle": ":", "markerfacecolor": "white"}
        )
    place = sorted(name for name in methods if not name.startswith("learned")).index(method)
    return {"color": _COLOURS[place % len(_COLOURS)], "marker": _MARKERS[place % len(_MARKERS)]}


def render(drawn: Figure, kind: str, dpi: int = 200) -> bytes:
    data = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS):
        drawn.savefig(data, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None)
    drawn.set_layout_engine("none")  # laying out is most of the cost, and once is enough
    return data.getvalue()
