"""A comparison as rows of text, for the terminal and the report."""

from collections.abc import Callable
from typing import Any

import numpy as np

from learned_comp.channels import CSI_MODES
from learned_comp.evaluation import (
    AXES,
    Results,
    Row,
    design_point,
    headline_rows,
    point_key,
    point_text,
    ranked,
    setup_text,
    terms_of,
    title_of,
)
from learned_comp.problem import HISTOGRAM

Table = tuple[list[str], list[list[str]]]
DIFFERS = "differs by"
LOPSIDED_DB = 1.0  # an interval whose sides differ by more shows both
LEAKAGE = (
    "Bits that the received signal tells about one node's level, beside those that f itself tells; then both for "
    "a receiver that knows every other node's level."
)


def number(value: Any, digits: str = ".3g") -> str:
    return "–" if value is None else format(value, digits)


def error(row: Row | None, interval: bool) -> str:
    if row is None:
        return "–"
    value, (low, high), digits = (
        (row["loss"], row["loss_interval"], ".3g") if "loss" in row else (row["nmse_db"], row["interval_db"], ".2f")
    )
    if row["bound"]:
        return f"< {value:{digits}}"
    if row["samples"] is None and len(row.get("by_seed") or ()) < 2:
        return f"{value:{digits}}"
    if interval:
        mark = "*" if row.get("sampling") else ""
        return f"{value:{digits}}{mark} [{low:{digits}},\N{NO-BREAK SPACE}{high:{digits}}]"
    above, below, short = high - value, value - low, ".1g" if "loss" in row else ".2f"
    if abs(above - below) > (value if "loss" in row else LOPSIDED_DB):
        return f"{value:{digits}} +{above:{short}}/-{below:{short}}"
    return f"{value:{digits}} ±{max(above, below):{short}}"


def summary(result: Results, full: bool) -> Table:
    """A line for each method at the design point, or at each value of a sweep. `full` is for a page."""
    rows = headline_rows(result)
    decoders = [name for name in ("own", "optimal", "trained") if any(row["decoder"] == name for row in rows)]
    extras = {"margin": "margin", "uses": "channel_uses", "feedback bits": "feedback_bits", "energy": "energy"}
    if full:
        extras |= {
            "channel margin": "channel_margin",
            "collisions": "collisions",
            "noiseless MSE": "noiseless_mse",
            "PAPR (dB)": "papr_db",
        }
    extras |= {"quantisation (dB)": "quantisation_db", "total (dB)": "total_db"}
    extras = {title: key for title, key in extras.items() if any(row.get(key) is not None for row in rows)}
    lines, differs = [], full or any(map(terms_of, rows))
    for value in dict.fromkeys(str(row.get("value")) for row in rows):
        for method in ranked(result):
            own = {row["decoder"]: row for row in rows if row["method"] == method and str(row.get("value")) == value}
            if not own:
                continue
            first = next(iter(own.values()))
            cells = [value, method] if result.sweep else [method]
            cells += [error(own.get(name), full) for name in decoders]
            for key in extras.values():
                mark = "≤ " if "margin" in key and first["margin_sampled"] and first.get(key) else ""
                cells.append(
                    mark
                    + number(first.get(key), "d" if key == "collisions" else ".2f" if key.endswith("_db") else ".3g")
                )
            if differs:
                cells.append((first["note"] or "") if full else terms_of(first))
            lines.append(cells)
    header = ["method", *decoders, *extras]
    if differs:
        header.append(DIFFERS)
    return [result.sweep, *header] if result.sweep else header, lines


def leakage(result: Results) -> Table | None:
    """A line for each method whose leakage was measured."""
    rows = {(str(row.get("value")), row["method"]): row for row in result.rows if "leak_bits" in row}
    keys = "leak_bits", "f_bits", "leak_known_bits", "f_known_bits", "leak_error_bits"
    lines = [
        ([value, method] if result.sweep else [method]) + [f"{row[key]:.3f}" for key in keys]
        for (value, method), row in rows.items()
    ]
    header = ["method", "signal", "f alone", "signal, others known", "f, others known", "±"]
    return ([result.sweep, *header] if result.sweep else header, lines) if lines else None


