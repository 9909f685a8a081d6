"""Speed against the last release

Whole commands, imports included, run back to back by commit 1e8dcaf and by this code. The compiled kernels of both are
cached already. The small cases time `fit` alone. A ratio above 1 means that this code is faster. Memory is the peak of
all processes together. The errors are those of the learned design's own decoder, both scored by this code.
"""

import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import harness
from reference import SMALL

RELEASE = "1e8dcaf"
ROOT = Path(__file__).parents[1]
COMMAND = "import sys; from learned_comp.train import main; sys.exit(main())"
FIT = """
import json, sys, time
from learned_comp import Experiment, fit
experiment = Experiment.load("gaussian", json.loads(sys.argv[1]))
start = time.perf_counter()
codebook = fit(experiment.task, experiment.channel, trainer={"enable_progress_bar": False})
print(time.perf_counter() - start)
codebook.save(sys.argv[2])
"""
CASES = {
    "compare": "compare",
    "compare, sum, q=16, 2 uses": (
        "compare gaussian --task.function sum --task.levels 16 --link.uses 2 --channel.snr_db 10"
    ),
    "compare mimo": "compare mimo",
    "compare ofdm": "compare ofdm",
    "train, median, K=8, 4 uses": "train gaussian --task.function median --task.nodes 8 --link.uses 4",
    "train, sum, K=10,000, q=16": "train gaussian --task.function sum --task.nodes 10000 --task.levels 16",
    "train, sum, q=256": "train gaussian --task.function sum --task.levels 256",
    "train, max, q=16": "train gaussian --task.levels 16",
}


def unpack(folder: Path) -> dict[str, str]:
    """The release as it is installed, and the environment that imports it."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for mapped in ("channels", "baselines", "train"):
        shutil.move(folder / mapped, folder / "learned_comp")
    return os.environ | {"PYTHONPATH": str(folder)}


def error_of(folder: Path) -> str:
    from learned_comp import Codebook, Experiment

    found = [path for path in (folder, folder / "learned") if (path / "codebook.json").exists()]
    if not found:
        return "–"
    codebook = Codebook.load(found[0])
    channel = Experiment.load("gaussian", {"channel": (codebook.experiment or {})["channel"]}).channel
    return harness.cell(harness.scores([codebook], channel)["learned", "own"])


def command(name: str, scratch: Path, release: dict[str, str]) -> list[Any]:
    folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in range(2)]
    line = [sys.executable, "-c", COMMAND, *CASES[name].split(), "--out"]
    now = harness.watched([*line, str(folders[0])], scratch)
    then = harness.watched([*line, str(folders[1])], scratch, release)
    times = [f"{then.seconds:.1f}", f"{now.seconds:.1f}", then.seconds / now.seconds]
    return [name, *times, now.peak_gb, error_of(folders[1]), error_of(folders[0])]


def small_cases(scratch: Path, release: dict[str, str]) -> list[Any]:
    times, losses, peaks = [], [], []
    for name, keys in SMALL.items():
        folders = scratch / f"{name}-then", scratch / f"{name}-now"
        runs = [
            harness.watched([sys.executable, "-c", FIT, json.dumps(keys), str(folder)], scratch, environment)
            for folder, environment in zip(folders, (release, None), strict=True)
        ]
        times.append([float(run.output) for run in runs])
        losses.append(float(error_of(folders[1])) - float(error_of(folders[0])))
        peaks.append(runs[1].peak_gb)
    then, now = map(statistics.median, zip(*times, strict=True))
    ratio = statistics.median(then / now for then, now in times)
    change = f"{min(losses):+.2f} to {max(losses):+.2f}"
    return ["fit, median of 16 small cases", f"{then:.1f}", f"{now:.1f}", ratio, max(peaks), "", change]


def warm_up(folder: Path, environment: dict[str, str] | None) -> None:
    """Compile the kernels and the modules, and fill the file cache."""
    folder.mkdir()
    for preset in ("gaussian", "poisson", "cauchy", "mimo"):
        brief = ["design", preset, "--method", "learned", "--train.effort", "0.02", "--train.steps", "1"]
        harness.watched([sys.executable, "-c", COMMAND, *brief, "--out", preset], folder, environment)
    harness.watched([sys.executable, "-c", COMMAND, "compare", "--out", "baselines"], folder, environment)


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        release = unpack(scratch / "release")
        warm_up(scratch / "warm-then", release)
        warm_up(scratch / "warm-now", None)
        for case in [*CASES, "fit"]:
            rows.append(small_cases(scratch, release) if case == "fit" else command(case, scratch, release))
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Case", "Release (s)", "Now (s)", "Ratio", "GB", "Release (dB)", "Now (dB)"]
    harness.record(harness.table(header, rows))


if __name__ == "__main__":
    main()
