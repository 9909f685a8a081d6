"""What every kind of link answers. Nothing else in the package asks for a kind's name.

R receive antennas, K nodes, A antennas at a node.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from learned_comp._base import InputError, brief
from learned_comp.channels._csi import NO_PILOTS, CsiMode, PilotPlan
from learned_comp.channels._fading_keys import FadingKeys
from learned_comp.channels._impairments import Impairments

if TYPE_CHECKING:
    from torch import Tensor

    from learned_comp.channels.simulation._channel_model import ChannelModel, ModelSetup


class Sampling(NamedTuple):
    """A request for links to calibrate on."""

    nodes: tuple[int, ...]
    antennas: int  # the first so many at the receiver
    size: int  # sets of links in all
    readings: int  # of one draw at other frequencies, where drawing is costly
    seed: int
    held_back: bool


class LinkKind(ABC):
    """A new kind is a subclass, and a line in `LINK_KINDS`."""

    name: ClassVar[str]
    has_waveform: ClassVar[bool] = False  # whether it has samples in time, and a link for each use
    pilot_keys: ClassVar[tuple[str, ...]]
    given_keys: ClassVar[tuple[str, ...]] = ()  # those that it sets itself

    def __init__(self, keys: FadingKeys, mode: CsiMode) -> None:
        self.keys = keys
        self.mode = mode

    @property
    @abstractmethod
    def is_scattered(self) -> bool:
        """Whether every link is a Rayleigh one."""

    @property
    def is_model(self) -> bool:
        """Otherwise its nodes may differ, and some of its draws may be held back for scoring."""
        return True

    @property
    def has_directions(self) -> bool:
        return False

    @property
    def has_unequal_nodes(self) -> bool:
        """Whether the links themselves differ in their mean gain from node to node."""
        links = self.keys.links
        return links is not None and bool(links.losses_db or links.levelled.losses_db)

    @property
    def grid_size(self) -> int:
        """The resource elements of one realisation."""
        return 1

    def holds_over(self, uses: int) -> bool:
        """Whether the uses of one result meet the same links, or nearly."""
        return True

    def settled(self) -> dict[str, Any]:
        """The values of keys that follow from the links."""
        if self.keys.file is not None:
            raise unpaired_file(self.keys)
        return {}

    @abstractmethod
    def check(self) -> None:
        """Refuse keys that do not fit."""

    @abstractmethod
    def check_sizes(self, nodes: int, streams: int, uses: int) -> None: ...

    def idle_keys(self) -> dict[str, str]:
        """The keys that have no effect, with the reason."""
        reason = f"under csi: {self.mode.name}, which has no pilots"
        return {} if self.mode.has_pilots else dict.fromkeys(self.pilot_keys, reason)

    def idle_beside(self, errors: Impairments) -> dict[str, str]:
        """The keys that have an effect only beside certain impairments."""
        return {}

    def is_sampled(self, errors: Impairments) -> bool:
        """Whether it is simulated sample by sample."""
        return False

    def effort(self, errors: Impairments) -> int:
        """About the numbers that a simulation holds for each link coefficient."""
        return 1

    def pilots(self, nodes: int, streams: int, power: str) -> PilotPlan:
        senders = self.mode.pilot_senders(nodes)
        return self._pilots(senders, streams, power) if senders else NO_PILOTS

    @abstractmethod
    def _pilots(self, senders: int, streams: int, power: str) -> PilotPlan: ...

    @abstractmethod
    def channel_model(self, setup: ModelSetup) -> ChannelModel:
        """The simulation of these links. This imports torch and Sionna."""

    @abstractmethod
    def sample(self, wanted: Sampling) -> Tensor:
        """Links [D, M, R, K, A]: D independent draws, with M sets of links each."""


def unpaired_file(keys: FadingKeys) -> InputError:
    given = f"got {keys.kind} and {brief(keys.file)}"
    return InputError(f"channel.fading.kind: file and a path in channel.fading.file go together; {given}")
