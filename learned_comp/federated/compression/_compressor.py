"""What every compressor does: fit a model into a budget, and then send a part of what the devices owe."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from learned_comp._base import NotApplicable, derive_seed
from learned_comp.federated._round import Round

Shapes = Mapping[str, tuple[int, ...]]  # of the entries that are compressed, by name
Owed = dict[int, Tensor]  # for each device that is present: its residual and its new update, as one flat tensor


class Budget(NamedTuple):
    """What a round may spend."""

    results: int
    together: int  # the numbers that one result carries
    share: float  # that the user asked for

    def cost(self, messages: Iterable[int]) -> int:
        """The results that messages of so many numbers take."""
        return sum(math.ceil(numbers / self.together) for numbers in messages)

    def first_that_fits(self, options: Sequence[int], cost: Callable[[int], int]) -> int:
        """Of options whose cost falls."""
        place = bisect.bisect_left(options, True, key=lambda option: cost(option) <= self.results)
        if place == len(options):
            raise self.refusal(cost(options[-1]))
        return options[place]

    def refusal(self, least: int) -> NotApplicable:
        return NotApplicable(
            f"share={self.share:g} leaves {self.results} results a round, but these updates need at least {least} "
            "with this compressor; raise share"
        )


class Compressor(ABC):
    """A new one is a subclass in a file of its own, and a line in `COMPRESSORS`."""

    def __init__(self, shapes: Shapes, budget: Budget, seed: int) -> None:
        self.sizes = {name: math.prod(shape) for name, shape in shapes.items()}
        self.seed = seed
        self.memory: dict[str, Tensor] = {}  # what it keeps between rounds beside the residuals

    def length(self, name: str) -> int:
        """Of the flat tensors that hold an entry, with any zeros after it."""
        return self.sizes[name]

    @abstractmethod
    def exchange(self, name: str, owed: Owed, this: Round, number: int) -> Tensor:
        """The flat result of round `number` for an entry. What each device sent is taken off `owed`, in place."""

    def generator(self, *purpose: object) -> torch.Generator:
        """Random numbers that the server and all devices share."""
        return torch.Generator().manual_seed(derive_seed(self.seed, *purpose))


def mean_of(messages: Owed, this: Round, stretch: float = 1.0) -> tuple[Tensor, Callable[[int], Tensor]]:
    """The mean as it is received, and what gives the part of a device's message that the range let through.

    Args:
        stretch: The factor on a fixed `scale`, for messages that are larger than the updates' coordinates.
    """
    if stretch != 1:
        messages = {device: message / stretch for device, message in messages.items()}
    mean = this.mean(messages).to(next(iter(messages.values()))) * stretch
    return mean, lambda device: this.carried(device, messages[device]) * stretch
