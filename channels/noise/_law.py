"""What designs and scores need to know of a channel's noise. Importing this does not load torch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from learned_comp._base import Array

if TYPE_CHECKING:
    from torch import Tensor


class Counting(NamedTuple):
    """The mean of what is received is `gain` times the sum, plus `dark`."""

    gain: float = 1.0
    dark: float = 0.0


class Law(ABC):
    """Noise acts on each real axis independently. `x` is a noiseless sum on one axis, `y` what is received there."""

    intensity: ClassVar[bool] = False  # whether symbols are real intensities, one axis a use
    point_key: ClassVar[str] = "snr_db"  # the experiment's name for the operating point

    @property
    @abstractmethod
    def point(self) -> float:
        """The operating point: SNR in dB, or photons."""

    @property
    def heavy(self) -> bool:
        """Whether the tails fall like a power."""
        return False

    @property
    def gaussian(self) -> bool:
        return False

    @property
    def smooth(self) -> bool:
        """Whether the likelihood has no kink or step, so that a coarser grid is exact."""
        return False

    @property
    def exact(self) -> bool:
        """Whether the likelihood is the noise's own, and not an estimate of it."""
        return True

    def softened(self) -> Law:
        """The law to design with. It differs where the density jumps, and so has no useful gradient."""
        return self

    @property
    def counting(self) -> Counting:
        return Counting()

    @abstractmethod
    def at(self, point: float) -> Self:
        """The same law at another operating point."""

    @abstractmethod
    def shifted(self, db: float) -> Self:
        """The same law, `db` cleaner."""

    @abstractmethod
    def log_likelihood(self, y: Any, x: Any, point: Any = None) -> Any:
        """log p(y | x) up to a term in y alone, on tensors or traced values. `point` overrides the operating point."""

    @abstractmethod
    def amplitude(self, y: Any, point: Any = None) -> Any:
        """y in the units of x."""

    @abstractmethod
    def axis(self, low: float, high: float, resolution: float) -> tuple[Array, Array] | None:
        """Quadrature nodes and log weights for sums from low to high, or None if they would be too many."""

    @abstractmethod
    def window(self, low: float, high: float, resolution: float) -> tuple[float, float, int]:
        """(first node, step, count) of an even grid that holds y for sums from low to high."""

    @abstractmethod
    def spectrum(self, x: Tensor, start: float, step: float, size: int) -> tuple[Tensor, Tensor]:
        """On that grid, each symbol's factor [q, size] in y's discrete Fourier transform, and the noise's [size]."""

    @abstractmethod
    def distance(self, x: Tensor, other: Tensor) -> Tensor:
        """The Bhattacharyya distance on one axis."""

    @abstractmethod
    def standard(self, shape: tuple[int, ...], seed: int, device: Any = "cpu") -> Tensor:
        """Random numbers for `perturb`."""

    @abstractmethod
    def perturb(self, x: Tensor, standard: Tensor) -> Tensor:
        """y as a differentiable function of x. Exact for additive noise; a normal approximation for counts."""

    def received(self, sums: Array, seed: int) -> Array:
        """An exact draw of y for noiseless sums."""
        import torch

        return self.perturb(torch.tensor(sums), self.standard(sums.shape, seed).double()).numpy()


def fft_size(needed: float) -> int:
    """The next size of the form m 2ⁿ with m in 8, 9, 10, 12, 14, 15."""
    unit = 2 ** max(int(needed).bit_length() - 4, 0)
    return next(m * unit for m in (8, 9, 10, 12, 14, 15, 16) if m * unit >= needed)
