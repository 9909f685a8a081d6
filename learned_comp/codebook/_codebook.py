"""A finished design, learned or analytic. Nothing here imports torch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError, PathLike, array_of, brief, to_axes
from learned_comp.channels import (
    LINE_CODE,
    Channel,
    FrontEnd,
    Layout,
    combining,
    for_gain_curves,
    for_separating,
    layout_of,
    with_precoder,
    without_knowledge,
)
from learned_comp.codebook import _codebook_file
from learned_comp.codebook._contents import Contents, Receiver
from learned_comp.codebook._decoder import DecisionTable, Decoder, tabulate
from learned_comp.codebook._front_end import StoredFrontEnd, active_counts, front_end_for
from learned_comp.problem import Task, cells_of, node_power, with_quantiser, with_silence


@dataclass(frozen=True, eq=False, repr=False)
class Codebook(Contents):
    """Symbols for every level, and the rule that reads f from their sum.

    `fit`, the baselines, `load` and `read_codebook` make one.

    Args:
        tables: The symbols, [outputs, 1 or K, q, uses]: one table for all nodes, or one for each.
        method: Its name in reports.
        power: The limit that it was made for, "average" or "peak".
        intensity: Whether the symbols are intensities of light.
        beamformers: For nodes with several antennas.
        quantiser: From readings to levels, where it was fitted.
        info: Its margins, and what its method recorded.
        experiment: The description of what it was made for.
        receiver: The decoder, with what it reads.

    >>> from learned_comp import Task
    >>> bpsk = Codebook(Task("sum", nodes=2, levels=2), np.array([[[-1.0], [1.0]]]))
    >>> bpsk.decode(bpsk.encode([[0, 0], [0, 1], [1, 1]]).sum(-2)).tolist()
    [0.0, 1.0, 2.0]
    """

    @property
    def symbols(self) -> Array:
        """Complex [1 or K, q, uses], ready to send. With several outputs, the first stream's; `tables` has all."""
        return self.tables[0]

    @property
    def uses(self) -> int:
        return int(self.tables.shape[-1])

    @property
    def shared(self) -> bool:
        """Whether all nodes use one table."""
        return bool(self.tables.shape[1] == 1)

    @property
    def used_power(self) -> float:
        """The strongest node's power as the limit counts it. At most 1 for a valid design."""
        return float(node_power(self.tables, self.task.prior, self.power, self.intensity).max())

    def quantise(self, readings: Any) -> Array:
        """Level indices of real values: by the stored quantiser, else the nearest level."""
        readings = array_of("readings", readings, np.float64)
        if np.isnan(readings).any():
            raise InputError("the readings hold NaN")
        quantiser, order = cells_of(self.task.levels, self.quantiser)
        return order[quantiser.indices(readings)]

    def encode(self, indices: Any) -> Array:
        """Symbols [..., K, uses] for level indices [..., K]; with several outputs [..., L, K] -> [..., L, K, uses].

        Under `task.active`, the index -1 is a silent node, whose symbols are zero.
        """
        indices, task = np.asarray(indices), self.task
        tail = (task.nodes,) if task.outputs == 1 else (task.outputs, task.nodes)
        if indices.shape[-len(tail) :] != tail:
            raise InputError(f"expected level indices whose shape ends in {tail}, got {indices.shape}")
        lowest, highest = task.streams[0].lowest_index, len(task.levels) - 1
        if indices.dtype.kind not in "iu" or (indices.size and not lowest <= indices.min() <= indices.max() <= highest):
            raise InputError(f"level indices are whole numbers from {lowest} to {highest}; quantise() gives them")
        streams = np.arange(task.outputs)[:, None] if task.outputs > 1 else 0
        return with_silence(self.tables, 2)[streams, np.arange(task.nodes) % self.tables.shape[1], indices]

    def combine(self, received: Any, channel: Any, active: Any = None) -> Array:
        """Real features [N, width] for `decode`, from a multi-antenna receiver.

        Args:
            received: The antennas, complex [N, uses, R].
            channel: The summed channel Σ_k H_k V_k or its estimate, complex [N, uses, R, L].
            active: How many nodes sent, [N], for a design that knows it. All of them if absent.
        """
        y, g = array_of("received", received, np.complex128), array_of("channel", channel, np.complex128)
        if self.receiver.front_end not in (FrontEnd.DIRECT, FrontEnd.SUMMED, FrontEnd.REFERENCED) or self.intensity:
            raise InputError(
                "combine() needs the summed channel, but this design is for each node's link or for none "
                "(see receive), a medium or photons"
            )
        if y.ndim != 3 or y.shape[1] != self.uses or g.shape != (*y.shape, self.task.outputs):
            wanted = f"[N, {self.uses}, R] and [N, {self.uses}, R, {self.task.outputs}]"
            raise InputError(f"expected {wanted}, got {list(y.shape)} and {list(g.shape)}")
        own = self.decoder.layout
        full = replace(own, front_end=FrontEnd.SUMMED, counted=True).behind(own.front_end, own.spatial)
        share = active_counts(active, len(y), self.task.nodes) / self.task.nodes
        features = combining.with_summed_channel(np, y, g, full, self.receiver.reweighting)
        features = combining.with_count(np, features, full, share)
        return self.decoder.adapt(features, full)

    def precode(self, links: Any) -> tuple[Array, Array]:
        """For `csi: transmitter`, `full` or `phase`: the precoders [N, uses, K, A, L] by which the nodes multiply their
        symbols, and the receive beamformer [N, uses, R, L], for complex links [N, 1 or uses, R, K, A].

        The design inverts them, or follows its gain curve. A curve also makes up for path loss, so it takes the links
        with theirs, scaled to unit mean power over all nodes.
        """
        return self._faded().precode(links)

    def receive(self, antennas: Any, channel: Any = None, active: Any = None, point: float | None = None) -> Array:
        """Decisions [N] or [N, columns] from antenna samples, by the whole receiver of a design for fading.

        Args:
            antennas: Complex [N, uses, R], scaled so that a link has unit mean power.
            channel: What the receiver knows, scaled alike. For `csi: aggregate` or `pilots`, Σ_k H_k V_k as
                [N, uses, R, L]. For `receiver` or `node_pilots`, each H_k V_k as [N, uses, R, K, L]. For `full`, the
                beamformer from `precode`, which `power_control` under a peak limit takes too. Otherwise
                nothing, and nothing for `noncoherent`.
            active: How many nodes sent, [N], for a design that knows it. All of them if absent.
            point: The SNR in dB, for an equaliser, a decoder of energies or one trained over a range. By default
                the design point.
        """
        pieces = list(map(partial(self.decode, point=point), self._faded()(antennas, channel, active, point)))
        return np.concatenate(pieces) if pieces else self.decode(np.zeros((0, self.decoder.layout.width)))

    def decode(self, received: Any, point: float | None = None) -> Array:
        """Decisions [...]; or with several outputs, `task.also` or a histogram, [..., columns].

        Args:
            received: Complex sums or photon counts [..., uses]; for one use that axis may be left out. Or the
                real features [..., width] that `combine` gives.
            point: The photons, or the SNR in dB as for `receive`. The design point if absent.
        """
        y, layout = np.asarray(received), self.decoder.layout
        if y.dtype.kind not in "iufc" or not np.isfinite(y).all():
            raise InputError("the received values must be finite numbers")
        combined = y.dtype.kind != "c" and not self.intensity and y.ndim > 1 and y.shape[-1] == layout.width
        if self.decoder.plain and not combined:
            if self.uses == 1 and (y.ndim < 2 or y.shape[-1] != 1):
                y = y[..., None]
            if y.shape[-1:] != (self.uses,):
                raise InputError(f"expected {self.uses} channel uses on the last axis, got shape {y.shape}")
            y = to_axes(y, self.intensity)
        elif y.dtype.kind == "c" or y.shape[-1:] != (layout.width,):
            raise InputError(f"this design decodes {layout.width} real features, got {y.dtype} of shape {y.shape}")
        features = y.reshape(-1, layout.width)
        decided = self.decoder(features) if point is None else self.decoder.decide(features, point)
        return decided.reshape(y.shape[:-1] + (decided.shape[1:] if len(self.task.results) > 1 else ()))

    def decision_table(self, cells: int = 512) -> DecisionTable:
        """The decoder sampled on a grid of received values, for decoding by look-up."""
        return tabulate(self.decoder, cells)

    def rescaled(self) -> Codebook:
        """The same symbols at the power limit, with the table decoder."""
        if self.used_power == 0:
            raise InputError("every symbol is zero, so there is nothing to rescale")
        factor = self.used_power if self.intensity else np.sqrt(self.used_power)
        receiver = Receiver(point=self.receiver.point, counting=self.receiver.counting, radio=self.receiver.radio)
        return replace(self, tables=self.tables / factor, receiver=receiver)

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write `folder`/codebook.json, and the decoder's weights beside it. Returns the JSON file's path."""
        return _codebook_file.save(self, Path(folder), overwrite)

    @classmethod
    def load(cls, source: PathLike) -> Codebook:
        """Read a codebook.json, the folder that holds one, or a packaged design by name."""
        return _codebook_file.load(source, cls)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("decoder", "front_end", "derived")}

    def __repr__(self) -> str:
        return f"Codebook({self.method!r}, {self.task!r}, uses={self.uses})"

    @cached_property
    def decoder(self) -> Decoder:
        """Internal: the decoder's program, and the features that it reads."""
        return Decoder(self)

    @cached_property
    def front_end(self) -> StoredFrontEnd | None:
        """Internal: what comes before the decoder under fading."""
        return front_end_for(self.decoder)

    @cached_property
    def derived(self) -> dict[str, Any]:
        """Internal: a cache of values that other packages compute from this codebook."""
        return {}

    def features_on(self, channel: Channel) -> Layout:
        """Internal: what the channel's front end gives, behind this design's combiner."""
        return layout_of(channel, self.task, self.uses).behind(self.receiver.front_end, self.receiver.spatial)

    def _faded(self) -> StoredFrontEnd:
        if self.front_end is None:
            raise InputError("this design was not made for fading; decode() reads sums, and combine() antennas")
        return self.front_end


