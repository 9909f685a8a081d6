"""Learned designs on the 18 reference cases

NMSE in dB with default settings; K=4 and q=8 unless the name says otherwise. "Best known" is the optimal-decoder
error of the best codebook from a separate many-start search. The best baseline has one channel use and the optimal
decoder. Seconds are those of a whole training run with its imports. The speed-up is the plain autoencoder's training
time over the time that the learned design, whose decoder starts as the optimal one, takes to reach the plain
autoencoder's final error; neither counts imports.
"""

import contextlib
import json
import math
import time
from typing import Any

import harness
import numpy as np

from learned_comp.experiment._experiment import analytic_design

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
BASELINES = (
    "channelcomp", "sumcomp", "sumcomp_pam", "sumcomp_hexagonal", "sumcomp_tuned", "analog", "bit_slicing",
    "orthogonal", "channelcomp_noise_aware",
)  # fmt: skip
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
            books.append(analytic_design(experiment, method))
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


def lines(case: dict[str, Any]) -> tuple[list[Any], list[str]]:
    """A case's row in each of the two tables."""
    rows = case["rows"]
    rivals = [row for (method, decoder), row in rows.items() if method != "learned" and decoder == "optimal"]
    rival = min((row for row in rivals if row["channel_uses"] == 1), key=lambda row: row["nmse_db"])
    learned = [harness.cell(rows["learned", decoder]) for decoder in ("own", "optimal")]
    errors = [f"{harness.cell(rival)} {rival['method']}", case["plain"], *learned, case["best"]]
    pairs = [
        " / ".join("<" * r["bound"] + f"{r['nmse_db']:.1f}" for (m, _), r in rows.items() if m == method)
        for method in BASELINES
    ]
    return [case["name"], *errors, f"{case['seconds']:.0f}", f"{case['speedup']:.0f}x"], [
        case["name"],
        *(pair or "–" for pair in pairs),
    ]


def recorded() -> dict[str, list[list[str]]]:
    """The last record's rows, by case."""
    kept: dict[str, list[list[str]]] = {}
    for line in json.loads((harness.RESULTS / "reference.json").read_text())["text"].splitlines():
        cells = line.strip("| ").split(" | ")
        kept.setdefault(cells[0], []).append(cells)
    return kept


def main() -> None:
    only = harness.options().only
    fresh = {case["name"]: lines(case) for case in harness.each(job, [case for case in CASES if only in case[0]])}
    known = (recorded() if only else {}) | fresh
    first, second = zip(*(known[name] for name, *_ in CASES[2:] + CASES[:2]), strict=True)
    rival, _, own, optimal, best, _, speedup = np.array(
        [[float(str(cell).split()[0].rstrip("x")) for cell in row[1:]] for row in first]
    ).T
    summary = (
        f"{sum(optimal[:16] - best[:16] <= 0.3)} of the 16 small cases are within 0.3 dB of the best known, and the "
        f"largest gap of all 18 is {max(optimal - best):.2f} dB. The own decoder is at most {max(own - optimal):.2f} "
        f"dB behind the optimal one. A baseline is ahead in {sum(optimal > rival)} cases. The median speed-up is "
        f"{np.median(speedup):.0f}x; 0x marks a case where the plain autoencoder's simulated error was never passed."
    )
    header = ["Case", "Best baseline", "Plain autoencoder", "Learned, own", "Learned, optimal", "Best known"]
    note = "Every baseline, with its own / the optimal decoder. Bit slicing has two channel uses here, "
    note += "orthogonal upload K."
    tables = harness.table([*header, "Seconds", "Speed-up"], first), harness.table(["Case", *BASELINES], second)
    harness.record(tables[0], summary, note, tables[1])


if __name__ == "__main__":
    main()
