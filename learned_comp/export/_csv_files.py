"""CSV: a file each for the symbols, the levels, the decision table, and any beamformers, gain curve and classes."""

import csv
import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from learned_comp._base import csv_cell
from learned_comp.codebook import Codebook, cell_centres
from learned_comp.export._common import Files, table_or_note


def _text(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(csv_cell, row) for row in rows)
    return text.getvalue()


def write(codebook: Codebook, stem: str, notes: list[str]) -> Files:
    task, levels = codebook.task, codebook.task.levels.tolist()
    symbols = (
        [s, t, levels[i], u, float(x.real), float(x.imag)] for (s, t, i, u), x in np.ndenumerate(codebook.tables)
    )
    columns = {"index": range(len(levels)), "level": levels} | {
        f"prior_{k}": row for k, row in enumerate(task.prior.tolist())
    }
    if codebook.quantiser is not None:
        columns["upper_edge"] = [*codebook.quantiser.edges.tolist(), np.inf]
    files: Files = {
        f"{stem}.csv": _text(["stream", "table", "level", "use", "i", "q"], symbols),
        f"{stem}_levels.csv": _text(list(columns), zip(*columns.values(), strict=True)),
    }
    if codebook.beamformers is not None:
        beams = ([*place, float(v.real), float(v.imag)] for place, v in np.ndenumerate(codebook.beamformers))
        files[f"{stem}_beamformers.csv"] = _text(["node", "antenna", "stream", "i", "q"], beams)
    if (curve := codebook.receiver.curve) is not None:
        knots = ([row, float(curve.knots[knot]), float(gain)] for (row, knot), gain in np.ndenumerate(curve.gains))
        files[f"{stem}_precoder.csv"] = _text(["curve", "amplitude", "gain"], knots)
        notes.append(f"The receiver divides by {curve.arrival:.9g}; docs/export.md says how the gain curve is read.")
    if names := [
        [s, i, name] for s, stream in enumerate(task.results) for i, name in enumerate(stream.function.classes or ())
    ]:
        files[f"{stem}_classes.csv"] = _text(["stream", "f", "class"], names)
    table = table_or_note(codebook, notes)
    if table is None:
        notes.append("CSV holds no other form of the decoder; npz, mat, c and onnx hold it whole.")
        return files
    axes = [f"count_{use}" for use in range(codebook.uses)] if codebook.intensity else ["i", "q"]
    files[f"{stem}_decisions.csv"] = _text(
        [*axes, "f"],
        np.column_stack([cell_centres(table.low, table.step, table.values.shape), table.values.ravel()]).tolist(),
    )
    return files
