"""What the nodes hold, and sets of such inputs as the channel's addition sees them: how often each symbol is sent."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from learned_comp._base import Array, InputError, group
from learned_comp.problem._crowd import SILENT, Crowd, level_counts
from learned_comp.problem._functions import Function, all_inputs, tabulable

UNSEEN = 0.02  # with rows: the share of training inputs drawn from the priors, so that unseen rows decode

MAX_STATES = 70_000
MAX_ENTRIES = 2**24  # of the count matrix
MAX_SIZES = 400  # of a crowd, over which anything is worked out one by one


@dataclass(eq=False)
class Source:
    nodes: int
    levels: Array  # [q]
    prior: Array  # [1 or K, q]
    rows: Array | None  # level indices [N, K] that show how the nodes depend on each other
    function: Function
    crowd: Crowd | None = None  # None: all nodes take part

    @property
    def presence(self) -> float:
        """The chance that a node takes part."""
        return 1.0 if self.crowd is None else sum(self.crowd) / 2 / self.nodes

    @property
    def chances(self) -> Array:
        """The probability that a node sends each level, [1 or K, q]. The remainder to 1 is that of silence."""
        return self.prior * self.presence

    @property
    def lowest_index(self) -> int:
        return 0 if self.crowd is None else SILENT

    @property
    def identical(self) -> bool:
        """Whether the nodes are independent and follow one prior."""
        return self.rows is None and len(self.prior) == 1

    def evaluate(self, indices: Array) -> Array:
        """f on level indices: [..., K] -> [...]."""
        if self.function.on_indices is None:
            raise InputError(f"loading a codebook never imports {self.function.name}; give the task that defines it")
        with np.errstate(over="ignore", invalid="ignore"):
            return self.function.on_indices(indices.reshape(-1, self.nodes)).reshape(indices.shape[:-1])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Level indices [count, K] for training. Most come from the rows, where there are any."""
        uniform = rng.random((count, self.nodes))  # a checkpoint's best risk was measured on these very draws
        drawn = draw_levels(self.prior, uniform)
        if self.rows is None:
            return self.silenced(drawn, rng)
        rows = self.rows[rng.integers(len(self.rows), size=count)]
        return np.where(rng.random((count, 1)) < UNSEEN, drawn, rows)

    def silenced(self, inputs: Array, rng: np.random.Generator) -> Array:
        """All nodes' level indices [N, K] as the crowd leaves them."""
        return inputs if self.crowd is None else self.crowd.silenced(inputs, rng)


def draw_levels(prior: Array, uniform: Array) -> Array:
    """Level indices [N, K] under a prior [1 or K, q], from uniform numbers [N, K]."""
    if len(prior) == 1 and (prior == prior[0, 0]).all():  # equal chances need no search
        return (uniform * prior.shape[1]).astype(np.int64)
    edges = np.cumsum(prior, -1)
    edges = (edges / edges[:, -1:])[:, :-1]
    if len(edges) > 1:
        return np.stack([np.searchsorted(e, u, side="right") for e, u in zip(edges, uniform.T, strict=True)], 1)
    return np.searchsorted(edges[0], uniform, side="right")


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

    def inputs(self, nodes: int, levels: int) -> Array:
        """Level indices [P, K] that send each state's symbols."""
        if self.counts.shape[1] > levels:  # a table for each node
            by_node = self.counts.reshape(len(self), nodes, levels)
            return np.where(by_node.any(2), by_node.argmax(2), SILENT)
        repeats = np.column_stack([self.counts, nodes - self.counts.sum(1)]).astype(int)
        return np.repeat(np.tile(np.r_[:levels, SILENT], len(self)), repeats.ravel()).reshape(len(self), nodes)


def from_inputs(source: Source, inputs: Array, shared: bool, weights: Array | None = None) -> States:
    """States for level indices [N, K]. Inputs that send the same symbols and have the same f are merged."""
    weights = np.ones(len(inputs)) if weights is None else weights
    weights = weights if source.crowd is None else weights * source.crowd.allows(inputs)
    inputs, weights = inputs[weights > 0], weights[weights > 0]
    distinct, place = group(source.evaluate(inputs))
    keys = np.ascontiguousarray(np.column_stack([np.sort(inputs, 1) if shared else inputs, place]), dtype=">u4")
    rows = keys.view(f"V{4 * keys.shape[1]}")[:, 0]
    _, first, merged = np.unique(rows, return_index=True, return_inverse=True)
    q = len(source.levels)
    by_table = inputs[first] if shared else inputs[first].reshape(-1, 1)
    counts = level_counts(by_table, q).reshape(len(first), -1).astype(np.float64)
    return States(counts, np.bincount(merged, weights) / weights.sum(), distinct[place[first]])


def histogram_count(nodes: int, levels: int) -> int:
    return math.comb(nodes + levels - 1, nodes)


def sorted_inputs(nodes: int, support: Array) -> Array:
    """One input for each histogram over the level indices `support`: [C(K+q-1, K), K]."""
    rows = itertools.chain.from_iterable(itertools.combinations_with_replacement(support.tolist(), nodes))
    return np.fromiter(rows, dtype=np.int16).reshape(histogram_count(nodes, len(support)), nodes)


def enumerate_states(source: Source, shared: bool) -> States | None:
    """Every input of non-zero probability, or None past the size limits."""
    q, nodes = len(source.levels), source.nodes
    if shared and source.function.symmetric and source.identical:
        return _histograms(source)
    if source.crowd is not None:
        return _of_a_crowd(source, source.crowd, shared)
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


def _of_a_crowd(source: Source, crowd: Crowd, shared: bool) -> States | None:
    """The states of a changing crowd: every input, with silence as one more level."""
    nodes, choices = source.nodes, len(source.levels) + 1
    if not tabulable(nodes, choices) or choices**nodes > min(MAX_STATES, MAX_ENTRIES / (choices * nodes)):
        return None
    inputs = all_inputs(nodes, choices) - 1
    crowds = np.array([math.comb(nodes, size) for size in range(nodes + 1)])[(inputs != SILENT).sum(1)]
    return from_inputs(source, inputs, shared, np.r_[source.prior[0], 1][inputs].prod(1) / crowds)


def _histograms(source: Source) -> States | None:
    support, nodes = np.flatnonzero(source.prior[0]), source.nodes
    sizes = (source.crowd or Crowd(nodes, nodes)).sizes
    total = sum(histogram_count(size, len(support)) for size in sizes[::-1][:MAX_SIZES])
    if len(sizes) > MAX_SIZES or total > MAX_STATES or total * max(nodes, len(source.levels)) > MAX_ENTRIES:
        return None
    each = (sorted_inputs(size, support) for size in sizes)
    inputs = np.vstack([np.pad(some, ((0, 0), (0, nodes - some.shape[1])), constant_values=SILENT) for some in each])
    states = from_inputs(source, inputs, shared=True)
    counts = states.counts[:, support]
    log_factorial = np.r_[0, np.cumsum(np.log(np.arange(1, nodes + 1)))]
    arrangements = log_factorial[counts.sum(1).astype(int)] - log_factorial[counts.astype(int)].sum(1)
    weights = np.exp(arrangements + counts @ np.log(source.prior[0, support])).clip(1e-300)
    return States(states.counts, weights / weights.sum(), states.values)
