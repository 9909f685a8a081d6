"""An older file has no `made_for`, but an edit mostly contradicts something else that it records.

That is evidence and no proof, so the file opens, with a warning.
"""

import math
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from learned_comp._base import Notice, generator, to_axes
from learned_comp.channels import Front
from learned_comp.codebook._contents import Contents, input_layout
from learned_comp.codebook.edits._made_for import REMEDY
from learned_comp.problem import BUILTINS

FEW_INPUTS = 4096  # the most inputs, taken in any order, that are listed while a file loads
FEW_STATES = 1000  # the most whose pairs are all measured
SAME_MARGIN = 1e-4  # relative
TRIALS = 256  # noiseless sums that are decoded
WORSE = 1.5  # times the squared error of a constant guess. A learned decoder can always fall back on that guess


def look_for_edits(path: Path, codebook: Contents) -> None:
    for sign in _other_task, _other_margin, _wrong_without_noise:
        found = None
        with suppress(KeyError, TypeError, ValueError), np.errstate(all="ignore"):  # `info` may hold anything
            found = sign(codebook)
        if found:
            warnings.warn(f"{path}: the decoder no longer fits, as {found}; {REMEDY}", Notice, stacklevel=4)
            return


def _other_task(codebook: Contents) -> str | None:
    if codebook.experiment is None:
        return None
    task, recorded = codebook.task, codebook.experiment["task"]
    levels = recorded["levels"] if isinstance(recorded["levels"], list) else np.arange(recorded["levels"])
    built_in = all(isinstance(name, str) and name in BUILTINS for name in (recorded["function"], task.function))
    differs = {
        "function": built_in and recorded["function"] != task.function,
        "nodes": recorded["nodes"] != task.nodes,
        "levels": codebook.quantiser is None and not np.allclose(levels, task.levels, atol=0),  # else they were fitted
    }
    return next((f"{key} changed after its experiment was recorded" for key in differs if differs[key]), None)


def _other_margin(codebook: Contents) -> str | None:
    task, recorded = codebook.task, codebook.info["margin"]
    inputs = math.comb(task.nodes + len(task.levels) - 1, task.nodes)
    if not recorded or codebook.info["sampled"] or task.outputs > 1 or inputs > FEW_INPUTS:
        return None
    states = task.streams[0].states(codebook.tables.shape[1] == 1)
    if states is None or len(states) > FEW_STATES or task.prior.min() == 0:
        return None
    points = states.points(to_axes(codebook.tables[0], codebook.intensity))
    distances = sum(np.square(axis[:, None] - axis) for axis in points.T)
    gaps = np.square(states.values[:, None] - states.values)
    margin = np.min((distances / gaps)[gaps > 0])
    if math.isclose(margin, recorded, rel_tol=SAME_MARGIN, abs_tol=1e-12):
        return None
    return f"its symbols and levels have the margin {margin:.4g}, but it was saved with {recorded:.4g}"


def _wrong_without_noise(codebook: Contents) -> str | None:
    task, receiver, layout = codebook.task, codebook.receiver, input_layout(codebook)
    stream, plain = task.streams[0], layout.width == layout.axes and layout.front_end == Front.DIRECT
    if receiver.program is None or codebook.method != "learned" or not (plain and stream.squared) or task.outputs > 1:
        return None
    if codebook.experiment is None or codebook.experiment["channel"]["impairments"] or "loss" in codebook.experiment:
        return None
    if codebook.experiment["channel"].get("law") or codebook.experiment["channel"]["fading"]:
        return None  # the sum need not be the centre of what such a channel gives
    inputs = stream.sample(TRIALS, generator("noiseless sums"))
    table = to_axes(codebook.tables[0], codebook.intensity)
    sums = sum(table[node % len(table), inputs[:, node]] for node in range(task.nodes))
    received = np.asarray(sums) * receiver.counting.gain + receiver.counting.dark
    true, decided = stream.evaluate(inputs), receiver.program(received, receiver.point or 0.0)[:, 0]
    if np.square(decided - true).mean() > WORSE * max(true.var(), stream.statistics.variance):
        return "on noiseless sums it does worse than a constant guess"
    return None
