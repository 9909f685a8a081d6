"""Against ChannelComp, SumComp and VecComp

`learned-comp benchmark --quick`. [Figures for a paper](../../docs/papers.md#the-benchmark) has the cases.
"""

import json
import shutil
from pathlib import Path

import harness

from learned_comp.evaluation import Results
from learned_comp.report import Benchmark
from learned_comp.train import main

OUT = Path(__file__).parents[1] / "runs/benchmark"

if __name__ == "__main__":
    if status := main(["benchmark", "--quick", "--out", str(OUT), "--overwrite"]):
        raise SystemExit(status)
    found = json.loads((OUT / "results.json").read_text())
    rows = {name: [row for row in found["rows"] if row["case"] == name] for name in found["experiment"]}
    result = Benchmark({name: Results(found["experiment"][name], rows[name]) for name in rows}, [], found["quick"], {})
    shutil.copy(OUT / "figures/errors.png", harness.FIGURES / "benchmark.png")
    figure = "![NMSE against SNR or photons, a panel for each case](figures/benchmark.png)"
    harness.record(
        result.finding,
        figure,
        harness.table(*result.table()),
        f"{result.caption} It took {harness.elapsed() / 60:.1f} minutes.",
    )
