"""The transmitters as a layer."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from learned_comp._base import InputError, as_complex, describe_tensor
from learned_comp.channels import (
    LINE_CODE,
    Alphabet,
    Channel,
    GainCurve,
    TransmitConfig,
    check_fits,
    check_precoder,
    combining,
    for_gain_curves,
    pick_symbols,
    random_beamformers,
    takes_gain_curves,
    with_precoder,
)
from learned_comp.codebook import Codebook, fitted_to
from learned_comp.nn._chain import Combiner
from learned_comp.nn._metering import BackOff
from learned_comp.nn._own_table import OwnTable
from learned_comp.nn._tables import Beamformers, FixedCurve, FixedTable, LearnedCurve, LearnedTable, StoredTable, Table
from learned_comp.problem import Link, Task

# The mapper behind a tensor of symbols, for as long as both live. So `air(mapper(x))` has its beamformers and table.
SENDERS = WeakIdKeyDictionary()


class Mapper(nn.Module):
    """Level indices [..., K] to symbols [..., K, axes]. The power limit holds exactly, whatever the weights.

    With several outputs the indices are [..., outputs, K]. Indices that come from `Quantiser` get the slope between
    the neighbouring levels' symbols as their gradient. Under `task.active`, the index -1 gives zeros. With
    `link.precoder: learned` it also holds the gain curve, which `send` passes on.

    Args:
        design: A task, for a random table; or a codebook, whose symbols and power it starts from.
        encoder: Your own module from int64 indices [B, K] to [B, K, axes]. One factor scales its symbols to the limit,
            and intensities are their absolute values.

    >>> from learned_comp import Gaussian, Task
    >>> mapper = Mapper(Task("max", nodes=3, levels=4), Gaussian())
    >>> mapper(torch.tensor([[0, 3, 1]])).shape, round(mapper.tables().square().sum(-1).mean().item(), 4)
    (torch.Size([1, 3, 2]), 1.0)
    """

    def __init__(
        self, design: Task | Codebook, channel: Channel, link: Link | None = None, encoder: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.intensity = channel.intensity
        self._held: list[Tensor] = []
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
        self.curve = self._curve_of(design, channel, link)
        self.front_end: str | None = None  # internal: that of the latest demapper that listens to it
        self.back_off: BackOff | None = None  # internal: `OverTheAir` sets it

    def tables(self) -> Tensor:
        """The symbols of every level: [T, q, axes], or [outputs, T, q, axes]. T is 1 for a shared table, else K."""
        return self.stream_tables().squeeze(0) if self.task.outputs == 1 else self.stream_tables()

    def forward(self, indices: Tensor) -> Tensor:
        symbols = self._symbols(self.stream_tables(), indices)
        symbols = symbols.reshape(*indices.shape, symbols.shape[-1])
        SENDERS[symbols] = weakref.ref(self)
        return symbols

    def send(
        self, indices: Tensor, air: nn.Module, point: float | None = None, *, combiner: Combiner | None = None
    ) -> Tensor:
        """`air(self(indices))`, at an operating point and through a demapper's `combiner`."""
        return air(self(indices), point=point, combiner=combiner, **self.as_sender(air))

    def as_sender(self, air: Any) -> dict[str, Any]:
        """Internal: the arguments of `Air` that describe this mapper."""
        return {"beamformers": self.beams and self.beams(), "alphabet": air.channel.fading and self.alphabet()}

    def stream_tables(self) -> Tensor:
        """Internal: `tables`, always with the outputs' axis."""
        if self._held:
            return self._held[-1]
        tables = self.table()
        if tables.dtype not in (torch.float32, torch.float64):
            raise InputError(f"a table needs single or double precision, not {tables.dtype}; use mixed precision")
        return tables if (gain := self.gain(tables)) is None else tables * gain

    def gain(self, tables: Tensor | None = None) -> Tensor | None:
        """Internal: the factor by which the tables, by default its own, are turned down. None if they are not."""
        if self.back_off is None or not self.back_off.active:
            return None
        return self.back_off(self.table() if tables is None else tables)

    @contextmanager
    def holding_tables(self, tables: Tensor | None = None) -> Iterator[None]:
        """Internal: the tables are worked out once, for a pass in which both ends read them."""
        self._held.append(self.stream_tables() if tables is None else tables)
        try:
            yield
        finally:
            self._held.pop()

    def tx_config(self) -> TransmitConfig:
        """Internal: its beamformers, who is on the air in each use, and its gain curve."""
        return TransmitConfig(self.beams and self.beams(), self.table.scheduled(self.task.nodes), self._gain_curve())

    def alphabet(self) -> Alphabet:
        """Internal: what a receiver knows of the symbols beforehand."""
        task, tables = self.task, as_complex(self.stream_tables().detach(), self.intensity)
        chances = tables.real.new_tensor(task.streams[0].chances)
        moments = combining.symbol_moments(torch, tables, chances, task.nodes)
        return Alphabet(*moments, self.table.scheduled(task.nodes), self._gain_curve(), self.front_end)

    @property
    def precoder(self) -> str:
        """Internal: as `link.precoder` names it."""
        return "inversion" if self.curve is None else "learned"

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

    def _gain_curve(self) -> GainCurve | None:
        return None if self.curve is None else self.curve()

    def _curve_of(self, design: Task | Codebook, channel: Channel, link: Link | None) -> FixedCurve | None:
        asked = link is not None and link.precoder == "learned"
        if link is not None and link.precoder != "inversion":
            check_precoder(channel, self.task, self.uses, self.power, link.precoder)
        if link is not None and link.precoder == LINE_CODE and with_precoder(channel, LINE_CODE) != channel:
            raise InputError("between layers the line code is the channel's; give each of them csi: line_code")
        if isinstance(design, Task):
            return LearnedCurve.for_task(design, channel, self.power) if asked else None
        curve = design.receiver.curve
        if link is not None and asked != (curve is not None):
            raise InputError(f"the codebook has another precoder than link.precoder: {link.precoder}; leave it out")
        if curve is None or not takes_gain_curves(channel):
            return None
        if for_gain_curves(channel, controls_power=False, feedback=curve.balance is not None) != channel:
            raise InputError(f"{design.method} needs a number from the receiver in every draw; take csi: full")
        return self._following(curve, channel)

    def _following(self, curve: GainCurve, channel: Channel) -> FixedCurve:
        return LearnedCurve(curve, channel, self.task.nodes, self.power)

    def _symbols(self, tables: Tensor, indices: Tensor) -> Tensor:
        whole = checked_indices(self.task, indices)
        silent = self.task.active is not None
        symbols = pick_symbols(tables, whole, silent)
        if not indices.requires_grad:
            return symbols
        order = np.argsort(self.task.levels)
        slopes = torch.gradient(tables.detach()[:, :, order], dim=2)[0][:, :, np.argsort(order)]
        return (
            symbols + pick_symbols(slopes, whole, silent) * (indices - indices.detach()).reshape(whole.shape)[..., None]
        )


class FixedMapper(Mapper):
    """A codebook's symbols exactly as they are, also beyond the power limit."""

    def _table_of(self, design: Task | Codebook, channel: Channel, link: Link | None, encoder: Any) -> Table:
        assert isinstance(design, Codebook)
        return FixedTable(design)

    def _following(self, curve: GainCurve, channel: Channel) -> FixedCurve:
        return FixedCurve(curve)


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
    lowest, highest = map(int, whole.aminmax()) if len(whole) else (0, 0)
    first, last = task.streams[0].lowest_index, len(task.levels) - 1
    if lowest < first or highest > last or (rows.is_floating_point() and (whole != rows).any()):
        raise InputError(f"level indices are whole numbers from {first} to {last}; nn.Quantiser gives them")
    return whole.reshape(-1, task.outputs, task.nodes)
