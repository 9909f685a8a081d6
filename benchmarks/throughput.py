"""Decoding and aggregation speed

Table decoding of the packaged `max-gaussian` design on one core, against its neural decoder in the same run. Then
`aggregate` for 20 devices and 16 levels in Gaussian noise at 15 dB. Its memory is the growth of the process's peak
beyond the updates themselves, and includes the result.
"""

import tempfile
import time
from collections.abc import Callable
from typing import Any

import harness


def timed(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def decoding() -> str:
    import numpy as np

    from learned_comp import Codebook

    codebook = Codebook.load("max-gaussian")
    table, y = codebook.decision_table(), 2 * np.random.default_rng(0).normal(size=(10**7, 2)).view(complex)
    fast, slow = len(y) / timed(lambda: table.decode(y)), 10**5 / timed(lambda: codebook.decode(y[: 10**5]))
    return (
        f"The table decodes {fast / 1e6:.0f} million results a second, "
        f"{fast / slow:.0f} times as many as the neural decoder."
    )


def job(folder: str, method: str, size: int) -> dict[str, Any]:
    import torch

    import learned_comp as lc

    task, channel = lc.Task("mean", 20, 16), lc.Gaussian(15)
    if not size:
        lc.fit(task, channel, train=lc.Training(effort=0.02), out=folder, trainer={"enable_progress_bar": False})
        return {}
    codebook, aggregate = (
        lc.Codebook.load(folder) if method == "learned" else getattr(lc, method)(task, channel),
        lc.aggregate,
    )
    updates = torch.randn(20, size)
    before = harness.peak_gb()
    first, second = (timed(lambda: aggregate(updates, codebook, channel, clip=3)) for _ in range(2))
    return {"line": [method, f"{size:,}", first, second, f"{1000 * (harness.peak_gb() - before):.0f}"]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        harness.each(job, [(scratch, "learned", 0)])
        found = harness.each(
            job, [(scratch, method, size) for method in ("sumcomp", "learned") for size in (10**6, 10**7)]
        )
    header = ["Design", "Coordinates", "First call (s)", "Second call (s)", "Extra MB"]
    harness.record(decoding(), harness.table(header, [case["line"] for case in found]))
