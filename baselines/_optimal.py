"""The Bayes decision for a codebook, a channel and a loss."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from learned_comp._base import Array, NotApplicable, generator, to_axes
from learned_comp.baselines._design import Design, Problem
from learned_comp.channels import (
    AdditiveLaw,
    Channel,
    FrontEnd,
    Law,
    Layout,
    array_of_antennas,
    knows_likelihood,
    layout_of,
    pick_symbols,
    rayleigh_model,
)
from learned_comp.codebook import (
    Codebook,
    Program,
    Traced,
    join,
    receiver_for,
    same_point,
    scheduled_in,
    take,
    trace,
    with_radio,
)
from learned_comp.nn import GridHead, first_rounds
from learned_comp.problem import States, Target, some_states
from learned_comp.risk import detection, transforms

SAMPLED = 2048  # inputs that stand for all, in a decoder that may be short of the best
MAX_ERROR_BOUND = 1e-3  # in the NMSE of a grid's decoder that is still called optimal


def optimal_decoder(task: Target, symbols: Array, law: Law, roughly: bool = False) -> Program | None:
    """The Bayes decoder for symbols [T, q, uses]. None if the inputs can be neither listed nor put on a grid.

    With `roughly`, a grid serves even if it does not resolve the inputs that make f's variance.
    """
    table, shared = to_axes(symbols, law.intensity), len(symbols) == 1
    apart = len(table) == task.nodes > 1 and table.any(1).sum(0).max() <= 1  # no two nodes share an axis
    if apart and task.squared and task.rows is None and task.function.reduction:
        return trace(lambda x, _: _node_by_node(x, task, table, law), table.shape[-1])
    if (states := task.states(shared)) is not None:
        return _over_states(task, states, table, law)
    spread, layout = task.statistics, Layout(FrontEnd.DIRECT, 1, task.nodes, symbols.shape[-1], law.intensity)
    if not (task.squared and layout.axes <= 2 and transforms.applies(task, shared)):
        return None
    if not roughly and transforms.error_bound(task) > MAX_ERROR_BOUND:
        return None
    head, tables = GridHead(task, layout, law), torch.tensor(table)[None]
    return trace(lambda x, _: head(x, None, tables)[0] * math.sqrt(spread.variance) + spread.mean, layout.axes)


def joint_decoder(results: Sequence[Target], symbols: Array, law: Law) -> Program | None:
    """The optimal decoders of several results from one signal, side by side."""
    programs = [optimal_decoder(each, symbols, law) for each in results]
    found = [program for program in programs if program is not None]
    if len(found) < len(programs):
        return None
    if len(found) == 1:
        return found[0]
    return trace(lambda x, point: join([x.through(program, point) for program in found]), found[0].width)


def bayes_design(problem: Problem, symbols: Array, info: dict[str, Any]) -> Design:
    """Symbols with the optimal decoder of the design point; or, out of its reach, with that of sampled inputs."""
    law, programs = problem.law, []
    for task in problem.results:
        program = optimal_decoder(task, symbols, law, roughly=True)
        if program is None:
            states = some_states(task, len(symbols) == 1, SAMPLED, generator(problem.seed, "decoder"))
            program = _over_states(task, states, to_axes(symbols, law.intensity), law)
        if program is None:
            raise NotApplicable("f takes too many values for its decoder under this loss")
        programs.append(program)
    # The programs read no SNR.
    return Design(symbols, lambda y: join([y.through(program, y) for program in programs]), task.squared, info)


def straight_lines(problem: Problem, y: Array) -> Callable[[Traced], Traced]:
    """The linear decoder of least squares, fitted to the received features y [N, F] of the trial inputs."""
    lines = np.linalg.lstsq(np.column_stack([y, np.ones(len(y))]), problem.truth)[0]
    lows, highs = np.array([(each.statistics.low, each.statistics.high) for each in problem.results]).T
    return lambda y: (y @ lines[:-1] + lines[-1]).clamp(lows, highs)


def linear_design(problem: Problem, symbols: Array, info: dict[str, Any]) -> Design:
    """Where sampled inputs leave gaps, as for sums on many axes, a line does better than their Bayes rule."""
    return Design(symbols, straight_lines(problem, problem.receive(symbols)), True, info)


def _posterior(x: Any, points: Array, weights: Array, law: Law) -> Any:
    """Over points [P, axes] with prior `weights`."""
    prior = np.log(weights.clip(1e-300))
    if isinstance(law, AdditiveLaw) and law.gaussian:  # one matrix product, however many axes
        return (x @ (2 * points.T / law.n0) + (prior - np.square(points).sum(1) / law.n0)).softmax(1)
    columns = enumerate(torch.tensor(points).T)
    return sum((law.log_likelihood(x[:, a : a + 1], column) for a, column in columns), prior).softmax(1)


def _over_states(task: Target, states: States, table: Array, law: Law) -> Program | None:
    # Inputs with one point are one prototype, with their mean f or their mean gain from each decision.
    if (found := _gains(task, states.values)) is None:
        return None
    points = states.points(table)
    labels = same_point(points)
    points, weights = points[np.unique(labels, return_index=True)[1]], np.bincount(labels, states.weights)
    (gains, decide), means = found, np.zeros((len(points), found[0].shape[1]))
    np.add.at(means, labels, gains * (states.weights / weights[labels])[:, None])
    return trace(lambda x, _: decide(_posterior(x, points, weights, law) @ means), table.shape[-1])


def _gains(task: Target, values: Array) -> tuple[Array, Callable[[Traced], Traced]] | None:
    """What to average over inputs with these values of f, and the decision from that average. None if too large."""
    if task.squared:
        return values[:, None], lambda mean: mean
    actions = task.values if task.values is not None else np.quantile(values, np.linspace(0, 1, 257))
    if len(actions) * len(values) > 2**25:
        return None
    return -task.cost(values[:, None], actions), lambda gains: take(actions, gains.argmax())


def _node_by_node(x: Any, task: Target, table: Array, law: Law) -> Any:
    """Independent nodes on axes of their own stay independent given y, so E[f | y] needs no list of the inputs."""
    posteriors = []
    for node, own in enumerate(table):
        axes = np.flatnonzero(own.any(0)).tolist() or [0]
        posteriors.append(_posterior(x[:, axes], own[:, axes], task.prior[node % len(task.prior)], law))
    return detection.expectation(task, posteriors)


def faded_optimum(codebook: Codebook, channel: Channel) -> Codebook | None:
    """The same symbols with the Bayes decoder of a fading channel. None unless that can be had exactly."""
    task, given = codebook.task, layout_of(channel, codebook.task, codebook.uses)
    if given.front_end == FrontEnd.SEPARATE:
        given = given.behind(FrontEnd.GRAM if channel.numerics.gaussian else FrontEnd.ANTENNAS)
    takes_turns = not scheduled_in(codebook.tables, task.nodes).all() and given.front_end == FrontEnd.SUMMED
    if not knows_likelihood(channel, given):
        given = given.behind(FrontEnd.REFERENCED)
    if codebook.receiver.reads_energies or takes_turns or not knows_likelihood(channel, given):
        return None
    return weighing_all(codebook, channel, given)


def weighing_all(codebook: Codebook, channel: Channel, layout: Layout) -> Codebook | None:
    """With a decoder that weighs every input by its likelihood under fading. None if they cannot be listed."""
    task, tables = codebook.task, torch.tensor(to_axes(codebook.tables))
    array = array_of_antennas(channel, task.nodes, codebook.power)
    if layout.is_joint:
        if not detection.can_list(task, layout):
            return None
        (states, *_), inputs = detection.joint_states(task)
    else:
        symmetric = len(task.results) == 1 or all(each.function.symmetric for each in task.results)
        listed = task.streams[0].states(codebook.shared and symmetric)
        if listed is None or len(listed) * layout.width > detection.MAX_WEIGHTS:
            return None
        states, inputs = listed, torch.tensor(listed.inputs(task.nodes, len(task.levels)))[:, None]
    values, prior = task.evaluate(inputs.numpy()).reshape(len(inputs), -1), torch.tensor(states.weights).log()
    found = [own for target, column in zip(task.results, values.T, strict=True) if (own := _gains(target, column))]
    if len(found) < len(task.results):
        return None

    def decode(x: Traced, point: Traced) -> Traced:
        if layout.is_joint:
            logits = detection.log_posterior(x, tables, inputs, prior, layout, array)
        else:
            terms, rows = rayleigh_model(x, pick_symbols(tables, inputs, silent=True)[:, 0], layout, array)
            logits = join(terms) @ rows[:-1] + (rows[-1] + prior)
        means = logits.softmax(1) @ np.hstack([gains for gains, _ in found])
        ends = np.cumsum([0, *(gains.shape[1] for gains, _ in found)])
        return join([decide(means[:, ends[i] : ends[i + 1]]) for i, (_, decide) in enumerate(found)])

    return with_decoder(codebook, channel, layout, trace(decode, layout.width, task.streams[0].squared))


def with_decoder(codebook: Codebook, channel: Channel, layout: Layout, program: Program) -> Codebook:
    """Behind the first settings of a robust combiner, where the channel needs one."""
    codebook = replace(codebook, receiver=receiver_for(program, layout, channel))
    return with_radio(codebook, channel, first_rounds(channel, layout))
