"""Noise laws, and propagation through Sionna."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.channels import _combining as combining
    from learned_comp.channels._beamforming import by_turns, random_beamformers, seen_through, turns_of
    from learned_comp.channels._calibration import Turn, arrival_gains, known_links, safe_mean
    from learned_comp.channels._channel import (
        Channel,
        check_device,
        check_fits,
        check_precoder,
        describe_channel,
        for_gain_curves,
        for_separating,
        has_outliers,
        is_ideal,
        layout_of,
        medium_of,
        pilots_of,
        takes_gain_curves,
        with_csi,
        with_precoder,
        without_knowledge,
    )
    from learned_comp.channels._combining import FrontEnd, Layout, can_reweight, energies, equalised, received_sum
    from learned_comp.channels._csi import CsiMode, Reception
    from learned_comp.channels._csi_modes import CSI_MODES, LINE_CODE, MAX_BLIND_USES, Precoded
    from learned_comp.channels._equivalent import equivalent, first_curve, separating_noise
    from learned_comp.channels._fading import Fading
    from learned_comp.channels._fading_keys import MAX_ANTENNAS, FadingKeys
    from learned_comp.channels._gain_curve import GainCurve
    from learned_comp.channels._impairments import Impairments, is_perfect
    from learned_comp.channels._medium import Medium
    from learned_comp.channels._rayleigh import (
        AntennaArray,
        array_of_antennas,
        as_matrices,
        covariances,
        energy_dof,
        is_rayleigh,
        knows_likelihood,
        log_determinants,
        outer_products,
        rayleigh_model,
        rayleigh_rows,
        rayleigh_terms,
        trace_weights,
        unexplained,
        wishart_rows,
    )
    from learned_comp.channels._setup import Alphabet, Setup, TransmitConfig, pick_symbols, unknown_alphabet
    from learned_comp.channels._sionna import seeded
    from learned_comp.channels.noise._additive import Additive, AdditiveLaw, Gaussian, Normal
    from learned_comp.channels.noise._builtin import (
        LAWS,
        TABLE_STEP,
        Cauchy,
        Laplace,
        LaplaceVariate,
        Noise,
        StudentT,
        StudentVariate,
        distance_table,
    )
    from learned_comp.channels.noise._law import Counting, Law
    from learned_comp.channels.noise._poisson import Poisson, PoissonLaw
    from learned_comp.channels.simulation._mimo import sionna_lmmse
    from learned_comp.channels.simulation._scene import DrawnScene, Scene, Simulator
else:
    __getattr__ = offered(__name__, __file__)

__all__ = ["Cauchy", "Channel", "Fading", "Gaussian", "Impairments", "Laplace", "Noise", "Poisson", "StudentT"]
