"""The product's own transmitter and receiver."""

import copy
from typing import Any, Self

from torch import Tensor, nn

from learned_comp._base import InputError
from learned_comp.channels import Setup, Sounding
from learned_comp.nn._combiner import Combiner
from learned_comp.nn._demapper import Demapper
from learned_comp.nn._mapper import Mapper
from learned_comp.nn.chain._front_end import FrontEnd
from learned_comp.nn.chain._on_links import RadioStage
from learned_comp.nn.chain._precoder import Precoder


class End(nn.Module):
    """One of the two. Its fixed `stage` is made for a channel."""

    stage: RadioStage

    def following(self, setup: Setup) -> Self:
        """This end for another channel. It shares the weights and the hooks."""
        if setup == self.stage.setup:
            return self
        other = copy.copy(self)
        other.stage = type(self.stage)(setup).train(self.stage.training)
        return other

    def check(self) -> None:
        """Refuse a layer that does not fit the stage's channel."""

    def __copy__(self) -> Self:
        """Its parts can be replaced without touching the original's."""
        other = type(self).__new__(type(self))
        vars(other).update(vars(self), _modules=dict(self._modules))
        return other


class TableTransmitter(End):
    """The mapper's table, then the precoder or the beamformers. It keeps the power limit by itself."""

    def __init__(self, mapper: Mapper, setup: Setup) -> None:
        super().__init__()
        self.mapper = mapper
        self.stage = Precoder(setup)

    def forward(self, indices: Tensor, at_nodes: Tensor | None = None) -> Tensor:
        self.check()
        symbols, outputs = self.mapper(indices), self.stage.setup.outputs
        return self.stage(symbols.reshape(-1, outputs, *symbols.shape[-2:]), at_nodes, self.sounding())

    def check(self) -> None:
        mapper, setup = self.mapper, self.stage.setup
        antennas = setup.node_antennas if mapper.beams is None else mapper.beams.directions.shape[1]
        found = mapper.uses, antennas, mapper.intensity
        wanted = setup.uses, setup.node_antennas, setup.channel.intensity
        if found != wanted:
            raise InputError(f"the mapper has (uses, antennas, intensity) = {found}, but the propagation has {wanted}")

    def sounding(self) -> Sounding:
        return Sounding() if self.stage.setup.channel.fading is None else self.mapper.sounding()


class Listener(End):
    """A front end that knows a mapper's table."""

    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self.stage = FrontEnd(setup)

    def features(
        self, antennas: Tensor, at_receiver: Any, mapper: Mapper, combiner: Combiner, point: float | None
    ) -> Tensor:
        sounding = Sounding() if self.stage.setup.channel.fading is None else mapper.sounding()
        return self.stage(antennas, at_receiver, sounding, mapper.alphabet, combiner, point)


class TableReceiver(Listener):
    """The front end, then the demapper."""

    def __init__(self, demapper: Demapper, setup: Setup) -> None:
        super().__init__(setup)
        self.demapper = demapper

    def forward(self, antennas: Tensor, at_receiver: Any = None, point: float | None = None) -> Tensor:
        demapper = self.demapper
        return demapper(self.features(antennas, at_receiver, demapper.mapper, demapper.combiner, point), point)

    def check(self) -> None:
        if (
            given := self.stage.setup.layout.with_spatial(self.demapper.combiner.spatial).width
        ) != self.demapper.features:
            read = (
                f"the demapper reads {self.demapper.features} features, but this propagation's front end gives {given}"
            )
            raise InputError(f"{read}; replace it with a Demapper for that channel")
