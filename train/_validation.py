"""The risk by which training keeps its best state. Its draws are fixed, and apart from training's and evaluation's."""

import numpy as np
import torch

from learned_comp._base._arrays import derive_seed, generator, to_axes
from learned_comp.channels._channel import is_ideal
from learned_comp.channels._draw import Draw
from learned_comp.channels._simulator import Simulator
from learned_comp.codebook._codebook import Codebook
from learned_comp.evaluation._scoring import decide, exact_own, transmit
from learned_comp.experiment._experiment import Experiment
from learned_comp.problem._task import draw_inputs
from learned_comp.risk._risk import exact_moments

SAMPLES = 2**14


class Validation:
    """A codebook's mean task loss over that of a constant guess; over a range, the geometric mean of three points."""

    def __init__(self, experiment: Experiment, uses: int) -> None:
        self.experiment = experiment
        self.simulator = Simulator(experiment.channel, experiment.task, uses, experiment.link.power)
        self._batches: list[tuple[np.ndarray, np.ndarray, Draw]] = []

    def __call__(self, codebook: Codebook) -> float:
        span = self.experiment.train.range
        points = [self.experiment.channel.point] if span is None else np.linspace(span[0], span[1], 3)
        return float(np.exp(np.mean([np.log(self._at(codebook, float(point)) + 1e-15) for point in points])))

    @torch.no_grad()
    def _at(self, codebook: Codebook, point: float) -> float:
        task, channel = self.experiment.task.streams[0], self.experiment.channel.at(point)
        if is_ideal(channel) and task.squared:
            found = exact_moments(task, to_axes(codebook.symbols, channel.intensity), channel.numerics, 1.7, 5e5)
            exact = None if found is None else exact_own(codebook, task, found, channel, 1.5e9)
            if exact is not None:
                return exact
        if not self._batches:
            self._draw()
        true = np.concatenate([values for _, values, _ in self._batches])
        features = [transmit(self.simulator, codebook, inputs, draw, point) for inputs, _, draw in self._batches]
        decided = decide(codebook, channel, np.concatenate(features))
        risks = []
        for stream, values, guesses in zip(self.experiment.task.streams, true.T, decided.T, strict=True):
            constant = stream.statistics.variance if task.squared else stream.cost(values, np.median(values)).mean()
            risks.append(stream.cost(values, guesses).mean() / max(constant, 1e-300))
        return float(np.mean(risks))

    def _draw(self) -> None:
        task, seed, simulator = self.experiment.task, self.experiment.seed, self.simulator
        size = min(simulator.chunk, SAMPLES)
        for i in range(min(-(-SAMPLES // size), 16)):
            inputs = draw_inputs(task, size, generator(seed, "validation inputs", i))
            values = task.evaluate(inputs).reshape(size, -1)
            self._batches.append((inputs, values, simulator.draw(size, derive_seed(seed, "validation channel", i))))
