"""The decoder's head where nobody knows a link."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import as_complex
from learned_comp.channels import AntennaArray, Layout, as_matrices, outer_products, trace_weights, wishart_rows
from learned_comp.codebook import join
from learned_comp.nn.heads._heads import Head
from learned_comp.problem import States

FILTERED = 32  # the most sequences whose energies the network sees
ANCHORS = 3  # operating points of a range, between whose likelihoods the head interpolates
FIRST_LEAK = 1e-3  # the share of the energy that is taken to be spread over all uses, as changing links do


class CovarianceHead(Head):
    """The Wishart likelihood of each prototype's covariance.

    The network sees each level's energy behind four whitening filters: against the other levels, the lower ones, the
    higher ones, and all. The last is on a linear scale, which suits sums.
    """

    masks: Tensor

    def __init__(
        self, states: States, layout: Layout, levels: Any, array: AntennaArray, span: tuple[float, ...] | None
    ) -> None:
        super().__init__(states, layout, 0, 3)
        self.array = array
        self.span = span
        rows = states.counts.shape[1]
        self.chosen = np.unique(np.linspace(0, rows - 1, FILTERED).round().astype(int)).tolist()
        values = np.resize(levels, rows)
        own = values[self.chosen, None]
        masks = np.stack(
            [~np.eye(rows, dtype=bool)[self.chosen], values < own, values > own, own == np.tile(own, rows)]
        )
        mean_counts = states.weights @ states.counts
        self.register_buffer("masks", self.bias.new_tensor(masks * mean_counts), persistent=False)
        self.size = 4 * len(self.chosen)

    def forward(self, x: Any, point: Any, tables: Tensor) -> tuple[Any, Any]:
        sharpness, noise, leak = self.factors()
        heard, outer = x[:, 0 : self.layout.block], outer_products(tables[0])
        means = self.induced(outer)
        spread = leak * FIRST_LEAK * means[:, : self.layout.uses].mean(1, keepdim=True)

        def logits_at(snr_db: float) -> Any:
            n0 = self.array.n0 * 10 ** ((self.array.point - snr_db) / 10)
            rows = wishart_rows(as_matrices(means, n0 * noise + spread)) * (sharpness * self.array.antennas)
            return heard @ rows[:-1] + (rows[-1] + self.log_weights + self.bias)

        if self.span is None or point is None:
            logits = logits_at(self.array.point)
        else:
            anchors, step = np.linspace(self.span[0], self.span[1], ANCHORS, retstep=True)
            nearness = (1 - (point.clamp(*self.span) - float(anchor)).abs() / float(step) for anchor in anchors)
            logits = sum(logits_at(float(anchor)) * near.relu() for anchor, near in zip(anchors, nearness, strict=True))
        energies, logged = heard @ self._filters(tables[0].detach(), outer.detach()), 3 * len(self.chosen)
        return logits, join([(energies[:, 0:logged].relu() + 0.01).log() / 2, energies[:, logged : self.size] - 1])

    def _filters(self, table: Tensor, outer: Tensor) -> Tensor:
        """[U², 4 C]: the weights that give each energy, over its mean from the levels that it is whitened against."""
        against = as_matrices(self.masks @ outer.flatten(0, 1), self.array.n0)
        sequences = as_complex(table.flatten(0, 1)[self.chosen], False)[..., None]
        sequences = sequences / (sequences.norm(dim=1, keepdim=True) + 1e-20)
        filters = torch.linalg.inv_ex(against)[0] @ sequences
        means = (sequences.mH @ filters).real + 1e-20
        return trace_weights(filters @ filters.mH / means).flatten(0, 1).T
