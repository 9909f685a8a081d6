"""Scale

Default settings in Gaussian noise at 12 dB. Seconds and memory cover a whole process: imports, design and evaluation.
With a uniform prior the maximum of 1,000 nodes is the top level except with probability 1e-28, so its NMSE, though
exact, describes an event that never happens in practice.
"""

from typing import Any

import harness

NODES = (1000, 32, 4, 2)
CASES = [
    ("learned", "sum", 1000, 16),
    *(("learned", "max", nodes, 16) for nodes in NODES),
    ("learned", "median", 64, 32),
    ("learned", "sum", 4, 256),
    *(("channelcomp", "max", nodes, 16) for nodes in (4, 3, 2, 5)),
]


def job(method: str, function: str, nodes: int, levels: int) -> dict[str, Any]:
    import learned_comp as lc

    task, channel = lc.Task(function, nodes, levels), lc.Gaussian(12)
    try:
        codebook = (
            lc.fit(task, channel, trainer={"enable_progress_bar": False})
            if method == "learned"
            else lc.channelcomp(task)
        )
    except lc.InputError:
        return {"errors": ["refused: too large", "–", "–"]}
    rows = harness.scores([codebook, lc.analog(task, channel)], channel)
    return {
        "errors": [harness.cell(rows.get(key)) for key in ((method, "own"), (method, "optimal"), ("analog", "own"))]
    }


def main() -> None:
    from learned_comp.report._page import figure, look, render

    found = sorted(zip(CASES, harness.each(job, CASES), strict=True), key=lambda pair: pair[0])
    with figure(7, 2.6) as drawn:
        for panel, key, title in zip(
            drawn.subplots(1, 2), ("process_seconds", "peak_gb"), ("Seconds", "Peak memory (GB)"), strict=True
        ):
            for method in ("learned", "channelcomp"):
                points = [
                    (case[2], done[key])
                    for case, done in found
                    if case[:2] == (method, "max") and "refused" not in done["errors"][0]
                ]
                panel.semilogx(*zip(*points, strict=True), label=method, **look(method, ["channelcomp"]))
            panel.set(xlabel="Nodes (max, q=16)", ylabel=title, ylim=(0, None))
            panel.set_xticks([2, 4, 32, 1000], ["2", "4", "32", "1000"])
        panel.legend()
    (harness.FIGURES / "scale.png").write_bytes(render(drawn, "png"))
    lines = [[*case, *done["errors"], f"{done['process_seconds']:.0f}", done["peak_gb"]] for case, done in found]
    header = ["Method", "f", "K", "q", "Own", "Optimal", "Analog, own", "Seconds", "GB"]
    harness.record(harness.table(header, lines), "![Time and memory against K](figures/scale.png)")


if __name__ == "__main__":
    main()
