"""The transmitters as a layer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import InputError, as_complex, checked, describe_tensor
from learned_comp.channels import Alphabet, Channel, Sounding, check_fits, combining, pick_symbols, random_beamformers
from learned_comp.codebook import Codebook, fitted_to
from learned_comp.nn._combiner import Combiner
from learned_comp.nn._eager import eager
from learned_comp.nn._own_table import OwnTable
from learned_comp.nn._tables import Beamformers, LearnedTable, StoredTable, Table
from learned_comp.problem import Link, Task


class Mapper(nn.Module):
    """Level indices [..., K] to symbols [..., K, axes]. The power limit holds exactly, whatever the weights.

    With several outputs the indices are [..., outputs, K]. Indices that come from `Quantiser` get the slope between
    the neighbouring levels' symbols as their gradient.

    Args:
        design: A task, for a random table; or a codebook, whose symbols and power it starts from.
        encoder: Your own module from int64 indices [B, K] to [B, K, axes]. One factor scales its symbols to the limit,
            and intensities are their absolute values.

    >>> from learned_comp import Gaussian, Task
    >>> mapper = Mapper(Task("max", nodes=3, levels=4), Gaussian())
    >>> mapper(torch.tensor([[0, 3, 1]])).shape, round(mapper.tables().square().sum(-1).mean().item(), 4)
    (torch.Size([1, 3, 2]), 1.0)
    """

    @checked
    def __init__(
        self, design: Task | Codebook, channel: Channel, link: Link | None = None, encoder: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.intensity = channel.intensity
        self._held: tuple[Tensor, ...] = ()
        self.table = self._table_of(design, channel, link, encoder)
        self.task = design.task if isinstance(design, Codebook) else design
        _, count, _, axes = self.table.exact().shape
        self.uses = axes // (1 if channel.intensity else 2)
        self.shared = count == 1
        self.power = design.power if isinstance(design, Codebook) else (link or Link()).power
        check_fits(channel, self.task, self.uses)
        antennas = channel.fading.tx_antennas if channel.fading else 1
        beams = design.beamformers if isinstance(design, Codebook) else None
        if isinstance(design, Task) and antennas > 1:
            beams = random_beamformers(design.nodes, antennas, design.outputs, int(torch.randint(2**62, ())))
        self.beams = None if beams is None else Beamformers(beams)

    def tables(self) -> Tensor:
        """The symbols of every level: [T, q, axes], or [outputs, T, q, axes]. T is 1 for a shared table, else K."""
        return self.stream_tables().squeeze(0) if self.task.outputs == 1 else self.stream_tables()

    @eager
    def forward(self, indices: Tensor) -> Tensor:
        symbols = self._symbols(self.stream_tables(), indices)
        return symbols.reshape(*indices.shape, symbols.shape[-1])

    @eager
    @checked
    def send(
        self, indices: Tensor, air: nn.Module, point: float | None = None, *, combiner: Combiner | None = None
    ) -> Tensor:
        """`air(self(indices))`, through this mapper's beamformers and to a receiver that knows its tables."""
        channel: Any = air.channel
        alphabet, beams = channel.fading and self.alphabet(), self.beams and self.beams()
        return air(self(indices), beamformers=beams, point=point, alphabet=alphabet, combiner=combiner)

    def stream_tables(self) -> Tensor:
        """Internal: `tables`, always with the outputs' axis."""
        if self._held:
            return self._held[0]
        tables = self.table()
        if tables.dtype not in (torch.float32, torch.float64):
            raise InputError(f"a table needs single or double precision, not {tables.dtype}; use mixed precision")
        return tables

    @contextmanager
    def holding_tables(self) -> Iterator[None]:
        """Internal: the tables are worked out once, for a pass in which both ends read them."""
        before, self._held = self._held, (self.stream_tables(),)
        try:
            yield
        finally:
            self._held = before

    def sounding(self) -> Sounding:
        """Internal: its beamformers, and who is on the air in each use."""
        return Sounding(self.beams and self.beams(), self.table.scheduled(self.task.nodes))

    @torch.no_grad()
    def alphabet(self) -> Alphabet:
        """Internal: what a receiver knows of the symbols beforehand."""
        tables = as_complex(self.stream_tables(), self.intensity)
        moments = combining.symbol_moments(torch, tables, tables.real.new_tensor(self.task.prior), self.task.nodes)
        return Alphabet(*moments, self.table.scheduled(self.task.nodes))

    def extra_repr(self) -> str:
        return f"{self.task!r}, uses={self.uses}, power={self.power!r}"

    def _table_of(self, design: Task | Codebook, channel: Channel, link: Link | None, encoder: Any) -> Table:
        if isinstance(design, Task) and encoder is not None:
            return OwnTable(encoder, design, link or Link(), channel.intensity)
        if isinstance(design, Task):
            return LearnedTable(design, link or Link(), channel)
        if encoder is not None:
            raise InputError("a codebook has its symbols already; give a task with an encoder")
        own = design.uses, design.power, design.shared
        if link is not None and own != (link.uses, link.power, design.shared if link.shared is None else link.shared):
            raise InputError(f"the codebook has (uses, power, shared) = {own}, but the link is {link}; leave it out")
        return StoredTable(fitted_to(design, channel))

    def _symbols(self, tables: Tensor, indices: Tensor) -> Tensor:
        whole = checked_indices(self.task, indices)
        symbols = pick_symbols(tables, whole)
        if not indices.requires_grad:
            return symbols
        order = np.argsort(self.task.levels)
        slopes = torch.gradient(tables.detach()[:, :, order], dim=2)[0][:, :, np.argsort(order)]
        return symbols + pick_symbols(slopes, whole) * (indices - indices.detach()).reshape(whole.shape)[..., None]


def batch_of(task: Task, indices: Tensor) -> tuple[torch.Size, Tensor]:
    """The leading axes of a user's level indices, and the indices as [N, K] or [N, outputs, K]."""
    tail = (task.nodes,) if task.outputs == 1 else (task.outputs, task.nodes)
    if not isinstance(indices, Tensor) or indices.is_complex() or indices.shape[-len(tail) :] != tail:
        raise InputError(f"expected level indices [B, {', '.join(map(str, tail))}], got {describe_tensor(indices)}")
    return indices.shape[: -len(tail)], indices.reshape(-1, *tail)


def checked_indices(task: Task, indices: Tensor) -> Tensor:
    """A user's level indices as int64 [N, L, K]."""
    rows = batch_of(task, indices)[1].detach()
    whole = rows.long()
    lowest, highest = whole.aminmax() if len(whole) else (0, 0)
    if lowest < 0 or highest >= len(task.levels) or (rows.is_floating_point() and (whole != rows).any()):
        raise InputError(f"level indices are whole numbers from 0 to {len(task.levels) - 1}; nn.Quantiser gives them")
    return whole.reshape(-1, task.outputs, task.nodes)
