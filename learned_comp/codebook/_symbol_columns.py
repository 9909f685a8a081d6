"""Columns beside a user's symbols that are no symbols: indices, labels and probabilities."""

import re

import numpy as np

from learned_comp._base import Array, InputError, brief, from_axes
from learned_comp.problem import Task

PROBABILITY = re.compile(r"p|pr|p ?\(.*\)|p_?[xsi]|pmf|(prob|prior|freq|weight).*")
LABEL = re.compile(r".*(label|bit|gray|name|comment|note|word|hex|binary).*")
ROUNDING = 0.011  # of printed probabilities, and of their sum


def is_index(column: Array, task: Task) -> bool:
    """Whether the values count the rows, from 0 or from 1, or are the task's levels."""
    options = np.arange(len(column)), np.arange(1, len(column) + 1), np.sort(task.levels)
    return any(np.array_equal(np.sort(column), option) for option in options)


def is_probability(column: Array) -> bool:
    return bool(not column.imag.any() and column.real.min() >= 0 and abs(column.real.sum() - 1) <= ROUNDING)


def prior_notes(path: object, probabilities: Array, task: Task) -> list[str]:
    """A sentence if tables [T, q] were made for another law of the levels than the task's."""
    shares = probabilities / np.maximum(probabilities.sum(-1, keepdims=True), 1e-300)
    prior = task.prior if len(task.prior) in (1, len(shares)) else task.prior.mean(0)
    if shares.shape[-1] == len(task.levels) and np.abs(shares - prior).max() > ROUNDING / 2:
        stated, own = (brief(np.round(part.reshape(-1, part.shape[-1])[0], 3).tolist()) for part in (shares, prior))
        return [f"{path} gives the probabilities {stated}, but task.prior is {own}; power and error follow task.prior."]
    return []


def symbols_among(path: object, columns: Array, task: Task, notes: list[str]) -> Array:
    """Complex [q, uses] from unnamed columns [q, n]: an index may come first, and probabilities at either end."""
    if columns.shape[1] == 1:
        return columns
    kept, order = columns, np.arange(len(columns))
    real = not np.iscomplexobj(columns)
    if real and columns.shape[1] == 2:
        one_axis = not columns[:, 1].any()
        # Two levels have too few numbers for a pattern to mean anything, unless it is exact.
        counted = is_index(columns[:, 0], task) and (len(columns) > 2 or np.array_equal(columns[:, 0], task.levels))
        if not one_axis and (counted or (is_probability(columns[:, 1]) and columns[:, 1].min() > 0)):
            raise _ambiguous(path, columns)
        return from_axes(columns)
    if is_index(kept[:, 0], task) and (real or kept[:, 1:].imag.any()):
        by_level = np.array_equal(np.sort(kept[:, 0]), np.sort(task.levels))
        order = np.argsort(kept[:, 0].real)[np.argsort(np.argsort(task.levels)) if by_level else order]
        kept = kept[:, 1:]
    for end in (-1, 0):
        others = np.delete(kept, end, 1)
        if is_probability(kept[:, end]) and (others.shape[1] == 2 if real else others.size and others.imag.any()):
            notes += prior_notes(path, kept[order, end].real[None], task)
            kept = others
            break
    if not real:
        if not kept.imag.any() and kept.real.min() < 0 and any(is_probability(column) for column in kept.T):
            raise _ambiguous(path, columns)
        return kept[order]
    if kept.shape[1] != 2 or is_probability(kept[:, 1]):
        raise _ambiguous(path, columns)
    return from_axes(kept[order])


def _ambiguous(path: object, columns: Array) -> InputError:
    return InputError(
        f"{path}: cannot tell I, Q, uses, levels and probabilities apart in {columns.shape[1]} columns; "
        "save complex numbers [levels, uses], or a CSV with a header such as level,i,q"
    )
