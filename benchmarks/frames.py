"""Frames

`Modem` through radios simulated sample by sample. Each node is up to 4 samples late, has any phase and a carrier offset
within ±2e-5 of the sample rate, and reaches each antenna by three Rayleigh taps (0.6, 0.3, 0.1). Frames hold 500
results, and the SNR in an element is the design's. "Level" links are scaled to unit power, as by power control.
"""

import contextlib
import runpy
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np

RESULTS, FRAMES = 500, 400
OPEN = {  # the preset, and its other keys
    "`no-csi`": ("no-csi", {}),
    "`mimo`, 16 antennas, `pilots`": ("mimo", {"channel.fading.rx_antennas": 16, "channel.fading.csi": "pilots"}),
    "`mimo`, 6 antennas, `node_pilots`": (
        "mimo",
        {"channel.fading.rx_antennas": 6, "channel.fading.csi": "node_pilots"},
    ),
}
CLOSED = "max-gaussian", "sum-gaussian"
WANDERS = 0, 1, 2, 5, 10, 20  # degrees that a node's phase wanders in a frame, as a standard deviation
CLEAN, DAMAGED = 500, 20  # frames, and those of each kind of damage
SHARED_OFFSETS, OFFSET_FRAMES = (0, 3e-4, 1 / 128, -2.5e-2), 50


def radios(name: str = "Radios") -> Any:
    return runpy.run_path(str(Path(__file__).parents[1] / "tests/modem/conftest.py"))[name]


def noise_of(modem: Any, snr_db: float) -> float:
    return modem.amplitude**2 * 64 / 48 * 10 ** (-snr_db / 10)


def sent(modem: Any, indices: np.ndarray, frame: int, feedback: Any = None) -> list[np.ndarray]:
    return [modem.transmit(node, own, frame, feedback and feedback[node]) for node, own in enumerate(indices.T)]


def nmse(task: Any, errors: list[np.ndarray]) -> str:
    """With the 95% half-width over frames."""
    each = np.square(errors).mean(1) / task.streams[0].statistics.variance
    return f"{10 * np.log10(each.mean()):.1f} ±{10 * np.log10(1 + 2 * each.std() / each.mean() / len(each) ** 0.5):.1f}"


