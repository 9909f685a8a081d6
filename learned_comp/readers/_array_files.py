"""Arrays from users' NPZ, NPY, MAT and HDF5 files, within a size limit and without unpickling."""

import io
import math
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from learned_comp._base import MAX_FILE_BYTES, Array, InputError, PathLike, read_bytes

ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")
HDF5 = b"\x89HDF\r\n\x1a\n"
MATLAB_HEADER = 512  # bytes before the HDF5 of a v7.3 file
MAX_UNPACKED = 2 * MAX_FILE_BYTES


def read_arrays(path: PathLike) -> dict[str, Array]:
    """The numeric and text arrays of a file, by name in lower case."""
    data, suffix = read_bytes(path), Path(path).suffix.lower()
    try:
        if data.startswith(HDF5) or data.startswith(HDF5, MATLAB_HEADER):
            found = _hdf5(data)
        elif suffix == ".mat":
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


def _hdf5(data: bytes) -> dict[str, Array]:
    """The variables at the top. MATLAB and Octave store the axes in reverse. No link to another file is followed."""
    import h5py

    def member(group: Any, name: str) -> Any:
        return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None

    found, total = {}, 0
    with h5py.File(io.BytesIO(data), "r") as file:
        for name in file:
            held = member(file, name)
            from_octave = isinstance(held, h5py.Group) and "OCTAVE_NEW_FORMAT" in held.attrs
            held = member(held, "value") if from_octave else held
            if not isinstance(held, h5py.Dataset) or held.external or held.is_virtual or held.shape is None:
                continue
            if held.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in held.attrs or held.dtype.kind in "OS":
                continue
            if from_octave and b"string" in bytes(file[name]["type"][()]):
                continue
            _check_size(total := total + math.prod(held.shape) * held.dtype.itemsize)
            array = np.asarray(held[()])
            array = array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
            found[name] = (
                array.T if from_octave or "MATLAB_class" in held.attrs or data.startswith(b"MATLAB") else array
            )
    return found


def _mat(data: bytes) -> dict[str, Array]:
    from scipy.io import loadmat

    if data.startswith(b"# Created by Octave"):
        raise InputError("is in Octave's text format; save it with -v7 or -hdf5")
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("is a v7.3 file that is cut short")
    at, total, order = 128, 0, "<" if data[126:128] == b"IM" else ">"
    while data.startswith(b"MATLAB") and at + 8 <= len(data):  # measure compressed variables before SciPy unpacks them
        kind, size = struct.unpack_from(order + "II", data, at)
        unpacker, rest = zlib.decompressobj(), data[at + 8 : at + 8 + size] if kind == 15 else b""
        while rest and not unpacker.eof:
            total, rest = total + len(unpacker.decompress(rest, 2**24)), unpacker.unconsumed_tail
            _check_size(total)
        at += 8 + size
    return dict(loadmat(io.BytesIO(data)))
