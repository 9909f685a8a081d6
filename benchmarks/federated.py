"""Federated training

`learned-comp federate` with its defaults: softmax regression on the digits, 10 devices, 25 rounds. Test accuracy in
percent, as mean and standard deviation over three seeds. Orthogonal upload takes ten times the resource elements,
and paired analog half. The privacy and poisoning runs use analog in Gaussian noise at 20 dB, with δ = 1e-5 and, apart
from the timed run, two attackers.
"""

from typing import Any

import harness


def job() -> dict[str, Any]:
    import tempfile
    from pathlib import Path

    from learned_comp import Experiment
    from learned_comp.federated.study._federate import federate

    result = federate(Experiment.load("federate"), lambda text: None)
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder))
        (harness.FIGURES / "federated.png").write_bytes((Path(folder) / "figures/channels.png").read_bytes())
    seconds = harness.elapsed()
    only = {"federate.channels": ["gaussian"], "federate.snrs_db": [20], "federate.epsilons": [], "methods": ["analog"]}
    attacked = federate(Experiment.load("federate", only | {"federate.attackers": 2}), lambda text: None)
    return {"tables": [*result.tables(), attacked.tables()[-1]], "finding": result.finding, "seconds": seconds}


if __name__ == "__main__":
    (found,) = harness.each(job, [()])
    figure = "![Accuracy against SNR and antennas](figures/federated.png)"
    summary, *others = (harness.table(*table) for table in found["tables"])
    harness.record(summary, f"{found['finding']} The run takes {found['seconds']:.0f} s.", figure, *others)
