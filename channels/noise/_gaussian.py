"""Gaussian noise, drawn by Sionna's AWGN block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from learned_comp.channels.noise._additive import Additive

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Gaussian(Additive):
    """I and Q are independent, each of variance N0 / 2. The distance is |gap|² / (4 N0).

    >>> Gaussian(snr_db=15).at(20).point
    20.0
    """

    noise = "gaussian"
    _tail = 8.0

    def _log_density(self, u: Any) -> Any:
        return -0.5 * (u * u)

    def _gap_distance(self, u: Tensor) -> Tensor:
        return u.square() / 8

    def _standard(self, shape: tuple[int, ...], seed: int, device: Any = "cpu") -> Tensor:
        from learned_comp.channels._sionna import standard_normal

        return standard_normal(shape, seed, device)
