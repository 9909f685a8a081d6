"""What a row says of its design beside the error: the margins, the resources, and how it differs from the others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from learned_comp.channels import LINE_CODE, Fading, FrontEnd, pilots_of
from learned_comp.codebook import Codebook
from learned_comp.evaluation import MEASURED_SLACK, Radiated, measured_power, papr_db, radiated
from learned_comp.experiment import Experiment
from learned_comp.nn import Chain, System

SEPARATION = ("margin", "channel_margin", "collisions", "noiseless_mse")
EXACT_SLACK = 1e-6  # by which a table's power may pass the limit without a note
UNDER_POWERED = 0.9  # of the limit


class Remark(NamedTuple):
    """How a design differs from the experiment. What it has beyond the experiment's terms is an "advantage", and what
    it goes without is a "handicap". Anything else only explains the row."""

    text: str
    kind: str | None = None


def facts_of_codebook(codebook: Codebook, system: Chain, experiment: Experiment) -> dict[str, Any]:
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
        notes.append(Remark("its own thresholds"))
    if codebook.receiver.curve is None:
        power, slack = replace(codebook, power=limit).used_power, EXACT_SLACK
    else:  # the curve keeps the limit only on the links that it was made for
        power, slack = radiation.power, MEASURED_SLACK
    notes += _resource_notes(codebook.uses, codebook.power, power, slack, experiment)
    margins = {key: codebook.info[key] for key in SEPARATION} | {"margin_sampled": codebook.info["sampled"]}
    return margins | _resources(system, radiation, notes, experiment)


def facts_of_rounds(protocol: Any, experiment: Experiment) -> dict[str, Any]:
    """Its uses and bits are the mean ones of a result, and its power is that over the uses that are made."""
    played = protocol.played(experiment.seed)
    made, broadcasts = sum(played), sum(played[:-1])  # "stop" is a broadcast too, but none follows the last round
    facts = facts_of_system(protocol, experiment, made / protocol.rounds)
    uses = {
        "channel_uses": round(facts["channel_uses"] * made / protocol.rounds, 4),
        "most_uses": facts["channel_uses"],
    }
    return facts | uses | {"feedback_bits": round(protocol.bits * broadcasts, 4)}


def facts_of_system(system: System, experiment: Experiment, share: float = 1.0) -> dict[str, Any]:
    """`share` is that of its uses in which it is on the air."""
    radiation = measured_power(system, experiment.task, experiment.link.power, experiment.seed)
    radiation = radiation._replace(power=radiation.power / share, on_air=radiation.on_air * share)
    propagation, notes = system.propagation, []
    used, given = propagation.channel.fading, experiment.channel.fading
    if used is not None and given is not None and used.csi not in (given.csi, given.mode.line_code):
        notes.append(Remark(f"csi: {used.csi}", "handicap" if _knows_nothing(used) else "advantage"))
    if not system.is_plain:
        notes.append(Remark("its own propagation", "advantage"))
    notes += _resource_notes(propagation.uses, propagation.power, radiation.power, MEASURED_SLACK, experiment)
    return dict.fromkeys(SEPARATION) | {"margin_sampled": False} | _resources(system, radiation, notes, experiment)


def _knows_nothing(fading: Fading) -> bool:
    return not (fading.mode.precodes or fading.mode.informs_receiver)


def _knowledge_notes(codebook: Codebook, used: Fading | None, given: Fading | None) -> Iterator[Remark]:
    """How the design's channel knowledge and precoder differ from the experiment's."""
    if used is None or given is None:
        return
    curve = codebook.receiver.curve if used.mode.with_feedback else None
    if codebook.receiver.is_blind and given.mode.front_end != FrontEnd.COVARIANCE:
        yield Remark("no channel knowledge", "handicap")
    elif curve is not None:
        controls = used.power_control != given.power_control
        yield Remark("a gain curve in place of inversion" + (" and of power control" if controls else ""))
        if curve.balance is not None:
            kind = "advantage" if used.csi != given.csi else None
            yield Remark("needs a number from the receiver in every draw", kind)
    elif used.csi != given.csi and used.csi == LINE_CODE:
        yield Remark("the line code, on two antennas")
    elif used.csi != given.csi and used.mode.has_pilots:
        yield Remark("pilots for each node")  # which its channel uses count
    elif used.csi != given.csi:
        yield Remark("the nodes know no link", "handicap")


def _resource_notes(uses: int, made_for: str, power: float, slack: float, experiment: Experiment) -> Iterator[Remark]:
    """`power` is counted as the experiment's limit does. The design was `made_for` that kind of limit, or the other."""
    limit = experiment.link.power
    spent = power * max(1, uses / experiment.link.uses)  # more uses may carry the same energy
    if uses != experiment.link.uses:
        yield Remark(f"{uses} channel uses instead of {experiment.link.uses}")
    if not power <= 1 + slack:
        yield Remark(f"{power:.4g} times the {limit} power limit", "advantage")
    elif made_for == "peak" and limit == "average" and spent < 1 - slack:
        yield Remark("a peak power limit instead of an average one", "handicap")
    elif spent < UNDER_POWERED:
        yield Remark(f"{power:.2g} times the {limit} power limit", "handicap")


def _resources(system: Chain, radiation: Radiated, notes: list[Remark], experiment: Experiment) -> dict[str, Any]:
    setup = system.propagation.setup
    pilots, fading = pilots_of(setup.channel, setup, setup.power), setup.channel.fading
    # Where each turn has pilots of its own, a node sends none in the turns of others.
    sounded = radiation.on_air if fading is None or fading.mode.pilots_by_turn else setup.uses
    if fading is not None and fading.mode.precodes:
        notes = [*notes, Remark("the pilots and feedback for its CSI are left out")]
    found: dict[str, Any] = {
        "channel_uses": round(setup.uses * (1 + pilots.share), 6) if pilots.share else setup.uses,
        "energy": round(radiation.energy + pilots.energy * sounded, 6),
        "power": round(radiation.power, 6),
    }
    if (papr := papr_db(system, experiment.task, experiment.seed)) is not None:
        found["papr_db"] = papr
    for kind in ("advantage", "handicap"):
        if texts := [note.text for note in notes if note.kind == kind]:
            found[kind] = "; ".join(texts)
    return found | {"note": "; ".join(note.text for note in notes) or None}
