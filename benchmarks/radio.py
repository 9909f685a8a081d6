"""A blind design on links that it was not made for

The packaged `max-mimo` design was made for i.i.d. Rayleigh links on 32 antennas at 10 dB. It is scored here unchanged.
"""

from typing import Any

import harness

LINKS: dict[str, dict[str, Any]] = {
    "i.i.d. Rayleigh": {},
    "OFDM, TDL-A": {"kind": "ofdm"},
    "OFDM, CDL-C": {"kind": "ofdm", "model": "cdl-c"},
    "antenna correlation 0.9": {"rx_correlation": 0.9},
}


def job(name: str) -> dict[str, Any]:
    import learned_comp as lc

    channel = lc.Gaussian(10, fading=lc.Fading(**LINKS[name]))
    return {"line": [name, harness.cell(harness.scores([lc.Codebook.load("max-mimo")], channel)["learned", "own"])]}


if __name__ == "__main__":
    found = harness.each(job, [(name,) for name in LINKS])
    harness.record(harness.table(["Links", "NMSE (dB)"], [case["line"] for case in found]))
