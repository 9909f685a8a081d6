"""Sets of inputs, reduced to what the channel's addition can see: how often each symbol is sent."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from learned_comp._base import Array, group
from learned_comp.problem._functions import all_inputs, tabulable
from learned_comp.problem._source import UNSEEN, Source

MAX_STATES = 70_000
MAX_ENTRIES = 2**24  # of the count matrix


@dataclass(frozen=True, eq=False)
class States:
    """P inputs. With a table [T, q, axes] flattened to [T q, axes], the induced points are `counts @ table`."""

    counts: Array  # [P, T q]
    weights: Array  # [P], adding up to 1
    values: Array  # [P], f

    def __len__(self) -> int:
        return len(self.values)

    def points(self, table: Array) -> Array:
        return self.counts @ table.reshape(self.counts.shape[1], -1)


def from_inputs(source: Source, inputs: Array, shared: bool, weights: Array | None = None) -> States:
    """States for level indices [N, K]. Inputs that send the same symbols and have the same f are merged."""
    weights = np.ones(len(inputs)) if weights is None else weights
    inputs, weights = inputs[weights > 0], weights[weights > 0]
    distinct, place = group(source.evaluate(inputs))
    keys = np.ascontiguousarray(np.column_stack([np.sort(inputs, 1) if shared else inputs, place]), dtype=">u4")
    rows = keys.view(f"V{4 * keys.shape[1]}")[:, 0]
    _, first, merged = np.unique(rows, return_index=True, return_inverse=True)
    q = len(source.levels)
    width = q if shared else q * source.nodes
    columns = inputs[first] + (0 if shared else q * np.arange(source.nodes)) + width * np.arange(len(first))[:, None]
    counts = np.bincount(columns.ravel(), minlength=len(first) * width).reshape(-1, width).astype(np.float64)
    return States(counts, np.bincount(merged, weights) / weights.sum(), distinct[place[first]])


def histogram_count(nodes: int, levels: int) -> int:
    return math.comb(nodes + levels - 1, nodes)


def sorted_inputs(nodes: int, support: Array) -> Array:
    """One input for each histogram over the level indices `support`: [C(K+q-1, K), K]."""
    rows = itertools.chain.from_iterable(itertools.combinations_with_replacement(support.tolist(), nodes))
    return np.fromiter(rows, dtype=np.int16).reshape(-1, nodes)


def enumerate_states(source: Source, shared: bool) -> States | None:
    """Every input of non-zero probability, or None past the size limits."""
    q, nodes = len(source.levels), source.nodes
    if shared and source.function.symmetric and source.identical:
        return _histograms(source)
    if not tabulable(nodes, q):
        return None
    if not (shared and source.function.symmetric) and q**nodes > MAX_STATES:
        return None
    if (histogram_count(nodes, q) * q if shared else q**nodes * q * nodes) > MAX_ENTRIES:
        return None
    inputs = all_inputs(nodes, q)
    weights = np.broadcast_to(source.prior, (nodes, q))[np.arange(nodes), inputs].prod(1)
    if source.rows is not None:
        rows = np.ravel_multi_index(tuple(source.rows.T), (q,) * nodes)
        weights = UNSEEN * weights + (1 - UNSEEN) * np.bincount(rows, minlength=len(inputs)) / len(rows)
    return from_inputs(source, inputs, shared, weights)


def _histograms(source: Source) -> States | None:
    support = np.flatnonzero(source.prior[0])
    size = histogram_count(source.nodes, len(support))
    if size > MAX_STATES or size * max(source.nodes, len(source.levels)) > MAX_ENTRIES:
        return None
    states = from_inputs(source, sorted_inputs(source.nodes, support), shared=True)
    counts = states.counts[:, support]
    log_factorial = np.r_[0, np.cumsum(np.log(np.arange(1, source.nodes + 1)))]
    log_weights = (
        log_factorial[-1] - log_factorial[counts.astype(int)].sum(1) + counts @ np.log(source.prior[0, support])
    )
    weights = np.exp(log_weights).clip(1e-300)
    return States(states.counts, weights / weights.sum(), states.values)
