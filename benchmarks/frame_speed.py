"""Decoding frames, against the last release

The command `receive` on one core, from its start to the CSV, for 10,000,000 samples in all and 4,000 results in a
frame. Commit ec2280e makes a design, and both versions send and decode it in their own frames, so "Same design" shows
what the modem costs. "Today's design" is made for the same experiment by this commit, whose receivers weigh more inputs
and channels. Speeds are the medians of three turns, over the release's. The last two columns are of today's design.
"""

import statistics
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import harness
import numpy as np
from frames import CLOSED, OPEN, noise_of, radios, sent
from speed import RELEASE, unpack

RESULTS, SAMPLES, TURNS = 4000, 10_000_000, 3
EFFORT, STEPS = 0.3, 100  # a decoder's size does not depend on its training


def make_design(name: str) -> None:
    from learned_comp import Codebook, Experiment, fit

    if name in CLOSED:
        design = Codebook.load(name)
    else:
        given = Experiment.load(*OPEN[name])
        design = fit(given.task, given.channel, given.link, replace(given.train, effort=EFFORT, steps=STEPS))
    design.save("design")


def make_capture(folder: str, antennas: int | None) -> None:
    """Of frames that follow closely. It prints their antennas and their results."""
    from learned_comp import Codebook, Modem

    design, rng = Codebook.load(folder), np.random.default_rng(0)
    modem, task = Modem(design, RESULTS, antennas), design.task
    air, noise = radios().drawn(rng, task.nodes, modem.antennas, even=True), noise_of(modem, design.receiver.point)
    frames, feedback = 1 + SAMPLES // (modem.length * modem.antennas), None
    with open("rx.cf32", "wb") as file:
        for frame in range(frames):
            samples = sent(modem, task.streams[0].sample(RESULTS, rng), frame, feedback)
            capture = air.heard(samples, noise, frame * modem.length, lead=0)
            feedback = modem.receive(capture, frame).feedback if modem.closed_loop else None
            capture.T.astype(np.complex64).tofile(file)
    print(modem.antennas, frames * RESULTS)


def run_by(version: dict[str, str], folder: Path, call: str) -> str:
    """Call one of the two functions above under a version of the package."""
    code = f"import sys; sys.path.append({str(Path(__file__).parent.resolve())!r}); from frame_speed import *; {call}"
    return harness.watched([sys.executable, "-c", code], folder, version).output


def speeds(decoders: list[tuple[dict[str, str], Path]], antennas: int | None) -> list[Any]:
    """For pairs of a version and a design, of which the release's comes first."""
    with tempfile.TemporaryDirectory() as scratch:
        commands, results = [], []
        for version, design in decoders:
            folder = Path(tempfile.mkdtemp(dir=scratch))
            heard, count = run_by(version, folder, f"make_capture({str(design)!r}, {antennas})").split()
            line = [sys.executable, "-m", "learned_comp.modem", "receive", str(design), "rx.cf32", "--out", "out.csv"]
            line += ["--results", str(RESULTS), "--antennas", heard, "--overwrite"]
            commands.append((line, folder, version | {"OMP_NUM_THREADS": "1"}))
            results.append(int(count))
        turns = [[harness.watched(*command) for command in commands] for _ in range(TURNS)]
    seconds = [statistics.median(run.seconds for run in runs) for runs in zip(*turns, strict=True)]
    release, same, today = np.divide(results, seconds)
    return [heard, f"{release / 1e3:.0f}", same / release, today / release, SAMPLES / int(heard) / seconds[-1] / 1e6,
            max(runs[-1].peak_gb for runs in turns)]  # fmt: skip


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        release, now = (unpack(commit, Path(scratch, commit)) for commit in (RELEASE, "HEAD"))
        for name in *OPEN, *CLOSED:
            old, new = (Path(tempfile.mkdtemp(dir=scratch)) for _ in range(2))
            run_by(release, old, f"make_design({name!r})")
            run_by(now, new, f"make_design({name!r})")
            decoders = [(release, old / "design"), (now, old / "design"), (now, new / "design")]
            for antennas in (1, None) if name in OPEN else (1,):
                rows.append([name if name in OPEN else f"`{name}`", *speeds(decoders, antennas)])
                print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Design", "Antennas", "Release (thousand results/s)", "Same design", "Today's design"]
    harness.record(harness.table([*header, "Msample/s on each", "GB"], rows))


if __name__ == "__main__":
    main()
