"""Learned and analytic constellations for digital over-the-air computation.

Names are imported on first use, so loading a codebook and decoding with it never loads torch.
"""

from pkgutil import extend_path
from typing import TYPE_CHECKING

from learned_comp._base._lazy import lazy_names

# From the checkout's root this folder hides an installed copy, which alone holds the three mapped packages.
__path__ = extend_path(__path__, __name__)

if TYPE_CHECKING:
    from learned_comp import nn
    from learned_comp._base._errors import Diverged, InputError
    from learned_comp.baselines import (
        analog,
        bit_slicing,
        channelcomp,
        noncoherent,
        orthogonal,
        separate,
        spiral,
        sumcomp,
        sumcomp_tuned,
        tbma,
        veccomp,
    )
    from learned_comp.channels import Cauchy, Channel, Fading, Gaussian, Impairments, Laplace, Noise, Poisson, StudentT
    from learned_comp.codebook._codebook import Codebook
    from learned_comp.codebook._decision_table import DecisionTable
    from learned_comp.codebook._user_tables import read_codebook
    from learned_comp.coding._adaptation import adapt_link
    from learned_comp.coding._sum_code import SumCode
    from learned_comp.problem._link import Link
    from learned_comp.problem._readings import read_readings
    from learned_comp.problem._task import Task
    from learned_comp.train import (
        Autoencoder,
        Comparison,
        Evaluation,
        Experiment,
        InputData,
        Training,
        aggregate,
        compare,
        fit,
        run,
    )

__all__ = [
    "Autoencoder", "Cauchy", "Channel", "Codebook", "Comparison", "DecisionTable", "Diverged", "Evaluation",
    "Experiment", "Fading", "Gaussian", "Impairments", "InputData", "InputError", "Laplace", "Link", "Noise",
    "Poisson", "StudentT", "SumCode", "Task", "Training", "adapt_link", "aggregate", "analog", "bit_slicing",
    "channelcomp", "compare", "fit", "nn", "noncoherent", "orthogonal", "read_codebook", "read_readings", "run",
    "separate", "spiral", "sumcomp", "sumcomp_tuned", "tbma", "veccomp",
]  # fmt: skip
__getattr__ = lazy_names(
    __name__,
    {
        "learned_comp.codebook._codebook": ["Codebook"],
        "learned_comp.codebook._decision_table": ["DecisionTable"],
        "learned_comp._base._errors": ["Diverged", "InputError"],
        "learned_comp.coding._sum_code": ["SumCode"],
        "learned_comp.coding._adaptation": ["adapt_link"],
        "learned_comp.problem._link": ["Link"],
        "learned_comp.problem._readings": ["read_readings"],
        "learned_comp.problem._task": ["Task"],
        "learned_comp.codebook._user_tables": ["read_codebook"],
        ".baselines": [
            "analog",
            "bit_slicing",
            "channelcomp",
            "noncoherent",
            "orthogonal",
            "separate",
            "spiral",
            "sumcomp",
            "sumcomp_tuned",
            "tbma",
            "veccomp",
        ],
        ".channels": [
            "Cauchy",
            "Channel",
            "Fading",
            "Gaussian",
            "Impairments",
            "Laplace",
            "Noise",
            "Poisson",
            "StudentT",
        ],
        ".train": [
            "Autoencoder",
            "Comparison",
            "Evaluation",
            "Experiment",
            "InputData",
            "Training",
            "aggregate",
            "compare",
            "fit",
            "run",
        ],
    },
    packages=["nn"],
)
