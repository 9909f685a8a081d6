"""Pieces of a score: sending with a codebook, exact errors, the optimal decoder, and a design's separation."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from learned_comp._base._arrays import Array, to_axes
from learned_comp.channels import Channel
from learned_comp.channels._alphabet import alphabet_of, pick_symbols
from learned_comp.channels._channel import layout_of
from learned_comp.channels._combining import Layout
from learned_comp.channels._draw import Draw
from learned_comp.channels._simulator import Simulator
from learned_comp.channels.noise._additive import AdditiveLaw
from learned_comp.channels.noise._law import Law
from learned_comp.codebook._codebook import Codebook
from learned_comp.codebook._program import Program
from learned_comp.codebook._table_decoder import same_point
from learned_comp.codebook._tracing import take, trace
from learned_comp.nn._grid_head import GridHead
from learned_comp.problem._stream import Stream
from learned_comp.risk import _transforms
from learned_comp.risk._criterion import separation
from learned_comp.risk._quadrature import Moments
from learned_comp.risk._risk import exact_moments


@torch.no_grad()
def transmit(simulator: Simulator, codebook: Codebook, inputs: Array, draw: Draw, point: float) -> Array:
    """The channel's features [N, width] for level indices [N, L, K]."""
    beams = None if codebook.beamformers is None else torch.tensor(codebook.beamformers)
    tables = torch.tensor(codebook.tables)
    alphabet = alphabet_of(tables, codebook.task.prior, codebook.task.nodes)
    return simulator(pick_symbols(tables, torch.tensor(inputs)), draw, beams, alphabet, point).double().numpy()


def decide(codebook: Codebook, channel: Channel, features: Array) -> Array:
    """The own decoder's decisions [N, L] on the channel's features."""
    adapted = codebook.decoder.adapt(features, layout_of(channel, codebook.task, codebook.uses))
    return codebook.decoder.decide(adapted, channel.point, channel.numerics.counting.dark)


def finest_moments(task: Stream, codebook: Codebook, law: Law) -> Moments | None:
    """On a grid fine enough to report from, or None."""
    table = to_axes(codebook.symbols, law.intensity)
    for resolution in (6.0, 4.0) if not law.smooth else (4.0, 2.6):
        found = exact_moments(task, table, law, resolution)
        if found is not None:
            return found
    return None


def exact_own(codebook: Codebook, task: Stream, found: Moments, channel: Channel, work: float) -> float | None:
    """The own decoder's NMSE by quadrature; None if its jumps fall between the nodes, or past `work` operations."""
    program = codebook.decoder.program
    counts = codebook.intensity and all(np.ptp(np.diff(axis)) == 0 for axis in found.axes)
    if not (program.smooth or counts) or not codebook.decoder.plain:
        return None
    mass, spread = found.mass.numpy().ravel(), task.statistics
    reached = mass > 1e-18 * spread.variance / (spread.high - spread.low) ** 2
    if reached.sum() * sum(program.widths) > work:
        return None
    decided = np.zeros(len(mass))
    decided[reached] = (decide(codebook, channel, found.received()[reached])[:, 0] - spread.mean) / math.sqrt(
        spread.variance
    )
    return float(found.nmse(torch.tensor(decided).reshape(found.mass.shape)))


def optimal_decoder(task: Stream, codebook: Codebook, law: Law) -> Program | None:
    """The Bayes decision for this codebook, channel and loss, or None where the inputs are out of reach."""
    table, states = to_axes(codebook.symbols, law.intensity), task.states(codebook.shared)
    spread, layout = task.statistics, Layout("direct", 1, task.nodes, codebook.uses, law.intensity)
    if states is None:
        if not (task.squared and layout.axes <= 2 and _transforms.applies(task, codebook.shared)):
            return None
        head, tables = GridHead(task, layout, law), torch.tensor(table)[None]
        return trace(lambda x, _: head(x, None, tables)[0] * math.sqrt(spread.variance) + spread.mean, layout.axes)
    actions = task.values if task.values is not None else np.quantile(states.values, np.linspace(0, 1, 257))
    if not task.squared and len(actions) * len(states) > 2**25:
        return None
    # Inputs with one point are one prototype, with their mean f or their mean gain from each decision.
    points = states.points(table)
    labels = same_point(points)
    points, weights = points[np.unique(labels, return_index=True)[1]], np.bincount(labels, states.weights)
    each = states.values[:, None] if task.squared else -task.cost(states.values[:, None], actions)
    means = np.zeros((len(points), each.shape[1]))
    np.add.at(means, labels, each * (states.weights / weights[labels])[:, None])

    def decode(x: Any, point: Any) -> Any:
        if isinstance(law, AdditiveLaw) and law.gaussian:  # one matrix product, however many axes
            logits = x @ (2 * points.T / law.n0) + (np.log(weights) - np.square(points).sum(1) / law.n0)
        else:
            columns = enumerate(torch.tensor(points).T)
            logits = sum((law.log_likelihood(x[:, a : a + 1], column) for a, column in columns), np.log(weights))
        expected = logits.softmax(1) @ means
        return expected if task.squared else take(actions, expected.argmax())

    return trace(decode, layout.axes)


def with_separation(codebook: Codebook, channel: Channel) -> Codebook:
    """The codebook with its margins, collisions and noiseless error in `info`."""
    law = None if channel.fading or channel.medium else channel.numerics
    found = separation(codebook.task, codebook.tables, law, channel.intensity)
    return replace(codebook, info=codebook.info | asdict(found))
