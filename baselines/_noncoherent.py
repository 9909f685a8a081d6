"""Energy detection, with no channel knowledge anywhere: each level puts its energy on one of U orthogonal sequences.

In Rayleigh fading a sequence's energy, as a mean over R antennas, is Σ|x_k|² + N0 times a Gamma(R, 1 / R) draw.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, NotApplicable, generator, one_thread
from learned_comp.baselines._design import Problem, check_uses
from learned_comp.baselines._optimal import straight_lines
from learned_comp.baselines._tuning import Tuner, groupings
from learned_comp.channels import (
    AntennaArray,
    Channel,
    FrontEnd,
    Layout,
    array_of_antennas,
    energies,
    layout_of,
    random_beamformers,
    trace_weights,
    without_knowledge,
)
from learned_comp.codebook import Codebook, Traced, join, receiver_for, take, trace, with_radio
from learned_comp.problem import Link, Task, level_counts, varied_states
from learned_comp.risk import EnergyRisk
from learned_comp.search import MeanRisk

MAX_USES = 16  # that it takes of its own accord
DECODER_STATES = 4096
FINALISTS = 8
RANKING = 1.6  # the resolution at which they are compared, and the best is polished
SLOPES = 0.0, 3.0, -3.0, 6.0, -6.0  # of the log amplitude, from the lowest level to the highest
UNUSED = -1  # the sequence of levels that send nothing


def noncoherent(task: Task, channel: Channel, link: Link | None = None, *, seed: int = 0) -> Codebook:
    """The receiver compares the uses' energies. Each level's use and its amplitude are tuned.

    Under `csi: none` it keeps to the link's uses. Against methods that know more, one use leaves it too little to
    compare, so it then takes one for each level, at the same energy in all.
    """
    if channel.fading is None:
        raise NotApplicable("it needs fading; without it the phases are known")
    return by_energies("noncoherent", task, channel, link or Link(), seed, by_level=True)


def by_energies(method: str, task: Task, channel: Channel, link: Link, seed: int, by_level: bool) -> Codebook:
    """With `by_level` each level has an amplitude of its own; otherwise those on one sequence share it."""
    if task.outputs > 1 or not all(each.function.seems_symmetric for each in task.results):
        raise NotApplicable("energies carry one histogram, so it needs one symmetric function")
    given = layout_of(channel, task, link.uses)
    uses = min(len(task.levels), MAX_USES) if link.uses == 1 and given.has_sum else link.uses
    channel = without_knowledge(channel, given.front_end)
    check_uses(channel, task, uses)
    layout = replace(layout_of(channel, task, uses), counted=False)
    # Under a peak limit a symbol cannot be raised to make up for the silent uses, but a sequence can fill them all.
    spread = link.power == "peak" and not layout.has_sum
    sequences = np.fft.fft(np.eye(uses), norm="ortho") if spread else np.eye(uses)
    share = link.uses / uses if link.power == "average" else uses if spread else 1.0
    problem = Problem(task.streams[0], channel.numerics, replace(link, uses=uses, shared=True), seed, task.results)
    known = array_of_antennas(channel, task.nodes)
    with one_thread():
        powers, groups = _tuned(problem, replace(known, n0=known.n0 / share), by_level, repeats=layout.has_sum)
        decode = _decoder(problem, powers * share, known)
    program = trace(
        lambda x, _: decode(_sequence_energies(x, layout, sequences, known)), layout.width, problem.task.squared
    )
    antennas = channel.fading.tx_antennas if channel.fading else 1
    codebook = Codebook(
        task,
        (np.sqrt(powers * share) @ sequences)[None],
        method=method,
        power=link.power,
        beamformers=random_beamformers(task.nodes, antennas, 1, seed) if antennas > 1 else None,
        info={"csi": "none", "groups": groups.tolist()},
        receiver=replace(receiver_for(program, layout, channel), reads_energies=layout.has_sum),
    )
    return with_radio(codebook, channel)


def _sequence_energies(x: Traced, layout: Layout, sequences: Array, known: AntennaArray) -> Traced:
    """Each sequence's energy [N, U]."""
    if layout.has_sum:
        return energies(x, layout, known.antennas)
    return x @ trace_weights(torch.tensor(sequences[:, :, None] * sequences[:, None].conj() + 0j)).T


