"""One draw of everything random in a channel, kept apart from applying it so that methods can share it."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from learned_comp._base import derive_seed, generator
from learned_comp.channels.noise._law import Law


def normal_variates(shape: tuple[int, ...], seed: int, device: Any) -> Tensor:
    """The numbers that Sionna's AWGN block draws with this seed, without the seconds that importing it takes."""
    size, source = math.prod(shape), torch.Generator().manual_seed(seed)
    parts = [torch.randn((size + 1) // 2, generator=source, dtype=torch.float32) for _ in "IQ"]
    return torch.stack(parts, 1).ravel()[:size].reshape(shape).to(device)


@dataclass
class Draw:
    """`frames` independent realisations that carry `count` results.

    Random numbers are made on first use, each purpose from its own stream.
    """

    count: int
    frames: int
    seed: int
    device: torch.device
    links: dict[str, Tensor] = field(default_factory=dict)  # what the propagation drew
    places: Tensor | None = None  # of the results among all that the frames carry; by default the first ones
    _made: dict[Any, Tensor] = field(default_factory=dict)

    def picked(self, carried: Tensor) -> Tensor:
        """The results' rows, of a tensor with a row for all that the frames carry."""
        return carried[: self.count] if self.places is None else carried[self.places]

    def filled(self, results: Tensor, carried: int) -> Tensor:
        """The inverse of `picked`. Copies of the results fill the frames."""
        if carried == self.count and self.places is None:
            return results
        copies = torch.cat([results] * -(-carried // self.count))[:carried]
        return copies if self.places is None else copies.detach().index_copy(0, self.places, results)

    def standard(self, purpose: str, shape: tuple[int, ...], law: Law | None = None) -> Tensor:
        """Standard variates of `law`; normal ones by default."""
        if (purpose, shape) not in self._made:
            seed = derive_seed(self.seed, purpose)
            self._made[purpose, shape] = (normal_variates if law is None else law.standard)(shape, seed, self.device)
        return self._made[purpose, shape]

    def fix(self, purpose: str, standard: Tensor) -> None:
        """Use these variates in place of drawn ones."""
        self._made[purpose, tuple(standard.shape)] = standard

    def noise(self, purpose: str, shape: tuple[int, ...], n0: float, law: Law | None = None) -> Tensor:
        """Complex noise whose I and Q are √(N0 / 2) times standard variates."""
        return torch.view_as_complex(self.standard(purpose, (*shape, 2), law)) * math.sqrt(n0 / 2)

    def uniform(self, purpose: str, shape: tuple[int, ...]) -> Tensor:
        return torch.tensor(generator(self.seed, purpose).random(shape), dtype=torch.float32, device=self.device)
