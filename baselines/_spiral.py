"""A logarithmic spiral: the level of rank s sends (r e^{jθ})^s, centred."""

import math

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, NotApplicable, derive_seed, from_axes, generator, torch_seed
from learned_comp.baselines._design import Design, Problem, assemble
from learned_comp.baselines._optimal import bayes_design
from learned_comp.baselines._tuning import tuner_on
from learned_comp.channels import Channel, Gaussian, is_rayleigh, layout_of
from learned_comp.codebook import Codebook
from learned_comp.nn import Demapper, Mapper, System
from learned_comp.problem import Link, Task

GROWTHS = 2.0, -2.0, 0.0, 4.5, -4.5, 8.0, -8.0  # of log |x| from the lowest level to the highest
ANGLES, FINALISTS = 12, 3
TRIALS = 8  # batches through the real channel, for each finalist


def spiral(task: Task, channel: Channel | None = None, link: Link | None = None, *, seed: int = 0) -> Codebook:
    """r and θ are tuned for each use, under fading on the faded channel. The decoder is the Bayes rule for the sum."""
    channel = channel or Gaussian()
    if channel.intensity:
        raise NotApplicable("intensities have no phase; without one it is analog")
    return assemble("spiral", lambda problem: _build(problem, task, channel), task, channel, link, seed)


def _build(problem: Problem, task: Task, channel: Channel) -> Design:
    if problem.tables > 1 and not all(each.function.seems_symmetric for each in problem.results):
        raise NotApplicable("all nodes share its table, so it needs a symmetric function")
    tuner = tuner_on(problem, task, channel, untold=True)  # its inner levels lie near the noise, as learned ones do
    ranks = torch.tensor(np.argsort(np.argsort(task.levels)), dtype=torch.float64)[:, None]

    def table(numbers: Tensor) -> Tensor:
        """For the growths and angles [2, uses]."""
        size = (numbers[0] * (ranks / ranks.max() - 0.5)).clamp(-30, 30).exp()
        points = torch.view_as_real(torch.polar(size, numbers[1] * ranks))
        return (points / (points.var(0).sum(-1, keepdim=True) + 1e-12).sqrt()).flatten(1)

    scored: list[tuple[float, Array]] = []
    for numbers in _trials(len(ranks), problem.link.uses, generator(problem.seed, "spiral")):
        if scored and tuner.spent():
            break
        scored.append((float(tuner.loss(table(torch.tensor(numbers)))), numbers))
    leaders = sorted(scored, key=lambda entry: entry[0])[:FINALISTS]
    finalists = [found for _, found in sorted((tuner.fitted(table, start) for _, start in leaders), key=lambda e: e[0])]

    def symbols(numbers: Array) -> Array:
        return from_axes(tuner.placed(table(torch.tensor(numbers))).numpy())

    best = finalists[0] = tuner.polished(table, finalists[0])
    if channel.fading and task.outputs == 1 and not is_rayleigh(channel, layout_of(channel, task, problem.link.uses)):
        # The model took the links for independent ones. On others a tighter or a looser spiral may be better.
        finalists += [best * np.array(factors)[:, None] for factors in ((1.5, 1), (0.6, 1), (1, 0.6))]
        best = min(finalists, key=lambda numbers: _simulated(problem, task, channel, symbols(numbers)))
    info = {"r": np.exp(best[0] / (len(ranks) - 1)).tolist(), "theta_deg": np.degrees(best[1]).tolist()}
    return bayes_design(problem, symbols(best), info)


def _trials(levels: int, uses: int, rng: np.random.Generator) -> list[Array]:
    """Growths and angles [2, uses], in a random order. Further uses turn by multiples of the angle, or at random."""
    # From an arc of a radian in all, which is nearly a line, to half a turn a level.
    angles = np.r_[np.geomspace(1 / levels, 0.6, 4, endpoint=False), np.linspace(0.6, math.pi, ANGLES - 4)]
    grid = np.array([(growth, angle) for growth in GROWTHS for angle in angles])
    harmonics = [np.array([[growth] * uses, angle * np.arange(1, uses + 1)]) for growth, angle in grid]
    mixed = [grid[rng.integers(len(grid), size=uses)].T for _ in grid] if uses > 1 else []
    return list(rng.permutation(np.array(harmonics + mixed)))


@torch.no_grad()
def _simulated(problem: Problem, task: Task, channel: Channel, symbols: Array) -> float:
    """The loss through the real channel, with the product's receiver fitted by regression. Every call draws alike."""
    with torch_seed(derive_seed(problem.seed, "spiral trial")):
        mapper = Mapper(Codebook(task, symbols, power=problem.link.power), channel)
        demapper = Demapper(mapper, channel)
        demapper.calibrate()
        system, decided = System.around(demapper), []
        for number, batch in enumerate(torch.tensor(problem.inputs).chunk(TRIALS)):
            with system.propagation.with_links(derive_seed(problem.seed, "spiral links", number)):
                decided.append(system(batch))
    return problem.loss(torch.cat(decided).double().numpy().reshape(problem.truth.shape))
