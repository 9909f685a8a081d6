"""Pyramid sampling: design on the histograms whose counts are multiples of an order p."""

import numpy as np

from learned_comp._base import NotApplicable
from learned_comp.problem import States, Stream, from_inputs, histogram_count, sorted_inputs


def pyramid_size(task: Stream, order: int) -> int:
    """Where p does not divide K, the remaining nodes share one more level."""
    q = int(np.count_nonzero(task.prior.any(0)))
    return histogram_count(task.nodes // order, q) * (q if task.nodes % order else 1)


def fitting_order(task: Stream, limit: int) -> int:
    """The lowest order with at most `limit` histograms."""
    return next((order for order in range(1, task.nodes) if pyramid_size(task, order) <= limit), task.nodes)


def pyramid_states(task: Stream, order: int, shared: bool) -> States:
    """The kept histograms, equally weighted."""
    if not (shared and task.function.symmetric):
        raise NotApplicable("pyramid sampling needs a symmetric function and a shared table")
    if order > task.nodes:
        raise NotApplicable(f"channelcomp.order is {order}, but task.nodes is {task.nodes}")
    support = np.flatnonzero(task.prior.any(0))
    inputs = np.repeat(sorted_inputs(task.nodes // order, support), order, 1)
    if task.nodes % order:
        rest = np.repeat(np.tile(support, len(inputs))[:, None], task.nodes % order, 1)
        inputs = np.column_stack([np.repeat(inputs, len(support), 0), rest])
    return from_inputs(task, inputs, shared=True)
