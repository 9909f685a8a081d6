"""A finished design, learned or analytic. Nothing here imports torch."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from learned_comp._base._arrays import Array, to_axes
from learned_comp._base._errors import InputError
from learned_comp._base._files import PathLike
from learned_comp.channels import _combining
from learned_comp.channels._combining import Layout
from learned_comp.codebook._program import Program
from learned_comp.codebook._table_decoder import table_decoder
from learned_comp.problem._link import node_power
from learned_comp.problem._quantiser import Quantiser
from learned_comp.problem._task import Task

if TYPE_CHECKING:
    from learned_comp.codebook._decision_table import DecisionTable


@dataclass(frozen=True, eq=False, repr=False)
class Codebook:
    """Symbols for every level, and the rule that reads f from their sum.

    >>> bpsk = Codebook(Task("sum", nodes=2, levels=2), np.array([[[-1.0], [1.0]]]))
    >>> bpsk.decode(bpsk.encode([[0, 0], [0, 1], [1, 1]]).sum(-2)).tolist()
    [0.0, 1.0, 2.0]
    """

    task: Task
    tables: Array  # complex [L, 1 or K, q, uses]; a single stream may leave out the first axis
    method: str = "custom"
    power: str = "average"
    intensity: bool = False  # real intensities for a photon counter
    beamformers: Array | None = None  # complex [K, transmit antennas, L], orthonormal columns
    quantiser: Quantiser | None = None
    info: dict[str, Any] = field(default_factory=dict)  # what the method reports: bounds, settings, training curve
    experiment: dict[str, Any] | None = None
    _decoder: Program | None = None  # None: the nearest induced point, then a table
    _front_end: str = "direct"
    _counted: bool = False
    _point: float | None = None  # the design point: SNR in dB, or photons
    _photons: tuple[float, float] = (1.0, 0.0)  # counts per unit intensity and background, for the table decoder

    def __post_init__(self) -> None:
        task, tables = self.task, np.asarray(self.tables, dtype=np.complex128)
        tables = tables[None] if tables.ndim == 3 else tables
        object.__setattr__(self, "tables", tables)
        if self.quantiser is None and task.readings is not None:
            object.__setattr__(self, "quantiser", task.readings.quantiser)
        if tables.ndim != 4 or not tables.size:
            raise InputError(f"symbols must be [table][level][use], got shape {tables.shape}")
        if len(tables) != task.outputs:
            raise InputError(f"there are symbols for {len(tables)} streams, but the task has {task.outputs} outputs")
        if tables.shape[1] not in (1, task.nodes):
            raise InputError(f"there are {tables.shape[1]} tables; expected 1 or one for each of {task.nodes} nodes")
        if tables.shape[2] != len(task.levels):
            raise InputError(f"a table has {tables.shape[2]} symbols, but there are {len(task.levels)} levels")
        if not np.isfinite(tables).all() or np.abs(tables).max() > 1e100:
            raise InputError("the symbols hold NaN, infinity or a number past 1e100")
        if self.intensity and (tables.imag.any() or tables.real.min() < 0):
            raise InputError("a Poisson channel needs real symbols of at least 0")
        beams = self.beamformers
        if beams is not None and (beams.ndim != 3 or beams.shape[::2] != (task.nodes, task.outputs)):
            raise InputError(f"beamformers must be [{task.nodes}, antennas, {task.outputs}], got {list(beams.shape)}")
        if beams is not None and not np.allclose(beams.conj().swapaxes(1, 2) @ beams, np.eye(task.outputs), atol=1e-5):
            raise InputError("each node's beamformers must be orthonormal; the symbols carry the power")
        if self._decoder and (self._decoder.width, self._decoder.widths[-1]) != (self._layout.width, task.outputs):
            raise InputError("the decoder does not match the symbols")

    @property
    def symbols(self) -> Array:
        """Complex [1 or K, q, uses], ready to send. With several outputs, the first stream's; `tables` has all."""
        return self.tables[0]

    @property
    def uses(self) -> int:
        return int(self.tables.shape[-1])

    @property
    def used_power(self) -> float:
        """The strongest node's power as the limit counts it. At most 1 for a valid design."""
        return float(node_power(self.tables, self.task.prior, self.power, self.intensity).max())

    def quantise(self, readings: Any) -> Array:
        """Level indices of real values: by the stored quantiser, else the nearest level."""
        readings = np.asarray(readings, dtype=np.float64)
        if np.isnan(readings).any():
            raise InputError("the readings hold NaN")
        if self.quantiser is not None:
            return self.quantiser.indices(readings)
        order = np.argsort(self.task.levels)
        ordered = self.task.levels[order]
        return order[Quantiser(ordered, (ordered[1:] + ordered[:-1]) / 2).indices(readings)]

    def encode(self, indices: Any) -> Array:
        """Symbols [..., K, uses] for level indices [..., K]; with several outputs [..., L, K] -> [..., L, K, uses]."""
        indices, task = np.asarray(indices), self.task
        tail = (task.outputs, task.nodes)[task.outputs == 1 :]
        if indices.shape[-len(tail) :] != tail:
            raise InputError(f"expected level indices whose shape ends in {tail}, got {indices.shape}")
        if indices.dtype.kind not in "iu" or (
            indices.size and not 0 <= indices.min() <= indices.max() < len(task.levels)
        ):
            raise InputError(f"level indices are whole numbers from 0 to {len(task.levels) - 1}; quantise() gives them")
        streams = np.arange(task.outputs)[:, None] if task.outputs > 1 else 0
        return self.tables[streams, np.arange(task.nodes) % self.tables.shape[1], indices]

    def combine(self, received: Any, channel: Any, active: Any = None) -> Array:
        """Real features [N, width] for `decode`, from a multi-antenna receiver.

        Args:
            received: The antennas, complex [N, uses, R].
            channel: The summed channel Σ_k H_k V_k or its estimate, complex [N, uses, R, L].
            active: How many nodes sent, [N], for a design that knows it. All of them if absent.
        """
        y, g = np.asarray(received, dtype=np.complex128), np.asarray(channel, dtype=np.complex128)
        if self._front_end == "separate" or self.intensity:
            raise InputError("combine() needs the summed channel, but this design is for csi: receiver or for photons")
        if y.ndim != 3 or y.shape[1] != self.uses or g.shape != (*y.shape, self.task.outputs):
            wanted = f"[N, {self.uses}, R] and [N, {self.uses}, R, {self.task.outputs}]"
            raise InputError(f"expected {wanted}, got {list(y.shape)} and {list(g.shape)}")
        full = replace(self._layout, front_end="aggregate", counted=True)
        share = np.broadcast_to(1.0 if active is None else np.asarray(active) / self.task.nodes, len(y))[:, None]
        features = _combining.with_count(np, _combining.aggregate(np, y, g, self.task.nodes), full, share)
        return self._adapt(features, full)

    def decode(self, received: Any, point: float | None = None) -> Array:
        """Decisions [...], or [..., L] with several outputs.

        Args:
            received: Complex sums or photon counts [..., uses]; for one use that axis may be left out. Or the
                real features [..., width] that `combine` gives.
            point: The photons, or the SNR in dB for a decoder trained over a range. The design point if absent.
        """
        y, layout = np.asarray(received), self._layout
        if y.dtype.kind not in "iufc" or not np.isfinite(y).all():
            raise InputError("the received values must be finite numbers")
        combined = y.dtype.kind != "c" and not self.intensity and y.ndim > 1 and y.shape[-1] == layout.width
        if self._plain and not combined:
            if self.uses == 1 and (y.ndim < 2 or y.shape[-1] != 1):
                y = y[..., None]
            if y.shape[-1:] != (self.uses,):
                raise InputError(f"expected {self.uses} channel uses on the last axis, got shape {y.shape}")
            y = to_axes(y, self.intensity)
        elif y.dtype.kind == "c" or y.shape[-1:] != (layout.width,):
            raise InputError(f"this design decodes {layout.width} real features, got {y.dtype} of shape {y.shape}")
        features = y.reshape(-1, layout.width)
        decided = self._program(features, self._point or 0.0) if point is None else self._decide(features, point)
        return decided.reshape(y.shape[:-1] + ((layout.streams,) if layout.streams > 1 else ()))

    def decision_table(self, cells: int = 512) -> DecisionTable:
        """The decoder sampled on a grid of received values, for decoding by look-up."""
        from learned_comp.codebook._decision_table import tabulate

        return tabulate(self, cells)

    def rescaled(self) -> Codebook:
        """The same symbols at the power limit, with the table decoder."""
        if self.used_power == 0:
            raise InputError("every symbol is zero, so there is nothing to rescale")
        factor = self.used_power if self.intensity else np.sqrt(self.used_power)
        return replace(self, tables=self.tables / factor, _decoder=None, _front_end="direct", _counted=False)

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write `folder`/codebook.json, and the decoder's weights beside it. Returns the JSON file's path."""
        from learned_comp.codebook._codebook_file import save

        return save(self, Path(folder), overwrite)

    @classmethod
    def load(cls, source: PathLike) -> Codebook:
        """Read a codebook.json, the folder that holds one, or a packaged design by name."""
        from learned_comp.codebook._codebook_file import load

        return load(source)

    def __repr__(self) -> str:
        return f"Codebook({self.method!r}, {self.task!r}, uses={self.uses})"

    def _decide(self, features: Array, point: float, background: float | None = None) -> Array:
        """Decisions at an operating point. A photon counter knows its gain and its dark rate, so counts are mapped
        to those that its decoder was made for."""
        if self.intensity:
            gain, dark = (point if self._program.reads_point else self._photons[0]), self._photons[1]
            counts = features[:, : self.uses] - (dark if background is None else background)
            features = np.column_stack([counts * (gain / point) + dark, features[:, self.uses :]])
        return self._program(features, point)

    def _adapt(self, features: Array, given: Layout) -> Array:
        """The features of another front end as this decoder reads them. It must be the same, or this one direct."""
        if self._front_end not in ("direct", given.front_end):
            raise InputError(
                f"this decoder reads the {self._front_end} front end, but the channel has the {given.front_end} one"
            )
        if given.front_end == self._front_end:
            columns = [features[:, : given.width - given.counted]]
        else:
            columns = [_combining.received_sum(features, given, stream) for stream in range(given.streams)]
        if self._counted:
            columns.append(features[:, -1:] if given.counted else np.ones((len(features), 1)))
        return np.concatenate(columns, 1)

    @property
    def _shared(self) -> bool:
        return bool(self.tables.shape[1] == 1)

    @property
    def _layout(self) -> Layout:
        return Layout(self._front_end, self.task.outputs, self.task.nodes, self.uses, self.intensity, self._counted)

    @property
    def _plain(self) -> bool:
        """Whether the decoder reads the received sum and nothing else."""
        return self._layout.width == self._layout.axes

    @cached_property
    def _program(self) -> Program:
        return self._decoder or table_decoder(self.task, self.tables, self._layout, self._photons)
