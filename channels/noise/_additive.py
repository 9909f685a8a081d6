"""Noise that is added to I and Q independently. A new law gives a density, a sampler and a distance."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from learned_comp._base._arrays import Array
from learned_comp._base._errors import check_number
from learned_comp.channels._channel import Channel, fft_size

if TYPE_CHECKING:
    from torch import Tensor

SNR_LIMITS = (-100.0, 120.0)


@dataclass(frozen=True)
class Additive(Channel):
    """y = x + √(N0 / 2) u on each axis, with N0 = 10^(-snr_db / 10) and u a standard variate of the law."""

    snr_db: float = 15.0

    _tail: ClassVar[float]  # scales beyond the outermost point that the even part of a grid covers
    _sharpness: ClassVar[float] = 1.0  # grid nodes needed, relative to the Gaussian law

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("channel.snr_db", self.snr_db, *SNR_LIMITS)

    @abstractmethod
    def _log_density(self, u: Any) -> Any:
        """Of the standard variate, up to a constant, in operations that tensors and traced values share."""

    @abstractmethod
    def _gap_distance(self, u: Tensor) -> Tensor:
        """The Bhattacharyya distance between the standard variate and its shift by u."""

    @property
    def _n0(self) -> float:
        return float(10 ** (-self.snr_db / 10))

    @property
    def _scale(self) -> float:
        return math.sqrt(self._n0 / 2)

    def at(self, point: float) -> Self:
        return replace(self, snr_db=point)

    def _shifted(self, db: float) -> Self:
        return self.at(min(max(self.snr_db + db, SNR_LIMITS[0]), SNR_LIMITS[1])) if db else self

    def _log_likelihood(self, y: Any, x: Any, point: Any = None) -> Any:
        inverse = 1 / self._scale if point is None else (point * (math.log(10) / 20)).exp() * math.sqrt(2)
        return self._log_density(y * inverse - x * inverse)

    def _amplitude(self, y: Any, point: Any = None) -> Any:
        return y

    def _distance(self, x: Tensor, other: Tensor) -> Tensor:
        return self._gap_distance((x - other) / self._scale)

    def _perturb(self, x: Tensor, standard: Tensor) -> Tensor:
        return x + self._scale * standard

    def _axis(self, low: float, high: float, resolution: float) -> tuple[Array, Array] | None:
        step, margin = self._scale / resolution / self._sharpness, self._scale * self._reach(resolution)
        # Nodes sit on multiples of the step, so they stay put while the points move.
        first, last = math.floor((low - margin) / step), math.ceil((high + margin) / step)
        if last - first > 2e5:
            return None
        nodes = (np.arange(first, last + 1) + 0.37) * step
        if self._heavy:  # steps that grow smoothly into a geometric series
            growth = 0.7 / resolution
            reach = (high - low + margin) * 10 ** min(1 + resolution, 7)
            outer = step * np.sinh(growth * np.arange(1, math.asinh(growth * reach / step) / growth + 1)) / growth
            nodes = np.r_[nodes[0] - outer[::-1], nodes, nodes[-1] + outer]
        return nodes, np.log(np.gradient(nodes))

    def _window(self, low: float, high: float, resolution: float) -> tuple[float, float, int]:
        step, margin = self._scale / resolution / self._sharpness, self._scale * self._reach(resolution)
        if self._heavy:
            margin = max(10 * margin, (high - low) / 4)
        size = fft_size((high - low + 2 * margin) / step + 1)
        return (round((low + high) / 2 / step) - size // 2 + 0.37) * step, step, size

    def _reach(self, resolution: float) -> float:
        return self._tail * (0.55 if resolution < 2 else 1.0)

    def _spectrum(self, x: Tensor, start: float, step: float, size: int) -> tuple[Tensor, Tensor]:
        import torch

        turns = torch.fft.fftfreq(size, dtype=x.dtype)
        omega = 2 * math.pi * turns / step
        kernel = self._log_density(turns * size * step / self._scale).clamp_min(-200).softmax(0)
        return torch.exp(-1j * omega * x[:, None]), torch.fft.fft(kernel) * torch.exp(1j * omega * start)
