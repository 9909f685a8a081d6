"""A learned quantiser

The total error against the maximum of four unquantised readings, on held-back rows. The normal readings are 100,000
rows, with 8 levels at 10 dB. The digits are the cells of `examples/max_pooling.py`, with 6 levels at 5 dB.
"""

from typing import Any

import harness
import numpy as np


def job(name: str, levels: int, snr_db: float) -> dict[str, Any]:
    from sklearn.datasets import load_digits

    import learned_comp as lc

    normal = np.random.default_rng(0).normal(size=(100_000, 4))
    rows = normal if name == "normal" else load_digits().images[:, 3:5, 3:5].reshape(-1, 4)
    channel, designs = lc.Gaussian(snr_db), {}
    for kind in ("lloyd_max", "learned"):
        task = lc.Task("max", 4, levels, readings=lc.read_readings(rows, levels, quantiser=kind))
        designs[kind] = lc.fit(task, channel)
    found = harness.scores(designs, channel)
    return {"line": [name, *(found[kind, "own"]["total_db"] for kind in designs)]}


if __name__ == "__main__":
    lines = [case["line"] for case in harness.each(job, [("normal", 8, 10), ("digits", 6, 5)])]
    harness.record(harness.table(["Readings", "Lloyd-Max (dB)", "Learned thresholds (dB)"], lines))
