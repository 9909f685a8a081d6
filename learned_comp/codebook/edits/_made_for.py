"""The key `made_for`: a fingerprint of each key that the stored decoder depends on."""

import warnings
from pathlib import Path
from typing import Any

from learned_comp._base import InputError, Notice, fingerprint, matches

# After a change to one of these the decoder's results are wrong.
_BINDING = (
    "function", "nodes", "levels", "outputs", "weights", "classes", "symbols", "stream_symbols", "intensity",
    "receiver", "decoder", "arrays", "also",
)  # fmt: skip
_TUNED = (
    "prior",
    "loss",
    "beamformers",
    "quantiser",
    "active",
)  # and after one of these, only worse than they could be
REMEDY = 'undo the edit, or remove the key "decoder" to decode by the nearest point'


def made_for(document: dict[str, Any]) -> dict[str, list[float]]:
    return {key: fingerprint(document[key]) for key in (*_BINDING, *_TUNED) if document.get(key) is not None}


def check_made_for(path: Path, document: dict[str, Any]) -> None:
    stored, present, absent = document["made_for"], made_for(document), fingerprint(None)

    def edited(keys: tuple[str, ...]) -> str:
        return " and ".join(key for key in keys if not matches(stored.get(key, absent), present.get(key, absent)))

    if keys := edited(_BINDING):
        raise InputError(f"the decoder no longer fits, as {keys} changed after it was made; {REMEDY}")
    if keys := edited(_TUNED):
        message = f"{path}: the decoder may no longer fit, as {keys} changed after it was made"
        warnings.warn(message, Notice, stacklevel=4)
