"""The neural encoder. Its inputs are few, so once trained it reduces to a codebook."""

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base._arrays import Array
from learned_comp.channels.fading._beamformers import random_beamformers
from learned_comp.problem._link import Link, table_count
from learned_comp.problem._power import PowerLimit
from learned_comp.problem._task import Task


class Encoder(nn.Module):
    """An embedding of each level, plus a small network of its rank that moves neighbouring levels together.

    The power limit holds exactly for any weights. Streams share a node's power by learned proportions.
    """

    def __init__(self, task: Task, link: Link, intensity: bool, antennas: int = 1, seed: int = 0) -> None:
        super().__init__()
        self.intensity, self.limit = intensity, PowerLimit(task.prior, link.power, intensity)
        shape = (task.outputs, table_count(link, task), len(task.levels), link.uses * (1 if intensity else 2))
        self.embedding = nn.Parameter(torch.randn(shape, dtype=torch.float64))
        self.network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, shape[0] * shape[3])).double()
        self.shares = nn.Parameter(torch.zeros(task.outputs, dtype=torch.float64))
        ranks = np.argsort(np.argsort(task.levels)) / (len(task.levels) - 1)
        self.ranks: Tensor
        self.register_buffer("ranks", torch.tensor(4 * ranks - 2)[:, None], persistent=False)
        self.directions = nn.Parameter(torch.zeros(task.nodes, antennas, task.outputs, 2)) if antennas > 1 else None
        self.load_beamformers(random_beamformers(task.nodes, antennas, task.outputs, seed))

    def forward(self) -> Tensor:
        """Real tables [L, T, q, axes], in float64."""
        tables = torch.stack([self.limit(raw) for raw in self.embedding + self._smooth()])
        return tables * self.shares.softmax(0).sqrt()[:, None, None, None]

    def symbols(self, tables: Tensor) -> Tensor:
        """Complex [L, T, q, uses]."""
        if self.intensity:
            return torch.complex(tables, torch.zeros_like(tables))
        return torch.complex(tables[..., 0::2], tables[..., 1::2])

    def beamformers(self) -> Tensor | None:
        """Complex [K, antennas, L] with orthonormal columns; None for one antenna."""
        if self.directions is None:
            return None
        basis, triangle = torch.linalg.qr(torch.view_as_complex(self.directions.double()))
        return basis * triangle.diagonal(dim1=1, dim2=2).real.sign().detach()[:, None]

    @torch.no_grad()
    def load(self, stream: int, table: Array) -> None:
        """Set the embedding so that a stream's table is `table` [T, q, axes], up to the stream's share of power."""
        self.embedding[stream] = self.embedding.new_tensor(self.limit.invert(table)) - self._smooth()[stream]

    @torch.no_grad()
    def load_beamformers(self, beams: Array) -> None:
        """Beamformers for another number of antennas, nodes or streams are passed over."""
        if self.directions is not None and self.directions.shape[:-1] == beams.shape:
            self.directions.copy_(torch.view_as_real(torch.tensor(beams)))

    def _smooth(self) -> Tensor:
        return 0.2 * self.network(self.ranks).unflatten(1, (len(self.embedding), -1)).transpose(0, 1)[:, None]
