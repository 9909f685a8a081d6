"""Vectors

`VectorOverTheAir` for the mean of 4 Gaussian vectors of width 32 and rank 6, in 3 uses at 10 dB, after 1,500 steps of
Adam. Then `examples/digit_quadrants.py`: test accuracy in percent on MNIST over Rayleigh links at 5 dB, as mean and
standard deviation over three seeds.
"""

import math
import runpy
from pathlib import Path
from typing import Any

import harness
import numpy as np

STEPS = 1500
BEST_LINEAR_DB = 10 * math.log10(0.05 / (4 * 0.5 + 0.05))  # each of six axes has the power 1/2 and the noise 1/20


def gaussian(points: int | None) -> list[Any]:
    import torch

    from learned_comp import Gaussian, nn

    torch.manual_seed(0)
    basis = torch.linalg.qr(torch.randn(32, 6)).Q.T
    layer = nn.VectorOverTheAir(Gaussian(10), nodes=4, width=32, uses=3, points=points)
    optimizer = torch.optim.Adam(layer.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        vectors = torch.randn(256, 4, 6) @ basis
        optimizer.zero_grad()
        (layer(vectors) - vectors.mean(1)).square().mean().backward()
        optimizer.step()
        schedule.step()
    vectors = torch.randn(100_000, 4, 6) @ basis
    layer.eval().requires_grad_(False)
    nmse = (layer(vectors) - vectors.mean(1)).square().mean() / vectors.mean(1).square().mean()
    power = layer.sent(vectors).abs().square().mean((0, 1)).max()
    return ["Analog" if points is None else f"{points} points", 10 * math.log10(nmse), float(power)]


def job(name: str) -> dict[str, Any]:
    if name == "gaussian":
        return {"rows": [gaussian(points) for points in (None, 64, 16, 4)]}
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/digit_quadrants.py"))
    found = example["study"]()
    example["plot"](found).savefig(harness.FIGURES / "vectors.png", dpi=130)
    return {"found": found}


def cell(accuracies: list[float] | None) -> str:
    return "–" if accuracies is None else f"{100 * np.mean(accuracies):.1f} ±{100 * np.std(accuracies):.1f}"


if __name__ == "__main__":
    digits, normal = harness.each(job, [("digits",), ("gaussian",)])
    found = digits["found"]
    lines = [[uses, *(cell(by_uses.get(uses)) for by_uses in found.values())] for uses in found["VectorOverTheAir"]]
    harness.record(
        harness.table(["Symbols", "NMSE (dB)", "Strongest node's power"], normal["rows"]),
        f"The best linear scheme has {BEST_LINEAR_DB:.2f} dB.",
        harness.table(["Uses", *found], lines),
        "![Accuracy against channel uses](figures/vectors.png)",
    )
