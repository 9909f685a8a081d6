"""Tables as a channel meets them: the symbols that they send, and what a receiver knows of those beforehand.

N results, U uses, K nodes, L streams, T tables.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from learned_comp._base import Array
from learned_comp.channels._combining import Layout, symbol_moments


class Alphabet(NamedTuple):
    mean: Tensor  # complex [U, K L]
    spread: Tensor  # [U, K L], the standard deviation
    scheduled: Tensor  # [U, K]: a node whose table is all zero in a use is no part of the summed channel there


def alphabet_of(tables: Tensor, prior: Array, nodes: int) -> Alphabet:
    """For complex tables [L, T, q, U] and a prior [1 or K, q]."""
    tables = tables.detach()
    mean, spread = symbol_moments(torch, tables, tables.real.new_tensor(prior), nodes)
    return Alphabet(mean, spread, (tables != 0).any(2).any(0).T.expand(-1, nodes))


def unknown_alphabet(layout: Layout, device: torch.device) -> Alphabet:
    """Every node in every use, with zero mean and unit power."""
    ones = torch.ones(layout.uses, layout.nodes * layout.streams, device=device)
    return Alphabet(0 * ones, ones / layout.streams**0.5, ones[:, : layout.nodes] > 0)


def pick_symbols(tables: Tensor, indices: Tensor) -> Tensor:
    """The rows of real or complex tables [L, T, q, n] for level indices [N, L, K], as [N, L, K, n]."""
    if tables.is_complex():
        pairs = pick_symbols(torch.view_as_real(tables.resolve_conj()).flatten(3), indices)
        return torch.view_as_complex(pairs.unflatten(3, (-1, 2)))
    streams, count, q, width = tables.shape
    rows = torch.arange(streams * count, device=indices.device).reshape(streams, count) * q + indices
    # index_select, unlike plain indexing, adds up its gradient in a fixed order.
    return tables.reshape(-1, width).index_select(0, rows.ravel()).reshape(*rows.shape, width)
