"""More never hurts

Each preset's learned design with its own decoder, on the same draws at its design point and at higher SNRs. Where the
receiver knows each node's link it is told the SNR, and the second line is without that; the others never are. Beside
the design point stands the optimal decoder's error, where that is known. The last table gives one task to receivers
that know more and more, each with a design of its own.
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
KNOWLEDGE = "none", "aggregate", "receiver"
TASKS = ("max", 4, 8, 4), ("sum", 24, 4, 4)  # the function, nodes, levels and antennas


def curve(name: str, design: lc.Codebook, channel: lc.Channel) -> list[str]:
    settings, cells = lc.Evaluation(points=(), samples=SAMPLES, precision_db=0), []
    for db in ABOVE_DB:  # each as a design point, which gets all the samples
        rows = lc.compare([design], channel.at(channel.numerics.shifted(db).point), settings).rows
        by_decoder = {row["decoder"]: row for row in rows}
        cells += [harness.cell(by_decoder.get(decoder)) for decoder in (("own",) if db else ("optimal", "own"))]
    return [name, *cells]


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


def job(kind: str, name: Any) -> dict[str, Any]:
    if kind == "packaged":
        channels = {
            path.name: lc.Experiment.load(path / "experiment.yaml").channel for path in sorted(DESIGNS.iterdir())
        }
        return {"lines": [curve(f"packaged `{key}`", lc.Codebook.load(key), own) for key, own in channels.items()]}
    if kind == "preset":
        given = lc.Experiment.load(name)
        design = lc.fit(given.task, given.channel, given.link, replace(given.train, effort=EFFORT))
        lines = [curve(f"`{name}`", design, given.channel)]
        return {"lines": [*lines, untold(design, given.channel)] if name == "known-links" else lines}
    function, nodes, levels, antennas = name
    task, cells = lc.Task(function, nodes, levels), []
    for csi in KNOWLEDGE:
        channel = lc.Gaussian(10, fading=lc.Fading(rx_antennas=antennas, csi=csi))
        design = lc.fit(task, channel, train=lc.Training(effort=EFFORT, steps=200))
        cells.append(harness.cell(harness.scores([design], channel, SAMPLES)["learned", "own"]))
    return {"knowledge": [f"{function}, K={nodes}, q={levels}, {antennas} antennas, 10 dB", *cells]}


if __name__ == "__main__":
    cases = [*(("preset", name) for name in PRESETS), *(("knowledge", task) for task in TASKS), ("packaged", "")]
    found = harness.each(job, cases)
    lines = [line for case in found for line in case.get("lines", ())]
    harness.record(
        harness.table(["Design", "Optimal", *(f"+{db} dB" for db in ABOVE_DB)], lines),
        harness.table(
            ["Task", *(f"`{csi}`" for csi in KNOWLEDGE)], [c["knowledge"] for c in found if "knowledge" in c]
        ),
    )
