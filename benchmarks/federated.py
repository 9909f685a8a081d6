"""Federated training

`learned-comp federate` with its defaults: softmax regression on the digits, 10 devices, 25 rounds. Test accuracy in
percent, as mean and standard deviation over three seeds. Orthogonal upload takes ten times the resource elements.
"""

from typing import Any

import harness


def job() -> dict[str, Any]:
    import tempfile
    from pathlib import Path

    from learned_comp import Experiment
    from learned_comp.federated._federate import federate

    result = federate(Experiment.load("federate"), lambda text: None)
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder))
        (harness.FIGURES / "federated.png").write_bytes((Path(folder) / "figures/channels.png").read_bytes())
    return {"table": result.summary(), "finding": result.finding}


if __name__ == "__main__":
    (found,) = harness.each(job, [()])
    figure = "![Accuracy against SNR and antennas](figures/federated.png)"
    harness.record(
        harness.table(*found["table"]), f"{found['finding']} The run takes {found['process_seconds']:.0f} s.", figure
    )