def for_task(codebook: Codebook, task: Task) -> Codebook:
    """The codebook under the experiment's task. The inputs' law and the loss may differ; f, K and the levels may not.

    On readings, a codebook keeps its own quantiser with the levels that go with it.
    """
    own, quantiser = codebook.task, codebook.quantiser
    if own is task:
        return codebook
    if task.readings is not None and quantiser is not None and len(own.levels) == len(task.levels):
        same = np.array_equal(quantiser.edges, task.readings.quantiser.edges) and np.array_equal(
            own.levels, task.levels
        )
        task = task if same else with_quantiser(task, quantiser)
    check_same_problem("codebook", own, task)
    return replace(codebook, task=task)


def check_same_problem(name: str, own: Task, task: Task) -> None:
    """Refuse a design, of the kind `name`, that was made for another f, K or other levels."""
    for key, stored, wanted in (
        ("task.nodes", own.nodes, task.nodes),
        ("task.outputs", own.outputs, task.outputs),
        ("task.levels", own.levels.tolist(), task.levels.tolist()),
        ("task.weights", np.array(own.weights).tolist(), np.array(task.weights).tolist()),
        ("task.also", own.also, task.also),
    ):
        if stored != wanted:
            raise InputError(f"the {name} has {key}: {brief(stored)}, but the experiment has {brief(wanted)}")
    if task.active and not own.active:
        raise InputError(f"the {name} needs all its nodes, but the experiment has task.active: {list(task.active)}")
    for stored, wanted in zip(own.results, task.results, strict=False):
        first, second = stored.function, wanted.function
        listed = first.table is not None and second.table is not None
        if not (np.array_equal(first.table, second.table) if listed else first.name == second.name):  # type: ignore[arg-type]
            raise InputError(
                f"the {name} computes {first.name}, but the experiment has another function, {second.name}"
            )


