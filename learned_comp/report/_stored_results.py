"""The checks on a results.json, so that what loads can also be ranked, drawn and saved."""

from pathlib import Path
from types import NoneType
from typing import Any

from learned_comp._base import InputError, brief
from learned_comp.evaluation import Results, point_key, verdict
from learned_comp.report import _tables

Kinds = dict[str, tuple[type, ...]]
_NUMBER, _MEASURED = (int, float), (int, float, NoneType)
_DOCUMENT: Kinds = {"experiment": (dict,), "rows": (list,), "skipped": (list,)}
_OPTIONAL: Kinds = {"designs": (dict,), "sweep": (str, NoneType), "front": (list,), "notes": (list,)}
_EXPERIMENT: Kinds = {"task": (dict,), "channel": (dict,)}
_TASK: Kinds = {"function": (str, list), "nodes": _NUMBER, "levels": (*_NUMBER, list)}
_CHANNEL: Kinds = {"noise": (str,), "fading": (dict, NoneType)}
_ROW: Kinds = {
    "method": (str,),
    "decoder": (str,),
    "nmse_db": _MEASURED,
    "interval_db": (list,),
    "samples": _MEASURED,
    "bound": (bool,),
    "channel_uses": _NUMBER,
    "note": (str, NoneType),
}
_SKIPPED: Kinds = {"method": (str,), "reason": (str,)}
_FRONT: Kinds = {"method": (str,), "margin": _MEASURED, "risk_db": _MEASURED}


def check_results(path: Path, document: dict[str, Any]) -> None:
    def check(where: str, entry: Any, wanted: Kinds) -> None:
        if not isinstance(entry, dict):
            raise InputError(f"{path}: {where} must be an object, got {brief(entry)}")
        for key, kinds in wanted.items():
            if key not in entry:
                raise InputError(f"{path}: {where} lacks the key {key!r}")
            if not isinstance(entry[key], kinds):
                raise InputError(f"{path}: {where} has {brief(entry[key])} as {key!r}, not a {kinds[0].__name__}")

    check("the file", document, _DOCUMENT | {key: kinds for key, kinds in _OPTIONAL.items() if key in document})
    experiment = document["experiment"]
    check("experiment", experiment, _EXPERIMENT)
    check("experiment.task", experiment["task"], _TASK)
    check("experiment.channel", experiment["channel"], _CHANNEL)
    results = Results(experiment, document["rows"], document["skipped"], sweep=document.get("sweep"))
    placed: Kinds = {"value": (object,), "redesigned": (bool,)} if results.sweep else {point_key(results): _NUMBER}
    for name, wanted in ("rows", _ROW | placed), ("skipped", _SKIPPED), ("front", _FRONT):
        for number, entry in enumerate(document.get(name, ())):
            check(f"{name}[{number}]", entry, wanted)
    if not all(isinstance(note, str) for note in document.get("notes", ())):
        raise InputError(f"{path}: notes must be a list of sentences, got {brief(document['notes'])}")
    try:  # the keys that only some rows have are checked by using them
        verdict(results)
        _tables.summary(results, full=True)
        _tables.leakage(results)
        _tables.remarks(results)
        _tables.by_result(results)
        for row in results.rows:
            _tables.error(row, interval=True)
    except KeyError as error:
        raise InputError(f"{path} lacks the key {error}") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
