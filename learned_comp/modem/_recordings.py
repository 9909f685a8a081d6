"""Files of samples: SigMF, and raw I and Q as GNU Radio, UHD and the Pluto's tools read and write them."""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError, Notice, write_atomic
from learned_comp.modem._finding import Capture

RAW: dict[str, np.dtype[Any]] = {"cf32": np.dtype("<f4"), "ci16": np.dtype("<i2")}  # of I, and of Q
FORMATS = ("sigmf", *RAW)
SUFFIXES = {
    "sigmf": (".sigmf-meta", ".sigmf-data", ".sigmf"),
    "cf32": (".cf32", ".fc32", ".cfile", ".c64", ".complex64"),
    "ci16": (".ci16", ".sc16", ".cs16", ".int16"),
}
INT16_SCALE = 32767


def format_named(name: str) -> str:
    """UHD and NumPy have other names for the raw formats.

    >>> format_named("sc16"), format_named("complex64")
    ('ci16', 'cf32')
    """
    for format, suffixes in SUFFIXES.items():
        if f".{name.lower()}" in suffixes:
            return format
    raise InputError(f"unknown --format {name!r}; expected one of {', '.join(FORMATS)}")


def files_of(stem: Path, format: str) -> list[Path]:
    """Those of one recording, with the samples first."""
    suffixes = (".sigmf-data", ".sigmf-meta") if format == "sigmf" else (f".{format}",)
    return [stem.with_name(stem.name + suffix) for suffix in suffixes]


def write_recording(stem: Path, format: str, frames: Iterable[Array], about: str, sample_rate: float | None) -> None:
    data, *meta = files_of(stem, format)
    parts = (frame.astype(np.complex64).view(np.float32) for frame in frames)
    if format == "ci16":
        parts = (np.round(part * INT16_SCALE) for part in parts)
    write_atomic(data, (part.astype(RAW.get(format, RAW["cf32"])).tobytes() for part in parts))
    if meta:
        import sigmf

        facts = {sigmf.DATATYPE_KEY: "cf32_le", sigmf.DESCRIPTION_KEY: about, sigmf.RECORDER_KEY: "learned-comp"}
        rate = {} if sample_rate is None else {sigmf.SAMPLE_RATE_KEY: sample_rate}
        recording = sigmf.SigMFFile(data_file=data, global_info=facts | rate)
        recording.add_capture(0)
        recording.validate()
        write_atomic(meta[0], recording.dumps() + "\n")


def open_capture(paths: Sequence[Path], format: str | None, antennas: int) -> Capture:
    """One file with all antennas, or a file for each. In a raw file, the antennas' samples take turns."""
    parts = [_opened(path, format or _format_of(path), antennas if len(paths) == 1 else 1) for path in paths]
    if (found := sum(part.antennas for part in parts)) != antennas:
        raise InputError(f"the capture has {found} antennas, not {antennas}; give --antennas {found} at both ends")
    length = min(part.length for part in parts)
    if length < max(part.length for part in parts):
        warnings.warn(
            f"the antennas' files differ in length, so each is read to sample {length:,}", Notice, stacklevel=2
        )
    return Capture(antennas, length, lambda start, stop: np.concatenate([part.read(start, stop) for part in parts]))


def _format_of(path: Path) -> str:
    for format, suffixes in SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            return format
    if Path(f"{path}.sigmf-meta").is_file():
        return "sigmf"
    _check_file(path)
    raise InputError(
        f"the name of {path} does not tell its format; give --format cf32 for GNU Radio's File Sink, "
        "or ci16 for UHD's and the Pluto's tools"
    )


def _check_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"cannot read {path}: {'it is no plain file' if path.exists() else 'there is no such file'}")


def _opened(path: Path, format: str, antennas: int) -> Capture:
    if format == "sigmf":
        return _sigmf(path)
    _check_file(path)
    length, rest = divmod(path.stat().st_size, 2 * antennas * RAW[format].itemsize)
    if rest:
        warnings.warn(f"{path} is cut short within its last sample, or has another format", Notice, stacklevel=2)
    return Capture(antennas, length, partial(_raw, path, RAW[format], antennas))


def _raw(path: Path, kind: np.dtype[Any], antennas: int, start: int, stop: int) -> Array:
    values = np.fromfile(path, kind, 2 * antennas * (stop - start), offset=2 * antennas * start * kind.itemsize)
    return values.astype(np.float32, copy=False).view(np.complex64).reshape(-1, antennas).T


def _sigmf(path: Path) -> Capture:
    import sigmf

    if path.suffix.lower() in SUFFIXES["sigmf"]:
        _check_file(path)
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            recording = sigmf.fromfile(path, skip_checksum=True)  # the checksum would read a long capture twice
        antennas, length, kind = int(recording.num_channels), recording.sample_count, recording.datatype
        has_samples = recording.data_file is not None or recording.data_buffer is not None
    except Exception as error:  # damaged files raise many kinds
        raise InputError(f"{path} is cut short, or is no SigMF recording: {type(error).__name__}: {error}") from None
    if not has_samples:
        raise InputError(f"{path} has no .sigmf-data file beside it")
    if not recording.is_complex_data:
        raise InputError(f"{path} holds real samples ({kind}); a capture needs I and Q")
    for note in (each.message for each in said if each.category is UserWarning):
        warnings.warn(f"{path} may be cut short: {note}", Notice, stacklevel=2)
    return Capture(
        antennas, length, lambda start, stop: recording.read_samples(start, stop - start).reshape(-1, antennas).T
    )