def open_loop(name: str) -> dict[str, Any]:
    from learned_comp import Experiment, Modem, fit

    experiment, rng, drawn = Experiment.load(*OPEN[name]), np.random.default_rng(0), radios().drawn
    task, channel = experiment.task, experiment.channel
    design = fit(task, channel, experiment.link, experiment.train, trainer={"enable_progress_bar": False})
    row = [name, harness.cell(harness.scores([design], channel, RESULTS * FRAMES)["learned", "own"])]
    for antennas, level in (None, False), (1, True), (1, False):
        modem, errors = Modem(design, RESULTS, antennas), []
        for frame in range(FRAMES // (2 if antennas else 1)):
            air, indices = drawn(rng, task.nodes, modem.antennas, even=level), task.streams[0].sample(RESULTS, rng)
            capture = air.heard(sent(modem, indices, frame), noise_of(modem, channel.point))
            errors.append(modem.receive(capture, frame).values - task.evaluate(indices))
        row.append(nmse(task, errors))
    row.append(f"{Modem(design, RESULTS).length:,}; {modem.length:,}")
    level = [trust(design, f"{name}; one antenna, level", 1, even=True)]
    return {"row": row, "trust": [trust(design, name, None), *level]}


def closed_loop(name: str) -> dict[str, Any]:
    from learned_comp import Codebook, Gaussian, Modem

    design, rng, drawn = Codebook.load(name), np.random.default_rng(0), radios().drawn
    modem, task, point = Modem(design, RESULTS), design.task, design.receiver.point
    row = [f"`{name}`", harness.cell(harness.scores([design], Gaussian(point))["learned", "own"])]
    for wander, profile in *((each, (1,)) for each in WANDERS), (0, (0.6, 0.3, 0.1)):
        errors = []
        for _ in range(FRAMES // 2):
            air, feedback = drawn(rng, task.nodes, 1, profile, even=True), None
            steps = rng.normal(size=(task.nodes, 2 * modem.length)) * np.radians(wander) / modem.length**0.5
            for frame, phases in enumerate(np.split(steps.cumsum(1), 2, 1)):
                indices = task.streams[0].sample(RESULTS, rng)
                samples = sent(modem, indices, frame, feedback) * np.exp(1j * phases)
                received = modem.receive(air.heard(samples, noise_of(modem, point), frame * modem.length), frame)
                feedback = received.feedback
            errors.append(received.values - task.evaluate(indices))
        row.append(nmse(task, errors))
    level = trust(design, f"`{name}`; one level path", 1, profile=(1,), even=True)
    return {"row": row, "length": modem.length, "trust": [level]}


def trust(design: Any, name: str, antennas: int | None, **links: Any) -> list[Any]:
    """Clean frames that are flagged, damaged ones that pass, and the error under shared carrier offsets."""
    from learned_comp import InputError, Modem

    warnings.filterwarnings("ignore", "the capture is clipped")
    modem, bench, rng = Modem(design, RESULTS, antennas), radios("Bench"), np.random.default_rng(0)
    made = partial(bench, modem, design.task, RESULTS, design.receiver.point, **links)
    flagged, errors, passed, damaged = 0, [], [], 0
    for frame in range(CLEAN):
        received = (own := made(rng)).received()
        flagged += not received.intact
        errors.append(own.nmse(received))
        for damage in own.damages().values() if frame < DAMAGED else ():
            damaged += 1
            with contextlib.suppress(InputError):  # no frame is found
                if (received := own.received(*damage)).intact:
                    passed.append((own.nmse(received), errors[-1]))
    wrong = sum(error > 4 * max(clean, np.mean(errors)) for error, clean in passed)
    row = [name, f"{flagged / CLEAN:.1%}", f"{wrong / damaged:.1%}"]
    for offset in SHARED_OFFSETS:
        each = (made(np.random.default_rng(seed), offset) for seed in range(OFFSET_FRAMES))
        row.append(f"{10 * np.log10(np.mean([own.nmse(own.received()) for own in each])):.1f}")
    return row


def integrity(snr_db: float) -> dict[str, Any]:
    from learned_comp import Fading, Gaussian, InputError, Modem, Task, analog

    design = analog(Task("mean", 4, 8), Gaussian(snr_db, fading=Fading(rx_antennas=2, csi="pilots")))
    modem, outsider = (Modem(design, RESULTS, 1, key) for key in ("the nodes' shared key", "an outsider's guess"))
    rng = np.random.default_rng(0)
    alarms: list[list[bool]] = [[] for _ in range(4)]
    heard, drawn = [], radios().drawn
    for frame in range(1, 2001):
        indices, air = rng.integers(8, size=(RESULTS, 4)), drawn(rng, 5, 1)
        air.taps[:4] = drawn(rng, 4, 1, even=True).taps
        honest, foreign = sent(modem, indices, frame), outsider.transmit(0, indices[:, 1], frame)
        others = (
            [],
            [foreign],
            [np.roll(foreign, rng.integers(modem.length))],
            [modem.transmit(0, indices[:, 1], frame - 1)],
        )
        for found, more in zip(alarms, others if frame <= 500 else others[:1], strict=False):
            try:
                received = modem.receive(air.heard(honest + more, noise_of(modem, snr_db)), frame)
            except InputError:  # no frame is found
                found.append(True)
                continue
            found.append(not received.intact)
            heard += [] if more else [received.present]
    return {"row": [snr_db, *(f"{np.mean(found):.2%}" for found in alarms), f"{1 - np.mean(heard):.2%}"]}


def job(kind: str, case: Any) -> dict[str, Any]:
    return {"open": open_loop, "closed": closed_loop, "integrity": integrity}[kind](case)


if __name__ == "__main__":
    cases = [("open", name) for name in OPEN] + [("closed", name) for name in CLOSED]
    found = harness.each(job, [*cases, *(("integrity", snr_db) for snr_db in (3, 10, 20))])
    rows = [each["row"] for each in found]
    harness.record(
        "NMSE in dB of learned designs in an open loop:",
        harness.table(
            ["Design", "Simulated", "Its antennas", "One, level", "One, Rayleigh", "Samples: its; one"], rows[:3]
        ),
        f"In a closed loop, over one level path, while each node's phase wanders by so much in a frame of "
        f"{found[3]['length']:,} samples; and over three level taps:",
        harness.table(["Design", "Simulated", *(f"{each}°" for each in WANDERS), "Three taps"], rows[3:5]),
        f"Of {CLEAN} clean frames, those that are not `intact`. Of {DAMAGED} frames with each kind of damage in "
        "tests/modem/conftest.py, those that are `intact` with over four times the error of that frame undamaged, and "
        f"of the mean clean frame. And the NMSE of the same {OFFSET_FRAMES} frames when the receiver's carrier is off "
        "by a share of the sample rate:",
        harness.table(
            ["Design", "Clean, flagged", "Damaged, passed", *(f"{each:.2g}" for each in SHARED_OFFSETS)],
            [row for each in found[:5] for row in each["trust"]],
        ),
        "Frames that are not `intact`, over level links to one antenna. The outsider has a node's power and a Rayleigh "
        "link of its own:",
        harness.table(["SNR (dB)", "Honest", "Outsider", "Out of step", "Replay", "Honest nodes missed"], rows[5:]),
    )
