"""The packaged designs

Each on the channel of its `experiment.yaml`, with its own decoder. The margin and the second error are measured as in
the section before. Collisions are pairs of inputs with one noiseless sum and different f.
"""

from typing import Any

import harness
from criterion import ABOVE_DB, errors_of, margin_of

from learned_comp import Codebook, Experiment
from learned_comp.codebook._codebook_file import DESIGNS


def job(name: str) -> dict[str, Any]:
    codebook, channel = Codebook.load(name), Experiment.load(DESIGNS / name / "experiment.yaml").channel
    collisions = harness.scores([codebook], channel, 1000)["learned", "own"]["collisions"]
    margin = 0 if collisions else margin_of(codebook, channel)
    return {"line": [f"`{name}`", f"{margin:.3g}", collisions, *errors_of(codebook, channel)]}


if __name__ == "__main__":
    found = harness.each(job, sorted((path.name,) for path in DESIGNS.iterdir()))
    header = ["Design", "Margin", "Collisions", "NMSE (dB)", f"{ABOVE_DB} dB above"]
    harness.record(harness.table(header, [case["line"] for case in found]))
