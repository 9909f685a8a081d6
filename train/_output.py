"""The rule that an existing run is never overwritten unasked."""

import os
from pathlib import Path

from learned_comp._errors import InputError

_TRACES = ("codebook.json", "results.json", "results.csv", "report.html", "checkpoints", "*/codebook.json", "learned")


def is_helper_process() -> bool:
    """Whether a launcher started this process as one of several, and it is not the first."""
    return any(os.environ.get(name, "0") != "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def claim(folder: Path, allowed: bool) -> None:
    """Check, before any work, that `folder` can take a run."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so {folder} cannot be the output folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable")
    if not (allowed or is_helper_process()) and any(any(folder.glob(trace)) for trace in _TRACES):
        raise InputError(
            f"{folder} already holds a run; choose another folder, or ask "
            f"to overwrite or resume it (--overwrite, --resume)"
        )
