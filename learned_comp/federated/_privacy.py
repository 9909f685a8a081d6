"""The guarantee of clipping and Gaussian noise on each device.

Replacing a device's update moves its clipped value by at most 2C. With noise of deviation σ, μ = 2C / σ, and rounds add
their μ². The release is then (ε, δ)-private for δ = Φ(μ/2 - ε/μ) - e^ε Φ(-μ/2 - ε/μ).
"""

import hashlib
import math
from collections.abc import Iterable

import torch
from scipy.optimize import brentq
from scipy.special import log_ndtr
from torch import Tensor

from learned_comp._base import check_number, derive_seed
from learned_comp.federated._ranges import pieces


def noise_seed(seed: int, settings: object, tensors: Iterable[Tensor]) -> int:
    """The seed of a round's noise. It depends on all that is released, as the same noise on two different releases
    would cancel in their difference. So a seed that is used again repeats the whole round, or none of its noise."""
    digest = hashlib.blake2b()
    for tensor in tensors:
        for piece in pieces(tensor):
            digest.update(piece.to("cpu", torch.float64).numpy().tobytes())
    return derive_seed(seed, settings, digest.hexdigest())


def _delta(mu: float, epsilon: float) -> float:
    return math.exp(log_ndtr(mu / 2 - epsilon / mu)) - math.exp(min(epsilon + log_ndtr(-mu / 2 - epsilon / mu), 0))


def epsilon_of(mu: float, delta: float) -> float:
    """
    >>> round(epsilon_of(1.0, 1e-5), 3)
    4.377
    """
    check_number("delta", delta, 1e-100, 1)
    if _delta(mu, 0.0) <= delta:
        return 0.0
    enough = mu * (mu / 2 + math.sqrt(2 * math.log(1 / delta)) + 1)  # the first term alone is below δ there
    if mu > 1e6:  # the two terms can no longer be told apart
        return enough
    return float(brentq(lambda epsilon: _delta(mu, epsilon) - delta, 0, enough, xtol=1e-12))


def mu_of(epsilon: float, delta: float) -> float:
    """The inverse of `epsilon_of`."""
    return math.exp(brentq(lambda log_mu: epsilon_of(math.exp(log_mu), delta) - epsilon, -30, 30, xtol=1e-12))
