"""Blind combining on MIMO and OFDM

NMSE in dB at K=4, q=8 and 10 dB, with one antenna at each node, 32 at the receiver, `csi: aggregate` and default
training. Seconds are those of the learned design's training, with imports. Analog with a trained receiver is the
best baseline of the `mimo` preset.
"""

from typing import Any

import harness

from learned_comp.experiment._experiment import analytic_design


def job(kind: str, function: str) -> dict[str, Any]:
    import learned_comp as lc

    experiment = lc.Experiment.load(kind, {"task.function": function})
    task, channel, quiet = experiment.task, experiment.channel, {"enable_progress_bar": False}
    books = {"learned": lc.fit(task, channel, trainer=quiet)}
    seconds = harness.elapsed()
    for method in ("analog",) if kind == "mimo" else ():
        books[method] = analytic_design(experiment, method)
        books[f"{method} trained"] = lc.fit(task, channel, start=books[method], receiver_only=True, trainer=quiet)
    cells = [harness.cell(row) for row in harness.scores(books, channel, 200_000).values()]
    return {
        "line": [
            function,
            "i.i.d. Rayleigh" if kind == "mimo" else "OFDM, TDL-A",
            f"{seconds:.0f}",
            *(cells + ["–"] * 2)[:3],
        ]
    }


if __name__ == "__main__":
    found = harness.each(job, [(kind, function) for kind in ("mimo", "ofdm") for function in ("max", "product", "sum")])
    header = [
        "f",
        "Channel",
        "Seconds",
        "Learned",
        "Analog, own",
        "Analog, trained",
    ]
    harness.record(harness.table(header, [case["line"] for case in found]))
