"""A finished codebook as a system that ends at its decoder's features, so that several decoders can read them."""

from typing import Any

import torch
from torch import Tensor

from learned_comp._base import Array, first_tensor
from learned_comp.channels import Channel, GainCurve, Scene, Setup
from learned_comp.codebook import Codebook
from learned_comp.nn._combiner import Combiner
from learned_comp.nn._mapper import Mapper
from learned_comp.nn._tables import FixedTable, Table
from learned_comp.nn.chain._curve import FixedCurve
from learned_comp.nn.chain._ends import Listener, TableTransmitter
from learned_comp.nn.chain._propagation import Propagation
from learned_comp.nn.chain._system import System
from learned_comp.problem import Link, Task


class FixedMapper(Mapper):
    """A codebook's symbols exactly as they are, also beyond the power limit."""

    def _table_of(self, design: Task | Codebook, channel: Channel, link: Link | None, encoder: Any) -> Table:
        assert isinstance(design, Codebook)
        return FixedTable(design)

    def _following(self, curve: GainCurve, channel: Channel) -> FixedCurve:
        return FixedCurve(curve)


class FeatureReceiver(Listener):
    def __init__(self, mapper: Mapper, combiner: Combiner, setup: Setup) -> None:
        super().__init__(setup)
        self.mapper = mapper
        self.combiner = combiner

    def forward(self, antennas: Tensor, at_receiver: Any, point: float | None = None) -> Tensor:
        return self.features(antennas, at_receiver, self.mapper, self.combiner, point)


def propagation_for(codebook: Codebook, channel: Channel, held_back: bool = True) -> Propagation:
    """Plain sums are kept in double precision, which a fine lattice needs."""
    task = codebook.task
    propagation = Propagation(channel, task.nodes, codebook.uses, outputs=task.outputs, power=codebook.power)
    return propagation.to(torch.float64 if channel.fading is None else torch.float32).train(not held_back)


def fixed_system(codebook: Codebook, propagation: Propagation, mapper: Mapper | None = None) -> System:
    """From level indices to the features [N, F] behind the codebook's own combiner."""
    mapper, setup = mapper or FixedMapper(codebook, propagation.channel), propagation.setup
    receiver = FeatureReceiver(mapper, Combiner(codebook.receiver.reweighting, codebook.receiver.spatial), setup)
    system = System(codebook.task, TableTransmitter(mapper, setup), propagation, receiver)
    return system.to(propagation.anchor.dtype).train(propagation.training)


@torch.no_grad()
def through(system: System, inputs: Array, scene: Scene) -> Array:
    """What a system gives, as [N, -1], for level indices [N, L, K]."""
    indices = torch.as_tensor(inputs, device=first_tensor(system.propagation).device)
    return system(indices, scene).reshape(len(inputs), -1).cpu().double().numpy()
