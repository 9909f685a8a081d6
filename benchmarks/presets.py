"""The presets

The sentence that `learned-comp compare PRESET` ends on.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

import harness

PRESETS = "crowd", "cdl", "mimo4", "impaired", "mimo", "ofdm", "gaussian", "cauchy", "poisson"  # the slowest first


def job(preset: str) -> dict[str, Any]:
    from learned_comp.train import main

    with tempfile.TemporaryDirectory() as folder:
        points = [] if preset == "gaussian" else ["--evaluation.points", "[]"]  # only its curves are shown
        if main(["compare", preset, *points, "--out", folder]):
            raise SystemExit(f"{preset} failed")
        if preset == "gaussian":
            (harness.FIGURES / "comparison.png").write_bytes((Path(folder) / "figures/errors.png").read_bytes())
        return {"preset": preset, "finding": json.loads((Path(folder) / "results.json").read_text())["finding"]}


if __name__ == "__main__":
    found = harness.each(job, [(name,) for name in PRESETS])
    harness.record(harness.table(["Preset", "Finding"], sorted([f"`{c['preset']}`", c["finding"]] for c in found)))
