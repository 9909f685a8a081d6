"""Each method against any key of the experiment."""

from dataclasses import replace
from typing import Any

from learned_comp._base import InputError
from learned_comp.experiment import Evaluation, Experiment, alone, build, schema
from learned_comp.report import Comparison

# Designs cannot be carried across these keys of the channel: they change what is sent or what the receiver reads.
_STRUCTURAL = ("channel.fading", "channel.fading.tx_antennas", "channel.fading.csi", "channel.fading.file")


def variants(experiment: Experiment, key: str, values: list[Any]) -> list[Experiment]:
    """The experiment at each value, every one checked before any work."""
    if not values or len(values) > 200:
        raise InputError(f"--values needs 1 to 200 values, got {len(values)}")
    found = []
    for value in values:
        changed = build(
            schema.overlay(experiment.keys, schema.flatten({key: value})),
            None if key.startswith(("task", "data")) else experiment.task,
        )
        evaluation: Evaluation = replace(changed.evaluation, points=(), retrain=False)
        found.append(replace(changed, evaluation=evaluation))
    return found


def sweep(experiment: Experiment, key: str, values: list[Any], redesign: bool, say: Any) -> Comparison:
    """Designs made for `experiment` are judged at each value of a channel key. With `redesign`, or for any other key,
    every method is made anew at each value."""
    changed = variants(experiment, key, values)
    from learned_comp.studies._compare import fitted, score
    from learned_comp.studies._run import designs

    same_kind = all(other.channel.intensity == experiment.channel.intensity for other in changed)
    carried = key.startswith("channel.") and key not in _STRUCTURAL and same_kind and not redesign
    base = designs(alone(experiment), None, say) if carried else None
    result = Comparison(experiment.describe(), [], sweep=key)
    for value, other in zip(values, changed, strict=True):
        say(f"{key} = {value}")
        entries, skipped = base or designs(alone(other), None, say)
        entries = [replace(entry, codebook=fitted(entry.codebook, other)) for entry in entries]
        part = score(other, entries, skipped)
        result.rows += [{"value": value, **row, "redesigned": not carried} for row in part.rows]
        result.skipped += [entry for entry in part.skipped if entry not in result.skipped]
        result.notes += [note for note in part.notes if note not in result.notes]
        result.codebooks = part.codebooks if carried else {}
    return result
