"""What every channel has: a noise law, and optionally fading and impairments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

from learned_comp._base._errors import InputError
from learned_comp.channels._combining import Layout
from learned_comp.channels._settings import Fading, Impairments
from learned_comp.problem._task import Task

if TYPE_CHECKING:
    from torch import Tensor

    from learned_comp._base._arrays import Array


@dataclass(frozen=True)
class Channel(ABC):
    """The base of `Gaussian`, `Laplace`, `StudentT`, `Cauchy` and `Poisson`.

    A channel is an immutable description; importing it does not load torch. The abstract methods are those of
    `learned_comp.channels.noise._law.Law`, which explains them.
    """

    _: KW_ONLY
    fading: Fading | None = None
    impairments: Impairments = field(default_factory=Impairments)

    noise: ClassVar[str]
    intensity: ClassVar[bool] = False
    _point_key: ClassVar[str] = "snr_db"

    def __post_init__(self) -> None:
        errors = self.impairments
        if (errors.timing or errors.frequency) and not (self.fading and self.fading.kind == "ofdm"):
            raise InputError("timing and frequency offsets act on an OFDM waveform; set channel.fading.kind: ofdm")

    @property
    def point(self) -> float:
        """The operating point: the SNR in dB, or the photons."""
        return float(getattr(self, self._point_key))

    @abstractmethod
    def at(self, point: float) -> Self:
        """The same channel at another operating point."""

    @property
    def _heavy(self) -> bool:
        return False

    @property
    def _counting(self) -> tuple[float, float]:
        """The mean of y is `_counting[0] * x + _counting[1]`."""
        return 1.0, 0.0

    @property
    def _ideal(self) -> bool:
        """Whether the receiver sees the exact sum plus noise, so that the optimal decoder is known."""
        return self.fading is None and not self.impairments._any

    def _layout(self, task: Task, uses: int) -> Layout:
        csi = self.fading.csi if self.fading else "transmitter"
        front_end = {"receiver": "separate", "transmitter": "direct"}.get(csi, "aggregate")
        return Layout(front_end, task.outputs, task.nodes, uses, self.intensity, self.impairments.dropout_known)

    def _check(self, task: Task, uses: int) -> None:
        if self.fading is not None:
            self.fading._check(task.nodes, task.outputs, uses)
        elif task.outputs > 1:
            raise InputError(
                f"task.outputs asks for {task.outputs} spatial streams, but the channel has one antenna; "
                f"set channel.fading.tx_antennas and rx_antennas to {task.outputs} or more"
            )

    def _describe(self) -> dict[str, Any]:
        keys = asdict(self)
        fading, errors = keys.pop("fading"), keys.pop("impairments")
        if fading:
            fading = {key: list(value) if isinstance(value, tuple) else value for key, value in fading.items()}
        return {"noise": self.noise, **keys, "fading": fading, "impairments": errors if self.impairments._any else None}

    @abstractmethod
    def _shifted(self, db: float) -> Self: ...

    @abstractmethod
    def _log_likelihood(self, y: Any, x: Any, point: Any = None) -> Any: ...

    @abstractmethod
    def _amplitude(self, y: Any, point: Any = None) -> Any: ...

    @abstractmethod
    def _axis(self, low: float, high: float, resolution: float) -> tuple[Array, Array] | None: ...

    @abstractmethod
    def _window(self, low: float, high: float, resolution: float) -> tuple[float, float, int]: ...

    @abstractmethod
    def _spectrum(self, x: Tensor, start: float, step: float, size: int) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _distance(self, x: Tensor, other: Tensor) -> Tensor: ...

    @abstractmethod
    def _standard(self, shape: tuple[int, ...], seed: int, device: Any = "cpu") -> Tensor: ...

    @abstractmethod
    def _perturb(self, x: Tensor, standard: Tensor) -> Tensor: ...


def fft_size(needed: float) -> int:
    """The next size of the form m 2ⁿ with m in 8, 9, 10, 12, 14, 15."""
    unit = 2 ** max(int(needed).bit_length() - 4, 0)
    return next(m * unit for m in (8, 9, 10, 12, 14, 15, 16) if m * unit >= needed)
