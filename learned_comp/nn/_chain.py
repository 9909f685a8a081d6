"""Transmitter, propagation, receiver: the one road from the nodes to a result, and the built-in steps at its ends.

N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import Array, InputError, as_complex, check_kind, simulating
from learned_comp.channels import (
    Additive,
    Alphabet,
    Channel,
    DrawnScene,
    FrontEnd,
    Layout,
    Precoded,
    Reception,
    Scene,
    Setup,
    TransmitConfig,
    arrival_gains,
    can_reweight,
    combining,
    has_outliers,
    separating_noise,
)
from learned_comp.nn._heads import SPEED
from learned_comp.nn._propagation import OnLinks, Propagation

# (threshold, steepness) for the channel estimate, the antennas' energy, and two rounds of residuals
FIRST_ROUNDS = np.array([[4.0, 2.0], [2.0, 2.0], [2.0, 2.0], [2.0, 2.0]])
BLIND_ROUNDS = np.array([[3.0, 2.0], [3.0, 2.0]])  # for the samples' energy, which is all there is to judge without CSI

ROLES = ("transmitter", "propagation", "receiver")
Part = TypeVar("Part", bound=nn.Module)


class Combiner(nn.Module):
    """How far each antenna is trusted where the noise has outliers. Without `rounds` it is the linear combiner.

    With `spatial` it also tells its decoder how alike the antennas are. Where each node's link is known, `front_end`
    chooses the features; by default they are each node's LMMSE estimate.
    """

    def __init__(self, rounds: Array | None, spatial: bool = False, front_end: str | None = None) -> None:
        super().__init__()
        self.spatial = spatial
        self.front_end = front_end
        self.start = rounds
        self.change = None if rounds is None else nn.Parameter(torch.zeros(rounds.shape))

    def forward(self) -> Tensor | None:
        """The rounds, as `reweighted` takes them."""
        if self.change is None:
            return None
        start, change = self.change.new_tensor(self.start), SPEED * self.change
        return torch.stack([start[:, 0] + change[:, 0], start[:, 1] * change[:, 1].exp()], 1)

    def layout(self, setup: Setup) -> Layout:
        """Of the features behind it."""
        return setup.layout.behind(self.front_end, self.spatial)

    def exact(self) -> Array | None:
        rounds = self()
        return None if rounds is None else rounds.detach().cpu().double().numpy()


def first_rounds(channel: Channel, layout: Layout) -> Array | None:
    """Where a robust combiner starts. None if the channel needs none, or has too few antennas for one."""
    if channel.fading is None or layout.front_end in (FrontEnd.DIRECT, FrontEnd.ANTENNAS) or not has_outliers(channel):
        return None
    apart = layout.front_end in (FrontEnd.SEPARATE, FrontEnd.GRAM)
    if can_reweight(layout.antennas, layout.streams * (layout.nodes if apart else 1)):
        return BLIND_ROUNDS if layout.front_end == FrontEnd.COVARIANCE else FIRST_ROUNDS
    return FIRST_ROUNDS[:2] if layout.is_joint and can_reweight(layout.antennas, 1) else None


class Radio(OnLinks):
    """A built-in transmitter or receiver, for the channel of `setup`."""

    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self.setup = setup

    def tx_config(self) -> TransmitConfig:
        return TransmitConfig()

    def misfit(self) -> str | None:
        """Why its weights do not fit that channel, if they do not."""
        return None

    def precode(self, symbols: Tensor, at_nodes: Tensor | None, tx_config: TransmitConfig) -> Tensor:
        """Real symbols [N, L, K, axes] to what the antennas send, [N, U, K, A].

        Nodes that know their links follow a gain curve, or their CSI mode's rule. The others use fixed beamformers.
        """
        setup, fading = self.setup, self.setup.channel.fading
        x = (symbols if setup.channel.intensity else as_complex(symbols, False)).permute(0, 3, 2, 1)
        if fading is None:
            return x
        with simulating(x.device):
            if not isinstance(mode := fading.mode, Precoded):
                return (setup.beams(tx_config, x) * x[..., None, :]).sum(-1)
            if at_nodes is None:
                raise InputError(f"under csi: {mode.name} the transmitter needs the scene's at_nodes")
            if (curve := setup.curve(tx_config)) is not None:
                weights = curve.precoders(torch, at_nodes[:, :, : setup.outputs].swapaxes(2, 3) / setup.level)
                return (weights * x[..., None, :]).sum(-1)
            # A mode's rule undoes the fading alone, and leaves path loss to power control.
            known = at_nodes / at_nodes.real.new_tensor(setup.paths)[:, None]
            return mode.signal(x, known, self._arrivals(tx_config, known))

    def front_end(
        self,
        antennas: Tensor,
        at_receiver: Any,
        tx_config: TransmitConfig,
        alphabet: Callable[[], Alphabet],
        combiner: Combiner,
        point: float | None = None,
    ) -> Tensor:
        """Antennas [N, U, R] and channel knowledge to the real features [N, F] that a decoder reads.

        Args:
            alphabet: Gives what the receiver knows of the symbols.
            point: The operating point, if it is not the channel's own.
        """
        setup, layout = self.setup, combiner.layout(self.setup)
        known, count = at_receiver if layout.counted else (at_receiver, None)
        with simulating(antennas.device):
            if setup.channel.fading is None:
                features = combining.direct(torch, antennas, layout.intensity)[:, : layout.block]
            else:
                arrivals, mode = self._arrivals(tx_config, antennas), setup.channel.fading.mode
                if known is None and mode.informs_receiver:
                    raise InputError(f"under csi: {mode.name} the receiver needs the scene's at_receiver")
                channel = mode.channel_of(known, setup.beams(tx_config, antennas), setup.level, arrivals)
                rounds = None if (rounds := combiner()) is None else rounds.to(antennas.real)
                moments = partial(_moments, alphabet, antennas)
                told = setup.scheduled(tx_config), partial(self._n0, point, antennas), _equalise
                reception = Reception(layout, rounds, arrivals, moments, *told)
                features = mode.features(torch, antennas * (1 / setup.level), channel, reception)
            if count is None:
                return features
            return combining.with_count(torch, features, layout, count.to(features)[:, None] / layout.nodes)

    def _arrivals(self, tx_config: TransmitConfig, like: Tensor) -> Tensor | None:
        """The amplitude [U] with which precoded symbols arrive. Both ends know it beforehand."""
        setup, fading = self.setup, self.setup.channel.fading
        assert fading is not None
        if (curve := setup.curve(tx_config)) is not None:
            return like.real.new_full((setup.uses,), curve.arrival)
        gains = arrival_gains(fading, setup.scheduled(tx_config), setup.outputs, setup.power, self.held_back)
        return None if gains is None else like.real.new_tensor(np.sqrt(gains))

    def _n0(self, point: float | None, like: Tensor) -> Tensor:
        channel = self.setup.channel if point is None else self.setup.channel.at(point)
        assert isinstance(channel, Additive)
        n0 = separating_noise(channel, self.setup.nodes, self.setup.power)
        return like.real.new_full((1, 1), max(n0, combining.LEAST_N0))


def _equalise(y: Tensor, links: Tensor, n0: Tensor) -> tuple[Tensor, Tensor]:
    from learned_comp.channels import sionna_lmmse  # it loads Sionna

    return sionna_lmmse(y, links, n0)


def _moments(alphabet: Callable[[], Alphabet], like: Tensor) -> tuple[Tensor, Tensor]:
    known = alphabet()
    return known.mean.to(like), known.spread.to(like.real)


class Wiring(NamedTuple):
    """What a chain found when its parts last changed."""

    simulated: Propagation | None  # the built-in propagation, which may be inside one of the user's
    setup: Setup | None  # that it had
    tx_config: Callable[[], TransmitConfig]  # of the built-in transmitter, likewise
    misfit: str | None  # parts may be replaced one by one, so a misfit is an error only once the chain runs


class Chain(nn.Module):
    """Three modules, which are wired when the chain is built and when one is assigned."""

    transmitter: Any
    propagation: Any
    receiver: Any
    wiring: Wiring

    def __init__(self, transmitter: nn.Module, propagation: nn.Module, receiver: nn.Module) -> None:
        super().__init__()
        for name, part in zip(ROLES, (transmitter, propagation, receiver), strict=True):
            check_kind(name, part, nn.Module)
            self.add_module(name, part)
        self._wire()

    def forward(self, inputs: Tensor, scene: Scene | None = None) -> Tensor:
        """`scene` has one row for each result. Without it, a fresh one is drawn."""
        scene = self.scene_for(len(inputs), scene)
        sent = self.send(inputs, scene.at_nodes)
        antennas = self._propagate(sent, scene)
        return self._receive(antennas, scene)

    def send(self, inputs: Tensor, at_nodes: Tensor | None = None) -> Tensor:
        """The signal [N, uses, K, A] as it goes on the air."""
        return self.transmitter(inputs, at_nodes)

    def scene_for(self, count: int, given: Scene | None = None) -> Scene:
        """Internal: a fresh scene or the given one, with the channel knowledge that this transmitter leads to."""
        wiring = self.wired()
        if wiring.misfit is not None:
            raise InputError(wiring.misfit)
        scene = self.propagation.draw(count) if given is None else given
        check_kind("scene", scene, Scene)
        if len(scene) != count:
            raise InputError(f"the scene was drawn for {len(scene)} results, but there are {count}")
        if wiring.simulated is None or not isinstance(scene, DrawnScene):
            return scene
        return wiring.simulated.adopted(scene, wiring.tx_config)

    def wired(self) -> Wiring:
        """Internal: the present wiring. A setting of the propagation, such as its channel, may have been assigned."""
        if self.wiring.simulated is not None and self.wiring.simulated.setup is not self.wiring.setup:
            self._wire()
        return self.wiring

    def with_propagation(self, propagation: nn.Module) -> Self:
        """Internal: a chain of the same kind, weights and hooks, that leaves this one as it is."""
        other = with_same_parts(self)
        other.propagation = propagation
        return other

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ROLES:
            return super().__setattr__(name, value)
        check_kind(name, value, nn.Module)
        before = self._modules.copy()
        self._modules[name] = value.train(self.training) if name == "propagation" else value
        try:
            self._wire()
        except InputError:
            self._modules.update(before)
            self._wire()
            raise

    def _propagate(self, sent: Tensor, scene: Scene) -> Tensor:
        return self.propagation(sent, scene)

    def _receive(self, antennas: Tensor, scene: Scene) -> Tensor:
        if not isinstance(self.receiver, Radio):
            return self.receiver(antennas, scene.at_receiver)
        if (simulated := self.wiring.simulated) is not None and simulated.setup.frames:
            antennas = simulated.results_in(antennas)[: len(scene)]
        if isinstance(scene, DrawnScene) and scene.point is not None:
            return self.receiver(antennas, scene.at_receiver, point=scene.point)
        return self.receiver(antennas, scene.at_receiver)

    def _wire(self) -> None:
        """Set the built-in ends to the propagation's channel, and tell the propagation how the nodes send."""
        if not callable(getattr(self.propagation, "draw", None)):
            raise InputError(f"propagation needs a method draw(count), which {type(self.propagation).__name__} lacks")
        simulated, misfit = _find(self.propagation, Propagation), None
        for name in ("transmitter", "receiver"):
            if isinstance(radio := self._modules[name], Radio):
                if simulated is not None and radio.setup != simulated.setup:
                    self._modules[name] = radio = with_same_parts(radio)  # another chain may hold the original
                    radio.setup = simulated.setup
                misfit = misfit or radio.misfit()
        sender = _find(self.transmitter, Radio)
        tx_config = TransmitConfig if sender is None else sender.tx_config
        if simulated is not None:
            simulated.tx_config = tx_config
        self.wiring = Wiring(simulated, simulated.setup if simulated else None, tx_config, misfit)


def with_same_parts(module: Part) -> Part:
    """A copy that shares the weights and the hooks, and whose parts can be replaced without touching the original."""
    other = copy.copy(module)
    vars(other)["_modules"] = vars(module)["_modules"].copy()
    return other


def _find(module: nn.Module, kind: type[Part]) -> Part | None:
    return next((part for part in module.modules() if isinstance(part, kind)), None)
