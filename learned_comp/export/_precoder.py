"""What the formats share to hold a node's gain curve. Its arrays are named p0, p1, ..."""

import math

import numpy as np

from learned_comp._base import Array
from learned_comp.codebook import Codebook, Program, Traced, trace
from learned_comp.export import _source
from learned_comp.export._common import template

PRECODER = "p"
LEAST_ENERGY = 1e-30  # of a link, so that a zero one gives a zero weight


def held_precoder(codebook: Codebook, entry: str, notes: list[str]) -> Program | None:
    """The program to export under the name `entry`, for a design with a gain curve.

    It reads I and Q of the link from each of a node's antennas, then the node's number. It gives I and Q of the
    weight for each antenna.
    """
    curve, radio = codebook.receiver.curve, codebook.receiver.radio
    if curve is None or radio is None:
        return None
    notes.append(f"{entry} gives the weights by which a node multiplies its symbols, from its link.")
    if radio.mode.informs_receiver:
        notes[-1] += " That is the link behind the receiver's beamformer, which Codebook.precode chooses."
    axes, (curves, knots) = 2 * node_antennas(codebook), curve.gains.shape
    step, logs = math.log(curve.ratio), np.log(curve.gains)

    def weights(x: Traced, point: Traced) -> Traced:
        link, node = x[:, 0:axes], x[:, axes : axes + 1].clamp(0, curves - 1)
        amplitude = ((link * link) @ np.ones((axes, 1)) + LEAST_ENERGY).sqrt()
        place = (amplitude.clamp(min=curve.lowest) / curve.lowest).log() / step
        inside = place.clamp(max=knots - 1)
        below = inside.floor().clamp(max=knots - 2)
        first, second = ((node * knots + below + side).look_up(logs) for side in (0, 1))
        gain = (first + (second - first) * (inside - below) - (place - inside) * step).exp()
        return link * np.resize([1.0, -1.0], axes) * (gain / amplitude)

    return trace(weights, axes + 1)


def node_antennas(codebook: Codebook) -> int:
    return 1 if codebook.beamformers is None else codebook.beamformers.shape[1]


def precoder_arrays(precoder: Program | None) -> dict[str, Array]:
    return {} if precoder is None else _source.arrays(precoder, PRECODER)


def python_precoder(precoder: Program | None, name: str, language: str) -> str:
    """The text that the template `name` adds to a module."""
    if precoder is None:
        return ""
    return template(name, antennas=precoder.width // 2, body=_source.body(precoder, language, 4, PRECODER))
