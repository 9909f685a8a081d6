"""Holds a user's transmitter to the power limit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from learned_comp._base import InputError, derive_seed, describe_tensor, disturbed, evaluating, simulating, torch_seed
from learned_comp.channels import Scene, Setup
from learned_comp.nn.chain._locality import check_local
from learned_comp.nn.chain._probes import probes_for
from learned_comp.problem import Task

LEAST_POWER = 1e-30


class Limiter:
    """One factor puts the strongest node at the limit. It is worked out from the weights at every call, on fixed
    probes, so it never depends on the batch or on the mode of the system.

    Args:
        setup: That of the product's propagation. None for one that is wholly the user's.
        draw: Gives a scene for a count of results.
    """

    def __init__(self, task: Task, transmitter: nn.Module, setup: Setup | None, draw: Callable[[int], Scene]) -> None:
        self.task = task
        self.transmitter = transmitter
        self.setup = setup
        with _aside():
            first = draw(1)
            self.intensity = not first.links.is_complex() if setup is None else setup.channel.intensity
            self.shape = None if setup is None else setup.uses, task.nodes, first.links.shape[-1]
            self.probes = probes_for(task, draw, few=True)
            with evaluating(transmitter):
                self._tried(transmitter, self.probes.indices, self.probes.known)  # gives lazy modules their sizes
            if self.probes.known is None and self._is_random():
                self.probes = probes_for(task, draw, few=False)
        self.check()

    def __call__(self, sent: Any, rows: int) -> Tensor:
        """What the transmitter gave for so many rows, at the limit."""
        sent, probes = self._signal(sent, rows), self.probes
        with torch_seed(derive_seed("probes"), sent.device):  # by `forward`, so that hooks see only the user's data
            probed = self._signal(self.transmitter.forward(probes.indices, probes.known), len(probes.indices))
        powers = node_powers(probed, self.intensity)
        if self.setup is None or self.setup.power == "average":
            return self._scaled(sent, (powers.mean(1) * probes.weights).sum(0).amax())
        sent = self._scaled(sent, powers.amax())
        excess = node_powers(sent, self.intensity).clamp_min(1)  # on a link beyond all the probes
        return self._scaled(sent, excess[..., None])

    def check(self) -> None:
        """Refuse a transmitter whose nodes know too much, now or once weights that start at zero have moved."""
        with _aside():
            for module in self.transmitter, disturbed(self.transmitter):
                with evaluating(module):
                    check_local(partial(self._tried, module.forward), self.task, self.probes)
            with evaluating(self.transmitter):
                if not self._tried(self.transmitter.forward, self.probes.indices, self.probes.known).isfinite().all():
                    raise InputError("transmitter gives NaN or infinity")

    def _is_random(self) -> bool:
        module = disturbed(self.transmitter).train()
        tried = [self._tried(module.forward, self.probes.indices, None, seed) for seed in range(4)]
        return not all(torch.equal(tried[0], other) for other in tried[1:])

    def _tried(self, send: Callable[..., Any], indices: Tensor, known: Tensor | None, seed: int = 0) -> Tensor:
        try:
            with torch_seed(seed, indices.device):
                sent = send(indices.clone(), None if known is None else known.clone())
        except InputError:
            raise
        except Exception as error:
            given = f"indices {describe_tensor(indices)} and at_nodes {describe_tensor(known)}"
            raise InputError(f"transmitter failed on {given} with {type(error).__name__}: {error}") from error
        return self._signal(sent, len(indices))

    def _signal(self, sent: Any, rows: int) -> Tensor:
        uses, *tail = self.shape
        fits = isinstance(sent, Tensor) and sent.ndim == 4 and sent.shape == (rows, uses or sent.shape[1], *tail)
        if not fits or (self.intensity and sent.is_complex()):
            kind, wanted = "real intensities" if self.intensity else "a signal", [rows, uses or "uses", *tail]
            raise InputError(f"transmitter must give {kind} [N, uses, K, A] = {wanted}, got {describe_tensor(sent)}")
        sent = sent.to(torch.promote_types(sent.dtype, torch.float32 if self.intensity else torch.complex64))
        return sent.abs() if self.intensity else sent

    def _scaled(self, sent: Tensor, power: Tensor) -> Tensor:
        return sent / (power + LEAST_POWER if self.intensity else (power + LEAST_POWER).sqrt())


def node_powers(sent: Tensor, intensity: bool) -> Tensor:
    """[N, U, K], over each node's antennas."""
    return (sent if intensity else sent.real.square() + sent.imag.square()).sum(-1)


@contextmanager
def _aside() -> Iterator[None]:
    """Trials leave torch's generator as it was, and keep tensors that can train."""
    with simulating(torch.device("cpu")), torch.no_grad(), torch_seed(derive_seed("probe scenes")):
        yield
