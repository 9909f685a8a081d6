"""Heavy-tailed noise: Student's t, and Cauchy as its case of one degree of freedom."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from learned_comp._base import Array, check_number
from learned_comp.channels.noise._additive import Additive, Variate

if TYPE_CHECKING:
    from torch import Tensor

TABLE_STEP, _ENTRIES = 0.025, 640  # of the distance table, over log(1 + |gap|)


@dataclass(frozen=True)
class StudentT(Additive):
    """I and Q are independent, each √(N0 / 2) times a standard t variate of `dof` degrees of freedom."""

    dof: float = 3.0

    noise = "student_t"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("channel.dof", self.dof, 1, 100)

    def _variate(self) -> Variate:
        return StudentVariate(self.dof)


@dataclass(frozen=True)
class Cauchy(StudentT):
    """It has no variance: the SNR names the scale √(N0 / 2)."""

    dof: float = field(default=1.0, init=False, repr=False)

    noise = "cauchy"


class StudentVariate(Variate):
    tail = 7.0
    heavy = True

    def __init__(self, dof: float) -> None:
        self.dof = dof

    def log_density(self, u: Any) -> Any:
        return -(self.dof + 1) / 2 * (u * u + self.dof).log()

    def gap_distance(self, u: Tensor) -> Tensor:
        table, place = u.new_tensor(distance_table(self.dof)), u.abs().log1p() / TABLE_STEP
        index = place.detach().long().clamp_max(_ENTRIES - 2)
        return u.square().log1p() * table[index].lerp(table[index + 1], (place - index).clamp_max(1))

    def sample(self, shape: tuple[int, ...], seed: int, device: Any) -> Tensor:
        import torch

        draws = np.random.default_rng(seed).standard_t(self.dof, size=shape)
        return torch.tensor(draws, dtype=torch.float32, device=device)


@lru_cache(maxsize=16)
def distance_table(dof: float) -> Array:
    """D(u) / log(1 + u²), which is smooth and bounded, at u = exp(i step) - 1."""
    gaps = np.expm1(TABLE_STEP * np.arange(_ENTRIES)).clip(1e-3)[:, None]

    def root(x: Array) -> Array:
        return np.exp(-(dof + 1) / 4 * np.log1p(x * x / dof))

    # By symmetry, integrate up to the midpoint and double. x = sinh t reaches far into the tail.
    t = -30 + (np.arcsinh(gaps / 2) + 30) * (np.arange(4000) + 0.5) / 4000
    here, there, width = root(np.sinh(t)), root(np.sinh(t) - gaps), np.cosh(t)
    overlap = (2 * here * there * width).sum(1) / ((here**2 + there**2) * width).sum(1)
    return -np.log(overlap.clip(1e-300)) / np.log1p(gaps[:, 0] ** 2)
