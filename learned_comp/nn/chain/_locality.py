"""The check that each node of a user's transmitter uses only what it can know."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import InputError, generator
from learned_comp.nn.chain._probes import Probes
from learned_comp.problem import Task

TRIALS = 64  # rows with random levels, and as many in which all nodes hold the same


def check_local(send: Callable[[Tensor, Tensor | None], Tensor], task: Task, probes: Probes) -> None:
    """Change half of the nodes, and see that the others send what they did. Some half parts every pair of nodes."""
    indices, known = _trials(task, probes)
    device, sent = indices.device, send(indices, known)
    other_indices, other_known = indices.roll(1, 0), None if known is None else known.roll(1, 0)
    numbers = torch.arange(task.nodes, device=device)
    halves = [(numbers >> bit) % 2 == side for bit in range((task.nodes - 1).bit_length()) for side in (0, 1)]

    def check(found: Tensor, expected: Tensor, cause: str) -> None:
        rounding = 1e-6 * float(sent.abs().nan_to_num().median()) + 1e-12
        if not torch.allclose(found, expected, rtol=1e-4, atol=rounding, equal_nan=True):
            raise InputError(
                f"transmitter: a node's signal depends on {cause}; "
                "a node knows only its own level and link, and the power limit is added for you"
            )

    check(send(indices, known), sent, "chance that torch's seed does not fix")
    for half in halves:
        found = send(other_indices.where(half, indices), known)
        check(found[:, :, ~half], sent[:, :, ~half], "another node's level")
        if known is not None and other_known is not None:
            found = send(indices, other_known.where(half[:, None], known))
            check(found[:, :, ~half], sent[:, :, ~half], "another node's link")
    twice = torch.arange(len(indices), device=device) % TRIALS
    found = send(indices[twice], None if known is None else known[twice])
    check(found[:TRIALS], sent[:TRIALS], "the rest of the batch")


def _trials(task: Task, probes: Probes) -> tuple[Tensor, Tensor | None]:
    """Among many nodes with random levels the highest is always the same, so some rows have equal levels."""
    rng, shape = generator("locality"), (TRIALS, *probes.indices.shape[1:])
    equal = np.broadcast_to(rng.integers(len(task.levels), size=TRIALS), shape[::-1]).T
    indices = probes.indices.new_tensor(np.concatenate([rng.integers(len(task.levels), size=shape), equal]))
    if probes.known is None:
        return indices, None
    rows = indices.new_tensor(rng.integers(len(probes.known), size=(len(indices), 1, 1, task.nodes, 1)))
    return indices, probes.known.take_along_dim(rows, 0)
