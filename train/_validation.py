"""The risk by which training keeps its best state. Its draws are fixed, and apart from training's and evaluation's."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from learned_comp._base import Array, InputError, derive_seed, first_tensor, generator, no_autocast, to_axes, torch_seed
from learned_comp.channels import DrawnScene, Scene, is_ideal
from learned_comp.codebook import Codebook
from learned_comp.evaluation import exact_own
from learned_comp.experiment import Experiment
from learned_comp.nn import System, rehearsing, through
from learned_comp.problem import draw_inputs, relative_loss
from learned_comp.risk import exact_moments

SAMPLES = 2**14
MAX_BATCHES = 16
MAX_INPUTS = 2**24  # level indices in all
GRID_RESOLUTION, GRID_CELLS, DECODER_WORK = 1.7, 5e5, 1.5e9  # of an exact risk


class Validation:
    """A system's mean task loss over that of a constant guess, or the user's `loss`; on one channel's draws."""

    def __init__(self, experiment: Experiment, loss: Callable[[Array, Array], float] | None) -> None:
        self.experiment = experiment
        self.loss = loss
        self._batches: dict[torch.device, list[tuple[Array, Scene]]] = {}

    @torch.no_grad()
    def __call__(self, system: System) -> list[float]:
        """At the design point, or at three points of a range."""
        span, device = self.experiment.train.range, first_tensor(system).device
        points = [None] if span is None else np.linspace(span[0], span[1], 3).tolist()
        codebook = system.codebook() if self._may_be_exact(system) else None
        with rehearsing(system), no_autocast(device):
            exact = [None if codebook is None else self._exact(codebook, system, point) for point in points]
            pairs = zip(exact, points, strict=True)
            return [self._simulated(system, point, device) if risk is None else risk for risk, point in pairs]

    def _may_be_exact(self, system: System) -> bool:
        plain = system.is_plain and is_ideal(system.propagation.channel) and system.why_no_codebook() is None
        task = self.experiment.task
        return plain and task.streams[0].squared and not task.joint and self.loss is None

    def _exact(self, codebook: Codebook, system: System, point: float | None) -> float | None:
        task, channel = self.experiment.task.streams[0], system.propagation.channel
        channel = channel if point is None else channel.at(point)
        table = to_axes(codebook.symbols, channel.intensity)
        found = exact_moments(task, table, channel.numerics, GRID_RESOLUTION, GRID_CELLS)
        return None if found is None else exact_own(codebook, task, found, channel, DECODER_WORK)

    def _simulated(self, system: System, point: float | None, device: torch.device) -> float:
        task = self.experiment.task
        if device not in self._batches:
            self._batches[device] = list(self._draw(system))
        true = np.concatenate([task.evaluate(inputs).reshape(len(inputs), -1) for inputs, _ in self._batches[device]])
        with torch_seed(derive_seed(self.experiment.seed, "validation parts"), device):
            each = [through(system, inputs, at_point(scene, point)) for inputs, scene in self._batches[device]]
        decided = np.concatenate(each)
        return relative_loss(task.results, true, decided) if self.loss is None else self.loss(decided, true)

    def _draw(self, system: System) -> Iterator[tuple[Array, Scene]]:
        task, seed, propagation = self.experiment.task, self.experiment.seed, system.propagation
        simulated = system.simulated
        size = min(SAMPLES, MAX_INPUTS // MAX_BATCHES // task.nodes if simulated is None else simulated.simulator.chunk)
        for number in range(min(-(-SAMPLES // size), MAX_BATCHES, max(1, MAX_INPUTS // (size * task.nodes)))):
            own = derive_seed(seed, "validation channel", number)
            with torch_seed(own):
                scene = propagation.realise(size, own, links=own) if system.is_plain else propagation.draw(size)
            yield draw_inputs(task, size, generator(seed, "validation inputs", number)), scene


def at_point(scene: Scene, point: float | None) -> Scene:
    if point is None:
        return scene
    if not isinstance(scene, DrawnScene):
        raise InputError("train.range moves the operating point, which a propagation of your own does not have")
    return scene.at(point)
