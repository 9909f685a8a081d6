"""What a receiver can infer that knows no link, in i.i.d. Rayleigh fading.

Each of R antennas then hears a complex normal vector over the U uses, of covariance Σ = Σ_k x_k x_kᴴ + N0 I. Their
sample covariance S follows a complex Wishart law: log p(S | Σ) = -R (tr Σ⁻¹S + log det Σ), up to a term in S.
A covariance is held as the U² real features of the front end.
"""

import math

import torch
from torch import Tensor

from learned_comp._base import as_complex
from learned_comp.channels._combining import covariance

LOADING = 1e-6  # of a covariance's trace, added to its diagonal: single precision can invert nothing worse


def outer_products(symbols: Tensor) -> Tensor:
    """The features of x xᴴ [..., U²], for real symbols [..., 2U]. They add up over the nodes."""
    rows = as_complex(symbols, False).flatten(0, -2)
    return covariance(torch, rows[..., None]).reshape(*symbols.shape[:-1], -1)


def as_matrices(features: Tensor, n0: Tensor | float = 0.0) -> Tensor:
    """Features [..., U²] as Hermitian matrices [..., U, U], with the noise's covariance added."""
    uses = math.isqrt(features.shape[-1])
    energies, pairs = features.split([uses, uses * (uses - 1)], -1)
    rows, columns = torch.triu_indices(uses, uses, 1, device=features.device)
    entries = torch.complex(pairs[..., 0::2], pairs[..., 1::2])
    upper = entries.new_zeros(*features.shape[:-1], uses * uses).index_copy(-1, rows * uses + columns, entries)
    upper = upper.unflatten(-1, (uses, uses))
    return upper + upper.mH + torch.diag_embed(energies + n0 + LOADING * energies.sum(-1, keepdim=True))


def trace_weights(matrices: Tensor) -> Tensor:
    """For Hermitian A [..., U, U], the weights [..., U²] that make tr AS of the features of S."""
    uses = matrices.shape[-1]
    rows, columns = torch.triu_indices(uses, uses, 1, device=matrices.device)
    pairs = torch.view_as_real(matrices[..., rows, columns]).flatten(-2)
    return torch.cat([matrices.diagonal(dim1=-2, dim2=-1).real, 2 * pairs], -1)


def log_determinants(matrices: Tensor) -> Tensor:
    return 2 * torch.linalg.cholesky_ex(matrices)[0].diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def wishart_rows(matrices: Tensor) -> Tensor:
    """[U² + 1, P] for covariances [P, U, U], so that log p(S | Σ) = R [features of S, 1] @ rows."""
    return -torch.cat([trace_weights(torch.linalg.inv_ex(matrices)[0]), log_determinants(matrices)[:, None]], 1).T
