"""Radio

An analog sum of eight levels under each kind of channel knowledge, with the share of the power limit that it was
measured to use. Then the sum of four nodes on 32 antennas in Cauchy noise at 10 dB. Last, the packaged `max-mimo`
design, which was made for i.i.d. Rayleigh links on 32 antennas at 10 dB, scored unchanged on other links.
"""

from typing import Any

import harness

KNOWLEDGE: dict[str, tuple[int, float, dict[str, Any]]] = {  # the nodes, the SNR and the fading
    **{f"`{csi}`": (32, 10, {"csi": csi}) for csi in ("full", "transmitter", "phase", "aggregate")},
    "`full`, `csi_error: 0.01`": (32, 10, {"csi": "full", "csi_error": 0.01}),
    **{
        f"`{csi}`, {model}": (4, 15, {"csi": csi, "kind": "ofdm", "model": model})
        for model in ("tdl-a", "tdl-d", "cdl-c", "umi")
        for csi in ("transmitter", "full")
    },
}
LINKS: dict[str, dict[str, Any]] = {
    "i.i.d. Rayleigh": {},
    "OFDM, TDL-A": {"kind": "ofdm"},
    "OFDM, CDL-C": {"kind": "ofdm", "model": "cdl-c"},
    "antenna correlation 0.9": {"rx_correlation": 0.9},
}
OUTLIERS = "analog, linear combiner", "analog, trained receiver", "learned"


def job(name: str) -> dict[str, Any]:
    import learned_comp as lc

    if name in KNOWLEDGE:
        nodes, snr_db, keys = KNOWLEDGE[name]
        channel = lc.Gaussian(snr_db, fading=lc.Fading(rx_antennas=8, **keys))
        row = harness.scores([lc.analog(lc.Task("sum", nodes, 8), channel)], channel, 30_000)["analog", "own"]
        return {"line": [name, nodes, snr_db, harness.cell(row), row["power"]]}
    if name in LINKS:
        channel, design = lc.Gaussian(10, fading=lc.Fading(**LINKS[name])), lc.Codebook.load("max-mimo")
    else:
        task, channel = lc.Task("sum", 4, 8), lc.Cauchy(10, fading=lc.Fading())
        design = lc.fit(task, channel) if name == "learned" else lc.analog(task, channel)
        if "trained" in name:
            design = lc.fit(task, channel, start=design, receiver_only=True)
    row = harness.scores([design], channel)[design.method, "own"]
    return {"line": [name, harness.cell(row)]}


if __name__ == "__main__":
    names = [*OUTLIERS, *KNOWLEDGE, *LINKS]
    lines = {name: case["line"] for name, case in zip(names, harness.each(job, [(n,) for n in names]), strict=True)}
    harness.record(
        harness.table(["On 8 antennas", "K", "SNR (dB)", "NMSE (dB)", "Power"], [lines[name] for name in KNOWLEDGE]),
        harness.table(["In Cauchy noise", "NMSE (dB)"], [lines[name] for name in OUTLIERS]),
        harness.table(["`max-mimo` on", "NMSE (dB)"], [lines[name] for name in LINKS]),
    )
