"""Which design for my radios?

The learned design's NMSE for 4 nodes with 8 levels at 10 dB, in 2 channel uses and any pilots. The links are Rayleigh,
to 4 antennas. What nodes are told of their links is not counted.
"""

from typing import Any

import harness

FUNCTIONS = "max", "sum"
CASES = {  # what is known, and the keys for it
    "Nothing": {"csi": "none"},
    "The receiver estimates the sum of the links": {"csi": "pilots"},
    "The receiver estimates each link": {"csi": "node_pilots"},
    "Each node knows its link to one antenna": {"csi": "transmitter", "precoder": "learned"},
    "The receiver knows each link, and tells the nodes": {"csi": "full", "precoder": "learned"},
    "There is no fading, and the radios are aligned": {},
}


def job(known: str, function: str) -> dict[str, Any]:
    from learned_comp import Fading, Gaussian, Link, Task, fit

    keys = CASES[known]
    channel = Gaussian(10, fading=Fading(rx_antennas=4, csi=keys["csi"]) if keys else None)
    link = Link(uses=2, precoder=keys.get("precoder", "inversion"))
    design = fit(Task(function, 4, 8), channel, link, trainer={"enable_progress_bar": False})
    return harness.scores([design], channel)["learned", "own"]


def line(known: str, rows: list[dict[str, Any]]) -> list[Any]:
    keys = ", ".join(f"`{key}: {value}`" for key, value in CASES[known].items()) or "No `fading`"
    return [known, keys, float(rows[0]["channel_uses"]), *map(harness.cell, rows)]


if __name__ == "__main__":
    found = iter(harness.each(job, [(known, function) for known in CASES for function in FUNCTIONS]))
    lines = [line(known, [next(found) for _ in FUNCTIONS]) for known in CASES]
    harness.record(harness.table(["What is known", "Keys", "Uses", *(f"{f} (dB)" for f in FUNCTIONS)], lines))
