"""Flat Rayleigh or Rician fading, with pilots in each coherence block."""

from __future__ import annotations

from typing import TYPE_CHECKING

from learned_comp._base import InputError
from learned_comp.channels._fading_keys import GRID_KEYS, FadingKeys, with_antennas
from learned_comp.channels.links._kind import LinkKind, Sampling
from learned_comp.channels.links._pilot_plan import PilotPlan

if TYPE_CHECKING:
    from torch import Tensor

    from learned_comp.channels.simulation._carrier import Carrier, CarrierSetup


class Flat(LinkKind):
    name = "mimo"
    pilot_keys = ("pilots", "coherence")

    @property
    def is_scattered(self) -> bool:
        return self.keys.rician_db is None

    @property
    def has_directions(self) -> bool:
        return self.keys.rician_db is not None

    def check(self) -> None:
        if self.keys.time_domain or self.keys.speed or self.keys.model != FadingKeys.model:
            raise InputError("model, speed and time_domain describe OFDM; set channel.fading.kind: ofdm")

    def check_sizes(self, nodes: int, streams: int, uses: int) -> None:
        senders, coherence = self.mode.pilot_senders(nodes), self.keys.coherence
        if senders and (needed := self._repeats(senders) * senders * streams + uses) > coherence:
            raise InputError(
                f"the pilots do not fit; raise channel.fading.coherence from {coherence} to {needed} or more"
            )

    def idle_keys(self) -> dict[str, str]:
        return dict.fromkeys(GRID_KEYS, f"under kind: {self.name}; that is for kind: ofdm") | super().idle_keys()

    def carrier(self, setup: CarrierSetup) -> Carrier:
        from learned_comp.channels.simulation._mimo import FlatLinks, Mimo

        return Mimo(self.keys, setup, FlatLinks(self.keys, setup.nodes, setup.device))

    def sample(self, wanted: Sampling) -> Tensor:
        from learned_comp.channels.simulation._mimo import FlatLinks

        links = FlatLinks(with_antennas(self.keys, wanted.antennas), len(wanted.nodes), "cpu")
        return links(wanted.size, wanted.seed)[:, None]

    def _repeats(self, senders: int) -> int:
        return -(-self.keys.pilots // senders)

    def _pilots(self, senders: int, streams: int, power: str) -> PilotPlan:
        slots = self._repeats(senders) * senders * streams
        return PilotPlan(senders, self._repeats(senders), senders, slots / max(self.keys.coherence - slots, 1))
