"""Margins, objectives and distances

K=4 and q=8. Each cell is the Euclidean margin (the margin in the channel's distance in the second table), then the
NMSE in dB under the optimal decoder. "Best known" comes from a separate search. `margin` training has the ChannelComp
table among its starts.
"""

import time
from typing import Any

import harness

from learned_comp.experiment._experiment import analytic_design

BEST_KNOWN = {"product": 1.499e-6, "max": 0.02066, "median": 0.07194, "sum": 0.19048}
OBJECTIVES = ("margin", "combined", "risk")
DISTANCES = [("margin", "euclidean"), ("margin", "channel")]


def job(function: str, preset: str) -> dict[str, Any]:
    from learned_comp import Experiment, Training, fit

    experiment = Experiment.load(preset, {"task.function": function})
    task, channel, start = experiment.task, experiment.channel, time.perf_counter()
    books = {"channelcomp": analytic_design(experiment, "channelcomp")}
    seconds = time.perf_counter() - start
    for objective, distance in [(name, "channel") for name in OBJECTIVES] if preset == "gaussian" else DISTANCES:
        settings = Training(objective=objective, distance=distance)
        books[f"{objective} {distance}"] = fit(task, channel, train=settings, trainer={"enable_progress_bar": False})
    rows, key = harness.scores(books, channel, 1000), "margin" if preset == "gaussian" else "channel_margin"
    cells = [
        f"{row[key]:.4g}, {harness.cell(row)}" + " (collides)" * bool(row["collisions"])
        for (_, d), row in rows.items()
        if d == "optimal"
    ]
    return {"cells": cells, "bound": books["channelcomp"].info["bound"], "seconds": seconds}


def main() -> None:
    found = harness.each(
        job, [("max", "cauchy"), ("max", "poisson"), *((function, "gaussian") for function in BEST_KNOWN)]
    )
    first = [
        [f, f"{best:.4g}", f"{case['bound']:.4g}", f"{case['seconds']:.0f}", *case["cells"]]
        for (f, best), case in zip(BEST_KNOWN.items(), found[2:], strict=True)
    ]
    second = [
        [name, *case["cells"][1:]]
        for name, case in zip(("max, Cauchy, 20 dB", "max, Poisson, 50 photons"), found, strict=False)
    ]
    harness.record(
        harness.table(
            [
                "Gaussian, 15 dB",
                "Best known",
                "SDP bound",
                "ChannelComp seconds",
                "ChannelComp",
                *(f"`{name}`" for name in OBJECTIVES),
            ],
            first,
        ),
        harness.table(["Case", *(f"`{objective}`, {distance}" for objective, distance in DISTANCES)], second),
    )


if __name__ == "__main__":
    main()
