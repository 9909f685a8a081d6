"""A user's own table of symbols, from CSV, NPZ or MAT."""

import re
from pathlib import Path

import numpy as np

from learned_comp._base._arrays import Array, from_axes
from learned_comp._base._errors import InputError, brief
from learned_comp._base._files import PathLike
from learned_comp.codebook._codebook import Codebook
from learned_comp.problem._task import Task
from learned_comp.readers import _array_files
from learned_comp.readers._csv import Row, Sheet, read_sheet

_REAL, _IMAGINARY = ("i", "re", "real", "in-phase", "inphase"), ("q", "im", "imag", "imaginary", "quadrature")
_KEYS = {"stream": 0, "table": 1, "node": 1, "index": 2, "": 2, "use": 3}  # columns that place a row, and their axes
_VALUES = ("level", "value", "s")


def read_codebook(source: PathLike, task: Task) -> Codebook:
    """A codebook file or packaged design, or a bare table of symbols for `task` in a CSV, NPZ, NPY or MAT file.

    A bare table decodes by the nearest induced point. Nothing is rescaled.
    """
    path = Path(source)
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", *_array_files.SUFFIXES):
        return Codebook.load(source)
    if path.suffix.lower() in _array_files.SUFFIXES:
        arrays = _array_files.read_arrays(path)
        names = ("stream_symbols",) * (task.outputs > 1) + ("symbols", "codebook", "constellation", "table", "x")
        symbols = _from_array(path, _array_files.pick(path, arrays, names), task)
        if "levels" in arrays and not np.array_equal(arrays["levels"].ravel(), task.levels):
            raise InputError(f"{path} is for the levels {brief(arrays['levels'].ravel().tolist())}, not task.levels")
    else:
        symbols = _from_sheet(read_sheet(path), task)
    try:
        return Codebook(task, symbols, method=path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_array(path: Path, array: Array, task: Task) -> Array:
    """Complex [q], [q, uses], [K, q] or [tables, q, uses]; or the same in real numbers with a last axis of [I, Q]."""
    q = len(task.levels)
    if (
        array.dtype.kind != "c"
        and array.ndim > 1
        and array.shape[-1] == 2
        and array.size > q
        and (q != 2 or array.ndim != 3 or len(array) == 1)
    ):
        array = from_axes(array.astype(np.float64))[..., 0]
    if array.size == q:
        return array.reshape(1, q, 1)
    if array.ndim == 2 and array.shape == (q, q) == (task.nodes, q):
        raise InputError(f"{path}: {q} x {q} may be nodes x levels or levels x uses; save it as [tables, levels, uses]")
    if array.ndim == 2:
        return array[:, :, None] if array.shape == (task.nodes, q) else array[None]
    return array


def _complex(sheet: Sheet, row: Row, column: int) -> complex:
    """As Python, NumPy and MATLAB print them: (1+2j), 1 + 2i, 1+-2i, -0.5i."""
    text = re.sub(r"\s*([-+])\s*", r"\1", sheet.plain(row.cells[column]).lower().strip("() "))
    text = re.sub(r"\s*\*?\s*[ij]$", "j", text).replace("+-", "-")
    try:
        value = complex(text)
    except ValueError:
        value = complex("nan")
    if not np.isfinite(value) or "_" in text:
        raise sheet.fault(row, column, "a real or complex number such as 0.5-1i")
    return value


def _from_sheet(sheet: Sheet, task: Task) -> Array:
    if sheet.header is None:
        return _bare(sheet, task)
    names = [re.sub(r"[\s_]*\d+$", "", name) for name in sheet.header]
    real, imaginary = ([c for c, name in enumerate(names) if name in kind] for kind in (_REAL, _IMAGINARY))
    keys = {c: _KEYS[name] for c, name in enumerate(sheet.header) if name in _KEYS}
    level = next((c for c, name in enumerate(sheet.header) if name in _VALUES), None)
    rest = [c for c in range(sheet.width) if c not in keys and c != level]
    if len(real) != len(imaginary):
        raise InputError(
            f"{sheet.path} has {len(real)} I columns but {len(imaginary)} Q columns; call a lone one symbol"
        )
    if not rest or (
        not real and len(rest) > 1 and not any(re.search("[ij]", sheet.rows[0].cells[c].lower()) for c in rest)
    ):
        raise InputError(
            f"{sheet.path}: cannot tell the symbols from the header {brief(sheet.header)}; name the columns i and q"
        )
    found: dict[tuple[int, ...], tuple[int, list[complex]]] = {}
    counts: dict[tuple[int, ...], int] = {}
    for row in sheet.rows:
        place = [0.0] * 4
        for column, axis in keys.items():
            place[axis] = sheet.number(row, column)
        others = int(place[0]), int(place[1]), int(place[3])
        if level is not None:
            gaps = np.abs(task.levels - sheet.number(row, level))
            if gaps.min() > 1e-4 * np.diff(np.sort(task.levels)).min():
                raise sheet.fault(row, level, f"one of task.levels {brief(task.levels.tolist())}")
            place[2] = float(gaps.argmin())
        elif 2 not in keys.values():
            place[2] = counts[others] = counts.get(others, -1) + 1
        key = tuple(map(int, place))
        if key in found:
            raise InputError(f"{sheet.path}, line {row.line}: this level repeats line {found[key][0]}")
        pairs = zip(real, imaginary, strict=True)
        symbols = (
            [complex(sheet.number(row, i), sheet.number(row, q)) for i, q in pairs]
            if imaginary
            else [_complex(sheet, row, c) for c in real or rest]
        )
        found[key] = row.line, symbols
    shape = [len({key[axis] for key in found}) for axis in range(4)]
    if len(found) != np.prod(shape):
        raise InputError(
            f"{sheet.path} has {len(found)} rows, but its streams, tables, levels and uses make {np.prod(shape)}"
        )
    return np.array([found[key][1] for key in sorted(found)]).reshape(*shape[:3], -1)


def _bare(sheet: Sheet, task: Task) -> Array:
    array = np.array([[_complex(sheet, row, column) for column in range(sheet.width)] for row in sheet.rows])
    if any(re.search("[ijIJ]", cell) for row in sheet.rows for cell in row.cells):
        counted = sheet.width > 1 and np.array_equal(array[:, 0], task.levels)
        return _from_array(Path(sheet.path), array[:, 1:] if counted else array, task)
    if (
        len(array) == len(task.levels)
        and sheet.width > 1
        and (sheet.width > 2 or np.array_equal(array[:, 0], task.levels))
    ):
        raise InputError(f"{sheet.path}: cannot tell levels, I and Q apart without a header; add one such as level,i,q")
    return _from_array(Path(sheet.path), array.real, task)
