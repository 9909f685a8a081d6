"""Exact and sampled risk, and the design criterion."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.risk import _detection as detection
    from learned_comp.risk import _transforms as transforms
    from learned_comp.risk._compiled import attached, by_autograd
    from learned_comp.risk._criterion import ALL_PAIRS, Pairs, distance, hard_states, pair_losses, separable, separation
    from learned_comp.risk._expectation_propagation import STEPS, alphabets, expectation_propagation, numbers_per_result
    from learned_comp.risk._faded import CovarianceRisk, EnergyRisk, FadedRisk, pairs_for
    from learned_comp.risk._induced import Induced, by_histogram, known_medium
    from learned_comp.risk._lattice import Lattice, lattice_of
    from learned_comp.risk._quadrature import FLOOR, Moments
    from learned_comp.risk._risk import FEW_STATES, LISTED, Inputs, Risk, exact_moments, stand_in
    from learned_comp.risk._untold import CLEANER_CHANCES, noise_hypotheses, snr_prior
else:
    __getattr__ = offered(__name__, __file__)
