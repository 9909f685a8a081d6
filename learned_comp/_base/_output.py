"""The rule that an existing run is never overwritten unasked."""

import os
from pathlib import Path

from learned_comp._base._errors import InputError

_TRACES = ("codebook.json", "results.json", "results.csv", "report.html", "*/codebook.json")
_CHECKPOINTS = ("checkpoints/last.ckpt", "learned/checkpoints/last.ckpt")


def is_helper_process() -> bool:
    """Whether a launcher started this process as one of several, and it is not the first."""
    return any(os.environ.get(name, "0") != "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def claim(folder: Path, overwrite: bool, resume: bool = False) -> None:
    """Check, before any work, that `folder` can take a run."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so {folder} cannot be the output folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable")
    paused = any((folder / name).exists() for name in _CHECKPOINTS)
    if overwrite or (resume and paused) or is_helper_process():
        return
    if paused or any(any(folder.glob(trace)) for trace in _TRACES):
        other = ", or --resume to go on with it" if paused else "; it has no checkpoint to resume from" * resume
        raise InputError(
            f"{folder} already holds a run; choose another folder, or pass --overwrite to replace it{other}"
        )
