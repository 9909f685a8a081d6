"""Noise laws, and propagation through Sionna."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.channels import _combining as combining
    from learned_comp.channels._alphabet import Alphabet, alphabet_of, pick_symbols
    from learned_comp.channels._channel import (
        Channel,
        check_fits,
        describe_channel,
        for_separating,
        has_outliers,
        is_ideal,
        layout_of,
        medium_of,
        with_csi,
    )
    from learned_comp.channels._combining import (
        FRONT_ENDS,
        Layout,
        can_reweight,
        energies,
        equalised,
        front_end_of,
        received_sum,
    )
    from learned_comp.channels._draw import Draw
    from learned_comp.channels._equivalent import equivalent, separating_noise
    from learned_comp.channels._medium import Medium
    from learned_comp.channels._settings import (
        CSI_MODES,
        MAX_ANTENNAS,
        Fading,
        Impairments,
        is_perfect,
        pilot_energy,
        pilot_share,
        precodes,
        separates,
    )
    from learned_comp.channels._simulator import Simulator
    from learned_comp.channels.fading._beamformers import random_beamformers
    from learned_comp.channels.fading._blind import (
        AntennaArray,
        array_of_antennas,
        energy_dof,
        is_rayleigh,
        rayleigh_rows,
        rayleigh_terms,
        unexplained,
    )
    from learned_comp.channels.fading._calibration import Turn
    from learned_comp.channels.fading._precoding import Precoding, by_turns, turns_of
    from learned_comp.channels.noise._additive import Additive, AdditiveLaw
    from learned_comp.channels.noise._gaussian import Gaussian, Normal
    from learned_comp.channels.noise._laplace import Laplace, LaplaceVariate
    from learned_comp.channels.noise._law import Counting, Law
    from learned_comp.channels.noise._own import Noise
    from learned_comp.channels.noise._poisson import Poisson, PoissonLaw
    from learned_comp.channels.noise._registry import LAWS
    from learned_comp.channels.noise._student import TABLE_STEP, Cauchy, StudentT, StudentVariate, distance_table
else:
    __getattr__ = offered(__name__, __file__)

__all__ = ["Cauchy", "Channel", "Fading", "Gaussian", "Impairments", "Laplace", "Noise", "Poisson", "StudentT"]
