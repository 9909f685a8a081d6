"""What a receiver weighs that is not told its SNR, and must not do worse at a higher one.

It takes the noise for scatter among the symbols, so less noise misleads it. Its prior therefore includes channels that
are cleaner than its own, in four bands of SNR. Greater chances for them cost error at the design point.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from learned_comp._base import Array

# The gains in dB of each band. They are so close that a search cannot place a state's energy between two of them.
BANDS = np.arange(2.0, 5.5, 0.5), np.arange(5.5, 12.5, 0.5), np.arange(13.0, 31.0), np.array([40.0])
CLEANER_CHANCES = 0.10, 0.15, 0.13, 0.16  # of the bands, beside 1 for the design point
RESOLUTION = 2.0  # standard errors of the measured energy, within which a state's noise levels are weighed as one


class Hypotheses(NamedTuple):
    """Pairs of a state and a noise level, each [H]. All states come first, at the design point."""

    states: Tensor
    factors: Tensor  # on the noise's variance
    log_chances: Tensor  # given the state, up to a constant


def snr_prior(cleaner: Tensor) -> tuple[Array, Array]:
    """Gains in dB over the design point, 0 first, and their chances, for the chances of the `BANDS`."""
    sizes, gains = [len(band) for band in BANDS], np.concatenate([[0.0], *BANDS])
    chances = np.r_[1.0, np.repeat(np.divide(cleaner.tolist(), sizes), sizes)]
    return gains[chances > 0], chances[chances > 0]


def noise_hypotheses(cleaner: Tensor, noise_shares: Tensor, antennas: float) -> Hypotheses:
    """For the chances of the `BANDS`, and the noise's share [P, uses] of the energy that each state leaves."""
    size, (gains, chances) = len(noise_shares), (cleaner.new_tensor(each)[:, None] for each in snr_prior(cleaner))
    factors = 10 ** (-gains / 10)
    energies = 1 - noise_shares.detach().clamp(0, 1) * (1 - factors[..., None])  # over those at the design point
    cells = (energies.log().norm(dim=2) * (antennas**0.5 / RESOLUTION)).nan_to_num().round().long()
    total, moment = (
        cleaner.new_zeros(int(cells.max()) + 1, size).scatter_add(0, cells, each.expand_as(cells))
        for each in (chances, chances * factors)
    )
    cell, states = total.nonzero(as_tuple=True)
    return Hypotheses(states, (moment / total)[cell, states].where(cell > 0, 1.0), total[cell, states].log())
