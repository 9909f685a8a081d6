"""A stand-in for the risk under blind multi-antenna combining, cheap enough to search with."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, generator
from learned_comp.channels import AntennaArray, Layout, energy_dof, rayleigh_rows, rayleigh_terms, unexplained
from learned_comp.problem import Stream, some_states
from learned_comp.risk._compiled import by_autograd
from learned_comp.risk._risk import Inputs

STATES = 1024
SHARE = 0.1  # of the usual budget: the gradient stage finishes what this search starts


class FadedRisk:
    """The Bayes risk in i.i.d. Rayleigh fading, on fixed draws of the combiner's sufficient statistics.

    It only ranks starting tables. Training and every score run through Sionna's channel.
    """

    def __init__(self, task: Stream, layout: Layout, combiner: AntennaArray, shared: bool, seed: int) -> None:
        self.layout = layout
        self.combiner = combiner
        self.seed = seed
        self.inputs = Inputs(task, some_states(task, shared, STATES, generator(seed, "risk")))
        self.work, self.size = 0.0, SHARE * float(np.clip(len(self.inputs.g) / 330, 0.2, 1.5))
        self._draws: dict[int, tuple[Any, ...]] = {}

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        return by_autograd(lambda tensor: self._risk(tensor, resolution, shift_db), table)

    def _risk(self, table: Tensor, resolution: float, shift_db: float) -> Tensor:
        layout, known, inputs = self.layout, self.combiner, self.inputs
        nodes, dof = layout.nodes, energy_dof(layout, known.antennas)
        count = int(1024 * resolution**3)
        if count not in self._draws:
            rng, shape = generator(self.seed, "faded risk", count), (layout.uses, count)
            gain = rng.gamma(known.antennas - layout.streams + 1, size=(*shape, 1)) / known.antennas
            residual = rng.gamma(max(dof, 1), size=(*shape, 1)) / max(dof, 1)
            drawn = rng.normal(size=(*shape, 2)), gain, residual
            self._draws[count] = (*inputs.tilted(count), *map(torch.tensor, drawn))
        sent, shares, errors, gains, residuals = self._draws[count]
        table = table.unflatten(2, (-1, 2)) / layout.streams**0.5
        points = inputs.points(table).unflatten(1, (-1, 2))
        energy = inputs.points(table.square().sum(-1))
        variance = unexplained(points, energy, layout, replace(known, n0=known.n0 * 10 ** (-shift_db / 10)))
        terms, rows, scale = [], [], known.antennas / nodes
        for use in range(layout.uses):
            own = variance[sent, use, None]
            sums = points[sent, use] + errors[use] * (own / (2 * scale * gains[use])).sqrt()
            terms += rayleigh_terms(sums, gains[use], own * residuals[use])
            rows.append(-rayleigh_rows(points[:, use], scale, dof) / variance[:, use])
        terms.append(table.new_ones(count, 1))
        rows.append(-(1 + dof) * variance.log().sum(1)[None])
        risk, work = inputs.compiled_risk(torch.cat(terms, 1), torch.cat(rows), shares, dense=True)
        self.work += work + 6e6
        return risk
