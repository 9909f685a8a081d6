"""Exact sums with a code

`SumCode` for the sum of 4 nodes and 8 levels in Gaussian noise. The last case is a short, weak code on a poor channel,
to make wrong frames. Then `learned-comp code` with its defaults, in exact sums per channel use.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import harness
import numpy as np

CASES = ((500, 2.5, 10, 500), (500, 1.4, 15, 500), (40, 0.65, 26, 10_000))  # frame, uses, SNR, frames


def job(frame: int, uses: float, snr_db: float, count: int) -> dict[str, Any]:
    from learned_comp import Gaussian, SumCode, Task
    from learned_comp.coding._trials import frames

    code, start = SumCode(Task("sum", 4, 8), frame, uses), time.perf_counter()
    right, sure, _ = np.array(list(frames(code, Gaussian(snr_db), count, 0))).T
    seconds = f"{(time.perf_counter() - start) / count:.3f}"
    return {"line": [frame, uses, snr_db, f"{count:,}", f"{(1 - right).sum():,}", (sure > right).sum(), seconds]}


if __name__ == "__main__":
    from learned_comp.coding._study import Settings, Study

    header = ["Frame", "Uses", "SNR (dB)", "Frames", "Wrong", "Wrong but sure", "Seconds a frame"]
    frames = harness.table(header, [case["line"] for case in harness.each(job, CASES)])
    study = Study(Settings((4, 16), 8, 500, 20, (5, 10, 15, 20, 25), 0))
    with tempfile.TemporaryDirectory() as folder:
        study.save(Path(folder))
        (harness.FIGURES / "coding.png").write_bytes((Path(folder) / "figures/rates.png").read_bytes())
    harness.record(frames, harness.table(*study.summary()), study.finding, "![Rates against SNR](figures/coding.png)")
