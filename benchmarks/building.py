"""Your own parts

The maximum of four nodes with eight levels, with two small networks in place of the product's, and through a receiver
that saturates as 2·tanh(sum/2).
"""

from typing import Any

import harness


def job(name: str) -> dict[str, Any]:
    import torch
    from torch import nn

    from learned_comp import Gaussian, Task, fit

    task = Task("max", 4, 8)
    if name == "networks":
        torch.manual_seed(0)
        encoder = nn.Sequential(nn.Embedding(8, 32), nn.ReLU(), nn.Linear(32, 2))
        decoder = nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
        channel = Gaussian(10)
        books = {
            "own networks": fit(task, channel, encoder=encoder, decoder=decoder),
            "the product's": fit(task, channel),
        }
    else:
        channel = Gaussian(15, medium=lambda symbols: 2 * torch.tanh(symbols.sum(1) / 2))
        unaware = fit(task, Gaussian(15))
        retrained = fit(task, channel, start=unaware, receiver_only=True)
        books = {"designed for it": fit(task, channel), "unaware": unaware, "unaware, receiver retrained": retrained}
    scores = harness.scores(books, channel)
    return {"rows": {design: harness.cell(scores[design, "own"]) for design in books}}


if __name__ == "__main__":
    networks, saturation = harness.each(job, [("networks",), ("saturation",)])
    errors = [["Gaussian, 10 dB", *row] for row in networks["rows"].items()]
    errors += [["Saturating, 15 dB", *row] for row in saturation["rows"].items()]
    harness.record(harness.table(["Channel", "Design", "NMSE (dB)"], errors))
