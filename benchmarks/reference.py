"""Learned designs on the 18 reference cases

NMSE in dB with default settings; K=4 and q=8 unless the name says otherwise. "Best known" is the optimal-decoder
error of the best codebook from a separate many-start search. The best baseline has one channel use and the optimal
decoder. Seconds are those of a whole training run with its imports. The speed-up is the plain autoencoder's training
time over the time that the learned design, whose decoder starts as the optimal one, takes to reach the plain
autoencoder's final error; neither counts imports.
"""

import contextlib
import math
import statistics
import time
from typing import Any

import harness

CHANNELS = {
    "gaussian10": {"snr_db": 10},
    "gaussian15": {"snr_db": 15},
    "cauchy20": {"noise": "cauchy", "snr_db": 20},
    "poisson50": {"noise": "poisson", "photons": 50, "background": 1},
}
BEST_KNOWN = {
    "sum": (-22.24, -44.4, -14.92, -13.96),
    "product": (-16.73, -24.38, -11.82, -15.19),
    "max": (-14.59, -19.1, -11.18, -15.42),
    "median": (-14.47, -17.66, -11.51, -9.39),
}
CASES = [("max-k16q16", 16, 16, {"snr_db": 10}, -16.99), ("sum-k100q16", 100, 16, {"snr_db": 12}, -38.75)] + [
    (f"{function}-{name}", 4, 8, channel, best)
    for function, values in BEST_KNOWN.items()
    for (name, channel), best in zip(CHANNELS.items(), values, strict=True)
]


def job(name: str, nodes: int, levels: int, noise: dict[str, Any], best: float) -> dict[str, Any]:
    import lightning
    import plain_autoencoder

    from learned_comp import Experiment, InputError, fit
    from learned_comp.baselines._methods import METHODS, check_distinct

    experiment = Experiment.load(
        "gaussian", {"task": {"function": name.split("-")[0], "nodes": nodes, "levels": levels}, "channel": noise}
    )
    timeline: list[tuple[float, float]] = []

    class Clock(lightning.Callback):
        def on_train_batch_end(self, trainer: Any, *_: Any, **__: Any) -> None:
            timeline.append(
                (time.perf_counter() - start, 10 * float(trainer.callback_metrics["search_score"]) / math.log(10))
            )

    start = time.perf_counter()
    books = [fit(experiment.task, experiment.channel, trainer={"callbacks": [Clock()], "enable_progress_bar": False})]
    seconds = harness.elapsed()
    plain, plain_seconds = plain_autoencoder.train(experiment.task, experiment.channel)
    for method in METHODS:
        with contextlib.suppress(InputError):
            check_distinct(method, experiment.channel)
            books.append(experiment._design(method))
    reached = next((at for at, error in timeline if error <= plain), math.inf)
    rows = harness.scores(books, experiment.channel)
    return {
        "name": name,
        "best": best,
        "seconds": seconds,
        "plain": plain,
        "speedup": plain_seconds / reached,
        "rows": rows,
    }


def main() -> None:
    found = harness.each(job, CASES)
    found, lines, gaps, behind = found[2:] + found[:2], [], [], 0
    for case in found:
        rows = case["rows"]
        rivals = [
            row
            for (method, decoder), row in rows.items()
            if method != "learned" and decoder == "optimal" and row["channel_uses"] == 1
        ]
        rival, own, optimal = (
            min(rivals, key=lambda row: row["nmse_db"]),
            rows["learned", "own"],
            rows["learned", "optimal"],
        )
        gaps.append((optimal["nmse_db"] - case["best"], own["nmse_db"] - optimal["nmse_db"]))
        behind += optimal["nmse_db"] > rival["nmse_db"] + 0.005
        errors = [
            f"{harness.cell(rival)} {rival['method']}",
            case["plain"],
            harness.cell(own),
            harness.cell(optimal),
            case["best"],
        ]
        lines.append([case["name"], *errors, f"{case['seconds']:.0f}", f"{case['speedup']:.0f}x"])
    header = [
        "Case",
        "Best baseline",
        "Plain autoencoder",
        "Learned, own",
        "Learned, optimal",
        "Best known",
        "Seconds",
        "Speed-up",
    ]
    close, widest = sum(gap <= 0.3 for gap, _ in gaps[:16]), max(gap for gap, _ in gaps)
    summary = (
        f"{close} of the 16 small cases are within 0.3 dB of the best known, and the largest gap of all 18 is "
        f"{widest:.2f} dB. The own decoder is at most {max(gap for _, gap in gaps):.2f} dB behind the optimal one. "
        f"A baseline is ahead in {behind} cases. "
        f"The median speed-up is {statistics.median(case['speedup'] for case in found):.0f}x."
    )
    methods = list(dict.fromkeys(method for case in found for method, _ in case["rows"] if method != "learned"))
    pairs = [
        [
            case["name"],
            *(
                " / ".join(
                    f"{r['nmse_db']:.1f}".replace("-", "<-" if r["bound"] else "-")
                    for (m, _), r in case["rows"].items()
                    if m == method
                )
                or "–"
                for method in methods
            ),
        ]
        for case in found
    ]
    note = (
        "Every baseline, with its own / the optimal decoder. Bit slicing "
        "has two channel uses here and orthogonal upload K."
    )
    harness.record(harness.table(header, lines), summary, note, harness.table(["Case", *methods], pairs))


if __name__ == "__main__":
    main()
