"""The presets

`learned-comp compare PRESET` from start to report, and the sentence it ends on.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

import harness


def job(preset: str) -> dict[str, Any]:
    from learned_comp.train import main

    with tempfile.TemporaryDirectory() as folder:
        if main(["compare", preset, "--out", folder]):
            raise SystemExit(f"{preset} failed")
        if preset == "gaussian":
            (harness.FIGURES / "comparison.png").write_bytes((Path(folder) / "figures/errors.png").read_bytes())
        return {"preset": preset, "finding": json.loads((Path(folder) / "results.json").read_text())["finding"]}


if __name__ == "__main__":
    found = harness.each(
        job, [(name,) for name in ("gaussian", "ofdm", "mimo", "mimo4", "cdl", "impaired", "cauchy", "poisson")]
    )
    lines = [
        [f"`{case['preset']}`", f"{case['process_seconds']:.0f}", case["peak_gb"], case["finding"]] for case in found
    ]
    harness.record(harness.table(["Preset", "Seconds", "GB", "Finding"], lines))
