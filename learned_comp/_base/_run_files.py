"""Which files in a folder a run wrote. They are told by name and content, so the user's own are never among them."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from learned_comp._base._errors import InputError
from learned_comp._base._files import read_json, read_text

LEARNED = "learned"  # the folder in which a comparison trains
LAST, BEST = "checkpoints/last.ckpt", "checkpoints/best.ckpt"
THRESHOLDS = "thresholds"  # the folder, among the checkpoints, of the fits that learn a quantiser
WEIGHTS = re.compile(r"decoder-[0-9a-f]{12}\.safetensors")
_FOOTER = "<footer>Simulated with "
_FIGURE = re.compile(r'<figure><img alt="([\w-]+)"')
_CURVE = re.compile(r"\\resultsdir/(figures/[\w-]+\.dat)")
_FURTHER_TABLES = ("privacy", "poisoning")  # keys of results.json that have a CSV file of their own


def replaced_files(folder: Path, new: Path, spared: Collection[Path]) -> list[Path]:
    """The files of the run in `folder` that give way to the run in `new`, beginning with its results.

    A `spared` folder loses only the kinds of file that the new run has there too.
    """
    kept = {path.resolve() for path in spared}

    def files(name: str, *kinds: Any) -> list[Path]:
        whole = (folder / name).resolve() not in kept
        found = [path for kind in kinds if whole or kind(new / name) for path in kind(folder / name)]
        return [path for path in found if path.is_file()]

    results = files(".", _results)
    designs = _document(folder / "results.json").get("designs") if results else None
    methods = [path.name for path in folder.iterdir() if isinstance(designs, dict) and path.name in designs]
    places = dict.fromkeys([".", LEARNED, *methods])
    return results + [path for name in places for path in files(name, _codebook, _checkpoints, _logs)]


def weights_of(path: Path) -> str | None:
    """The weights file that a stored codebook names, if it names one."""
    with suppress(KeyError, TypeError):
        name = _document(path)["arrays"]["file"]
        return name if WEIGHTS.fullmatch(name) else None
    return None


def _document(path: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_json(path)
    return {}


def _results(folder: Path) -> list[Path]:
    document, page = _document(folder / "results.json"), ""
    with suppress(InputError):
        page = read_text(folder / "report.html")
    if not (document.keys() >= {"version", "experiment", "rows"} or _FOOTER in page):
        return []
    tables = [f"{name}.csv" for name in _FURTHER_TABLES if document.get(name)]
    figures = [f"figures/{name}.{kind}" for name in _FIGURE.findall(page) for kind in ("png", "pdf")]
    return [
        folder / name for name in ("results.json", "results.csv", "report.html", *tables, *figures, *_latex(folder))
    ]


def _latex(folder: Path) -> list[str]:
    with suppress(InputError):
        if curves := _CURVE.findall(read_text(folder / "figures/errors.tex")):
            return ["results.tex", "figures/errors.tex", *curves]
    return []


def _codebook(folder: Path) -> list[Path]:
    """Its weights stay if the user keeps a copy of it that needs them."""
    path = folder / "codebook.json"
    if not path.is_file():
        return []
    weights = weights_of(path)
    if weights is None or any(weights_of(other) == weights for other in folder.glob("*.json") if other != path):
        return [path]
    return [path, folder / weights]


def _checkpoints(folder: Path) -> list[Path]:
    half_written = folder.glob("checkpoints/.*.ckpt.*.tmp")
    later = [path for name in ("last", "best") for path in folder.glob(f"checkpoints/{THRESHOLDS}/*/{name}.ckpt")]
    return [path for path in (folder / LAST, folder / BEST, *half_written, *later) if path.exists()]


def _logs(folder: Path) -> list[Path]:
    return [path for name in ("metrics.csv", "hparams.yaml") for path in folder.glob(f"logs/version_*/{name}")]
