"""Methods and experiments in a paper's words. Rows and commands keep the identifiers."""

from pathlib import Path
from typing import Any

import numpy as np

LEARNED_LIKE = "learned_like_"  # then a rival's name: the design that was learned on its terms
METHODS = {
    "learned": "learned",
    "learned_retrained": "learned at each point",
    "rounds": "learned rounds",
    "channelcomp": "ChannelComp",
    "channelcomp_noise_aware": "noise-aware ChannelComp",
    "veccomp": "VecComp",
    "semac": "SeMAC",
    "sumcomp": "SumComp",
    "sumcomp_pam": "SumComp on PAM",
    "sumcomp_hexagonal": "hexagonal SumComp",
    "sumcomp_tuned": "tuned SumComp",
    "analog": "analog",
    "power_control": "analog with power control",
    "line_code": "analog on the line code",
    "bit_slicing": "bit slicing",
    "tbma": "TBMA",
    "spiral": "spiral",
    "noncoherent": "energy detection",
    "orthogonal": "orthogonal access",
    "separate": "separate detection",
    "threshold_search": "threshold search",
    "ideal": "ideal",
    "random": "random coordinates",
    "low_rank": "low rank",
    "vq": "vector quantisation",
}
AXES = {
    "channel.snr_db": "SNR per node (dB)",
    "channel.photons": "Photons",
    "channel.background": "Background photons",
    "channel.dof": "Degrees of freedom",
    "channel.fading.rx_antennas": "Receive antennas",
    "channel.fading.tx_antennas": "Antennas at a node",
    "channel.fading.speed": "Speed (m/s)",
    "link.uses": "Channel uses",
    "task.nodes": "Nodes",
    "task.levels": "Levels",
    "rounds.count": "Rounds",
    "rounds.bits": "Feedback bits",
}
NOISES = {"gaussian": "Gaussian", "cauchy": "Cauchy", "student_t": "Student's t", "poisson": "Poisson"}
FUNCTIONS = {"max": "maximum", "min": "minimum"}


def name_of(method: str) -> str:
    """As it stands in a sentence. A user's own name stays as it is.

    >>> name_of("sumcomp_tuned"), name_of("learned_like_tbma"), name_of("my_table")
    ('tuned SumComp', 'learned on the terms of TBMA', 'my_table')
    """
    if method.startswith(LEARNED_LIKE):
        return f"learned on the terms of {name_of(method.removeprefix(LEARNED_LIKE))}"
    return METHODS.get(method, method)


def title_of(method: str) -> str:
    """As it stands in a table or a legend."""
    name = name_of(method)
    return name[:1].upper() + name[1:] if method in METHODS or method.startswith(LEARNED_LIKE) else name


def task_text(task: dict[str, Any]) -> str:
    """Of a described task, such as "maximum of 4 nodes with 8 levels"."""
    levels = task["levels"] if isinstance(task["levels"], int | float) else len(task["levels"])
    names = [Path(name).name for name in (*np.ravel(task["function"]), *np.ravel(task.get("also") or []))]
    functions = ", ".join(FUNCTIONS.get(name, name) for name in names)
    crowd = " to ".join(map(str, task.get("active") or [task["nodes"]]))
    return f"{functions} of {crowd} nodes with {levels:g} levels"


def channel_text(channel: dict[str, Any]) -> str:
    """Of a described channel, without its operating point."""
    text, fading = f"{NOISES.get(channel['noise'], channel['noise'])} noise", channel["fading"]
    if not fading:
        return text
    if fading.get("file"):
        links = f"the links of {Path(fading['file']).name}"
    elif fading["kind"] == "ofdm":
        model = fading.get("model")
        links = f"OFDM over {model.upper()}" if isinstance(model, str) else "OFDM"
    else:
        links = "flat Rayleigh fading" if fading.get("rician_db") is None else "flat Rician fading"
    return f"{text}, {links}, {antennas_text(fading)}, csi: {fading['csi']}"


def antennas_text(fading: dict[str, Any]) -> str:
    return f"{fading.get('tx_antennas', 1)} × {fading.get('rx_antennas', 1)} antennas"


def setup_text(experiment: dict[str, Any], has_readings: bool) -> str:
    """What a caption must say for its figure to stand alone, but for the operating point."""
    task, link = experiment["task"], experiment.get("link", {})
    inputs = "uniform inputs" if task.get("prior") is None else "inputs from a given prior"
    inputs = "real readings" if has_readings else inputs
    uses, outputs = link.get("uses", 1), task.get("outputs", 1)
    results = f"{outputs} outputs in " if outputs > 1 else ""
    impaired = ", with impairments" if experiment["channel"].get("impairments") else ""
    return (
        f"The {task_text(task)} and {inputs}; {results}{uses} channel use{'s' * (uses != 1)} at unit "
        f"{link.get('power', 'average')} power; {channel_text(experiment['channel'])}{impaired}."
    )
