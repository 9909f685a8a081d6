"""Receivers that know each node's link

One use over Rayleigh links, in Gaussian noise unless stated. The learned design is `fit`'s default. Sionna's detectors
get its own QAM on other draws of the same law, with soft outputs where they have them; the column has the best of
maximum likelihood, K-best with 64 paths, and expectation propagation, as far as each applies.
"""

import math
from typing import Any

import harness
import torch
from sionna import phy

import learned_comp as lc

SAMPLES = 30_000
CASES = (  # the function, nodes, levels, antennas, SNR in dB, noise and csi
    ("sum", 12, 4, 8, 10, "Gaussian", "receiver"),
    ("sum", 12, 4, 12, 20, "Cauchy", "receiver"),
    ("sum", 4, 8, 3, 15, "Gaussian", "receiver"),
    ("max", 4, 8, 2, 15, "Gaussian", "receiver"),
    ("sum", 4, 4, 3, 10, "Gaussian", "receiver"),
    ("sum", 4, 4, 3, 10, "Gaussian", "node_pilots"),
    ("sum", 4, 4, 3, 20, "Cauchy", "receiver"),
)


def sionna_best(task: lc.Task, antennas: int, snr_db: float) -> str:
    torch.manual_seed(0)
    levels, bits, n0 = len(task.levels), int(math.log2(len(task.levels))), 10 ** (-snr_db / 10)
    indices, links = (
        torch.randint(levels, (SAMPLES, task.nodes)),
        torch.randn(SAMPLES, antennas, task.nodes, dtype=torch.cfloat),
    )
    y = (links @ phy.mapping.Constellation("qam", bits).points[indices][..., None])[..., 0]
    given = y + math.sqrt(n0) * torch.randn_like(y), links, n0 * torch.eye(antennas, dtype=torch.cfloat)
    detectors = {"EP": phy.mimo.EPDetector("symbol", bits)}
    if levels**task.nodes <= 4096:
        detectors["ML"] = phy.mimo.MaximumLikelihoodDetector("symbol", "app", task.nodes, "qam", bits)
    if antennas >= task.nodes:
        detectors["K-best"] = phy.mimo.KBestDetector("symbol", task.nodes, 64, "qam", bits, hard_out=True)
    errors = {}
    for name, detector in detectors.items():
        found = detector(*given)
        means = found.float() if name == "K-best" else found.softmax(-1) @ torch.arange(float(levels))
        errors[name] = 10 * math.log10((means - indices).sum(1).square().mean() / indices.sum(1).float().var())
    return "{1:.2f}, {0}".format(*min(errors.items(), key=lambda item: item[1]))


def job(function: str, nodes: int, levels: int, antennas: int, snr_db: float, noise: str, csi: str) -> dict[str, Any]:
    task = lc.Task(function, nodes, levels)
    channel = getattr(lc, noise)(snr_db, fading=lc.Fading(rx_antennas=antennas, csi=csi))
    designs = [lc.fit(task, channel), lc.separate(task, channel)]
    rows = {}
    for design in designs:
        rows |= harness.scores([design], channel, SAMPLES)
    has_qam = (function, levels, noise, csi) == ("sum", 4, "Gaussian", "receiver")
    cells = [harness.cell(rows.get(key)) for key in (("learned", "own"), ("learned", "optimal"), ("separate", "own"))]
    case = f"{function}, K={nodes}, q={levels}, {antennas} antennas, {snr_db} dB"
    case += ", Cauchy" if noise == "Cauchy" else ", pilots" if csi == "node_pilots" else ""
    return {"line": [case, *cells, sionna_best(task, antennas, snr_db) if has_qam else "–"]}


if __name__ == "__main__":
    header = ["Case", "Learned", "Its optimal decoder", "`separate`", "Sionna on QAM"]
    harness.record(harness.table(header, [case["line"] for case in harness.each(job, CASES)]))
