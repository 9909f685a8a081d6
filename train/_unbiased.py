"""A decoder whose mean follows f, for errors that are to average out over many rounds."""

from dataclasses import replace
from typing import Any

import numpy as np

from learned_comp._base import Array, derive_seed, generator
from learned_comp.codebook import Codebook, Traced, join, trace
from learned_comp.evaluation import decide
from learned_comp.experiment import Experiment
from learned_comp.nn import fixed_system, propagation_for, through
from learned_comp.problem import draw_inputs

SAMPLES = 2**16
MAX_INPUTS = 2**25  # level indices in all
ROUNDS = 100  # over which errors are taken to average: a squared bias then counts this many times a variance
KNOTS, GROUPS = 12, 32  # of the decisions, and of f's values


def made_unbiased(codebook: Codebook, experiment: Experiment) -> Codebook:
    """The codebook with a piecewise linear function after its decoder, fitted on draws of its own."""
    true, decided = _trial(codebook, experiment)
    fits = [_straightening(*columns) for columns in zip(decided.T, true.T, strict=True)]
    program = codebook.decoder.program

    def decode(x: Traced, point: Traced) -> Traced:
        before = x.through(program, point)
        parts = []
        for stream, (knots, weights) in enumerate(fits):
            parts.append(join(_hinges(before[:, [stream]], knots)) @ weights[1:, None] + weights[0])
        return join(parts)

    return replace(codebook, receiver=replace(codebook.receiver, program=trace(decode, program.width, program.smooth)))


def _trial(codebook: Codebook, experiment: Experiment) -> tuple[Array, Array]:
    """f and the decisions, [N, L]."""
    task, channel, seed = experiment.task, experiment.channel, experiment.seed
    propagation = propagation_for(codebook, channel, held_back=False)
    system, size = fixed_system(codebook, propagation), propagation.simulator.chunk
    true, decided = [], []
    for number in range(-(-min(SAMPLES, MAX_INPUTS // task.nodes) // size)):
        inputs = draw_inputs(task, size, generator(seed, "unbiased inputs", number))
        scene = propagation.realise(size, derive_seed(seed, "unbiased channel", number))
        true.append(task.evaluate(inputs).reshape(size, -1))
        decided.append(decide(codebook, channel, through(system, inputs, scene)))
    return np.concatenate(true), np.concatenate(decided)


def _hinges(decided: Any, knots: Array) -> list[Any]:
    above = decided - knots
    return [decided, above.relu() if isinstance(above, Traced) else above.clip(0)]


def _straightening(decided: Array, true: Array) -> tuple[Array, Array]:
    """Knots, and the weights of 1 and `_hinges`, for an estimate g of f.

    It has the least E(g - f)² + ROUNDS · E(E[g - f | f])², given that its error has no mean and no slope against f.
    """
    knots = np.unique(np.quantile(decided, np.linspace(0, 1, KNOTS + 2)[1:-1]))
    basis = np.column_stack(_hinges(decided[:, None], knots))
    centres, scales = basis.mean(0), basis.std(0)
    scales = np.where(scales > 1e-9 * scales.max(), scales, np.inf)  # a hinge that is never reached has no say
    x, f = (basis - centres) / scales, true - true.mean()
    edges = np.quantile(f, np.linspace(0, 1, GROUPS + 1)[1:-1])
    group = np.unique(np.searchsorted(edges, f, "left") + np.searchsorted(edges, f, "right"), return_inverse=True)[1]
    sizes = np.bincount(group)
    means = np.column_stack([np.bincount(group, column) / sizes for column in (*x.T, f)])[group]
    curvature = (x.T @ x + ROUNDS * means[:, :-1].T @ means[:, :-1]) / len(x) + 1e-9 * np.eye(x.shape[1])
    covariance = x.T @ f / len(x)
    free = np.linalg.solve(curvature, covariance + ROUNDS * means[:, :-1].T @ means[:, -1] / len(x))
    towards = np.linalg.solve(curvature, covariance)
    weights = (free + towards * (f.var() - covariance @ free) / max(covariance @ towards, 1e-300)) / scales
    return knots, np.r_[true.mean() - centres @ weights, weights]
