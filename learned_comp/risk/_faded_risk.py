"""A stand-in for the risk under blind multi-antenna combining, cheap enough to search with."""

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import generator
from learned_comp.channels._combining import Layout
from learned_comp.channels.fading._blind import Combiner, energy_dof, rayleigh_fit
from learned_comp.codebook._tracing import join
from learned_comp.problem._stream import Stream, some_states
from learned_comp.risk._risk import Inputs

STATES = 1024


class FadedRisk:
    """The Bayes risk in i.i.d. Rayleigh fading, on fixed draws of the combiner's sufficient statistics.

    It only ranks starting tables. Training and every score run through Sionna's channel.
    """

    def __init__(self, task: Stream, layout: Layout, combiner: Combiner, shared: bool, seed: int) -> None:
        self.layout, self.combiner, self.seed = layout, combiner, seed
        self.inputs = Inputs(task, some_states(task, shared, STATES, generator(seed, "risk")))
        self.work, self.size = 0.0, float(np.clip(len(self.inputs.g) / 330, 0.2, 1.5))
        self._draws: dict[int, tuple[Tensor, ...]] = {}

    def __call__(self, table: Tensor, resolution: float = 3.0, shift_db: float = 0.0) -> Tensor:
        layout, known, inputs = self.layout, self.combiner, self.inputs
        nodes, dof = layout.nodes, energy_dof(layout, known.antennas)
        count = int(1024 * resolution**2)
        if count not in self._draws:
            rng, shape = generator(self.seed, "faded risk", count), (layout.uses, count)
            gain = rng.gamma(known.antennas - layout.streams + 1, size=(*shape, 1)) / known.antennas
            residual = rng.gamma(max(dof, 1), size=(*shape, 1)) / max(dof, 1)
            drawn = rng.normal(size=(*shape, 2)), gain, residual
            self._draws[count] = (inputs.stratified(count), *(torch.tensor(a, dtype=torch.float32) for a in drawn))
        sent, errors, gains, residuals = self._draws[count]
        table = table.unflatten(2, (-1, 2)) / layout.streams**0.5
        points = inputs.points(table).float().unflatten(1, (-1, 2))
        energy = inputs.points(table.square().sum(-1)).float()
        floor = known.n0 * 10 ** (-shift_db / 10) + (nodes - 1) * (1 - 1 / layout.streams) + 1e-4
        variance = energy * (1 + known.distortion) - points.square().sum(-1) / nodes + floor
        logits, scale = torch.zeros(()), known.antennas / nodes
        for use in range(layout.uses):
            own = variance[sent, use, None]
            sums = points[sent, use] + errors[use] * (own / (2 * scale * gains[use])).sqrt()
            logits = logits + rayleigh_fit(
                sums, gains[use], own * residuals[use], points[:, use], variance[:, use], scale, dof, join
            )
        self.work += 2e7 + 140 * count * len(points) * layout.uses
        return inputs.posterior_risk(logits)
