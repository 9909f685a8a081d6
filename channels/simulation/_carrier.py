"""What carries the nodes' signals to the antennas.

N results, F frames, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from learned_comp.channels._impairments import Impairments
from learned_comp.channels.links._pilot_plan import PilotPlan
from learned_comp.channels.simulation._draw import Draw


class CarrierSetup(NamedTuple):
    errors: Impairments
    pilots: PilotPlan
    nodes: int
    streams: int
    uses: int
    device: torch.device
    precision: str  # "single" or "double"
    held_back: bool  # whether a file's links are those for scoring


class NoiseLevel(NamedTuple):
    law: Any  # the channel's numerics at the operating point
    felt: float  # N0 beside the nodes' mean path gain, with the bursts' share


class Carrier(ABC):
    group = 1  # consecutive results that share a realisation, and so are not independent

    def realise(self, draw: Draw) -> None:
        """Put the links into the draw."""
        return None

    def response(self, draw: Draw) -> Tensor:
        """The links without path loss, [N, 1 or U, R, K, A]."""
        return draw.links["response"]

    @abstractmethod
    def send(
        self, signal: Tensor, beams: Tensor, gains: Tensor, draw: Draw, noise: NoiseLevel
    ) -> tuple[Tensor, Tensor | None]:
        """Antennas [N, U, R] for a signal [N, U, K, A]. With pilots, also the estimate [N, 1 or U, R, 1 or K, L] of
        Σ_k H_k V_k or of each term.

        Args:
            beams: V_k as [K, A, L], on which pilots are sent.
            gains: What multiplies each node after its amplifier, [F or 1, K or 1].
        """