def titled(table: Table) -> Table:
    """With the methods and the swept key as a paper names them. The terminal keeps the names that commands take."""
    header, lines = table
    column = header.index("method")
    named = [[*line[:column], title_of(line[column]), *line[column + 1 :]] for line in lines]
    return [AXES.get(title, title) for title in header], named


def setup(result: Results, at_design_point: bool = True) -> str:
    """The experiment in a sentence or two."""
    has_readings = bool(result.experiment.get("data", {}).get("file")) or any("total_db" in row for row in result.rows)
    has_readings |= any(codebook.task.readings is not None for codebook in result.codebooks.values())
    text, key = setup_text(result.experiment, has_readings), point_key(result)
    if at_design_point and result.sweep != f"channel.{key}":
        text += f" At {point_text(key, design_point(result))}."
    return text + (f" Of this, {result.sweep} is varied." if result.sweep not in (None, f"channel.{key}") else "")


def caption(result: Results) -> str:
    measure = "Task loss" if any("loss" in row for row in result.rows) else "NMSE in dB"
    text = f"{measure} by decoder. Simulated values carry a 95% interval; the others are exact."
    if (seeds := max((len(row.get("by_seed") or ()) for row in result.rows), default=0)) > 1:
        text = f"{measure} by decoder: the mean of {seeds} seeds, with a 95% interval. Margins are the first seed's."
    if any("ranked_by" in row for row in result.rows):
        text += " The quantisers differ, so only the totals compare."
    return text


def remarks(result: Results) -> list[str]:
    """What a reader should know about the experiment's CSI."""
    fading = result.experiment["channel"]["fading"] or {}
    mode, found = CSI_MODES.get(fading.get("csi", "")), []
    if mode is not None and mode.precodes:
        found.append("The pilots and feedback that give the nodes their CSI are left out of the uses and the energy.")
    inverts = result.experiment.get("link", {}).get("precoder", "inversion") == "inversion"
    if mode is not None and mode.with_feedback and inverts and result.experiment["task"].get("outputs", 1) == 1:
        found.append(
            "This experiment uses plain inversion. With link.precoder: learned, a gain curve is trained instead."
        )
    return found


def by_result(result: Results) -> Table | None:
    """For a task with several outputs or results: each one's NMSE under each method's best decoder."""
    task, rows = result.experiment["task"], [row for row in headline_rows(result) if "by_result_db" in row]
    if not rows or str(result.sweep).startswith("task"):  # such a sweep may change which results there are
        return None
    levels = task["levels"] if isinstance(task["levels"], list) else range(int(task["levels"]))
    header = []
    for name in (*np.ravel(task["function"]), *np.ravel(task.get("also") or [])):
        header += [f"at {level:g}" for level in levels] if name.strip().lower() == HISTOGRAM else [str(name)]
    if (outputs := task.get("outputs", 1)) > 1:
        header = [f"{place + 1}: {name}" for place, name in enumerate(np.resize(header, outputs))]
    best = {(str(row.get("value")), row["method"]): row for row in sorted(rows, key=lambda row: -row["nmse_db"])}
    lines = [
        ([value, method] if result.sweep else [method])
        + [number(each, ".2f") for each in best[value, method]["by_result_db"]]
        for value in dict.fromkeys(str(row.get("value")) for row in rows)
        for method in ranked(result)
        if (value, method) in best
    ]
    return [result.sweep, "method", *header] if result.sweep else ["method", *header], lines


def reasons(result: Results, name: Callable[[str], str] = str) -> list[str]:
    lines = []
    for entry in result.skipped:
        decoder = f", {entry['decoder']} decoder" if "decoder" in entry else ""
        lines.append(f"{name(entry['method'])}{decoder}: {entry['reason']}")
    return lines
