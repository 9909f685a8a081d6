"""What the criterion buys

The maximum of four nodes with eight levels: on the `mimo` and `ofdm` presets, and with a small network of the user's
as the encoder in Gaussian noise at 15 dB. "No term" is `combined` with `criterion_weight: 0`: the margin is widened
after the search, and the gradient stage then descends the risk alone. The margin is min D / L in the channel's own
distance. The second error is 10 dB above the design point, with the symbols kept and a decoder made for that SNR.
"""

from dataclasses import replace
from typing import Any

import harness

CASES = {"`mimo`": "mimo", "`ofdm`": "ofdm", "own encoder": "gaussian"}
SETTINGS: dict[str, dict[str, Any]] = {
    "`risk`": {"objective": "risk"},
    "no term": {"criterion_weight": 0},
    "default": {},
}
ABOVE_DB, SAMPLES = 10, 600_000


def job(case: str, setting: str) -> dict[str, Any]:
    import torch

    import learned_comp as lc
    from learned_comp.risk._faded_pairs import pairs_for

    experiment, quiet = lc.Experiment.load(CASES[case]), {"enable_progress_bar": False}
    task, channel = experiment.task, experiment.channel
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Embedding(8, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
    train = replace(experiment.train, **SETTINGS[setting])
    codebook = lc.fit(task, channel, train=train, trainer=quiet, encoder=None if channel.fading else network)
    table = torch.view_as_real(torch.tensor(codebook.symbols)).flatten(2)
    margin = pairs_for(task.streams[0], task, channel, table.shape, "average", "channel", 1000)[0].margin(table)
    cleaner = channel.at(channel.point + ABOVE_DB)
    refitted = lc.fit(task, cleaner, train=lc.Training(steps=0), start=codebook, receiver_only=True, trainer=quiet)
    errors = [
        harness.cell(harness.scores([book], where, SAMPLES)["learned", "own"])
        for book, where in ((codebook, channel), (refitted, cleaner))
    ]
    return {"line": [case, setting, f"{margin:.3g}", *errors]}


if __name__ == "__main__":
    found = harness.each(job, [(case, setting) for case in CASES for setting in SETTINGS])
    header = ["Case", "Training", "Margin", "NMSE (dB)", f"{ABOVE_DB} dB above"]
    harness.record(harness.table(header, [case["line"] for case in found]))
