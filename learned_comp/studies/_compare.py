"""Score any set of codebooks on equal terms."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from learned_comp._base import InputError, NotApplicable, brief, check_kind, checked, in_parallel, stage, warn_idle
from learned_comp.channels import Channel, pilot_energy, pilot_share
from learned_comp.codebook import Codebook, channel_for, fitted_to, for_task
from learned_comp.evaluation import Entry, Evaluator, leakage, radiated, with_separation
from learned_comp.experiment import Evaluation, Experiment, points_of
from learned_comp.problem import MAX_USES, Link, Task
from learned_comp.report import Comparison

_SEPARATION = ("margin", "channel_margin", "collisions", "noiseless_mse")


@checked
def compare(
    codebooks: Iterable[Codebook] | Mapping[str, Codebook],
    channel: Channel,
    evaluation: Evaluation | None = None,
    *,
    task: Task | None = None,
    seed: int = 0,
) -> Comparison:
    """Every codebook on the same draws, under its own decoder and, on an ideal channel, the optimal one.

    Args:
        codebooks: Named by their method, or by the keys of a mapping.
        task: The task to score on. By default the first codebook's.
    """
    if not isinstance(codebooks, Iterable):
        raise InputError(f"codebooks must be a list or a mapping of them, got {brief(codebooks)}")
    named = list(codebooks.items()) if isinstance(codebooks, Mapping) else [(None, book) for book in codebooks]
    for name, codebook in named:
        check_kind("each of the codebooks", codebook, Codebook)
        check_kind("a codebook's name", "" if name is None else name, str)
    if not named:
        raise InputError("there are no codebooks to compare")
    first = named[0][1]
    if evaluation is not None:
        warn_idle("evaluation", evaluation, {"retrain": "on given codebooks; run() and the command retrain"})
    experiment = Experiment(
        task or first.task,
        channel,
        Link(min(first.uses, MAX_USES), first.power),
        evaluation=evaluation or Evaluation(),
        seed=seed,
    )
    entries: list[Entry] = []
    for name, codebook in named:
        name = fresh_name(codebook.method if name is None else name, entries)
        entries.append(Entry(name, fitted(codebook, experiment)))
    return score(experiment, entries, [])


def fresh_name(name: str, entries: list[Entry]) -> str:
    """A name that no entry has, and that is safe as a folder's."""
    base = re.sub(r"[/\\:\x00-\x1f]|^\.+", "_", name)[:80] or "custom"
    taken = {entry.name.lower() for entry in entries} | {"figures", "results.json", "results.csv", "report.html"}
    return next(new for new in (base, *(f"{base}_{i}" for i in range(2, len(taken) + 3))) if new.lower() not in taken)


def fitted(codebook: Codebook, experiment: Experiment) -> Codebook:
    """The codebook as it is used in this experiment, or an error if it cannot be."""
    return fitted_to(for_task(codebook, experiment.task), experiment.channel)


def score(experiment: Experiment, entries: list[Entry], skipped: list[dict[str, str]]) -> Comparison:
    """Designs with another quantiser meet the same readings and noise. Only the total error compares them."""
    tasks = [entry.codebook.task if entry.codebook.task.readings else experiment.task for entry in entries]
    parts = []
    for task in dict.fromkeys(tasks) or [experiment.task]:
        own = [entry for entry, its in zip(entries, tasks, strict=True) if its is task]
        parts.append(_score(replace(experiment, task=task), own))
    rows = [row for part in parts for row in part.rows]
    if len(parts) > 1 and all("total_db" in row for row in rows):
        rows = [row | {"ranked_by": "total_db"} for row in rows]
    skipped = skipped + [reason for part in parts for reason in part.skipped]
    codebooks = {name: codebook for part in parts for name, codebook in part.codebooks.items()}
    read = [*(experiment.task.readings.notes if experiment.task.readings else ())]
    read += [entry.codebook.info["read"] for entry in entries if "read" in entry.codebook.info]
    return Comparison(experiment.describe(), rows, skipped, codebooks, notes=read)


