"""Memory at the limits

Cases that lie within the stated limits, each in a process of its own, imports included. Training runs 30 steps at an
effort of 0.02, or as many as the row says; batches of 419 and 6,710 are the largest allowed. Memory is
the peak of all processes together, and silence the longest time without a line of progress. Each should fit in 2 GB,
or be refused at once.
"""

import itertools
import sys
import tempfile
from pathlib import Path
from typing import Any

import harness
import numpy as np

COMMAND = "import sys; from learned_comp.train import main; sys.exit(main())"
TRAIN = "train gaussian --train.effort 0.02 --train.steps 30 --task.nodes 10000 --task.function"
COMMANDS = {
    "sum, K=10,000, 64 uses": f"{TRAIN} sum --link.uses 64",
    "the same in batches of 419; 3 steps": f"{TRAIN} sum --link.uses 64 --train.batch_size 419 --train.steps 3",
    "sum, K=10,000, batches of 65,536": f"{TRAIN} sum --train.batch_size 65536",
    "the same in batches of 6,710; 3 steps": f"{TRAIN} sum --train.batch_size 6710 --train.steps 3",
    "sum, K=1,000, 128 antennas; 3 steps": (
        f"{TRAIN} sum --task.nodes 1000 --channel.fading.rx_antennas 128 --train.steps 3"
    ),
    "median, K=10,000": f"{TRAIN} median",
    "max, K=10,000": f"{TRAIN} max",
}
LAYER = """
import torch
from learned_comp import Gaussian, Task, nn
nn.OverTheAir(Task("max", 8, 8), Gaussian(10))((7 * torch.rand(32768, 8)).requires_grad_()).sum().backward()
"""
READ = """
import sys
from learned_comp import InputError, read_readings
try:
    read_readings(sys.argv[1], 8)
except InputError:
    sys.exit(2)
"""
FILES = {  # lines, columns and a cell's format
    "readings, 26 MB in 4 columns": (1_100_000, 4, "%.2f"),
    "readings, 63 MB in 2,999,000 lines": (2_999_000, 7, "%.0f"),
    "readings, 60 MB in 10,000,000 lines": (10_000_000, 2, "%.0f"),
}


def row(name: str, arguments: list[str], folder: Path) -> list[Any]:
    run = harness.watched([sys.executable, "-c", *arguments], folder, may_refuse=True)
    silence = max(later - earlier for earlier, later in itertools.pairwise([0, *run.spoke_at, run.seconds]))
    found = [name, "refused" if run.refused else "ran", f"{run.seconds:.0f}", f"{silence:.0f}", run.peak_gb]
    print(*found, sep=" | ", file=sys.stderr, flush=True)
    return found


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for number, (name, text) in enumerate(COMMANDS.items()):
            rows.append(row(f"train: {name}", [COMMAND, *text.split(), "--out", str(number)], folder))
        rows.append(row("`OverTheAir`, max, K=8: 32,768 rows, forwards and back", [LAYER], folder))
        for name, (lines, columns, cell) in FILES.items():
            readings = np.random.default_rng(0).normal(30, 3, (lines, columns))
            header = ",".join(f"sensor{column}" for column in range(columns))
            np.savetxt(folder / "readings.csv", readings, cell, ",", header=header, comments="")
            rows.append(row(name, [READ, "readings.csv"], folder))
    harness.record(harness.table(["Case", "Outcome", "Seconds", "Silence (s)", "GB"], rows))


if __name__ == "__main__":
    main()
