"""Fixed inputs and links on which a user's transmitter is tried, and its power measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, InputError, describe_tensor, generator
from learned_comp.channels import Scene
from learned_comp.problem import Task, draw_inputs

ROWS = 8192  # at most, and at least a few for each level
MAX_ENTRIES = 2**20  # level indices in all rows
POOL_ROWS, POOL_LINKS = 2**17, 2**22  # the most scenes, and link coefficients in them, that the rows are chosen from
PIECE_LINKS = 2**18  # drawn at once


class Probes(NamedTuple):
    indices: Tensor  # [N, K], or [N, L, K]
    known: Tensor | None  # what the nodes know
    weights: Tensor  # [N, K]; those of a node add up to 1


def probes_for(task: Task, draw: Callable[[int], Scene], few: bool) -> Probes:
    """Every node holds every level equally often, and the weights bring in the prior.

    Args:
        few: One row for each level is enough, unless the nodes know something or have several streams.
    """
    levels, first = len(task.levels), draw(1)
    rows = max(1, min(ROWS, MAX_ENTRIES // (task.nodes * task.outputs)) // levels) * levels
    known, shares = None, np.ones(levels if few and task.outputs == 1 else rows)
    if first.at_nodes is not None:
        known, shares = _stratified(_pool(first, draw, rows), rows)
    own = np.arange(len(shares)) % levels
    indices = draw_inputs(task, len(shares), generator("probe levels"))
    indices[:, 0] = own[:, None]
    weights = (shares / np.bincount(own, shares)[own])[:, None] * task.prior.T[own]
    device = first.active.device
    chosen = torch.tensor(indices[:, 0] if task.outputs == 1 else indices, device=device)
    return Probes(chosen, known, torch.tensor(weights, dtype=torch.float32, device=device))


def _pool(first: Scene, draw: Callable[[int], Scene], least: int) -> Tensor:
    known, size = first.at_nodes, first.links.numel()
    if not isinstance(known, Tensor) or known.ndim != 5 or known.shape[3] != first.active.shape[1]:
        raise InputError(f"a scene's at_nodes must be None or [N, ., ., K, .], got {describe_tensor(known)}")
    count, piece = max(least, min(POOL_ROWS, POOL_LINKS // size)), max(1, PIECE_LINKS // size)
    pieces: list[Any] = [draw(min(piece, count - start)).at_nodes for start in range(0, count, piece)]
    return torch.cat(pieces).detach()


def _stratified(pool: Tensor, rows: int) -> tuple[Tensor, Array]:
    """For each node, links from the weakest to the strongest, with the share of the pool that each stands for.

    They lie closest at both ends, where a rule such as inversion spends its power.
    """
    bounds = (1 - np.cos(np.linspace(0, np.pi, rows + 1))) / 2
    ranks = torch.tensor((bounds[1:] + bounds[:-1]) / 2 * len(pool), device=pool.device).long()
    order = pool.abs().square().sum((1, 2, 4)).argsort(dim=0, stable=True)[ranks]  # [rows, K]
    return pool.take_along_dim(order[:, None, None, :, None], 0), np.diff(bounds)
