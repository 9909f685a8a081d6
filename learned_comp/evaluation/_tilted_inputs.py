"""Inputs drawn so that those which cause rare errors come often, each with the points that it may be taken for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, softmax

from learned_comp._base import Array
from learned_comp.channels import Law
from learned_comp.codebook import same_point
from learned_comp.problem import PLAIN, States, Stream
from learned_comp.risk import distance, hard_states

NEIGHBOURS = 128  # of a listed input
RIVALS, MOST_RIVALS = 6, 40  # of those, for each axis and in all: the ones that cost most
STEPS = 24  # between the points of inputs that are not listed

Points = Callable[[Array], Array]  # level indices [N, K] to noiseless points [N, axes]


class Tilted(NamedTuple):
    inputs: Array  # [N, K]
    values: Array  # [N], f
    points: Array  # [N, axes]
    weights: Array  # [N], the true probability over the one drawn with
    rivals: Array  # [N, M, axes]
    chances: Array  # [N, M], adding up to 1: roughly how the input's errors are shared among its rivals


class Listed:
    """Every input, with the nearest points of another f. An input is drawn in proportion to its term in the union
    bound, or to its error without noise, or evenly, or by its own probability."""

    def __init__(self, task: Stream, states: States, points_of: Points, intensity: bool) -> None:
        self.task = task
        self.states = states
        self.inputs = states.inputs(task.nodes, len(task.levels))
        self.points = points_of(self.inputs)
        labels = same_point(self.points)
        distinct = self.points[np.unique(labels, return_index=True)[1]]
        means = np.bincount(labels, states.weights * states.values) / np.bincount(labels, states.weights)
        own, others = (torch.tensor(np.sqrt(x) if intensity else x) for x in (self.points, distinct))
        nearest = []
        for block in np.array_split(np.arange(len(states)), 1 + len(states) // 256):
            gaps = torch.cdist(own[block], others)
            gaps[torch.tensor(np.isclose(states.values[block, None], means, 1e-9, 0))] = torch.inf
            nearest.append(gaps.topk(min(NEIGHBOURS, len(distinct)), largest=False).indices.numpy())
        numbers = np.concatenate(nearest)
        self.distinct = distinct
        self.neighbours = numbers
        self.costs = np.square(states.values[:, None] - means[numbers])

    def sampler(self, law: Law, noiseless: Callable[[Array], Array]) -> Callable[[int, np.random.Generator], Tilted]:
        """`noiseless` gives the decisions [P] for points without noise."""
        states = self.states
        axes = zip(self.points.T, self.distinct.T, strict=True)
        gaps = sum(law.distance(torch.tensor(x[:, None]), torch.tensor(y[self.neighbours])).numpy() for x, y in axes)
        terms = np.log(self.costs + 1e-300) - gaps
        kept = np.argsort(-terms, 1, kind="stable")[:, : min(RIVALS * self.points.shape[1], MOST_RIVALS)]
        terms, rivals = np.take_along_axis(terms, kept, 1), np.take_along_axis(self.neighbours, kept, 1)
        bound = softmax(logsumexp(terms, 1) + np.log(states.weights))
        decided = self.task.scored(states.values, noiseless(self.points))
        stuck = states.weights * np.square(decided - states.values) + 1e-24 * states.weights
        drawn = PLAIN * states.weights + (1 - PLAIN) * (0.7 * bound + 0.15 * stuck / stuck.sum() + 0.15 / len(states))
        chances = 0.8 * softmax(terms, 1) + 0.2 / terms.shape[1]

        def draw(count: int, rng: np.random.Generator) -> Tilted:
            n = rng.choice(len(states), count, p=drawn / drawn.sum())
            weights = states.weights[n] / drawn[n]
            return Tilted(
                self.inputs[n], states.values[n], self.points[n], weights, self.distinct[rivals[n]], chances[n]
            )

        return draw


class Unlisted:
    """Inputs from the task's tilted priors. Every input has the same rivals: the shortest steps that changing a node
    or two can make."""

    def __init__(self, task: Stream, table: Array, points_of: Points) -> None:
        self.task = task
        self.points_of = points_of
        # Clusters of sixteen inputs that differ in a node or two hold the short steps.
        points = torch.tensor(hard_states(task, len(table) == 1, 1024)[0].points(table))
        gaps = torch.cdist(points, points)
        gaps[gaps < 1e-6] = torch.inf
        closest = gaps.topk(min(4, len(points)), largest=False).indices
        steps = (points[closest] - points[:, None]).flatten(0, 1).numpy()
        steps = np.unique(np.concatenate([steps, -steps]).round(7), axis=0)
        self.steps = steps[np.argsort(np.square(steps).sum(1), kind="stable")[:STEPS]]

    def sampler(self, law: Law, noiseless: Callable[[Array], Array]) -> Callable[[int, np.random.Generator], Tilted]:
        task = self.task

        def draw(count: int, rng: np.random.Generator) -> Tilted:
            inputs, weights = task.tilt.draw(count, rng)
            points = self.points_of(inputs)
            rivals = (points[:, None] + self.steps).clip(0 if law.intensity else -np.inf)
            gaps = distance(torch.tensor(points[:, None]), torch.tensor(rivals), law).numpy()
            chances = 0.8 * softmax(-gaps, 1) + 0.2 / len(self.steps)
            return Tilted(inputs, task.evaluate(inputs), points, weights, rivals, chances)

        return draw
