"""Small NumPy helpers shared by the whole package."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_comp._base._errors import InputError, brief

Array = NDArray[Any]
MAX_RANGE = 2**20


def numbers(key: str, value: Any) -> Array:
    """A user's nested list as a finite float64 array, or an error that names `key`."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{key} has rows of different lengths") from None
    if array.dtype.kind not in "iufb":
        raise InputError(f"{key} must hold real numbers only, got {brief(value)}")
    if not np.isfinite(array).all():
        raise InputError(f"{key} holds NaN or infinity")
    return array.astype(np.float64)


def array_of(key: str, value: Any, dtype: type) -> Array:
    """A user's value as an array of that kind, or an error that names `key`."""
    try:
        return np.asarray(value, dtype=dtype)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be an array of numbers, got {brief(value)}") from None


def plain(value: Any) -> Any:
    """A NumPy or torch value, or a range, as Python's own numbers and lists. Anything else is left as it is.

    >>> plain((np.int64(2), np.arange(2)))
    (2, [0, 1])
    """
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if isinstance(value, range):
        return list(value) if len(value) <= MAX_RANGE else value
    return value.tolist() if hasattr(value, "tolist") and not callable(value) else value


def settle(settings: Any) -> None:
    """Make the fields of a frozen dataclass plain and hashable."""
    for field in dataclasses.fields(settings):
        value = plain(getattr(settings, field.name))
        object.__setattr__(settings, field.name, tuple(value) if isinstance(value, list) else value)


def to_axes(symbols: Array, intensity: bool = False) -> Array:
    """Complex [..., uses] as real [..., axes]: I, Q of each use in turn, or one intensity a use.

    >>> to_axes(np.array([1 + 2j, 3j])).tolist()
    [1.0, 2.0, 0.0, 3.0]
    """
    if intensity:
        return np.array(symbols.real, dtype=np.float64)
    return np.array(symbols, dtype=np.complex128, order="C").view(np.float64)


def from_axes(axes: Array, intensity: bool = False) -> Array:
    """The inverse of `to_axes`."""
    return axes.astype(np.complex128) if intensity else axes[..., 0::2] + 1j * axes[..., 1::2]


def derive_seed(*parts: object) -> int:
    """A 63-bit seed from (seed, purpose, rank, step, ...). Different parts give independent streams."""
    digest = hashlib.blake2b("/".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(*parts: object) -> np.random.Generator:
    return np.random.default_rng(derive_seed(*parts))


def group(values: Array, tolerance: float = 1e-12) -> tuple[Array, Array]:
    """Distinct values, ascending, and each value's place among them. Values equal but for rounding are one.

    >>> group(np.array([0.3, 1.0, 0.1 + 0.2]))[1].tolist()
    [0, 1, 0]
    """
    distinct, place = np.unique(values, return_inverse=True)
    size = np.maximum(np.abs(distinct[1:]), np.abs(distinct[:-1]))
    # A sum that should cancel leaves a residue on the scale of its terms, which the median stands in for.
    fresh = np.r_[True, np.diff(distinct) > tolerance * np.maximum(size, min(np.median(np.abs(distinct)), 1.0))]
    return distinct[fresh], (np.cumsum(fresh) - 1)[place]
