"""Inner loops that numba compiles on first use, with no compiler at the user's, and caches."""

from typing import Any

from numba import njit


def compiled(function: Any) -> Any:
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can take the cache
        return njit(**options)(function)
