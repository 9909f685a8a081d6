"""The first step of the product's receiver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from learned_comp._base import InputError, simulating
from learned_comp.channels import Additive, Alphabet, Reception, Sounding, combining, separating_noise
from learned_comp.nn._combiner import Combiner
from learned_comp.nn.chain._on_links import RadioStage


class FrontEnd(RadioStage):
    """Antennas [N, U, R] and channel knowledge to the real features [N, F] that a decoder reads."""

    def forward(
        self,
        antennas: Tensor,
        at_receiver: Any,
        sounding: Sounding,
        alphabet: Callable[[], Alphabet],
        combiner: Combiner,
        point: float | None,
    ) -> Tensor:
        """
        Args:
            alphabet: Gives what the receiver knows of the symbols.
            point: The operating point, if it is not the channel's own.
        """
        setup, layout = self.setup, self.setup.layout.with_spatial(combiner.spatial)
        known, count = at_receiver if layout.counted else (at_receiver, None)
        with simulating(antennas.device):
            if setup.channel.fading is None:
                features = combining.direct(torch, antennas, layout.intensity)[:, : layout.block]
            else:
                arrivals = self.arrivals(sounding, antennas)
                level, mode = setup.level, setup.channel.fading.mode
                if known is None and mode.informs_receiver:
                    raise InputError(f"under csi: {mode.name} the receiver needs the scene's at_receiver")
                channel = mode.channel_of(known, setup.beams(sounding, antennas), level, arrivals)
                rounds = None if (rounds := combiner()) is None else rounds.to(antennas.real)
                moments = partial(_moments, alphabet, antennas)
                reception = Reception(layout, rounds, arrivals, moments, partial(self._equalise, point))
                features = mode.features(torch, antennas / level, channel, reception)
            if count is None:
                return features
            return combining.with_count(torch, features, layout, count.to(features)[:, None] / layout.nodes)

    def _equalise(self, point: float | None, y: Tensor, links: Tensor) -> tuple[Tensor, Tensor]:
        from learned_comp.channels import sionna_lmmse  # it loads Sionna

        channel = self.setup.channel if point is None else self.setup.channel.at(point)
        assert isinstance(channel, Additive)
        return sionna_lmmse(y, links, separating_noise(channel, self.setup.nodes, self.setup.power))


def _moments(alphabet: Callable[[], Alphabet], like: Tensor) -> tuple[Tensor, Tensor]:
    known = alphabet()
    return known.mean.to(like), known.spread.to(like.real)
