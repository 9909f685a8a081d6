"""The channel between the nodes' antennas and the receiver's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from learned_comp._base import InputError, brief, check_choice, check_count, check_kind, describe_tensor, simulating
from learned_comp.channels import Channel, DrawnScene, Scene, Setup, Simulator, Sounding, check_fits
from learned_comp.nn._eager import eager, not_exportable
from learned_comp.nn.chain._on_links import OnLinks
from learned_comp.problem import MAX_NODES, MAX_OUTPUTS, MAX_USES

MAX_RESULTS = 2**31  # in one scene


class Propagation(OnLinks):
    """Any channel, with no front end: the nodes' signals [N, uses, K, A] to the receiver's antennas [N, uses, R].

    Signals are complex, or real for intensities. Without fading R and A are 1. No power limit is applied here.
    Of links from a file, evaluation mode takes the draws that are held back for scoring, and training the others.

    Args:
        outputs: Spatial streams, for which pilots are sent and the summed channel is known.
        power: The nodes' limit, "average" or "peak". A `System` holds its transmitter to it.

    >>> from learned_comp import Gaussian
    >>> propagation = Propagation(Gaussian(snr_db=100), nodes=3)
    >>> scene = propagation.draw(1)
    >>> propagation(torch.ones(1, 1, 3, 1), scene).real.round().tolist()
    [[[3.0]]]
    """

    anchor: Tensor  # follows the module's device and precision

    def __init__(
        self, channel: Channel, nodes: int, uses: int = 1, *, outputs: int = 1, power: str = "average"
    ) -> None:
        super().__init__()
        check_kind("channel", channel, Channel)
        check_count("nodes", nodes, 1, MAX_NODES)
        check_count("uses", uses, 1, MAX_NODES * MAX_USES)  # an orthogonal design gives each node its own
        check_count("outputs", outputs, 1, MAX_OUTPUTS)
        check_choice("power", power, ("average", "peak"))
        self.channel = channel
        self.nodes = int(nodes)
        self.uses = int(uses)
        self.outputs = int(outputs)
        self.power = power
        check_fits(channel, self, self.uses)
        self.register_buffer("anchor", torch.zeros(()), persistent=False)
        self.sounding: Callable[[], Sounding] = Sounding  # internal: that of its system's transmitter
        self._simulators: dict[tuple[torch.device, str, bool], Simulator] = {}
        self._links: int | None = None

    def draw(self, count: int) -> Scene:
        """A fresh scene for so many results, from torch's seed. It fixes the links, the noise and hardware errors.

        Under OFDM the results take random places in up to 64 independent frames, or in more if they need them.
        """
        check_count("count", count, 1, MAX_RESULTS)
        return self.draw_like(int(count), self.anchor)

    @eager
    def forward(self, sent: Tensor, scene: Scene) -> Tensor:
        adopted, setup = self.adopted(scene), self.setup
        shape = len(adopted), self.uses, self.nodes, setup.node_antennas
        if not isinstance(sent, Tensor) or sent.shape != shape or (sent.is_complex() and self.channel.intensity):
            kind = "real intensities" if self.channel.intensity else "a signal"
            raise InputError(f"expected {kind} [N, uses, K, A] = {list(shape)}, got {describe_tensor(sent)}")
        if self.channel.intensity and (sent < 0).any():
            raise InputError("a Poisson channel needs intensities of at least 0; square them, or use a Mapper")
        least = torch.float32 if self.channel.intensity else torch.complex64
        return adopted.send(sent.to(torch.promote_types(sent.dtype, least)))

    @property
    def setup(self) -> Setup:
        """Internal: its settings as one value."""
        return Setup(self.channel, self.nodes, self.uses, self.outputs, self.power)

    @property
    def simulator(self) -> Simulator:
        """Internal: for its device, precision and mode."""
        return self._simulator(self.anchor)

    def draw_like(self, count: int, like: Tensor) -> DrawnScene:
        """Internal: `draw`, for the device and precision of a tensor."""
        if torch.compiler.is_exporting():  # one draw would become a constant
            raise not_exportable(self)
        seed = int(torch.randint(2**62, (), device="cpu"))
        with simulating(like.device):
            simulator = self._simulator(like)
            draw = simulator.draw(count, seed, self._links, spread=self._links is None)
        return DrawnScene(simulator, draw, self.sounding)

    def realise(self, count: int, seed: int, links: int | None = None) -> DrawnScene:
        """Internal: the scene of a given seed, whose results fill one OFDM frame after another."""
        with simulating(self.anchor.device):
            return DrawnScene(self.simulator, self.simulator.draw(count, seed, links), self.sounding)

    def adopted(self, scene: Scene) -> DrawnScene:
        """Internal: a scene of this propagation, or of one that differs only in its operating point."""
        if not isinstance(scene, DrawnScene):
            raise InputError(f"scene must come from Propagation.draw, got {brief(scene)}")
        drawn_for = scene.simulator.setup
        if drawn_for == self.setup:
            return scene
        if type(drawn_for.channel) is not type(self.channel) or drawn_for.at(self.channel.point) != self.setup:
            raise InputError("the scene was drawn for another channel, or for other nodes, uses, outputs or power")
        return scene.through(self.simulator)

    @contextmanager
    def with_links(self, seed: int | None) -> Iterator[None]:
        """Internal: meanwhile the fading has this seed and is drawn only once. Noise and errors stay fresh."""
        self._links = seed
        try:
            yield
        finally:
            self._links = None

    def extra_repr(self) -> str:
        return f"{type(self.channel).__name__} at {self.channel.point:g}, nodes={self.nodes}, uses={self.uses}"

    def __getstate__(self) -> dict[str, Any]:
        """Copies build their own Sionna blocks."""
        return super().__getstate__() | {"_simulators": {}}

    def _simulator(self, like: Tensor) -> Simulator:
        key = like.device, "double" if like.dtype == torch.float64 else "single", self.held_back
        if key not in self._simulators or self._simulators[key].setup != self.setup:
            with simulating(like.device):
                self._simulators[key] = Simulator(self.setup, *key)
        return self._simulators[key]
