"""Learned designs on the 19 reference cases

NMSE in dB with default settings; K=4 and q=8 unless the name says otherwise. "Best known" is the optimal-decoder
error of the best codebook from a separate many-start search, and "Risk" is that of `objective: risk`. The best baseline
has one channel use and the optimal decoder. Seconds are those of `fit`, and of a plain autoencoder's training.
"""

import contextlib
import time
from typing import Any

import harness
import numpy as np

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
    "tbma", "spiral", "orthogonal", "channelcomp_noise_aware",
)  # fmt: skip


def keys_of(function: str, channel: dict[str, Any], nodes: int = 4, levels: int = 8) -> dict[str, Any]:
    return {"task": {"function": function, "nodes": nodes, "levels": levels}, "channel": channel}


SMALL = {f"{f}-{name}": keys_of(f, channel) for f in BEST_KNOWN for name, channel in CHANNELS.items()}
CASES = [
    *zip(SMALL, SMALL.values(), [best for values in BEST_KNOWN.values() for best in values], strict=True),
    ("max-gaussian24", keys_of("max", {"snr_db": 24}), -32.77),
    ("max-k16q16", keys_of("max", {"snr_db": 10}, 16, 16), -16.99),
    ("sum-k100q16", keys_of("sum", {"snr_db": 12}, 100, 16), -38.75),
]


def job(name: str, keys: dict[str, Any], best: float, kept: list[str] | None) -> dict[str, Any]:
    """`kept` is the case's recorded row. Its plain autoencoder stands, as no change to the product can move it."""
    import plain_autoencoder

    from learned_comp import Experiment, InputError, Training, fit
    from learned_comp.baselines._methods import METHODS, check_distinct
    from learned_comp.experiment._experiment import analytic_design

    experiment, quiet = Experiment.load("gaussian", keys), {"enable_progress_bar": False}
    least = fit(experiment.task, experiment.channel, train=Training(objective="risk"), trainer=quiet)
    start = time.perf_counter()
    books = [fit(experiment.task, experiment.channel, trainer=quiet)]
    seconds = time.perf_counter() - start
    if kept is None:
        plain, plain_seconds = plain_autoencoder.train(experiment.task, experiment.channel)
    else:
        plain, plain_seconds = kept[2], float(kept[-1].split("/")[1])
    for method in METHODS:
        with contextlib.suppress(InputError):
            check_distinct(method, experiment.channel)
            books.append(analytic_design(experiment, method))
    return {
        "name": name,
        "best": best,
        "seconds": f"{seconds:.0f} / {plain_seconds:.0f}",
        "plain": plain,
        "least": harness.scores([least], experiment.channel)["learned", "optimal"],
        "rows": harness.scores(books, experiment.channel),
    }


def lines(case: dict[str, Any]) -> tuple[list[Any], list[str]]:
    """A case's row in each of the two tables."""
    rows = case["rows"]
    rivals = [row for (method, decoder), row in rows.items() if method != "learned" and decoder == "optimal"]
    rival = min((row for row in rivals if row["channel_uses"] == 1), key=lambda row: row["nmse_db"])
    learned = [harness.cell(rows["learned", decoder]) for decoder in ("own", "optimal")]
    errors = [f"{harness.cell(rival)} {rival['method']}", case["plain"], *learned, harness.cell(case["least"])]
    pairs = [
        " / ".join("<" * r["bound"] + f"{r['nmse_db']:.1f}" for (m, _), r in rows.items() if m == method)
        for method in BASELINES
    ]
    first = [case["name"], *errors, case["best"], case["seconds"]]
    return first, [case["name"], *(pair or "–" for pair in pairs)]


def main() -> None:
    first, second = harness.recorded_rows(0), harness.recorded_rows(1)
    for case in harness.each(job, [(*case, first.get(case[0])) for case in CASES if harness.options().only in case[0]]):
        first[case["name"]], second[case["name"]] = lines(case)
    numbers = [[float(str(cell).split()[0]) for cell in row[1:-1]] for row in first.values()]
    rival, _, own, optimal, least, best = np.array(numbers).T
    summary = (
        f"Under `objective: risk`, {sum(least - best <= 0.1)} of the {len(best)} cases are within 0.1 dB of the best "
        f"known, and the largest gap is {max(least - best):.2f} dB. By default it is {max(optimal - best):.2f} dB. The "
        f"own decoder is at most {max(own - optimal):.2f} dB behind the optimal one. A baseline is ahead in "
        f"{sum(optimal > rival)} cases."
    )
    header = ["Case", "Best baseline", "Plain autoencoder", "Learned, own", "Learned, optimal", "Risk", "Best known"]
    note = "Every baseline, with its own / the optimal decoder. Bit slicing has two channel uses here, "
    note += "orthogonal upload K."
    errors = harness.table([*header, "Seconds"], list(first.values()))
    harness.record(errors, summary, note, harness.table(["Case", *BASELINES], list(second.values())))


if __name__ == "__main__":
    main()
