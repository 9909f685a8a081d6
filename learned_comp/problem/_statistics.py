"""The mean, variance and range of f: in closed form, by enumeration, or from a fixed sample, in that order."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from learned_comp._base._arrays import Array, generator, group

if TYPE_CHECKING:
    from learned_comp.problem._task import Task

MAX_VALUES = 4096  # distinct outputs that a discrete loss can have


class Statistics(NamedTuple):
    mean: float
    variance: float
    low: float
    high: float


def extreme_law(task: Task) -> tuple[Array, Array]:
    """For max or min: level indices from the least to the most extreme, and the probability that each is f."""
    order = np.argsort(task.levels if task._function.fold == "max" else -task.levels)
    within = np.cumsum(np.broadcast_to(task.prior, (task.nodes, len(order)))[:, order], 1)
    return order, np.diff((within / within[:, -1:]).prod(0), prepend=0)


def statistics(task: Task) -> Statistics:
    fold, terms = task._function.fold, task._function.terms
    if fold and terms is not None and task.readings is None:
        if fold in ("max", "min"):
            order, weights = extreme_law(task)
            return _weighted(task.levels[order][weights > 0], weights[weights > 0])
        with np.errstate(over="ignore", invalid="ignore"):
            return _folded(fold, *(np.broadcast_to(a, (task.nodes, len(task.levels))) for a in (terms, task.prior)))
    states = task._enumerated(shared=True)
    if states is not None:
        return _weighted(states.values, states.weights)
    values = _sampled(task)
    reach = np.r_[values, _corners(task)]
    return Statistics(float(values.mean()), float(values.var()), float(reach.min()), float(reach.max()))


def output_values(task: Task) -> Array | None:
    function, states = task._function, None
    if function.on_indices is None:
        return None
    if function.table is not None:
        values = function.table.ravel()
    elif function.fold in ("max", "min") or function.name == "majority":
        values = task.levels
    elif function.fold and function.terms is not None:
        values = np.array([float(function.fold == "product")])
        combine = np.add if function.fold == "sum" else np.multiply
        for terms in np.broadcast_to(function.terms, (task.nodes, len(task.levels))):
            values = group(combine.outer(values, terms).ravel())[0]
            if len(values) > MAX_VALUES:
                return None
    else:
        states = task._enumerated(shared=True)
        values = np.r_[_sampled(task), _corners(task)] if states is None else states.values
    distinct = group(values)[0]
    return distinct if len(distinct) <= MAX_VALUES else None


def _weighted(values: Array, weights: Array) -> Statistics:
    centre = values[weights.argmax()]  # keeps the variance of a nearly constant f clear of rounding
    shift = weights @ (values - centre)
    variance = weights @ np.square(values - centre - shift)
    return Statistics(float(centre + shift), float(variance), float(values.min()), float(values.max()))


def _folded(fold: str, terms: Array, prior: Array) -> Statistics:
    means = (prior * terms).sum(1)
    variances = (prior * np.square(terms - means[:, None])).sum(1)
    lows, highs = np.where(prior > 0, terms, np.inf).min(1), np.where(prior > 0, terms, -np.inf).max(1)
    if fold == "sum":
        return Statistics(*(float(a.sum()) for a in (means, variances, lows, highs)))
    ends = np.ones(2)
    for pair in zip(lows, highs, strict=True):
        products = np.outer(ends, pair)
        ends = np.array([products.min(), products.max()])
    variance = (variances + means**2).prod() - (means**2).prod()
    return Statistics(float(means.prod()), float(variance), float(ends[0]), float(ends[1]))


def _sampled(task: Task) -> Array:
    rng, chunk = generator("statistics"), min(2**15, 2**21 // task.nodes)
    return np.concatenate([task.evaluate(task._sample(chunk, rng)) for _ in range(16)])


def _corners(task: Task) -> Array:
    """f where all nodes agree and where they split between the ends, which a sample never reaches."""
    equal = np.repeat(np.arange(len(task.levels))[:, None], task.nodes, 1)
    split = np.where(np.arange(task.nodes) % 2, task.levels.argmin(), task.levels.argmax())
    return task.evaluate(np.vstack([equal, split]))
