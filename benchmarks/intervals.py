"""Coverage of the 95% intervals

How often a simulated row's interval holds the exact NMSE, over 300 evaluation seeds; chance alone moves the share by
about 2.5 points. The exact value is a sum over the noise's distribution function for SumComp's rounding on PAM. For
OFDM it is the closed form of the matched combiner, for an analog sum without clipping.
"""

from dataclasses import replace
from typing import Any

import harness

SEEDS = 300
CASES = [
    ("gaussian", 5, 2000),
    ("cauchy", 25, 2000),
    ("gaussian", 14.5, 4000),
    ("gaussian", 12, 10**5),
    ("gaussian", 20, 4000),
    ("cauchy", 60, 4000),
    ("ofdm", 10, 2500),
]


def job(kind: str, snr_db: float, samples: int) -> dict[str, Any]:
    import numpy as np
    from scipy import stats

    import learned_comp as lc
    from learned_comp.codebook._tracing import trace

    task, n0 = lc.Task("sum", 3, 4), 10 ** (-snr_db / 10)
    codebook, spacing = lc.sumcomp(task, grid="pam"), np.sqrt(0.8)
    if kind == "ofdm":
        channel: Any = lc.Gaussian(snr_db, fading=lc.Fading(kind="ofdm", rx_antennas=8))
        unclipped = trace(lambda x, _: x[:, 0:1] / spacing + 4.5, 2)
        codebook = replace(codebook, receiver=replace(codebook.receiver, program=unclipped))
        # The in-phase error has variance (K (Σ x² + N0) + (Σ x)²) / 2R.
        exact = (3 * (3 + n0) + 3) / 16 / spacing**2
    else:
        channel, law = (lc.Cauchy(snr_db), stats.cauchy) if kind == "cauchy" else (lc.Gaussian(snr_db), stats.norm)
        sums = np.arange(10)
        edges = (np.r_[-np.inf, sums[1:] - 0.5, np.inf] - sums[:, None]) * spacing / np.sqrt(n0 / 2)
        moves = np.abs(np.diff(law.sf(np.abs(edges))))  # each from its own tail, so that rare ones do not cancel
        exact = np.polynomial.polynomial.polypow([0.25] * 4, 3) @ (moves * np.subtract.outer(sums, sums) ** 2).sum(1)
    level, settings = 10 * np.log10(exact / 3.75), lc.Evaluation(points=(), samples=samples, precision_db=0.4)
    rows = [lc.compare([codebook], channel, settings, seed=seed).rows[0] for seed in range(SEEDS)]
    hits = np.mean([(row["interval_db"][0] or -np.inf) <= level <= row["interval_db"][1] for row in rows])
    stops = "/".join(sorted({row["stop"] for row in rows}))
    weighted = np.mean(["sampling" in row for row in rows])
    return {
        "line": [
            f"{kind}, {snr_db} dB",
            float(level),
            f"{np.mean([row['samples'] for row in rows]):,.0f}",
            f"{weighted:.0%}",
            stops,
            f"{hits:.1%}",
        ]
    }


if __name__ == "__main__":
    harness.record(
        harness.table(
            ["Case", "Exact NMSE (dB)", "Samples", "By importance", "Stopped by", "Covered"],
            [case["line"] for case in harness.each(job, CASES)],
        )
    )
