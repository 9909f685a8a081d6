"""A line that shows how far long work has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm


@contextmanager
def progress(stage: str, total: int, done: int, shown: bool) -> Iterator[Callable[[], Any]]:
    """Gives the function to call after each of `total` equal pieces of work."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
    with tqdm(desc=stage, total=total, initial=done, disable=not shown, leave=False, bar_format=layout) as bar:
        yield bar.update
