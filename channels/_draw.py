"""One draw of everything random in a channel, kept apart from applying it so that methods can share it."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from learned_comp._base import derive_seed, generator
from learned_comp.channels.noise._gaussian import Gaussian
from learned_comp.channels.noise._law import Law


@dataclass
class Draw:
    """`frames` independent realisations. Random numbers are made on first use, each purpose from its own stream."""

    frames: int
    seed: int
    device: torch.device
    links: dict[str, Tensor] = field(default_factory=dict)  # what the propagation drew
    places: Tensor | None = None  # of the results among all that the frames carry; by default the first ones
    _made: dict[Any, Tensor] = field(default_factory=dict)

    def standard(self, purpose: str, shape: tuple[int, ...], law: Law | None = None) -> Tensor:
        """Standard variates of `law`; normal ones by default."""
        if (purpose, shape) not in self._made:
            seed = derive_seed(self.seed, purpose)
            self._made[purpose, shape] = (law or Gaussian().numerics).standard(shape, seed, self.device)
        return self._made[purpose, shape]

    def fix(self, purpose: str, standard: Tensor) -> None:
        """Use these variates in place of drawn ones."""
        self._made[purpose, tuple(standard.shape)] = standard

    def noise(self, purpose: str, shape: tuple[int, ...], n0: float, law: Law | None = None) -> Tensor:
        """Complex noise whose I and Q are √(N0 / 2) times standard variates."""
        return torch.view_as_complex(self.standard(purpose, (*shape, 2), law)) * math.sqrt(n0 / 2)

    def uniform(self, purpose: str, shape: tuple[int, ...]) -> Tensor:
        return torch.tensor(generator(self.seed, purpose).random(shape), dtype=torch.float32, device=self.device)
