"""Updates in the forms that training loops have, as named tensors; and a result in the form that came in."""

import itertools
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, ValuesView
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._errors import InputError, brief

Path = tuple[Any, ...]  # the keys and places that lead to an entry
Entries = dict[Path, Tensor]
MAX_DEPTH = 16


class Unpacked(NamedTuple):
    entries: Entries
    pack: Callable[[Entries], Any]  # gives other values of the entries this update's form


def entry_name(path: Path, device: int) -> str:
    """
    >>> entry_name(("layers", 2), 1)
    "'layers'[2] of update 1"
    """
    if not path:
        return f"update {device}"
    first = f"entry {path[0]}" if isinstance(path[0], int) else brief(path[0])
    return first + "".join(f"[{brief(step)}]" for step in path[1:]) + f" of update {device}"


def listed_updates(updates: Any) -> list[Any]:
    if isinstance(updates, Tensor | np.ndarray) and updates.ndim:
        return list(updates)
    if isinstance(updates, Mapping | str | bytes | Tensor | np.ndarray) or not isinstance(updates, Iterable):
        hint = "; of a dict of devices, pass its values()" if isinstance(updates, Mapping) else ""
        raise InputError(f"updates must be a list with one for each device, got {type(updates).__name__}{hint}")
    return list(updates)


def unpack_all(updates: dict[int, Any]) -> tuple[dict[int, Entries], Callable[[Entries], Any]]:
    """Each device's entries, which are checked to match, and the form of the first."""
    unpacked = {device: _unpack(update, (), device) for device, update in updates.items()}
    first, (expected, pack) = next(iter(unpacked.items()))
    for device, (entries, _) in unpacked.items():
        for path in (path for path in itertools.chain(expected, entries) if (path in entries) != (path in expected)):
            owner, other = (device, first) if path in entries else (first, device)
            kind = "key " if path and not isinstance(path[0], int) else ""
            raise InputError(f"the {kind}{entry_name(path, owner)} has no match in update {other}")
        for path, tensor in entries.items():
            if tensor.shape != expected[path].shape:
                shapes = f"has shape {list(tensor.shape)}, but {list(expected[path].shape)} in update {first}"
                raise InputError(f"{entry_name(path, device)} {shapes}")
            if tensor.is_floating_point() != expected[path].is_floating_point():
                kinds = f"is {tensor.dtype}, but {expected[path].dtype} in update {first}"
                raise InputError(f"{entry_name(path, device)} {kinds}")
    if not any(tensor.is_floating_point() for tensor in expected.values()) and not isinstance(updates[first], Mapping):
        raise InputError(f"update {first} holds no real floating-point values")
    return {device: each.entries for device, each in unpacked.items()}, pack


def _unpack(value: Any, path: Path, device: int) -> Unpacked:
    if len(path) > MAX_DEPTH:
        raise InputError(f"{entry_name(path[:3], device)} is nested more than {MAX_DEPTH} deep")
    if value is None:  # such as a frozen weight's gradient, which must then be None on every device
        return Unpacked({}, lambda found: None)
    if isinstance(value, Mapping):
        kind = OrderedDict if isinstance(value, OrderedDict) else dict
        return _nested(dict(value), path, device, lambda items: kind(zip(value, items, strict=True)))
    if isinstance(value, list | tuple | ValuesView | Iterator):
        items, rebuild = list(value), getattr(value, "_make", tuple) if isinstance(value, tuple) else list
        if items and all(type(item) in (int, float) for item in items):
            return _leaf(torch.tensor(items, dtype=torch.float64), path, device, lambda found: rebuild(found.tolist()))
        return _nested(dict(enumerate(items)), path, device, rebuild)
    if isinstance(value, Tensor):
        dense = value.detach() if value.layout == torch.strided else value.detach().to_dense()
        return _leaf(dense, path, device, lambda found: _like_tensor(found, value))
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(value):
        entries, pack = _unpack(value.toarray(), path, device)
        return Unpacked(entries, lambda found: type(value)(pack(found)))
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiub" and not np.ma.is_masked(value):
        native = value.dtype.newbyteorder("=") if value.dtype.itemsize <= 8 else np.dtype(np.float64)
        plain = np.require(np.asarray(value, native), requirements=("C", "W"))  # as torch can read it
        restore = (lambda array: array) if isinstance(value, np.ndarray) else (lambda array: array[()])
        return _leaf(torch.from_numpy(plain), path, device, lambda found: restore(found.numpy().astype(value.dtype)))
    if isinstance(value, Real) and not isinstance(value, bool):
        return _leaf(torch.tensor(float(value), dtype=torch.float64), path, device, float)
    found = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    raise InputError(
        f"{entry_name(path, device)} is {found}; expected real tensors or arrays, or lists or dicts of them"
    )


def _nested(items: dict[Any, Any], path: Path, device: int, rebuild: Callable[[list[Any]], Any]) -> Unpacked:
    parts = [_unpack(item, (*path, key), device) for key, item in items.items()]
    entries = {place: tensor for part in parts for place, tensor in part.entries.items()}
    return Unpacked(entries, lambda found: rebuild([part.pack(found) for part in parts]))


def _leaf(tensor: Tensor, path: Path, device: int, restore: Callable[[Tensor], Any]) -> Unpacked:
    if tensor.is_complex() or tensor.is_quantized or tensor.is_meta:
        raise InputError(f"{entry_name(path, device)} is not a real tensor")
    if tensor.is_floating_point() and tensor.numel() and not all(end.isfinite() for end in tensor.aminmax()):
        raise InputError(f"{entry_name(path, device)} holds NaN or infinity")
    return Unpacked({path: tensor}, lambda found: restore(found[path].to(tensor)))


def _like_tensor(dense: Tensor, given: Tensor) -> Tensor:
    if given.layout == torch.strided:
        return dense
    blocks = given.values().shape[1:3] if given.layout in (torch.sparse_bsr, torch.sparse_bsc) else None
    return dense.to_sparse(layout=given.layout, blocksize=blocks, dense_dim=given.dense_dim())
