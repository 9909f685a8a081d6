"""Laplace noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from learned_comp.channels.noise._additive import Additive, Variate

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Laplace(Additive):
    """I and Q are independent, each of variance N0 / 2. With v = |gap| / √N0 the distance is v - log(1 + v)."""

    noise = "laplace"

    def _variate(self) -> Variate:
        return LaplaceVariate()


class LaplaceVariate(Variate):
    tail = 16.0
    sharpness = 1.5  # the density has a kink

    def log_density(self, u: Any) -> Any:
        return -math.sqrt(2) * u.abs()

    def gap_distance(self, u: Tensor) -> Tensor:
        v = u.abs() / math.sqrt(2)
        return (v - v.log1p()).where(v > 1e-4, v.square() * (0.5 - v / 3))

    def sample(self, shape: tuple[int, ...], seed: int, device: Any) -> Tensor:
        import torch

        draws = np.random.default_rng(seed).laplace(scale=math.sqrt(0.5), size=shape)
        return torch.tensor(draws, dtype=torch.float32, device=device)
