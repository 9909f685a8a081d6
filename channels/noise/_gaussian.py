"""Gaussian noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from learned_comp.channels.noise._additive import Additive, Variate

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Gaussian(Additive):
    """I and Q are independent, each of variance N0 / 2. The distance is |gap|² / (4 N0).

    >>> Gaussian(snr_db=15).at(20).point
    20.0
    """

    noise = "gaussian"

    def _variate(self) -> Variate:
        return Normal()


class Normal(Variate):
    tail = 8.0
    gaussian = True

    def log_density(self, u: Any) -> Any:
        return -0.5 * (u * u)

    def gap_distance(self, u: Tensor) -> Tensor:
        return u.square() / 8

    def sample(self, shape: tuple[int, ...], seed: int, device: Any) -> Tensor:
        from learned_comp.channels.simulation._draw import normal_variates

        return normal_variates(shape, seed, device)
