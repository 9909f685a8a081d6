"""Growth at ten times the size

`learned-comp train` for the maximum, whole commands, with one size at a time made ten times the usual: 4 nodes, 8
levels, 1 use, and 32 antennas in the `mimo` preset. Memory is the peak of all processes together.
"""

import sys
import tempfile
from pathlib import Path

import harness
from speed import COMMAND, error_of

CASES = {
    "usual": "gaussian",
    "40 nodes": "gaussian --task.nodes 40",
    "80 levels": "gaussian --task.levels 80",
    "10 uses": "gaussian --link.uses 10",
    "32 antennas": "mimo",
    "320 antennas": "mimo --channel.fading.rx_antennas 320",
}

if __name__ == "__main__":
    rows = []
    for name, text in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            run = harness.watched([sys.executable, "-c", COMMAND, "train", *text.split(), "--out", "run"], Path(folder))
            rows.append([name, f"{run.seconds:.0f}", run.peak_gb, error_of(Path(folder) / "run")])
            print(*rows[-1], file=sys.stderr, flush=True)
    harness.record(harness.table(["Case", "Seconds", "GB", "NMSE (dB)"], rows))
