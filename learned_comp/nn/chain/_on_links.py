"""Of links from a file, evaluation mode takes those that are held back for scoring, and training mode the others."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from torch import Tensor, nn

from learned_comp._base import evaluating
from learned_comp.channels import Setup, Sounding, arrival_gains


class OnLinks(nn.Module):
    """A part that meets the links, or whose gain is set for them."""

    @property
    def setup(self) -> Setup:
        raise NotImplementedError

    @property
    def held_back(self) -> bool:
        return not self.training and self.setup.holds_links_back


class RadioStage(OnLinks):
    """A fixed step of the product's transmitter or receiver."""

    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self._setup = setup

    @property
    def setup(self) -> Setup:
        return self._setup

    def arrivals(self, sounding: Sounding, like: Tensor) -> Tensor | None:
        """The amplitude [U] with which precoded symbols arrive. Both ends know it beforehand."""
        setup, fading = self.setup, self.setup.channel.fading
        assert fading is not None
        if (curve := setup.curve(sounding)) is not None:
            return like.real.new_full((setup.uses,), curve.arrival)
        gains = arrival_gains(fading, setup.scheduled(sounding), setup.outputs, setup.power, self.held_back)
        return None if gains is None else like.real.new_tensor(np.sqrt(gains))


@contextmanager
def rehearsing(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, but on the links that training may see."""
    with evaluating(module):
        for part in module.modules():
            part.training = isinstance(part, OnLinks)
        yield