def fitted_to(codebook: Codebook, channel: Channel) -> Codebook:
    """The codebook as it is used on this channel, or an error if it cannot be."""
    receiver, counting = codebook.receiver, channel.numerics.counting
    if receiver.program is None and (codebook.intensity, receiver.counting) != (channel.intensity, counting):
        # A bare table adapts.
        codebook = replace(codebook, intensity=channel.intensity, receiver=replace(receiver, counting=counting))
    if codebook.intensity != channel.intensity:
        kinds = ("complex symbols", "intensities")
        raise InputError(
            f"{codebook.method} sends {kinds[codebook.intensity]}, but this channel carries {kinds[channel.intensity]}"
        )
    antennas = channel.fading.tx_antennas if channel.fading else 1
    if codebook.beamformers is not None and codebook.beamformers.shape[1] != antennas:
        raise InputError(
            f"{codebook.method} beamforms over {codebook.beamformers.shape[1]} antennas, but the nodes have {antennas}"
        )
    return codebook


def channel_for(codebook: Codebook, channel: Channel) -> Channel:
    """The same links with the channel knowledge that the codebook asks for: none at all, each node's link, or what
    its gain curve needs."""
    receiver = codebook.receiver
    if channel.fading is not None and receiver.is_blind:
        return without_knowledge(channel, receiver.front_end)
    if channel.fading is not None and channel.fading.mode.line_code and receiver.line_coded:
        return with_precoder(channel, LINE_CODE)
    if receiver.curve is not None:
        return for_gain_curves(channel, receiver.curve.controls_power, receiver.curve.balance is not None)
    return for_separating(channel) if receiver.separates else channel
