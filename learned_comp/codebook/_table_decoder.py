"""The decoder that any codebook has: the nearest induced point, then a table."""

from typing import Any

import numpy as np

from learned_comp._base import Array, generator, to_axes
from learned_comp.channels import Counting, Layout, received_sum
from learned_comp.codebook._program import Program
from learned_comp.codebook._tracing import join, nearest, take, trace
from learned_comp.problem import MAX_STATES, States, Stream, Task, some_states

COINCIDE = 1e-9  # points closer than this are one point
SAMPLED_POINTS = 4096


def same_point(points: Array) -> Array:
    """A label [P] that is equal for coinciding points [P, axes]. Labels run from 0 without gaps."""
    labels = np.zeros(len(points), dtype=np.int64)
    for axis in points.T:
        order = np.lexsort((axis, labels))
        fresh = (np.diff(labels[order]) != 0) | (np.diff(axis[order]) > COINCIDE)
        labels[order] = np.r_[0, np.cumsum(fresh)]
    return labels


def best_decisions(task: Stream, labels: Array, weights: Array, values: Array) -> Array:
    """For each label, the decision of least expected loss among the inputs that carry it: their mean, if squared."""
    size = labels.max() + 1
    anchor = np.zeros(size)
    anchor[labels] = values  # so that a label with one value returns it exactly
    if task.squared or task.values is None:
        return anchor + np.bincount(labels, weights * (values - anchor[labels])) / np.bincount(labels, weights).clip(
            1e-300
        )
    for label in np.unique(labels[values != anchor[labels]]):
        chosen = labels == label
        anchor[label] = task.values[(weights[chosen] @ task.cost(values[chosen, None], task.values)).argmin()]
    return anchor


def merge(task: Stream, states: States, table: Array) -> tuple[Array, Array, Array]:
    """The distinct induced points [P, axes] of a table [T, q, axes], with the decision and probability of each."""
    points = states.points(table)
    labels = same_point(points)
    first = np.unique(labels, return_index=True)[1]
    return (
        points[first],
        best_decisions(task, labels, states.weights, states.values),
        np.bincount(labels, states.weights),
    )


def table_decoder(task: Task, tables: Array, layout: Layout, counting: Counting) -> Program:
    """Where the inputs are too many to list, the table holds a fixed sample of them."""
    shared = tables.shape[1] == 1

    def decode(x: Any, point: Any) -> Any:
        decisions = []
        for i, stream in task.by_output():
            limit = SAMPLED_POINTS if stream.states(shared) is None else MAX_STATES
            states = some_states(stream, shared, limit, generator("table decoder"))
            points, values, _ = merge(stream, states, to_axes(tables[i], layout.intensity))
            y = received_sum(x, layout, i)
            decisions.append(
                take(values, nearest((y - counting.dark) / counting.gain if counting != Counting() else y, points))
            )
        return join(decisions)

    return trace(decode, layout.width)
