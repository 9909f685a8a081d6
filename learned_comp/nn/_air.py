"""The channel as a layer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from learned_comp._base import (
    InputError,
    as_complex,
    check_choice,
    check_count,
    check_kind,
    checked,
    describe_tensor,
    no_autocast,
)
from learned_comp.channels import Alphabet, Channel, Simulator, check_fits, layout_of
from learned_comp.nn._combiner import Combiner, first_rounds
from learned_comp.nn._eager import eager, not_exportable
from learned_comp.problem import MAX_NODES, MAX_OUTPUTS, MAX_USES


class Air(nn.Module):
    """All nodes' symbols [B, K, axes] to the features [B, F] that a decoder reads, through any channel.

    Each call is a fresh draw that follows torch's seed, in training and evaluation mode alike. No power limit is
    applied. `axes` is 2·uses, or uses for photon counts, and F is `features`. Further leading axes are batch axes.
    Of links from a file, evaluation mode takes the draws that are held back for scoring, and training the others.
    Under OFDM the rows of a batch take random places in up to 64 independent frames, or in more if they need them.

    Args:
        outputs: Spatial streams. With several, the symbols are [B, outputs, K, axes].
        power: The limit that nodes keep when they invert their links: "average" or "peak".

    >>> from learned_comp import Gaussian
    >>> air = Air(Gaussian(snr_db=100), nodes=3)
    >>> air(torch.ones(1, 3, 2)).round().tolist(), air.features
    ([[3.0, 3.0]], 2)
    """

    def __init__(
        self, channel: Channel, nodes: int, uses: int = 1, *, outputs: int = 1, power: str = "average"
    ) -> None:
        super().__init__()
        check_kind("channel", channel, Channel)
        check_count("nodes", nodes, 1, MAX_NODES)
        check_count("uses", uses, 1, MAX_NODES * MAX_USES)  # an orthogonal design gives each node its own
        check_count("outputs", outputs, 1, MAX_OUTPUTS)
        check_choice("power", power, ("average", "peak"))
        self.channel, self.power = channel, power
        self.nodes, self.uses, self.outputs = int(nodes), int(uses), int(outputs)
        check_fits(channel, self, self.uses)
        layout = layout_of(channel, self, self.uses)
        self.axes, self.features = layout.axes, layout.width
        self._simulators: dict[tuple[torch.device, str, bool], Simulator] = {}
        self._first_rounds = first_rounds(channel, layout)
        self._links: int | None = None

    @eager
    @checked
    def forward(
        self,
        symbols: Tensor,
        *,
        beamformers: Tensor | None = None,
        point: float | None = None,
        alphabet: Alphabet | None = None,
        combiner: Combiner | None = None,
    ) -> Tensor:
        """
        Args:
            beamformers: Complex [K, transmit antennas, outputs]. By default each stream has an antenna of its own.
            point: An SNR in dB, or photons, in place of the channel's own.
            alphabet: What a multi-antenna receiver knows of the symbols, from `Mapper.send`. By default that they
                have zero mean and unit power.
            combiner: A demapper's `combiner`, which then trains too. It matters where several antennas meet noise with
                outliers. By default the robust combiner keeps its first settings.
        """
        if torch.compiler.is_exporting():  # one draw would become a constant
            raise not_exportable(self)
        batch = self._batch_shape(symbols)
        symbols = symbols if symbols.dtype == torch.float64 else symbols.float()
        if not batch.numel():
            return symbols.flatten()[:0].reshape(*batch, self.features)
        if self.channel.intensity and (symbols < 0).any():
            raise InputError("a Poisson channel needs intensities of at least 0; square them, or use a Mapper")
        seed, wanted = int(torch.randint(2**62, (), device="cpu")), torch.is_grad_enabled()
        # Sionna's blocks keep tensors between calls, and those made in inference mode could never train again.
        with torch.inference_mode(False), torch.set_grad_enabled(wanted), no_autocast(symbols.device):
            x = as_complex(symbols.reshape(-1, self.outputs, self.nodes, self.axes), self.channel.intensity)
            simulator = self._simulator(symbols)
            rounds = self._first_rounds if combiner is None else combiner()
            draw = simulator.draw(len(x), seed, self._links, spread=self._links is None)
            features = simulator(x, draw, beamformers, alphabet, point, rounds)
        return features.to(symbols.dtype).reshape(*batch, self.features)

    @contextmanager
    def with_links(self, seed: int | None) -> Iterator[None]:
        """Internal: meanwhile the fading has this seed and is drawn only once. Noise and errors stay fresh."""
        self._links = seed
        try:
            yield
        finally:
            self._links = None

    def extra_repr(self) -> str:
        return f"{type(self.channel).__name__} at {self.channel.point:g}, nodes={self.nodes}, features={self.features}"

    def __getstate__(self) -> dict[str, Any]:
        """Copies build their own Sionna blocks."""
        return super().__getstate__() | {"_simulators": {}}

    def _batch_shape(self, symbols: Tensor) -> torch.Size:
        tail = (self.nodes, self.axes) if self.outputs == 1 else (self.outputs, self.nodes, self.axes)
        if not isinstance(symbols, Tensor) or symbols.is_complex() or symbols.shape[-len(tail) :] != tail:
            wanted = ", ".join(map(str, tail))
            raise InputError(f"expected real symbols [B, {wanted}], got {describe_tensor(symbols)}")
        return symbols.shape[: -len(tail)]

    def _simulator(self, symbols: Tensor) -> Simulator:
        held_back = not self.training and self.channel.fading is not None and self.channel.fading.kind == "file"
        key = symbols.device, "double" if symbols.dtype == torch.float64 else "single", held_back
        if key not in self._simulators:
            self._simulators[key] = Simulator(self.channel, self, self.uses, self.power, *key)
        return self._simulators[key]
