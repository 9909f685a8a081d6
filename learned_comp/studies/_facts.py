"""What a row says of its design beside the error: the margins, the resources, and how it differs from the others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from learned_comp.channels import Fading, Front, pilots_of
from learned_comp.codebook import Codebook
from learned_comp.evaluation import Radiated, measured_power, papr_db, radiated
from learned_comp.experiment import Experiment
from learned_comp.nn import System

SEPARATION = ("margin", "channel_margin", "collisions", "noiseless_mse")
EXACT_SLACK, MEASURED_SLACK = 1e-6, 0.05  # by which a power may pass the limit without a note


def facts_of_codebook(codebook: Codebook, system: System, experiment: Experiment) -> dict[str, Any]:
    """The codebook has its margins in `info`."""
    channel, limit = experiment.channel, experiment.link.power
    sent = radiated(codebook, channel).tables
    energies = (sent.real if codebook.intensity else np.abs(sent) ** 2).sum((0, 3))
    radiation = Radiated(
        power=replace(radiated(codebook, channel, limit == "peak"), power=limit).used_power,
        energy=float((energies * experiment.task.prior).sum(1).mean()),
        on_air=float((codebook.tables != 0).any((0, 2)).sum(1).mean()),
    )
    notes = list(_knowledge_notes(codebook, system.propagation.channel.fading, channel.fading))
    if codebook.info.get("quantiser") == "learned":
        notes.append("its own thresholds")
    if codebook.receiver.curve is None:
        notes += _resource_notes(codebook.uses, replace(codebook, power=limit).used_power, EXACT_SLACK, experiment)
    else:  # the curve keeps the limit only on the links that it was made for
        notes += _resource_notes(codebook.uses, radiation.power, MEASURED_SLACK, experiment)
    margins = {key: codebook.info[key] for key in SEPARATION} | {"margin_sampled": codebook.info["sampled"]}
    return margins | _resources(system, radiation, notes, experiment)


def facts_of_system(system: System, experiment: Experiment) -> dict[str, Any]:
    radiation = measured_power(system, experiment.task, experiment.link.power, experiment.seed)
    used, notes = system.propagation.channel.fading, []
    if used is not None and used.csi != getattr(experiment.channel.fading, "csi", None):
        notes.append(f"csi: {used.csi}")
    if not system.is_plain:
        notes.append("its own propagation")
    notes += _resource_notes(system.propagation.uses, radiation.power, MEASURED_SLACK, experiment)
    return dict.fromkeys(SEPARATION) | {"margin_sampled": False} | _resources(system, radiation, notes, experiment)


def _knowledge_notes(codebook: Codebook, used: Fading | None, given: Fading | None) -> Iterator[str]:
    """How the design's channel knowledge and precoder differ from the experiment's."""
    if used is None or given is None:
        return
    curve = codebook.receiver.curve if used.mode.with_feedback else None
    if codebook.receiver.is_blind and given.mode.front_end != Front.COVARIANCE:
        yield "no channel knowledge"
    elif curve is not None:
        yield "a gain curve in place of inversion" + " and of power control" * (
            used.power_control != given.power_control
        )
        if curve.balance is not None:
            yield "needs a number from the receiver in every draw"
    elif used.csi != given.csi:
        yield "pilots for each node" if used.mode.has_pilots else "the nodes know no link"


def _resource_notes(uses: int, power: float, slack: float, experiment: Experiment) -> Iterator[str]:
    if uses != experiment.link.uses:
        yield f"{uses} channel uses instead of {experiment.link.uses}"
    if not power <= 1 + slack:
        yield f"{power:.4g} times the {experiment.link.power} power limit"


def _resources(system: System, radiation: Radiated, notes: list[str], experiment: Experiment) -> dict[str, Any]:
    setup = system.propagation.setup
    pilots, fading = pilots_of(setup.channel, setup, setup.power), setup.channel.fading
    # Where each turn has pilots of its own, a node sends none in the turns of others.
    sounded = radiation.on_air if fading is None or fading.mode.pilots_by_turn else setup.uses
    if fading is not None and fading.mode.precodes:
        notes = [*notes, "the pilots and feedback for its CSI are left out"]
    found: dict[str, Any] = {
        "channel_uses": round(setup.uses * (1 + pilots.share), 6) if pilots.share else setup.uses,
        "energy": round(radiation.energy + pilots.energy * sounded, 6),
        "power": round(radiation.power, 6),
    }
    if (papr := papr_db(system, experiment.task, experiment.seed)) is not None:
        found["papr_db"] = papr
    return found | {"note": "; ".join(notes) or None}
