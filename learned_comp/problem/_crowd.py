"""A crowd that changes from result to result: how many nodes take part, and f of those alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from learned_comp._base import Array, InputError, brief, check_count, plain

SILENT = -1  # the level index of a node that takes no part. It picks the last row of a table that `with_silence` gave


class Crowd(NamedTuple):
    """Any count from `fewest` to `most` is equally likely, and so is any choice of that many nodes."""

    fewest: int
    most: int

    @classmethod
    def of(cls, active: Any, nodes: int) -> "Crowd | None":
        """From `task.active`. None if all nodes always take part."""
        if active is None:
            return None
        ends = list(active) if isinstance(active, tuple) else plain(active)
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(f"task.active must be [fewest, most], got {brief(active)}")
        fewest, most = plain(ends)
        check_count("the most in task.active, which task.nodes bounds,", most, 1, nodes)
        check_count("the fewest in task.active", fewest, 0, most)
        return None if fewest == nodes else cls(fewest, most)

    @property
    def sizes(self) -> range:
        return range(self.fewest, self.most + 1)

    def silenced(self, inputs: Array, rng: np.random.Generator) -> Array:
        """Level indices [N, K], of which a fresh crowd keeps its own in each row."""
        sizes = rng.integers(self.fewest, self.most + 1, (len(inputs), 1))
        return np.where(rng.permuted(np.arange(inputs.shape[1]) < sizes, axis=1), inputs, SILENT)

    def allows(self, inputs: Array) -> Array:
        """Whether each row of level indices [N, K] has a possible number of nodes."""
        sizes = (inputs != SILENT).sum(1)
        return (self.fewest <= sizes) & (sizes <= self.most)


def of_active(on_values: Callable[[Array], Array], of_nobody: float, levels: Array, indices: Array) -> Array:
    """A symmetric function of the nodes that are not silent, for level indices [N, K].

    >>> of_active(lambda values: values.mean(-1), np.nan, np.array([2.0, 4.0]), np.array([[0, -1, 1]])).tolist()
    [3.0]
    """
    active = indices != SILENT
    sizes, found = active.sum(1), np.full(len(indices), of_nobody)
    for size in np.unique(sizes[sizes > 0]):
        rows = sizes == size
        found[rows] = on_values(levels[indices[rows][active[rows]]].reshape(-1, size))
    return found


def with_silence(table: Array, axis: int) -> Array:
    """With zeros after the last level on `axis`, which is what a silent node sends."""
    return np.insert(table, table.shape[axis], 0, axis)


def level_counts(inputs: Array, levels: int) -> Array:
    """How many nodes hold each level, [N, q], for level indices [N, K]."""
    cells = inputs + levels * np.arange(len(inputs))[:, None]
    return np.bincount(cells[inputs != SILENT], minlength=len(inputs) * levels).reshape(-1, levels)
