"""One step of subspace iteration on each matrix, in two sums (after PowerSGD).

For a device's matrix M and the last round's Q, the first sum is that of M Q. The server makes it orthonormal and
broadcasts it as P. The second sum is that of Mᵀ P, which is the new Q. The result is P Qᵀ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from learned_comp.federated._round import Round
from learned_comp.federated.compression._compressor import Budget, Compressor, Owed, Shapes, mean_of

MAX_RANK = 64  # beyond it, the products take longer than sending everything
NUDGE = 0.01  # of a warm start, so that one which is orthogonal to the updates does not stay so


class Matrix(NamedTuple):
    rows: int
    columns: int

    @classmethod
    def square(cls, size: int) -> "Matrix":
        """The last row is filled with zeros."""
        columns = math.isqrt(size - 1) + 1
        return cls(math.ceil(size / columns), columns)

    @classmethod
    def natural(cls, shape: tuple[int, ...]) -> "Matrix":
        """A weight's first axis against its others. A vector is folded into a square."""
        sides = [side for side in shape if side > 1]
        return cls(sides[0], math.prod(sides[1:])) if len(sides) > 1 else cls.square(math.prod(shape))


class LowRank(Compressor):
    """Ranks rise in turn while the budget lasts. An entry goes whole once its factors would be no smaller."""

    def __init__(self, shapes: Shapes, budget: Budget, seed: int) -> None:
        super().__init__(shapes, budget, seed)
        self.budget = budget
        self.ranks = dict.fromkeys(shapes, 1)
        self.matrices = {name: Matrix.natural(shape) for name, shape in shapes.items()}
        if self._total() > budget.results:  # a square has the cheapest factors
            self.matrices = {name: Matrix.square(size) for name, size in self.sizes.items()}
        if self._total() > budget.results:
            raise budget.refusal(self._total())
        self._raise_ranks()
        for name in (name for name in shapes if not self._is_whole(name, self.ranks[name])):
            self.memory[name] = torch.zeros(self.matrices[name].columns, self.ranks[name], dtype=torch.float64)

    def length(self, name: str) -> int:
        return math.prod(self.matrices[name]) if name in self.memory else self.sizes[name]

    def exchange(self, name: str, owed: Owed, this: Round, number: int) -> Tensor:
        if name not in self.memory:
            mean, carried = mean_of(owed, this)
            for device, own in owed.items():
                own -= carried(device)
            return mean
        shape, like = self.matrices[name], next(iter(owed.values()))
        matrices = {device: own.view(shape) for device, own in owed.items()}
        right = self._start(name, number).to(like)
        left, _ = mean_of({device: own @ right for device, own in matrices.items()}, this, math.sqrt(shape.columns))
        left = _orthonormal(left).to(like)
        this.side_information += left.numel()
        right, carried = mean_of(
            {device: own.T @ left for device, own in matrices.items()}, this, math.sqrt(shape.rows)
        )
        for device, own in matrices.items():
            own.addmm_(left, carried(device).T, alpha=-1)
        self.memory[name] = _orthonormal(right)
        return (left @ right.T).ravel()

    def _start(self, name: str, number: int) -> Tensor:
        last = self.memory[name]
        nudge = torch.randn(last.shape, generator=self.generator(name, number), dtype=last.dtype)
        return _orthonormal(last + nudge * (NUDGE / math.sqrt(len(last))))

    def _raise_ranks(self) -> None:
        if self.budget.cost(self.sizes.values()) <= self.budget.results:
            self.ranks = dict(self.sizes)
            return
        spare = self.budget.results - self._total()
        for rank in range(2, MAX_RANK + 1):
            for name in sorted(self.sizes, key=lambda name: (self.sizes[name], name)):
                more = self._cost(name, rank) - self._cost(name, self.ranks[name])
                if more <= spare:
                    self.ranks[name] = rank
                    spare -= more

    def _total(self) -> int:
        return sum(self._cost(name, rank) for name, rank in self.ranks.items())

    def _cost(self, name: str, rank: int) -> int:
        factors = self.budget.cost(side * rank for side in self.matrices[name])
        return min(factors, self.budget.cost([self.sizes[name]]))

    def _is_whole(self, name: str, rank: int) -> bool:
        return self._cost(name, rank) == self.budget.cost([self.sizes[name]])


def _orthonormal(columns: Tensor) -> Tensor:
    return torch.linalg.qr(columns.double()).Q
