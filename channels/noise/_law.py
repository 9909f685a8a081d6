"""What the model needs to know of a channel's noise. `learned_comp.channels` supplies the laws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol, Self

if TYPE_CHECKING:
    from torch import Tensor

    from learned_comp._base._arrays import Array


class Law(Protocol):
    """Noise acts on each real axis independently. `x` is a noiseless sum on one axis, `y` what is received there."""

    @property
    def intensity(self) -> bool:
        """Whether symbols are real intensities, one axis a use."""

    @property
    def point(self) -> float:
        """The operating point: SNR in dB, or photons."""

    @property
    def _heavy(self) -> bool:
        """Whether the tails fall like a power."""

    def at(self, point: float) -> Self: ...

    def _shifted(self, db: float) -> Self:
        """The same law, `db` cleaner."""

    def _log_likelihood(self, y: Any, x: Any, point: Any = None) -> Any:
        """log p(y | x) up to a term in y alone, on tensors or traced values. `point` overrides the operating point."""

    def _amplitude(self, y: Any, point: Any = None) -> Any:
        """y in the units of x."""

    def _axis(self, low: float, high: float, resolution: float) -> tuple[Array, Array] | None:
        """Quadrature nodes and log weights for sums from low to high, or None if they would be too many."""

    def _window(self, low: float, high: float, resolution: float) -> tuple[float, float, int]:
        """(first node, step, count) of an even grid that holds y for sums from low to high."""

    def _spectrum(self, x: Tensor, start: float, step: float, size: int) -> tuple[Tensor, Tensor]:
        """On that grid, each symbol's factor [q, size] in y's discrete Fourier transform, and the noise's [size]."""

    def _distance(self, x: Tensor, other: Tensor) -> Tensor:
        """The Bhattacharyya distance on one axis."""

    def _standard(self, shape: tuple[int, ...], seed: int, device: Any = "cpu") -> Tensor:
        """Random numbers for `_perturb`."""

    def _perturb(self, x: Tensor, standard: Tensor) -> Tensor:
        """y as a differentiable function of x. Exact for additive noise; a normal approximation for counts."""
