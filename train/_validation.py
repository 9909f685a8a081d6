"""The risk by which training keeps its best state. Its draws are fixed, and apart from training's and evaluation's."""

from collections.abc import Callable

import numpy as np
import torch

from learned_comp._base import Array, derive_seed, generator, to_axes
from learned_comp.channels import Draw, Simulator, is_ideal
from learned_comp.codebook import Codebook
from learned_comp.evaluation import decide, exact_own, transmit
from learned_comp.experiment import Experiment
from learned_comp.problem import Task, draw_inputs
from learned_comp.risk import exact_moments

SAMPLES = 2**14
MAX_INPUTS = 2**24  # level indices in all


class Validation:
    """A codebook's mean task loss over that of a constant guess; over a range, the geometric mean of three points.

    With a user's `loss` it is that loss, and over a range the plain mean.
    """

    def __init__(self, experiment: Experiment, uses: int, loss: Callable[[Array, Array], float] | None = None) -> None:
        self.experiment, self.loss = experiment, loss
        self.simulator = Simulator(experiment.channel, experiment.task, uses, experiment.link.power)
        self._batches: list[tuple[np.ndarray, np.ndarray, Draw]] = []

    def __call__(self, codebook: Codebook) -> float:
        span = self.experiment.train.range
        points = [self.experiment.channel.point] if span is None else np.linspace(span[0], span[1], 3)
        risks = np.array([self._at(codebook, float(point)) for point in points])
        return float(risks.mean() if self.loss else np.exp(np.log(risks + 1e-15).mean()))

    @torch.no_grad()
    def _at(self, codebook: Codebook, point: float) -> float:
        task, channel = self.experiment.task.streams[0], self.experiment.channel.at(point)
        if is_ideal(channel) and task.squared and self.loss is None:
            found = exact_moments(task, to_axes(codebook.symbols, channel.intensity), channel.numerics, 1.7, 5e5)
            exact = None if found is None else exact_own(codebook, task, found, channel, 1.5e9)
            if exact is not None:
                return exact
        if not self._batches:
            self._draw()
        true = np.concatenate([values for _, values, _ in self._batches])
        features = [transmit(self.simulator, codebook, inputs, draw, point) for inputs, _, draw in self._batches]
        decided = decide(codebook, channel, np.concatenate(features))
        if self.loss is not None:
            return self.loss(decided, true)
        return relative_loss(self.experiment.task, true, decided)

    def _draw(self) -> None:
        task, seed, simulator = self.experiment.task, self.experiment.seed, self.simulator
        size = min(simulator.chunk, SAMPLES)
        for i in range(min(-(-SAMPLES // size), 16, max(1, MAX_INPUTS // (size * task.nodes)))):
            inputs = draw_inputs(task, size, generator(seed, "validation inputs", i))
            values = task.evaluate(inputs).reshape(size, -1)
            own = derive_seed(seed, "validation channel", i)
            self._batches.append((inputs, values, simulator.draw(size, own, links=own)))


def relative_loss(task: Task, true: Array, decided: Array) -> float:
    """The mean task loss of decisions [N, L], over that of the best constant guess."""
    streams = zip(task.streams, true.T, decided.T, strict=True)
    losses = [each.cost(f, each.scored(f, made)).mean() / each.constant_loss for each, f, made in streams]
    return float(np.mean(losses))
