"""Detection where the receiver knows each node's link. It runs on tensors and on traced values.

In each use y = G s + noise, where G has a column for each of the C = K L streams of all nodes. Few inputs are all
weighed by their likelihood. Of many, `expectation_propagation` gives each node's posterior.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import as_complex
from learned_comp.channels import AntennaArray, Channel, FrontEnd, Layout, combining, layout_of, pick_symbols
from learned_comp.problem import MAX_STATES, States, Target, Task
from learned_comp.risk._expectation_propagation import sizes

MAX_WEIGHTS = 6e6  # of a decoder that weighs every input
MAX_RESIDUALS = 2**17  # inputs times real samples, where each sample has a likelihood of its own
MAX_MATRICES = 65**2  # entries that expectation propagation inverts in a round: 32 streams in one use
MAX_PRODUCTS = 2**17  # those entries times the real samples of a use, where each sample has a weight of its own
MAX_REFERENCED_USES = 16  # the work grows with their cube, and a search takes minutes beyond these
MOST_OVERLOAD = 2.5  # streams for each antenna and use, beyond which it does worse than blind combining


def front_end_for(task: Task, channel: Channel, uses: int, per_use: bool = False) -> str:
    """The front end of the best receiver that can be afforded. `per_use` rules out the referenced one."""
    layout = layout_of(channel, task, uses)
    combined = FrontEnd.SUMMED if per_use or not _reads_uses_together(channel, layout) else FrontEnd.REFERENCED
    if layout.front_end == FrontEnd.SUMMED:
        return combined
    if layout.front_end != FrontEnd.SEPARATE:
        return layout.front_end
    streams = task.nodes * task.outputs
    gram, samples = layout.behind(FrontEnd.GRAM), layout.behind(FrontEnd.ANTENNAS)
    resolves = streams <= MOST_OVERLOAD * layout.antennas * uses
    if not channel.numerics.gaussian and can_list(task, samples):
        return FrontEnd.ANTENNAS
    if channel.numerics.heavy and resolves and can_propagate(samples):
        return FrontEnd.ANTENNAS
    if (resolves and can_propagate(gram)) or can_list(task, gram):
        return FrontEnd.GRAM
    return FrontEnd.SEPARATE if layout.antennas >= streams else combined


def received_layout(task: Task, channel: Channel, uses: int, per_use: bool = False) -> Layout:
    """The features that the built-in receiver will read."""
    return layout_of(channel, task, uses).behind(front_end_for(task, channel, uses, per_use))


def _reads_uses_together(channel: Channel, layout: Layout) -> bool:
    """Uses that share their links tell more together than apart: they show how the nodes' symbols vary together."""
    if channel.fading is None or layout.streams > 1 or layout.antennas == 1:
        return False
    return 1 < layout.uses <= MAX_REFERENCED_USES and channel.fading.link_kind.holds_over(layout.uses)


def can_list(task: Task, layout: Layout) -> bool:
    """Whether a decoder of these features can weigh every input."""
    each = [target.states(False) for target in task.streams]
    count = math.prod(math.inf if states is None else len(states) for states in each)
    decisions = sum(1 if target.squared or target.values is None else len(target.values) for target in task.results)
    if layout.front_end == FrontEnd.ANTENNAS and count * 2 * layout.uses * layout.antennas > MAX_RESIDUALS:
        return False
    return count <= MAX_STATES and count * (layout.width + decisions) <= MAX_WEIGHTS


def weighs_all(task: Task, layout: Layout, array: AntennaArray) -> bool:
    """Whether the best decoder weighs every input. It takes hardware errors for noise, which misleads it where antennas
    are to spare."""
    misled = array.hardware is not None and layout.antennas > task.nodes * task.outputs
    return can_list(task, layout) and not (misled and can_propagate(layout))


def can_propagate(layout: Layout) -> bool:
    side, samples = sizes(layout)
    entries = layout.uses * side**2
    return entries <= MAX_MATRICES and entries * samples <= MAX_PRODUCTS


def joint_states(task: Task) -> tuple[list[States], Tensor]:
    """Every input of all streams together: as each stream's states, and as level indices [P, L, K]."""
    each = [states for target in task.streams if (states := target.states(False)) is not None]
    places = np.indices([len(states) for states in each]).reshape(len(each), -1)
    weights = np.prod([states.weights[own] for states, own in zip(each, places, strict=True)], 0)
    joint = [States(states.counts[own], weights, states.values[own]) for states, own in zip(each, places, strict=True)]
    return joint, torch.tensor(np.stack([states.inputs(task.nodes, len(task.levels)) for states in joint], 1))


def log_posterior(
    x: Any,
    tables: Tensor,
    inputs: Tensor,
    log_prior: Any,
    layout: Layout,
    array: AntennaArray,
    noise: Any = 1.0,
    error: Any = 1.0,
) -> Any:
    """[N, P], up to a term in x: from the `gram` or `antennas` front end, for tables [L, T, q, axes] and level indices
    [P, L, K]. An error in the links adds noise in proportion to the energy sent. `noise` and `error` multiply the two.
    """
    symbols = as_complex(pick_symbols(tables, inputs, silent=True), False).permute(0, 3, 2, 1).flatten(2)  # [P, U, C]
    energies = (symbols.real.square() + symbols.imag.square()).sum(2)
    variances = noise * array.n0 + error * array.link_error * energies
    total = log_prior - array.antennas * variances.log().sum(1)
    weights = torch.cat([torch.ones_like(symbols[..., :1]), -array.shrinkage * symbols], 2)  # y - G s = [y, G] weights
    weights, size = weights * (array.told_n0 / variances).sqrt()[..., None], weights.shape[2]
    if layout.front_end == FrontEnd.GRAM:
        outer = combining.covariance(torch, weights.reshape(-1, size, 1))
        rows = torch.cat([outer[:, :size], 2 * outer[:, size:]], 1).reshape(len(inputs), -1)
        return x[:, 0 : rows.shape[1]] @ -rows.T + total
    for use, antenna in np.ndindex(layout.uses, layout.antennas):
        start = (use * layout.antennas + antenna) * 2 * size
        for axis in 1, 1j:
            rows = torch.view_as_real(axis * math.sqrt(array.n0) * weights[:, use].conj()).flatten(1)
            total = array.law.log_likelihood(x[:, start : start + 2 * size] @ rows.T, 0.0) + total
    return total


def has_expectation(target: Target) -> bool:
    """Whether `expectation` knows f, and is the best decision."""
    return target.function.reduction is not None and target.squared and target.crowd is None


def expectation(target: Target, posteriors: Sequence[Any], constant: Any = np.asarray) -> Any:
    """E f [N, 1] for independent nodes with these posteriors [N, q]. `constant` converts an array to their kind."""
    reduction, terms = target.function.reduction, target.function.terms
    assert terms is not None
    sign = -1 if reduction == "min" else 1
    values, parts = np.unique(sign * terms), []
    for node, posterior in enumerate(posteriors):
        term = terms[node % len(terms), :, None]
        parts.append(posterior @ constant(1.0 * (sign * term <= values) if reduction in ("max", "min") else term))
    if reduction == "sum":
        return functools.reduce(operator.add, parts)
    product = functools.reduce(operator.mul, parts)  # of a maximum's terms, this is its distribution function
    return product if reduction == "product" else product @ constant(sign * (values - np.r_[values[1:], 0])[:, None])
