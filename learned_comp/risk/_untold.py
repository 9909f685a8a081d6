"""What a receiver weighs that is not told its SNR, and must not do worse at a higher one.

It takes the noise for scatter among the symbols, so less noise misleads it. Its prior therefore includes channels that
are cleaner than its own. Greater chances for them cost error at the design point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

CLEANER_DB = 2.5, 4.5, 6.0, 7.5, 9.0, 11.0, 14.0, 18.0, 22.0, 28.0, 40.0
CLEANER_CHANCE = 0.045  # of each, beside 1 for the design point
RESOLUTION = 1.5  # standard errors of the measured energy, within which a state's noise levels are weighed as one


class Hypotheses(NamedTuple):
    """Pairs of a state and a noise level, each [H]. All states come first, at the design point."""

    states: Tensor
    factors: Tensor  # on the noise's variance
    log_chances: Tensor  # given the state, up to a constant


def noise_hypotheses(chances: Tensor, noise_shares: Tensor, antennas: int) -> Hypotheses:
    """For the `chances` of `CLEANER_DB`, and the noise's share [P, uses] of the energy that each state leaves."""
    size, chances = len(noise_shares), torch.cat([chances.new_ones(1), chances])
    factors = (10 ** (-chances.new_tensor([0.0, *CLEANER_DB]) / 10))[chances > 0, None]
    energies = 1 - noise_shares.detach().clamp(0, 1) * (1 - factors[..., None])  # over those at the design point
    cells = (energies.log().norm(dim=2) * (antennas**0.5 / RESOLUTION)).nan_to_num().round().long()
    merged, places = (cells * size + torch.arange(size, device=cells.device)).unique(return_inverse=True)
    weights = chances[chances > 0, None].expand_as(places)
    total, moment = (
        torch.zeros_like(merged, dtype=chances.dtype).index_add(0, places.ravel(), each.ravel())
        for each in (weights, weights * factors)
    )
    return Hypotheses(merged % size, (moment / total).where(merged >= size, 1.0), total.log())
