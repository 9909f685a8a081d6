"""Learned designs on the 19 reference cases

NMSE in dB; K=4 and q=8 unless the name says otherwise. The baselines have one channel use and the optimal decoder.
"Default" is `fit` with its own decoder, and "Risk" is `objective: risk` with the optimal one. "Best known" comes from a
separate search with many starts. Seconds are those of `fit`, and of a plain autoencoder's training.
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


def keys_of(function: str, channel: dict[str, Any], nodes: int = 4, levels: int = 8) -> dict[str, Any]:
    return {"task": {"function": function, "nodes": nodes, "levels": levels}, "channel": channel}


SMALL = {f"{f}-{name}": keys_of(f, channel) for f in BEST_KNOWN for name, channel in CHANNELS.items()}
CASES = [
    *zip(SMALL, SMALL.values(), [best for values in BEST_KNOWN.values() for best in values], strict=True),
    ("max-gaussian24", keys_of("max", {"snr_db": 24}), -33.04),
    ("max-k16q16", keys_of("max", {"snr_db": 10}, 16, 16), -16.99),
    ("sum-k100q16", keys_of("sum", {"snr_db": 12}, 100, 16), -38.75),
]


def job(name: str, keys: dict[str, Any], best: float) -> dict[str, Any]:
    import plain_autoencoder

    from learned_comp import Experiment, InputError, Training, fit
    from learned_comp.baselines._methods import BASELINES, SumCompOptions, check_distinct
    from learned_comp.experiment._experiment import analytic_design

    experiment, quiet = Experiment.load("gaussian", keys), {"enable_progress_bar": False}
    least = fit(experiment.task, experiment.channel, train=Training(objective="risk"), trainer=quiet)
    start = time.perf_counter()
    books = [fit(experiment.task, experiment.channel, trainer=quiet)]
    seconds = time.perf_counter() - start
    plain, plain_seconds = plain_autoencoder.train(experiment.task, experiment.channel)
    for method in BASELINES:
        with contextlib.suppress(InputError):
            check_distinct(method, experiment.task, experiment.channel, experiment.link, SumCompOptions(), BASELINES)
            books.append(analytic_design(experiment, method))
    return {
        "name": name,
        "best": best,
        "seconds": f"{seconds:.0f} / {plain_seconds:.0f}",
        "plain": plain,
        "least": harness.scores([least], experiment.channel)["learned", "optimal"],
        "rows": harness.scores(books, experiment.channel),
    }


def line(case: dict[str, Any]) -> list[Any]:
    rows = case["rows"]
    rivals = [row for (_, decoder), row in rows.items() if decoder == "optimal" and row["channel_uses"] == 1]
    rival = min((row for row in rivals if row["method"] != "learned"), key=lambda row: row["nmse_db"])
    channelcomp = harness.cell(rows.get(("channelcomp", "optimal")))
    errors = [f"{harness.cell(rival)} {rival['method']}", case["plain"], harness.cell(rows["learned", "own"])]
    return [case["name"], channelcomp, *errors, harness.cell(case["least"]), case["best"], case["seconds"]]


def main() -> None:
    lines = [line(case) for case in harness.each(job, CASES)]
    rival, plain, default, least, best = np.array([[float(str(c).split()[0]) for c in row[2:-1]] for row in lines]).T
    summary = (
        f"Under `objective: risk`, {sum(least - best <= 0.1)} of the {len(best)} cases are within 0.1 dB of the best "
        f"known, and the largest gap is {max(least - best):.2f} dB. The default gives up at most "
        f"{max(default - least):.2f} dB of that for its margin. A baseline is ahead of it in {sum(default > rival)} "
        f"cases, and the plain autoencoder in {sum(default > plain)}, by at most {max(default - plain):.2f} dB."
    )
    header = ["Case", "ChannelComp", "Best baseline", "Plain autoencoder", "Default", "Risk", "Best known", "Seconds"]
    harness.record(harness.table(header, lines), summary)


if __name__ == "__main__":
    main()
