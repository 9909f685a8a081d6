"""More never hurts

Each preset's learned design with its own decoder, on the same draws at its design point and at higher SNRs. A receiver
is told the SNR where it knows each node's link, reads each use's energy, or is trained over a range. The row below it
then shows it untold, as it runs without `point`. Near -27 dB the draws leave a difference of 0.3 dB uncertain. The
optimal decoder's error is at the design point, where it is known. In the last tables each preset gets a briefly trained
design for each `csi`. Pilots pass through hardware errors and perfect knowledge does not, so under `impaired` they tell
more.
"""

from dataclasses import replace
from typing import Any

import harness
import numpy as np
import torch

import learned_comp as lc
from learned_comp.codebook._codebook_file import DESIGNS

PRESETS = "impaired", "cdl", "mimo4", "no-csi", "crowd", "known-links", "ofdm", "mimo", "own-link"  # the slowest first
ABOVE_DB, SAMPLES, EFFORT = (0, 2, 5, 10, 30), 100_000, 0.3
KNOWLEDGE = "none", "pilots", "aggregate", "receiver"
AT_NODES = "none", "phase", "transmitter", "full"  # for `own-link`


def curve(name: str, design: lc.Codebook, channel: lc.Channel) -> list[str]:
    settings, cells = lc.Evaluation(points=(), samples=SAMPLES, precision_db=0), []
    for db in ABOVE_DB:  # each as a design point, which gets all the samples
        rows = lc.compare([design], channel.at(channel.numerics.shifted(db).point), settings).rows
        by_decoder = {row["decoder"]: row for row in rows}
        cells += [harness.cell(by_decoder.get(decoder)) for decoder in (("own",) if db else ("optimal", "own"))]
    return [name, *cells]


def curves(name: str, design: lc.Codebook, channel: lc.Channel) -> list[list[str]]:
    lines = [curve(name, design, channel)]
    if design.receiver.optional_point:
        lines.append(curve("not told", replace(design, receiver=design.receiver.untold()), channel))
    return [*lines, untold(design, channel)] if design.receiver.separates else lines


def untold(design: lc.Codebook, channel: lc.Channel) -> list[str]:
    cells, task = [], design.task
    for db in ABOVE_DB:
        torch.manual_seed(0)
        system = lc.nn.System.of(design, channel.at(channel.point + db))
        indices, scene = torch.randint(len(task.levels), (SAMPLES, task.nodes)), system.propagation.draw(SAMPLES)
        antennas = system.propagation(system.send(indices), scene).detach().numpy()
        true = task.evaluate(indices.numpy())
        errors = design.receive(antennas, scene.at_receiver.numpy()) - true
        cells.append(f"{10 * np.log10(np.mean(errors**2) / true.var()):.2f}")
    return ["not told", "–", *cells]


def trained(preset: str, keys: dict[str, Any]) -> tuple[lc.Codebook, lc.Channel]:
    given = lc.Experiment.load(preset, {"train.effort": EFFORT} | keys)
    return lc.fit(given.task, given.channel, given.link, given.train), given.channel


def with_knowledge(preset: str, csi: str) -> str:
    keys = {"channel.fading.csi": csi, "train.effort": 0.1, "train.steps": 200}
    try:
        design, channel = trained(preset, keys if csi in AT_NODES[2:] else keys | {"link.precoder": "inversion"})
    except lc.InputError:  # several outputs need some knowledge
        return "refused"
    rows = lc.compare([design], channel, lc.Evaluation(points=(), samples=SAMPLES // 3)).rows
    return harness.cell(next(row for row in rows if row["decoder"] == "own"))


def job(kind: str, name: str) -> dict[str, Any]:
    if kind == "packaged":
        channels = {
            path.name: lc.Experiment.load(path / "experiment.yaml").channel for path in sorted(DESIGNS.iterdir())
        }
        each = (curves(f"packaged `{key}`", lc.Codebook.load(key), own) for key, own in channels.items())
        return {"lines": [line for lines in each for line in lines]}
    if kind == "knowledge":
        ladder = AT_NODES if name == "own-link" else KNOWLEDGE
        line = [f"`{name}`", *(with_knowledge(name, csi) for csi in ladder)]
        print(line, flush=True)
        return {"ladder": ladder, "line": line}
    if kind == "range":
        return {"lines": [curve(f"`{name}`, 10 to 40 dB", *trained(name, {"train.range": [10, 40]}))]}
    if kind == "one use":
        return {"lines": curves(f"`{name}` without CSI", *trained(name, {"channel.fading.csi": "none"}))}
    return {"lines": curves(f"`{name}`", *trained(name, {}))}


def knowledge_table(ladder: tuple[str, ...], found: list[dict[str, Any]]) -> str:
    lines = [case["line"] for case in found if case.get("ladder") == ladder]
    return harness.table(["Preset", *(f"`{csi}`" for csi in ladder)], lines)


if __name__ == "__main__":
    cases = [(kind, name) for kind in ("knowledge", "preset") for name in PRESETS]
    found = harness.each(job, [*cases, ("one use", "mimo"), ("range", "mimo"), ("range", "crowd"), ("packaged", "")])
    lines = [line for case in found for line in case.get("lines", ())]
    harness.record(
        harness.table(["Design", "Optimal", *(f"+{db} dB" for db in ABOVE_DB)], lines),
        *(knowledge_table(ladder, found) for ladder in (KNOWLEDGE, AT_NODES)),
    )
