"""Each node knows the phase of its link, and undoes it at full power."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from learned_comp._base import InputError
from learned_comp.channels.csi._mode import Truth
from learned_comp.channels.csi._precoded import Calibrated, Precoded
from learned_comp.channels.fading._steering import TINY, hermitian

if TYPE_CHECKING:
    from torch import Tensor


class Phase(Precoded):
    name = "phase"

    def check_sizes(self, streams: int, uses: int) -> None:
        if streams > 1:
            raise InputError("phases alone cannot keep streams apart; for several outputs use csi: transmitter or full")

    def at_nodes(self, truth: Truth) -> Tensor:
        return super().at_nodes(truth).sgn()

    def gain(self, power: str, measured: Calibrated) -> float:
        """The receiver divides by the links' mean amplitude."""
        return max(measured.mean_arrival() ** 2, TINY)

    def precoders(self, xp: Any, known: Any, arrival: Any) -> Any:
        return hermitian(known / (abs(known) + TINY)) / math.sqrt(known.shape[-1])
