"""Pyramid sampling

ChannelComp at K=8 and q=8, designed on the histograms of each order and scored on all inputs in Gaussian noise at
15 dB. "From PAM" is the largest distance of a symbol from the best-fitting evenly spaced line. The last row adds the
violated pairs back.
"""

import time
from typing import Any

import harness


def job(function: str, order: int, add_back: bool) -> dict[str, Any]:
    import numpy as np

    from learned_comp import Gaussian, Task, channelcomp

    start = time.perf_counter()
    codebook = channelcomp(Task(function, 8, 8), order=order, add_back=add_back)
    seconds, symbols, rows = (
        time.perf_counter() - start,
        codebook.symbols.ravel(),
        harness.scores([codebook], Gaussian(15), 20_000),
    )
    own, off = (
        rows["channelcomp", "own"],
        np.abs(symbols - np.polyval(np.polyfit(range(8), symbols, 1), range(8))).max(),
    )
    line = [
        function,
        f"{order}" + ", added back" * add_back,
        f"{codebook.info['pairs']:,}",
        f"{seconds:.1f}",
        f"{own['margin']:.3g}",
        own["collisions"],
    ]
    return {
        "line": [*line, harness.cell(own), harness.cell(rows["channelcomp", "optimal"]), f"{off:.3f}"],
        "symbols": symbols,
    }


def main() -> None:
    from learned_comp.report._page import figure, render

    found = harness.each(
        job, [*((f, order, False) for f in ("sum", "product") for order in (1, 2, 4, 8)), ("product", 8, True)]
    )
    with figure(8, 2.3) as drawn:
        for panel, case in zip(drawn.subplots(1, 4, sharex=True, sharey=True), found[4:8], strict=True):
            symbols = case["symbols"] * abs(case["symbols"][7]) / case["symbols"][7]
            panel.scatter(symbols.real, symbols.imag, 14, range(8))
            panel.annotate("7", (symbols[7].real, 0), (0, 4), textcoords="offset points")
            panel.set(title=f"product, order {case['line'][1]}", xlabel="I", ylim=(-1, 1))
    (harness.FIGURES / "pyramid.png").write_bytes(render(drawn, "png"))
    header = ["f", "Order", "Pairs", "Seconds", "Margin", "Collisions", "Own", "Optimal", "From PAM"]
    harness.record(
        harness.table(header, [case["line"] for case in found]),
        "![The product's symbols at each order, coloured by level](figures/pyramid.png)",
    )


if __name__ == "__main__":
    main()
