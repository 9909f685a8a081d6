"""What all rounds of one design on one channel share."""

import math
from collections.abc import Callable

from torch import Tensor, nn

from learned_comp._base import Array
from learned_comp.channels import Channel, Noise, is_ideal
from learned_comp.codebook import Codebook, by_table
from learned_comp.federated import _overload
from learned_comp.nn import FixedMapper, Propagation, Scene, System, fixed_system, propagation_for

KEPT_LIMITS = 32  # for so many sets of absent nodes


class DeviceMapper(FixedMapper):
    """The symbols of devices that may break the power limit by their `amplitudes` [K].

    With `paired`, an index stands for two levels, as first · q + second. They are sent as I and Q.
    """

    def __init__(self, codebook: Codebook, channel: Channel, amplitudes: Array, paired: bool) -> None:
        super().__init__(codebook, channel)
        self.amplitudes = None if (amplitudes == 1).all() else amplitudes
        self.paired = paired

    def forward(self, indices: Tensor) -> Tensor:
        if self.paired:
            levels = len(self.task.levels)
            first, second = super().forward(indices // levels), super().forward(indices % levels)
            symbols = (first + second.roll(1, -1)) / math.sqrt(2)
        else:
            symbols = super().forward(indices)
        return symbols if self.amplitudes is None else symbols * symbols.new_tensor(self.amplitudes)[:, None]


class Boosted(nn.Module):
    """The nodes send `gain` times as strongly as their design says, and the receiver divides by that."""

    def __init__(self, propagation: Propagation) -> None:
        super().__init__()
        self.propagation = propagation
        self.gain = 1.0

    def draw(self, count: int) -> Scene:
        return self.propagation.draw(count)

    def forward(self, sent: Tensor, scene: Scene) -> Tensor:
        if self.gain == 1:
            return self.propagation(sent, scene)
        return self.propagation(sent * self.gain, scene) / self.gain


class Route:
    def __init__(self, codebook: Codebook, channel: Channel) -> None:
        self.codebook = codebook
        self.channel = channel
        self.propagation = propagation_for(codebook, channel)
        self._limits: dict[tuple[tuple[int, int], ...], Array] = {}

    @classmethod
    def of(cls, codebook: Codebook, channel: Channel) -> "Route":
        """The codebook keeps its last one. A user's law or medium may have changed under an equal channel."""
        last = codebook.derived.get("route")
        built_in = channel.medium is None and not isinstance(channel, Noise)
        if last is None or not (last.channel is channel or (built_in and last.channel == channel)):
            last = codebook.derived["route"] = cls(codebook, channel)
        return last

    def system(self, amplitudes: Array, paired: bool) -> System:
        mapper = DeviceMapper(self.codebook, self.channel, amplitudes, paired)
        return fixed_system(self.codebook, self.propagation, mapper).with_propagation(Boosted(self.propagation))

    def energy_limits(self, filled: dict[int, int]) -> Array:
        key = tuple(filled.items())
        if key not in self._limits:
            if len(self._limits) >= KEPT_LIMITS:
                self._limits.clear()
            honest = fixed_system(self.codebook, self.propagation)
            self._limits[key] = _overload.energy_limits(honest, self.codebook, filled)
        return self._limits[key]

    def decision_table(self, size: int) -> Callable[[Array], Array] | None:
        """The decoder on a grid, where that is quicker for so many coordinates."""
        codebook, channel = self.codebook, self.channel
        same_counts = not channel.intensity or codebook.receiver.counting == channel.numerics.counting
        return by_table(codebook.decoder, size) if same_counts and is_ideal(channel) else None
