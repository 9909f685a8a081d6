"""Arrays from users' NPZ, NPY and MAT files, within a size limit and without unpickling."""

import io
import math
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np

from learned_comp._base import MAX_FILE_BYTES, Array, InputError, PathLike, read_bytes

ARRAY_SUFFIXES = (".npz", ".npy", ".mat")
MAX_UNPACKED = 2 * MAX_FILE_BYTES


def read_arrays(path: PathLike) -> dict[str, Array]:
    """The numeric and text arrays of a file, by name in lower case."""
    data, suffix = read_bytes(path), Path(path).suffix.lower()
    try:
        if suffix == ".mat":
            found = _mat(data)
        elif suffix == ".npy":
            found = {"array": _npy(data)}
        else:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                _check_size(sum(entry.file_size for entry in archive.infolist()))
                found = {name[:-4]: _npy(archive.read(name)) for name in archive.namelist() if name.endswith(".npy")}
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except Exception as error:  # damaged files raise many kinds
        raise InputError(f"{path} is truncated or is not a {suffix} file ({type(error).__name__})") from None
    return {
        name.lower(): array
        for name, array in found.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "iufcbU"
    }


def pick(path: PathLike, arrays: dict[str, Array], names: tuple[str, ...]) -> Array:
    """The array with one of these names, or else the only numeric one."""
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind != "U"}
    for name in (*names, *(numeric if len(numeric) == 1 else ())):
        if name in numeric:
            return numeric[name]
    raise InputError(f"{path} holds {', '.join(list(numeric)[:8]) or 'no arrays'}; name the one to use {names[0]!r}")


def _check_size(size: int) -> None:
    if size > MAX_UNPACKED:
        raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED // 2**20} MiB")


def _npy(data: bytes) -> Array:
    file = io.BytesIO(data)
    version = np.lib.format.read_magic(file)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        raise InputError("holds pickled objects, which are never loaded; save plain numeric arrays")
    _check_size(math.prod(shape) * dtype.itemsize)
    return np.load(io.BytesIO(data), allow_pickle=False)


def _mat(data: bytes) -> dict[str, Array]:
    from scipy.io import loadmat

    if data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise InputError("is in the v7.3 or Octave text format; save it with -v7")
    at, total, order = 128, 0, "<" if data[126:128] == b"IM" else ">"
    while data.startswith(b"MATLAB") and at + 8 <= len(data):  # measure compressed variables before SciPy unpacks them
        kind, size = struct.unpack_from(order + "II", data, at)
        unpacker, rest = zlib.decompressobj(), data[at + 8 : at + 8 + size] if kind == 15 else b""
        while rest and not unpacker.eof:
            total, rest = total + len(unpacker.decompress(rest, 2**24)), unpacker.unconsumed_tail
            _check_size(total)
        at += 8 + size
    return dict(loadmat(io.BytesIO(data)))
