"""Energy detection, with no channel knowledge anywhere: each group of levels puts its energy on a use of its own."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, NotApplicable, checked, generator, one_thread
from learned_comp.baselines._design import Problem, check_uses
from learned_comp.baselines.parts._groups import groupings
from learned_comp.baselines.parts._tuning import Tuner
from learned_comp.channels import (
    AntennaArray,
    Channel,
    Front,
    Layout,
    array_of_antennas,
    energies,
    random_beamformers,
    without_knowledge,
)
from learned_comp.codebook import Codebook, Traced, receiver_for, take, trace, with_radio
from learned_comp.problem import Link, Task, some_states
from learned_comp.risk import Inputs, by_autograd

MAX_USES = 16  # that it takes of its own accord
TUNING_STATES, DECODER_STATES, DRAWS = 1024, 4096, 2048


@checked
def noncoherent(task: Task, channel: Channel, link: Link | None = None, *, seed: int = 0) -> Codebook:
    """The receiver compares the uses' energies. The groups and each level's amplitude are tuned.

    One use leaves nothing to compare, so it then takes one for each level, at the same energy in all.
    """
    link = link or Link()
    if channel.fading is None:
        raise NotApplicable("it needs fading; without it the phases are known")
    if task.outputs > 1 or not task.streams[0].function.seems_symmetric:
        raise NotApplicable("energies carry one histogram, so it needs one symmetric function")
    uses = link.uses if link.uses > 1 else min(len(task.levels), MAX_USES)
    channel = without_knowledge(channel)
    check_uses(channel, task, uses)
    problem = Problem(task.streams[0], channel.numerics, replace(link, uses=uses, shared=True), seed)
    # Under a peak limit a symbol cannot be raised to make up for the silent uses.
    share = link.uses / uses if link.power == "average" else 1.0
    known, layout = array_of_antennas(channel, task.nodes), Layout(Front.SUMMED, 1, task.nodes, uses)
    with one_thread():
        powers, groups = _tuned(problem, replace(known, n0=known.n0 / share))
        powers = powers * share
        decode = _decoder(problem, powers, known)
    program = trace(lambda x, _: decode(energies(x, layout, known.antennas)), layout.width, problem.task.squared)
    antennas = channel.fading.tx_antennas if channel.fading else 1
    codebook = Codebook(
        task,
        np.sqrt(powers)[None],
        method="noncoherent",
        power=link.power,
        beamformers=random_beamformers(task.nodes, antennas, 1, seed) if antennas > 1 else None,
        info={"csi": "none", "groups": groups.tolist()},
        receiver=replace(receiver_for(program, layout, channel), reads_energies=True),
    )
    return with_radio(codebook, channel)


class _EnergyRisk:
    """In Rayleigh fading a use's energy, as a mean over R antennas, is Σ|x_k|² + N0 times a Gamma(R, 1 / R) draw."""

    def __init__(self, problem: Problem, known: AntennaArray) -> None:
        rng = generator(problem.seed, "energies")
        self.known = known
        self.work = 0.0
        self.size = 1.0
        self.inputs = Inputs(problem.task, some_states(problem.task, True, TUNING_STATES, rng))
        self.sent, self.shares = self.inputs.tilted(DRAWS)
        self.draws = torch.tensor(rng.gamma(known.antennas, 1 / known.antennas, (DRAWS, problem.link.uses)))

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        def risk(table: Tensor) -> Tensor:
            means = self.inputs.points(table[..., 0::2].square()) + self.known.n0
            terms = torch.cat([means[self.sent] * self.draws, self.draws.new_ones(DRAWS, 1)], 1)
            rows = -self.known.antennas * torch.cat([1 / means, means.log().sum(1, keepdim=True)], 1).T
            found, work = self.inputs.compiled_risk(terms, rows, self.shares)
            self.work += work
            return found

        return by_autograd(risk, table)


def _tuned(problem: Problem, known: AntennaArray) -> tuple[Array, Array]:
    """Each level's energy in each use [q, uses] at the power limit, and its group."""
    uses, tuner = problem.link.uses, Tuner(problem, _EnergyRisk(problem, known), anchored=True)
    ranks = np.argsort(np.argsort(problem.task.levels)) / (len(problem.task.levels) - 1)
    options = []
    for groups in groupings(problem.task, problem.inputs, uses):
        places = groups[:, None] == np.arange(uses) % (groups.max() + 1)  # spare uses repeat the others
        family = partial(_table, torch.tensor(places))
        # Equal energies, ones that grow towards either end, and ones that grow with the distance from the middle.
        for start in 0 * ranks, 3 * ranks, -3 * ranks, np.log(np.abs(ranks - 0.5) + 0.02) / 2:
            options.append((float(tuner.loss(family(torch.tensor(start)))), family, start, groups))
    leaders = sorted(options, key=lambda option: option[0])[:2]
    fitted = [(*tuner.fitted(family, start), family, groups) for _, family, start, groups in leaders]
    _, gains, family, groups = min(fitted, key=lambda option: option[0])
    return tuner.placed(family(torch.tensor(gains)))[0, :, 0::2].square().numpy(), groups


def _table(places: Tensor, log_gains: Tensor) -> Tensor:
    amplitudes = places * log_gains.clamp(-8, 8).exp()[:, None]
    return torch.stack([amplitudes, torch.zeros_like(amplitudes)], -1).flatten(1)


def _decoder(problem: Problem, powers: Array, known: AntennaArray) -> Any:
    """From energies [N, uses] to f: the Bayes rule over listed or sampled inputs, or a straight line if better."""
    task, rng = problem.task, generator(problem.seed, "energy decoder")
    states = some_states(task, True, DECODER_STATES, rng)
    means = states.counts @ powers + known.n0
    actions = np.quantile(states.values, np.linspace(0, 1, 257)) if task.values is None else task.values

    def bayes(heard: Traced) -> Traced:
        prior = np.log(states.weights) - known.antennas * np.log(means).sum(1)
        posterior = (heard @ (-known.antennas / means.T) + prior).softmax(1)
        if task.squared:
            return posterior @ states.values[:, None]
        return take(actions, (posterior @ -task.cost(states.values[:, None], actions)).argmax())

    trials = np.stack([np.bincount(row, minlength=len(powers)) for row in problem.inputs]) @ powers + known.n0
    trials = trials * rng.gamma(known.antennas, 1 / known.antennas, trials.shape)
    line = np.linalg.lstsq(np.column_stack([trials, np.ones(len(trials))]), problem.values)[0]

    def straight(heard: Traced) -> Traced:
        return (heard @ line[:-1, None] + line[-1]).clamp(task.statistics.low, task.statistics.high)

    def error(decode: Any) -> float:
        decided = trace(lambda x, _: decode(x), trials.shape[1])(trials)[:, 0]
        return float(task.cost(problem.values, decided).mean())

    return min((bayes, straight) if task.squared else (bayes,), key=error)
