"""What a design for fading knows of its receiver, so that it can go from antenna samples to the result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError, check_choice, check_count, check_number, numbers
from learned_comp.channels import (
    CSI_MODES,
    MAX_ANTENNAS,
    Additive,
    Channel,
    CsiMode,
    FadingKeys,
    GainCurve,
    separating_noise,
    takes_gain_curves,
)

MAX_ROUNDS = 16


@dataclass(frozen=True, eq=False)
class Radio:
    csi: str
    antennas: int
    snr_db: float
    noise: float  # the N0 that an equaliser is told at that SNR
    threshold: float
    gains: tuple[float, ...] | None  # with which precoded symbols arrive in each use; None where each draw has its own
    reweighting: Array | None = None  # the rounds of a robust combiner
    curve: GainCurve | None = None  # that the nodes follow, in place of inverting their links

    @property
    def mode(self) -> CsiMode:
        return CSI_MODES[self.csi](FadingKeys(csi=self.csi, rx_antennas=self.antennas, threshold=self.threshold))

    def to_document(self) -> dict[str, Any]:
        rounds = None if self.reweighting is None else self.reweighting.tolist()
        document = vars(self) | {"gains": self.gains and list(self.gains), "reweighting": rounds}
        del document["curve"]
        return document if self.curve is None else document | {"curve": self.curve.to_document()}

    @classmethod
    def from_document(cls, document: dict[str, Any], uses: int, nodes: int) -> Radio:
        check_choice("radio.csi", document["csi"], tuple(CSI_MODES))
        check_count("radio.antennas", document["antennas"], 1, MAX_ANTENNAS)
        check_number("radio.snr_db", document["snr_db"], -1000, 1000)
        for key in ("noise", "threshold"):
            check_number(f"radio.{key}", document[key], 0)
        gains, rounds = (
            None if document[key] is None else numbers(f"radio.{key}", document[key])
            for key in ("gains", "reweighting")
        )
        mode = CSI_MODES[document["csi"]]
        if gains is None and mode.precodes and not mode.informs_receiver:
            raise InputError(f"radio.gains must be given for csi: {document['csi']}")
        if gains is not None and (gains.shape != (uses,) or gains.min() <= 0):
            raise InputError(f"radio.gains must be {uses} positive numbers")
        if rounds is not None and (rounds.shape[1:] != (2,) or not 2 <= len(rounds) <= MAX_ROUNDS):
            raise InputError(f"radio.reweighting must be 2 to {MAX_ROUNDS} pairs of numbers")
        plain = {key: document[key] for key in ("csi", "antennas", "snr_db", "noise", "threshold")}
        curve = GainCurve.from_document(document["curve"], nodes) if document.get("curve") else None
        if curve is not None and (mode.with_feedback is None or not (curve.balance is None or mode.informs_receiver)):
            raise InputError(f"radio.curve does not fit csi: {document['csi']}")
        return cls(**plain, gains=None if gains is None else tuple(gains.tolist()), reweighting=rounds, curve=curve)


def scheduled_in(tables: Array, nodes: int) -> Array:
    """[U, K]: whether a node ever sends in a use, for tables [L, T, q, U]."""
    return np.broadcast_to((tables != 0).any((0, 2)).T, (tables.shape[-1], nodes))


def radio_for(
    channel: Channel, tables: Array, nodes: int, power: str, reweighting: Array | None, curve: GainCurve | None = None
) -> Radio | None:
    """None without fading."""
    fading, gains = channel.fading, None
    if fading is None:
        return None
    assert isinstance(channel, Additive)
    curve = curve if takes_gain_curves(channel) else None
    if curve is not None:
        gains = (curve.arrival**2,) * tables.shape[-1]
    elif fading.mode.precodes:
        from learned_comp.channels import arrival_gains  # it loads torch

        found = arrival_gains(fading, scheduled_in(tables, nodes), len(tables), power)
        gains = None if found is None else tuple(found.tolist())
    noise = separating_noise(channel, nodes, power)
    return Radio(
        fading.csi, fading.rx_antennas, channel.point, noise, float(fading.threshold), gains, reweighting, curve
    )
