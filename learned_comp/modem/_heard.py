"""A frame as the receiver heard it, and whether anybody else was on the air."""

import math
from functools import cached_property

import numpy as np

from learned_comp._base import Array
from learned_comp.modem._links import LINK_SPAN, Links
from learned_comp.modem._ofdm import BINS, GUARD_BINS, SUBCARRIERS, energies, times_of
from learned_comp.modem._sequences import Sequences

CHANCE = 3.3  # standard deviations that a test allows, so that each gives a false alarm in about 2,000 frames
DATA_LEAK, PILOT_LEAK = (
    0.003,
    0.01,
)  # of the signal's power, that offsets and amplifiers may put where it does not belong
GUARD_ALLOWANCE = 2.0  # for filters that weaken the noise beside the band
SWAMPED = 0.5  # of a link's power, on top of twice the design's noise


class Heard:
    """`spectra` is [A, symbols, all bins]."""

    def __init__(self, spectra: Array, sequences: Sequences) -> None:
        plan = sequences.plan
        self.sequences = sequences
        self.plan = plan
        self._spectra = spectra
        self._quiet = self.symbols(plan.quiet)
        sent = np.stack([sequences.pilots(node) for node in range(plan.needs.nodes)]) * math.sqrt(plan.boost)
        pilots = np.moveaxis(self.symbols(plan.pilots.T), 0, 2).astype(np.complex128) / sent[:, :, None]
        self.links = Links(pilots, times_of(plan.pilots.T), float(energies(self._quiet).mean()) / plan.boost)

    @property
    def noise(self) -> float:
        """In an element, over a link's mean power."""
        return self.links.noise * self.plan.boost / self.links.power

    def symbols(self, numbers: Array) -> Array:
        """[A, ..., F]."""
        return self._spectra[:, numbers][..., BINS]

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        return self.sequences.cells()

    @cached_property
    def data(self) -> Array:
        """[A, repeats, N, U], unscrambled."""
        return self._in(self.cells[0]) * self.sequences.scrambling().conj()

    def where(self, results: slice) -> tuple[Array, Array]:
        """The times and the subcarriers [repeats, n] of some results."""
        rows, subcarriers = self.plan.places(self.cells[0][:, results])
        return times_of(self.plan.rows.mean(1))[rows], subcarriers

    def is_intact(self, design_noise: float) -> bool:
        """Whether all that should hold only noise does."""
        empty = energies(self._in(self.cells[1]))
        leak = DATA_LEAK * (float(energies(self.data).mean()) + self.links.power)
        return bool(empty.mean() <= self._most_noise(empty.size, design_noise) + leak) and self._is_even(empty, leak)

    def _most_noise(self, count: int, design_noise: float) -> float:
        """That so many empty elements can hold.

        A frame that is out of step may also fill the quiet symbols, but not the guard bins. A signal that fills
        everything shows only as far more noise than the design is for.
        """
        guards = energies(self._spectra[..., GUARD_BINS])
        return min(
            self.links.noise * self.plan.boost * _by_chance(count, self._quiet.size),
            GUARD_ALLOWANCE * float(guards.mean()) * _by_chance(count, guards.size),
            self.links.power * (SWAMPED + 2 * design_noise),
        )

    def _is_even(self, empty: Array, leak: float) -> bool:
        """Bartlett's test that the empty cells, each quiet symbol and the rest of each pilot have the same variance."""
        links, boost, antennas = self.links, self.plan.boost, len(self._spectra)
        parts = (
            (empty.mean(keepdims=True), empty.size, leak),
            (energies(self._quiet).mean((0, 3)), antennas * SUBCARRIERS, leak),
            (
                links.unexplained * boost,
                antennas * (SUBCARRIERS - LINK_SPAN),
                PILOT_LEAK * boost * links.powers[:, None],
            ),
        )
        noise = links.noise * boost
        excused = [np.maximum(found - allowed, np.minimum(found, noise)).ravel() for found, _, allowed in parts]
        variances = np.concatenate(excused).clip(DATA_LEAK * links.power)
        counts = np.concatenate([np.full(found.size, count) for found, count, _ in parts])
        statistic = 2 * counts @ np.log(np.average(variances, weights=counts) / variances)
        return bool(statistic <= _chi_squared_limit(len(counts) - 1))

    def _in(self, cells: Array) -> Array:
        rows, subcarriers = self.plan.places(cells)
        return self._spectra[:, self.plan.rows[rows], BINS[subcarriers][..., None]]


def _by_chance(count: int, reference: int) -> float:
    """The ratio that two mean energies of so many complex normal numbers reach."""
    return math.exp(CHANCE * math.sqrt(1 / count + 1 / reference))


def _chi_squared_limit(degrees: int) -> float:
    """By Wilson and Hilferty's cube root.

    >>> round(_chi_squared_limit(20))
    48
    """
    spread = 2 / (9 * degrees)
    return degrees * (1 - spread + CHANCE * math.sqrt(spread)) ** 3
