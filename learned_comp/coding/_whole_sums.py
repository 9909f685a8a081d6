"""A function as ψ(Σ φ) with whole-number φ, so that one exact sum gives it."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from learned_comp._base._arrays import Array, generator, numbers
from learned_comp._base._errors import InputError, NotApplicable
from learned_comp.problem._functions import all_inputs, tabulable
from learned_comp.problem._stream import Stream

MAX_PRIME = 1021
PROBES = 2**16  # inputs on which the form is checked, where not all can be


class WholeSum(NamedTuple):
    phi: Array  # [K, q], from 0
    psi: Array  # f for each sum from 0 to the largest; NaN where no input gives that sum


def whole_sum(task: Stream, phi: Any = None) -> WholeSum:
    """The given φ, or of the usual ones that with the smallest sums."""
    if phi is not None:
        given = np.atleast_2d(numbers("phi", phi))
        if given.shape not in ((1, len(task.levels)), (task.nodes, len(task.levels))) or (given != given.round()).any():
            raise InputError(f"phi must be {len(task.levels)} whole numbers, or a row of them for each node")
    found = (_whole(terms, task.nodes) for terms in (_usual(task) if phi is None else [given]))
    options = sorted((terms for terms in found if terms is not None), key=lambda terms: terms.max(1).sum())
    for terms in options:
        if (largest := int(terms.max(1).sum())) >= MAX_PRIME:
            raise NotApplicable(
                f"{task.function.name} of these inputs would need sums up to {largest:,} or more, and so a prime past "
                f"the limit of {MAX_PRIME}; lower task.nodes or task.levels"
            )
        if (psi := _psi(task, terms)) is not None:
            return WholeSum(terms, psi)
    cause = "this phi does not determine it" if phi is not None else "no usual φ determines it; pass phi="
    raise NotApplicable(f"{task.function.name} must be a function of a sum of whole numbers, but {cause}")


def _usual(task: Stream) -> Iterator[Array]:
    levels, function = task.levels[None], task.function
    if function.reduction == "sum" and function.terms is not None:
        yield function.terms
        return
    yield from (levels, levels * levels, np.log(levels) if levels.min() > 0 else levels)
    # Each node's effect while the others rest, and a digit for the count of each level.
    moved = np.eye(task.nodes, dtype=np.int64)[:, None] * np.arange(levels.size)[:, None] if task.nodes <= 256 else None
    yield levels if moved is None else task.evaluate(moved)
    if levels.size <= 12:
        digits = np.r_[0, (task.nodes + 1.0) ** np.arange(levels.size - 1)]
        yield digits[np.argsort(np.argsort(task.levels))][None]


def _whole(terms: Array, nodes: int) -> Array | None:
    """Terms [T, q] in units of their greatest common step, as [K, q]; None if they have none."""
    gaps = terms - terms.min(1, keepdims=True)
    if not gaps.any():
        return None
    ratios = gaps / gaps[gaps > 1e-9 * gaps.max()].min()
    steps = math.lcm(*(Fraction(ratio).limit_denominator(MAX_PRIME).denominator for ratio in np.unique(ratios)))
    if steps > MAX_PRIME or ratios.max() > 1e12 or np.abs(ratios * steps - (ratios * steps).round()).max() > 1e-6:
        return None
    return np.broadcast_to((ratios * steps).round().astype(np.int64), (nodes, terms.shape[1]))


def _psi(task: Stream, phi: Array) -> Array | None:
    """f of one input for each sum, if the other inputs agree."""
    examples: dict[int, tuple[int, ...]] = {0: ()}
    for row in phi.tolist():
        examples = {total + term: (*inputs, i) for total, inputs in examples.items() for i, term in enumerate(row)}
    psi = np.full(max(examples) + 1, np.nan)
    psi[list(examples)] = task.evaluate(np.array(list(examples.values())))
    q = len(task.levels)
    if tabulable(task.nodes, q):
        inputs = all_inputs(task.nodes, q)
    else:
        inputs = generator("whole sums").integers(q, size=(PROBES * 16 // max(task.nodes, 16), task.nodes))
    true = task.evaluate(inputs)
    agrees = np.allclose(psi[phi[np.arange(task.nodes), inputs].sum(1)], true, rtol=1e-9, atol=1e-12 * np.ptp(true))
    return psi if agrees else None
