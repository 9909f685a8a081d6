"""All devices send the same coordinates, in turn."""

import math

import torch
from torch import Tensor

from learned_comp.federated._round import Round
from learned_comp.federated.compression._compressor import Budget, Compressor, Owed, Shapes, mean_of


class RandomCoordinates(Compressor):
    """Each entry sends the same share of itself. A pass over it takes a new order, so that a device which comes in
    every other round does not always miss the same coordinates."""

    def __init__(self, shapes: Shapes, budget: Budget, seed: int) -> None:
        super().__init__(shapes, budget, seed)
        longest = max(self.sizes.values())

        def counts(of_longest: int) -> dict[str, int]:
            least = budget.together
            return {name: min(size, max(least, size * of_longest // longest)) for name, size in self.sizes.items()}

        self.counts = counts(budget.first_that_fits(range(longest, 0, -1), lambda n: budget.cost(counts(n).values())))

    def exchange(self, name: str, owed: Owed, this: Round, number: int) -> Tensor:
        size, count = self.sizes[name], self.counts[name]
        turns = math.ceil(size / count)
        chosen = self._in_order(name, number // turns, torch.arange(count) + number % turns * count)
        mean, carried = mean_of({device: own[chosen] for device, own in owed.items()}, this, stretch=turns)
        for device, own in owed.items():
            own[chosen] -= carried(device)
        return mean.new_zeros(size).index_copy_(0, chosen, mean)

    def _in_order(self, name: str, lap: int, places: Tensor) -> Tensor:
        """The coordinates at these places of a pass. Steps that share no factor with the size reach every one."""
        size = self.sizes[name]
        start, step = torch.randint(size, (2,), generator=self.generator(name, lap)).tolist()
        while math.gcd(step, size) != 1:
            step += 1
        return (start + places % size * step) % size
