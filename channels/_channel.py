"""What every channel has: a noise law, and optionally fading and impairments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, asdict, dataclass, field, fields
from typing import Any, ClassVar, Self

from learned_comp._base._errors import InputError
from learned_comp.channels._combining import Layout
from learned_comp.channels._settings import Fading, Impairments, check_sizes, is_perfect
from learned_comp.channels.noise._law import Law
from learned_comp.problem._task import Task


@dataclass(frozen=True)
class Channel(ABC):
    """The base of `Gaussian`, `Laplace`, `StudentT`, `Cauchy` and `Poisson`.

    A channel is an immutable description; importing it does not load torch.
    """

    _: KW_ONLY
    fading: Fading | None = None
    impairments: Impairments = field(default_factory=Impairments)

    noise: ClassVar[str]
    intensity: ClassVar[bool] = False

    def __post_init__(self) -> None:
        errors = self.impairments
        if (errors.timing or errors.frequency) and not (self.fading and self.fading.kind == "ofdm"):
            raise InputError("timing and frequency offsets act on an OFDM waveform; set channel.fading.kind: ofdm")

    @property
    def point(self) -> float:
        """The operating point: the SNR in dB, or the photons."""
        return self.numerics.point

    @abstractmethod
    def at(self, point: float) -> Self:
        """The same channel at another operating point."""

    @property
    @abstractmethod
    def numerics(self) -> Law:
        """Internal: the noise's likelihood, distance and quadrature."""


def is_ideal(channel: Channel) -> bool:
    """Whether the receiver sees the exact sum plus noise, so that the optimal decoder is known."""
    return channel.fading is None and is_perfect(channel.impairments)


def layout_of(channel: Channel, task: Task, uses: int) -> Layout:
    csi = channel.fading.csi if channel.fading else "transmitter"
    front_end = {"receiver": "separate", "transmitter": "direct"}.get(csi, "aggregate")
    return Layout(front_end, task.outputs, task.nodes, uses, channel.intensity, channel.impairments.dropout_known)


def check_fits(channel: Channel, task: Task, uses: int) -> None:
    if channel.fading is not None:
        check_sizes(channel.fading, task.nodes, task.outputs, uses)
    elif task.outputs > 1:
        raise InputError(
            f"task.outputs asks for {task.outputs} spatial streams, but the channel has one antenna; "
            f"set channel.fading.tx_antennas and rx_antennas to {task.outputs} or more"
        )


def describe_channel(channel: Channel) -> dict[str, Any]:
    """The channel's keys, as JSON."""
    keys = {entry.name: getattr(channel, entry.name) for entry in fields(channel) if entry.init}
    fading, errors = keys.pop("fading"), keys.pop("impairments")
    if fading:
        fading = {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(fading).items()}
    errors = None if is_perfect(errors) else asdict(errors)
    return {"noise": channel.noise, **keys, "fading": fading, "impairments": errors}
