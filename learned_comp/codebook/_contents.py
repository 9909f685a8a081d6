"""What a codebook holds and its file stores, with the checks that the parts fit together."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from learned_comp._base import (
    Array,
    InputError,
    array_of,
    check_choice,
    check_count,
    check_kind,
    check_number,
    numbers,
)
from learned_comp.channels import (
    CSI_MODES,
    LINE_CODE,
    MAX_ANTENNAS,
    Additive,
    Channel,
    Counting,
    CsiMode,
    FadingKeys,
    FrontEnd,
    GainCurve,
    Layout,
    separating_noise,
    takes_gain_curves,
)
from learned_comp.codebook._program import Program
from learned_comp.codebook._tracing import trace
from learned_comp.problem import FittedQuantiser, Task

MAX_ROUNDS = 16


@dataclass(frozen=True, eq=False)
class Radio:
    csi: str
    antennas: int
    snr_db: float
    noise: float  # the N0 that an equaliser is told at that SNR
    threshold: float
    gains: tuple[float, ...] | None  # with which precoded symbols arrive in each use; None where each draw has its own
    reweighting: Array | None = None  # the rounds of a robust combiner
    curve: GainCurve | None = None  # that the nodes follow, in place of inverting their links

    @property
    def mode(self) -> CsiMode:
        return CSI_MODES[self.csi](FadingKeys(csi=self.csi, rx_antennas=self.antennas, threshold=self.threshold))

    def to_document(self) -> dict[str, Any]:
        rounds = None if self.reweighting is None else self.reweighting.tolist()
        document = vars(self) | {"gains": self.gains and list(self.gains), "reweighting": rounds}
        del document["curve"]
        return document if self.curve is None else document | {"curve": self.curve.to_document()}

    @classmethod
    def from_document(cls, document: dict[str, Any], uses: int, nodes: int) -> Radio:
        check_choice("radio.csi", document["csi"], tuple(CSI_MODES))
        check_count("radio.antennas", document["antennas"], 1, MAX_ANTENNAS)
        check_number("radio.snr_db", document["snr_db"], -1000, 1000)
        for key in ("noise", "threshold"):
            check_number(f"radio.{key}", document[key], 0)
        gains, rounds = (
            None if document[key] is None else numbers(f"radio.{key}", document[key])
            for key in ("gains", "reweighting")
        )
        mode = CSI_MODES[document["csi"]]
        if gains is None and mode.precodes and not mode.informs_receiver:
            raise InputError(f"radio.gains must be given for csi: {document['csi']}")
        if gains is not None and (gains.shape != (uses,) or gains.min() <= 0):
            raise InputError(f"radio.gains must be {uses} positive numbers")
        if rounds is not None and (rounds.shape[1:] != (2,) or not 2 <= len(rounds) <= MAX_ROUNDS):
            raise InputError(f"radio.reweighting must be 2 to {MAX_ROUNDS} pairs of numbers")
        plain = {key: document[key] for key in ("csi", "antennas", "snr_db", "noise", "threshold")}
        curve = GainCurve.from_document(document["curve"], nodes) if document.get("curve") else None
        if curve is not None and (mode.with_feedback is None or not (curve.balance is None or mode.informs_receiver)):
            raise InputError(f"radio.curve does not fit csi: {document['csi']}")
        return cls(**plain, gains=None if gains is None else tuple(gains.tolist()), reweighting=rounds, curve=curve)


def scheduled_in(tables: Array, nodes: int) -> Array:
    """[U, K]: whether a node ever sends in a use, for tables [L, T, q, U]."""
    return np.broadcast_to((tables != 0).any((0, 2)).T, (tables.shape[-1], nodes))


def radio_for(
    channel: Channel, tables: Array, nodes: int, power: str, reweighting: Array | None, curve: GainCurve | None = None
) -> Radio | None:
    """None without fading."""
    fading, gains = channel.fading, None
    if fading is None:
        return None
    assert isinstance(channel, Additive)
    curve = curve if takes_gain_curves(channel) else None
    if curve is not None:
        gains = (curve.arrival**2,) * tables.shape[-1]
    elif fading.mode.precodes:
        from learned_comp.channels import arrival_gains  # it loads torch

        found = arrival_gains(fading, scheduled_in(tables, nodes), len(tables), power)
        gains = None if found is None else tuple(found.tolist())
    noise = separating_noise(channel, nodes, power)
    return Radio(
        fading.csi, fading.rx_antennas, channel.point, noise, float(fading.threshold), gains, reweighting, curve
    )


@dataclass(frozen=True, eq=False)
class Receiver:
    """A stored decoder, and what it was made for."""

    program: Program | None = None  # None: the nearest induced point, then a table
    front_end: str = FrontEnd.DIRECT
    counted: bool = False  # whether it reads the share of active nodes
    point: float | None = None  # the design point: SNR in dB, or photons
    counting: Counting = field(default_factory=Counting)
    radio: Radio | None = None  # for fading
    scales_by_count: bool = False  # whether the sum of the active nodes is scaled up to all, where their count is known
    reads_energies: bool = False  # whether it takes only each use's energy from the summed front end
    spatial: bool = False  # whether it reads how alike the antennas are
    optional_point: bool = False  # whether it was made for one SNR, and only gains from being told another

    def untold(self) -> Receiver:
        """One that takes no point, unless it was trained over a range."""
        program, point = self.program, np.array([self.point])
        if program is None or not self.optional_point:
            return self
        fixed = trace(lambda x, _: x.through(program, x.record("const", (), point)), program.width, program.smooth)
        return replace(self, program=fixed, optional_point=False)

    @property
    def reweighting(self) -> Array | None:
        return None if self.radio is None else self.radio.reweighting

    @property
    def separates(self) -> bool:
        """Whether it needs each node's link."""
        return self.front_end in (FrontEnd.SEPARATE, FrontEnd.GRAM, FrontEnd.ANTENNAS)

    @property
    def line_coded(self) -> bool:
        return self.radio is not None and self.radio.csi == LINE_CODE

    @property
    def curve(self) -> GainCurve | None:
        return None if self.radio is None else self.radio.curve

    @property
    def is_blind(self) -> bool:
        """Whether it needs no channel knowledge at all."""
        return self.reads_energies or self.front_end == FrontEnd.COVARIANCE


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    task: Task
    tables: Array  # complex [L, 1 or K, q, uses]; a single stream may leave out the first axis
    method: str = "custom"
    power: str = "average"
    intensity: bool = False  # real intensities for a photon counter
    beamformers: Array | None = None  # complex [K, transmit antennas, L], orthonormal columns
    quantiser: FittedQuantiser | None = None
    info: dict[str, Any] = field(default_factory=dict)  # for people: bounds, settings, the training curve
    experiment: dict[str, Any] | None = None
    receiver: Receiver = field(default_factory=Receiver, kw_only=True)  # internal

    def __post_init__(self) -> None:
        for name, kind in ("task", Task), ("method", str), ("power", str), ("info", dict):  # a file may hold anything
            check_kind(name, getattr(self, name), kind)
        check_kind("experiment", self.experiment or {}, dict)
        task, tables = self.task, array_of("symbols", self.tables, np.complex128)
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
        beams = None if self.beamformers is None else array_of("beamformers", self.beamformers, np.complex128)
        if beams is not None and (beams.ndim != 3 or beams.shape[::2] != (task.nodes, task.outputs)):
            raise InputError(f"beamformers must be [{task.nodes}, antennas, {task.outputs}], got {list(beams.shape)}")
        if beams is not None and not np.allclose(beams.conj().swapaxes(1, 2) @ beams, np.eye(task.outputs), atol=1e-5):
            raise InputError("each node's beamformers must be orthonormal; the symbols carry the power")
        program = self.receiver.program
        if program and (program.width, program.widths[-1]) != (input_layout(self).width, len(task.results)):
            raise InputError("the decoder does not match the symbols")


AnyContents = TypeVar("AnyContents", bound=Contents)


def with_radio(
    design: AnyContents, channel: Channel, reweighting: Array | None = None, curve: GainCurve | None = None
) -> AnyContents:
    """The design with the facts of the front end that it was made for."""
    radio = radio_for(channel, design.tables, design.task.nodes, design.power, reweighting, curve)
    return replace(design, receiver=replace(design.receiver, radio=radio))


def input_layout(contents: Contents) -> Layout:
    """The features that the decoder reads."""
    task, receiver = contents.task, contents.receiver
    uses = contents.tables.shape[-1]
    width = receiver.program.width if receiver.program and receiver.front_end == FrontEnd.MEDIUM else 0
    layout = Layout(receiver.front_end, task.outputs, task.nodes, uses, contents.intensity, receiver.counted, width)
    if receiver.program and receiver.front_end == FrontEnd.ANTENNAS:
        return replace(layout, antennas=receiver.program.width // replace(layout, antennas=1).block)
    return layout.behind(None, receiver.spatial)


def receiver_for(program: Program, layout: Layout, channel: Channel) -> Receiver:
    return Receiver(
        program, layout.front_end, layout.counted, channel.point, channel.numerics.counting, spatial=layout.spatial
    )
