"""A setting of the C library's allocator."""

import contextlib
import ctypes


def keep_freed_memory() -> None:
    """For processes that are ours alone. glibc returns each large block to the system when it is freed, and faulting
    it in again can take as long as the arithmetic on it."""
    trim_threshold, mmap_threshold = -1, -3  # from malloc.h
    with contextlib.suppress(OSError, AttributeError, TypeError):
        library = ctypes.CDLL(None)
        library.mallopt(mmap_threshold, 32 * 2**20)
        library.mallopt(trim_threshold, 128 * 2**20)