def _assignments(problem: Problem, by_level: bool) -> Iterator[Array]:
    """Each level's sequence [q]: neighbouring levels together, also with an end left silent; or all levels in turn."""
    uses, ranks = problem.link.uses, np.argsort(np.argsort(problem.task.levels))
    yield from groupings(problem.results, problem.inputs, uses)
    if by_level:  # a level can fall silent by its own amplitude
        if 1 < uses < len(ranks):
            yield ranks % uses
        return
    for groups in groupings(problem.results, problem.inputs, uses + 1):
        yield groups - 1
        yield np.where(groups == groups.max(), UNUSED, groups)


def _tuned(problem: Problem, known: AntennaArray, by_level: bool, repeats: bool) -> tuple[Array, Array]:
    """Each level's energy on each sequence [q, uses] at the power limit, and its sequence. With `repeats`, spare
    sequences repeat the others."""
    uses, ranks = problem.link.uses, np.argsort(np.argsort(problem.task.levels)) / (len(problem.task.levels) - 1)
    layout = Layout(FrontEnd.COVARIANCE, 1, problem.task.nodes, uses)
    risk = MeanRisk([EnergyRisk(each, layout, known, True, problem.seed) for each in problem.results])
    tuner = Tuner(problem, risk, anchored=True)
    options: list[tuple[float, partial[Tensor], Array, Array]] = []
    # Equal energies, ones that grow towards either end, and ones that grow with the distance from the middle.
    starts = [*(slope * (ranks - 0.5) for slope in SLOPES), np.log(np.abs(ranks - 0.5) + 0.02) / 2]
    for groups in _assignments(problem, by_level):
        if options and tuner.spent():
            break
        places = groups[:, None] == (np.arange(uses) % (groups.max() + 1) if repeats else np.arange(uses))
        owners = np.arange(len(groups)) if by_level else (groups[:, None] == groups).argmax(1)
        family = partial(_table, torch.tensor(places), torch.tensor(owners))
        losses = [float(tuner.loss(family(torch.tensor(start)))) for start in starts]
        options.append((min(losses), family, starts[int(np.argmin(losses))], groups))
    leaders = sorted(options, key=lambda option: option[0])[:FINALISTS]
    fitted = [(family, tuner.fitted(family, start)[1], groups) for _, family, start, groups in leaders]
    if len(fitted) > 1:
        fitted.sort(key=lambda option: float(tuner.loss(option[0](torch.tensor(option[1])), RANKING)))
    family, gains, groups = fitted[0]
    gains = tuner.fitted(family, gains, RANKING)[1]
    return tuner.placed(family(torch.tensor(gains)))[0, :, 0::2].square().numpy(), groups


def _table(places: Tensor, owners: Tensor, log_gains: Tensor) -> Tensor:
    amplitudes = places * log_gains[owners].clamp(-8, 8).exp()[:, None]
    return torch.stack([amplitudes, torch.zeros_like(amplitudes)], -1).flatten(1)


def _decoder(problem: Problem, powers: Array, known: AntennaArray) -> Callable[[Traced], Traced]:
    """From energies [N, uses] to f: the Bayes rule over listed or sampled inputs, or straight lines if better."""
    task, rng = problem.task, generator(problem.seed, "energy decoder")
    states = varied_states(task, True, DECODER_STATES, rng)
    means, inputs = states.counts @ powers + known.n0, states.inputs(task.nodes, len(task.levels))
    values = [each.evaluate(inputs)[:, None] for each in problem.results]

    def bayes(y: Traced) -> Traced:
        prior = np.log(states.weights) - known.antennas * np.log(means).sum(1)
        posterior = (y @ (-known.antennas / means.T) + prior).softmax(1)
        if task.squared:
            return posterior @ np.hstack(values)
        decisions = []
        for each, own in zip(problem.results, values, strict=True):
            actions = np.quantile(own, np.linspace(0, 1, 257)) if each.values is None else each.values
            decisions.append(take(actions, (posterior @ -each.cost(own, actions)).argmax()))
        return join(decisions)

    trials = level_counts(problem.inputs, len(powers)) @ powers + known.n0
    trials = trials * rng.gamma(known.antennas, 1 / known.antennas, trials.shape)

    def error(decode: Callable[[Traced], Traced]) -> float:
        return problem.loss(trace(lambda x, _: decode(x), trials.shape[1])(trials))

    return min(bayes, straight_lines(problem, trials), key=error) if task.squared else bayes
