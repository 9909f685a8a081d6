"""Codebooks for other tools. A new format is one file and one line in `_WRITERS`."""

import re
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from learned_comp._base import InputError, PathLike, brief, check_choice, write_atomic
from learned_comp.codebook import Codebook, spelt_out
from learned_comp.export._common import peak_note

if TYPE_CHECKING:
    from learned_comp.nn import Rounds, VectorOverTheAir

__all__ = ["FORMATS", "Exported", "export"]

_WRITERS = {  # the module, its function, and the main file's suffix
    "csv": ("_csv_files", "write", ".csv"),
    "npz": ("_python", "write_npz", ".npz"),
    "mat": ("_matlab", "write", ".mat"),
    "sionna": ("_python", "write_sionna", ".py"),
    "c": ("_c", "write", ".h"),
    "gnuradio": ("_python", "write_gnuradio", ".py"),
    "tensorflow": ("_tensorflow", "write_saved_model", None),
    "tflite": ("_tensorflow", "write_tflite", ".tflite"),
    "onnx": ("_onnx", "write", ".onnx"),
}
FORMATS = tuple(_WRITERS)


@dataclass(frozen=True)
class Exported:
    """What `export` did.

    Args:
        files: Those that were written.
        notes: What the format cannot hold, and what rounding costs.
    """

    files: list[Path]
    notes: list[str]


def export(
    codebook: "Codebook | VectorOverTheAir | Rounds", format: str, out: PathLike, overwrite: bool = False
) -> Exported:
    """Write a codebook in one of `FORMATS`, or in its place the two ends of a `nn.VectorOverTheAir` or
    of `nn.Rounds` as "onnx".

    `out` is the main file if it ends in the format's suffix, and the other files are named after it. Otherwise it is
    a folder, and the files are named after "codebook".

    Args:
        codebook: The design.
        format: Such as "c", "matlab" or "onnx".
        overwrite: Replace files that are there.
    """
    if isinstance(codebook, Codebook):  # which is exported without loading torch
        check_choice("format", str(format).lower(), FORMATS)
        return _written(_in_plain_steps(codebook), _WRITERS[format.lower()], out, overwrite)
    from learned_comp.nn import Rounds, VectorOverTheAir

    for kind, name, module in (VectorOverTheAir, "a VectorOverTheAir", "_vectors"), (Rounds, "a protocol", "_rounds"):
        if isinstance(codebook, kind):
            if str(format).lower() != "onnx":
                raise InputError(f"{name} exports as onnx alone, got {brief(format)}")
            return _written(codebook, (module, "write", ".onnx"), out, overwrite)
    system = getattr(codebook, "system", codebook)  # as the modules that train one hold it
    if callable(explain := getattr(system, "why_no_codebook", None)):
        if (reason := explain()) is None:
            raise InputError("export takes a codebook; pass this module's codebook()")
        raise InputError(f"this system cannot be exported: {reason}. Store it with torch.save(system.state_dict(), …)")
    raise InputError(f"codebook must be a Codebook, got {brief(codebook)}")


def _in_plain_steps(codebook: Codebook) -> Codebook:
    codebook = replace(codebook, receiver=codebook.receiver.untold())
    program = codebook.receiver.program
    kinds = {step.op for step in program.steps} if program else set()
    if "tree" in kinds:
        raise InputError(
            "this decoder is a tree search, which no export can hold; "
            "fit(task, channel, start=codebook, receiver_only=True) gives the same symbols one that can"
        )
    if program is None or not kinds & {"inverse", "product"}:
        return codebook
    return replace(codebook, receiver=replace(codebook.receiver, program=spelt_out(program)))


def _written(design: object, writer: tuple[str, str, str | None], out: PathLike, overwrite: bool) -> Exported:
    module, function, suffix = writer
    path = Path(out)
    folder, stem = (path.parent, path.stem) if path.suffix == suffix else (path, "codebook")
    if folder.is_file():
        raise InputError(f"{folder} is a file; give a folder{f', or a name that ends in {suffix}' if suffix else ''}")
    if not re.fullmatch(r"\w[\w .+-]*", stem):
        raise InputError(f"the name {stem!r} goes into generated code; use letters, digits, spaces and . _ + -")
    notes: list[str] = []
    contents = getattr(import_module(f"{__name__}.{module}"), function)(design, stem, notes)
    if isinstance(design, Codebook):
        notes.append(peak_note(design))
    files = {folder / name: content for name, content in contents.items()}
    if not overwrite and (taken := [file for file in files if file.exists()]):
        raise InputError(f"{taken[0]} exists; choose another name, or ask to overwrite it (--overwrite)")
    return Exported([write_atomic(file, content) for file, content in files.items()], notes)