def _score(experiment: Experiment, entries: list[Entry]) -> Comparison:
    channel, evaluator = experiment.channel, Evaluator(experiment)
    rows, codebooks, facts = evaluator.rows(entries), {}, {}
    with stage("measuring the margins"):
        margins = list(in_parallel(lambda entry: with_separation(entry.codebook, channel).info, entries))
    for entry, info in zip(entries, margins, strict=True):
        codebook = replace(entry.codebook, info=info)
        if entry.points is None:
            codebooks[entry.name] = replace(codebook, experiment=codebook.experiment or experiment.describe())
        limited = replace(codebook, power=experiment.link.power).used_power
        sent = radiated(codebook, channel).tables
        power = replace(radiated(codebook, channel, experiment.link.power == "peak"), power=experiment.link.power)
        energy = (sent.real if codebook.intensity else np.abs(sent) ** 2).sum((0, 3))
        fading, sizes = channel_for(codebook, channel).fading, (experiment.task.nodes, experiment.task.outputs)
        pilots, notes = pilot_share(fading, *sizes), []
        # A node sends pilots only for the uses in which it is on the air.
        spent = pilot_energy(fading, *sizes, codebook.power) * float((codebook.tables != 0).any((0, 2)).sum(1).mean())
        if codebook.info.get("csi") == "none":
            notes.append("no channel knowledge")
        elif fading != channel.fading:
            notes.append("pilots for each node" if pilots else "the nodes know no link")
        if codebook.info.get("quantiser") == "learned":
            notes.append("its own thresholds")
        if codebook.uses != experiment.link.uses:
            notes.append(f"{codebook.uses} channel uses instead of {experiment.link.uses}")
        if limited > 1 + 1e-6:
            notes.append(f"{limited:.4g} times the {experiment.link.power} power limit")
        known: dict[str, Any] = {key: codebook.info[key] for key in _SEPARATION}
        known |= {
            "margin_sampled": codebook.info["sampled"],
            "channel_uses": round(codebook.uses * (1 + pilots), 6) if pilots else codebook.uses,
        }
        known |= {
            "energy": round(float((energy * experiment.task.prior).sum(1).mean()) + spent, 6),
            "power": round(power.used_power, 6),
        }
        if (papr := evaluator.papr_db(codebook)) is not None:
            known["papr_db"] = papr
        for point in entry.points or points_of(experiment):
            facts[entry.name, point] = known | {"note": "; ".join(notes) or None}
    rows = [row | facts[row["method"], row[channel.numerics.point_key]] for row in rows]
    for row in rows:
        if "not_finite" in row:
            failures = f"{row['not_finite']} results were not finite, and count as the costliest error"
            row["note"] = "; ".join(filter(None, [row["note"], failures]))
    unmeasured = _add_leakage(experiment, entries, rows) if experiment.evaluation.leakage else []
    return Comparison({}, rows, unmeasured + evaluator.skipped, codebooks)


def _add_leakage(experiment: Experiment, entries: list[Entry], rows: list[dict[str, Any]]) -> list[dict[str, str]]:
    """To each entry's rows at the design point. It returns why that could not be done, where it could not."""
    channel, skipped = experiment.channel, []

    def measure(entry: Entry) -> dict[str, float] | str:
        try:
            return leakage(experiment.task.streams[0], entry.codebook, channel, experiment.seed)
        except NotApplicable as reason:
            return str(reason)

    entries = [entry for entry in entries if entry.points is None or channel.point in entry.points]
    with stage("measuring the leakage"):
        for entry, found in zip(entries, in_parallel(measure, entries), strict=True):
            if isinstance(found, str):
                skipped.append({"method": entry.name, "reason": found})
                continue
            for row in rows:
                if (row["method"], row[channel.numerics.point_key]) == (entry.name, channel.point):
                    row.update(found)
    return skipped
