"""A function as ψ(Σ φ) with whole-number φ, so that one exact sum gives it."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from learned_comp._base import Array, InputError, NotApplicable, brief, generator, group, numbers
from learned_comp.problem import Stream, all_inputs, tabulable

MAX_PRIME = 1021
PROBES = 2**19  # level indices in each kind of sample on which the form is checked, where not all inputs can be
ROUNDING = 1e-9  # of a value
CANCELLATION = 1e-12  # of f's range, which a sum that should be zero may leave
RESOLUTION = 1e-4  # of the step to f's neighbouring values: more is no rounding, however large the values are


class WholeSum(NamedTuple):
    phi: Array  # [K, q], from 0
    psi: Array  # f for each sum from 0 to the largest; NaN where no input gives that sum

    def misses(self, task: Stream, indices: Array) -> Array:
        """For level indices [N, K], whether ψ(Σ φ) is another value than f."""
        given = self.psi[self.phi[np.arange(task.nodes), indices].sum(1)]
        values = group(self.psi[np.isfinite(self.psi)])[0]
        gaps = np.r_[0, np.diff(values), 0]
        step = np.maximum(gaps[:-1], gaps[1:])[np.searchsorted((values[1:] + values[:-1]) / 2, given)]
        rounding = ROUNDING * np.abs(given) + CANCELLATION * np.ptp(values)
        return ~(np.abs(given - task.evaluate(indices)) <= np.minimum(rounding, RESOLUTION * step))

    def check(self, task: Stream, indices: Array) -> None:
        """No sample proves the form, so it is held to the very inputs [N, K] that are sent."""
        wrong = indices[self.misses(task, indices)]
        if len(wrong):
            raise NotApplicable(
                f"{task.function.name} must be a function of a sum of whole numbers, but φ does not determine it for "
                f"the level indices {brief(wrong[0].tolist())}; pass a phi= that does"
            )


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
        form = WholeSum(terms, _psi(task, terms))
        if not any(form.misses(task, inputs).any() for inputs in _probes(task)):
            return form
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


def _psi(task: Stream, phi: Array) -> Array:
    """f of one input for each sum."""
    examples: dict[int, tuple[int, ...]] = {0: ()}
    for row in phi.tolist():
        examples = {total + term: (*inputs, i) for total, inputs in examples.items() for i, term in enumerate(row)}
    psi = np.full(max(examples) + 1, np.nan)
    psi[list(examples)] = task.evaluate(np.array(list(examples.values())))
    return psi


def _probes(task: Stream) -> Iterator[Array]:
    """Batches of level indices [N, K]: every input, or else samples of typical and of untypical ones."""
    nodes, levels = task.nodes, len(task.levels)
    if tabulable(nodes, levels):
        yield all_inputs(nodes, levels)
        return
    rng, count = generator("whole sums"), PROBES // max(nodes, 16)
    uniform = rng.integers(levels, size=(count, nodes))
    yield uniform
    yield task.sample(count, rng)
    # Among many nodes those hold every level, in about the same shares. So here the nodes rest on one level, but for
    # none, a few or most, which move to a second level or to any.
    resting, second = rng.integers(levels, size=(2, count, 1))
    moved = rng.random((count, nodes)) < float(nodes) ** -rng.random((count, 1))
    yield np.where(moved, second, resting)
    yield np.where(moved, uniform, resting)
