"""The settings of the analytic methods, checked without loading them."""

import math
from dataclasses import dataclass

from learned_comp._base import InputError, check_choice, check_count, settle, warn_idle


@dataclass(frozen=True)
class ChannelCompOptions:
    """Settings of ChannelComp and VecComp.

    Args:
        order: Pyramid sampling: design on the histograms whose counts are multiples of this. 1 keeps all.
        add_back: After pyramid sampling, add the pairs that the design violates.
    """

    order: int = 1
    add_back: bool = False

    def __post_init__(self) -> None:
        settle(self)
        check_count("channelcomp.order", self.order, 1, 10_000)
        if self.order == 1:
            warn_idle("channelcomp", self, {"add_back": "with channelcomp.order: 1, which leaves no pair out"})


@dataclass(frozen=True)
class SumCompOptions:
    """Settings of the method `sumcomp`. Its variants fix their own.

    Args:
        grid: "pam", "qam" or "hexagonal".
        coefficients: Coprime (q1, q2). By default (1, n) for a square grid.
        decoder: "rounding" or "map".
        tune: Fit the grid's spacings and shear to the noise.
        preprocess: Send φ(s) where f has a known form; otherwise each level's rank.
    """

    grid: str = "qam"
    coefficients: tuple[int, ...] | None = None
    decoder: str = "rounding"
    tune: bool = False
    preprocess: bool = True

    def __post_init__(self) -> None:
        settle(self)
        check_choice("sumcomp.grid", self.grid, ("pam", "qam", "hexagonal"))
        check_choice("sumcomp.decoder", self.decoder, ("rounding", "map"))
        for number in self.coefficients or ():
            check_count("sumcomp.coefficients", number, 1, 4096)
        if self.coefficients is not None and (len(self.coefficients) != 2 or math.gcd(*self.coefficients) != 1):
            raise InputError(f"sumcomp.coefficients must be two coprime numbers, got {list(self.coefficients)}")
        if self.grid == "pam":
            warn_idle("sumcomp", self, {"coefficients": "on grid: pam, which has one axis"})
