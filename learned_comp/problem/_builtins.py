"""The built-in functions. A new one is one line in `BUILTINS`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from learned_comp._base import Array


class Builtin(NamedTuple):
    """A symmetric function of values [N, K] -> [N].

    Where it is the sum, product, max or min of term(levels, K) over the nodes, `reduction` says which. That form gives
    exact moments and error at any K.
    """

    apply: Callable[[Array], Array]
    reduction: str | None = None
    term: Callable[[Array, int], Array] = lambda levels, nodes: levels
    of_nobody: float = np.nan  # its value where no node takes part


def _majority(values: Array) -> Array:
    """The most common value; the lowest of them in a tie."""
    ordered = np.sort(values, -1)
    place = np.arange(values.shape[-1])
    begins = np.diff(ordered, axis=-1, prepend=np.nan) != 0
    run = place - np.maximum.accumulate(np.where(begins, place, 0), -1)
    return np.take_along_axis(ordered, run.argmax(-1)[..., None], -1)[..., 0]


def count_at(level: float) -> Builtin:
    """One column of a histogram."""
    return Builtin(lambda s: 1.0 * (s == level).sum(-1), "sum", lambda s, k: 1.0 * (s == level), 0.0)


BUILTINS = {
    "sum": Builtin(lambda s: s.sum(-1), "sum", of_nobody=0.0),
    "mean": Builtin(lambda s: s.mean(-1), "sum", lambda s, k: s / k),
    "product": Builtin(lambda s: s.prod(-1), "product"),
    "max": Builtin(lambda s: s.max(-1), "max"),
    "min": Builtin(lambda s: s.min(-1), "min"),
    "median": Builtin(lambda s: np.median(s, -1)),
    "majority": Builtin(_majority),
    "variance": Builtin(lambda s: s.var(-1)),
    "range": Builtin(lambda s: np.ptp(s, -1)),
    "sum_of_squares": Builtin(lambda s: (s * s).sum(-1), "sum", lambda s, k: s * s, 0.0),
    "geometric_mean": Builtin(lambda s: (s ** (1 / s.shape[-1])).prod(-1), "product", lambda s, k: s ** (1 / k)),
    "count": Builtin(lambda s: np.ones_like(s).sum(-1), "sum", lambda s, k: np.ones_like(s), 0.0),
}
HISTOGRAM = "histogram"  # the one that has a column for each level
FUNCTION_NAMES = (*BUILTINS, HISTOGRAM)
