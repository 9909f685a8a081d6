"""The chain that trains, validates and is scored."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from learned_comp._base import (
    InputError,
    check_kind,
    checked,
    describe_tensor,
    first_tensor,
    generator,
    simulating,
    torch_seed,
)
from learned_comp.channels import Channel, DrawnScene, Scene, Sounding, for_gain_curves
from learned_comp.codebook import Codebook, channel_for
from learned_comp.nn._air import Air
from learned_comp.nn._demapper import Demapper
from learned_comp.nn._eager import eager
from learned_comp.nn._mapper import Mapper, batch_of, checked_indices
from learned_comp.nn.chain._ends import End, TableReceiver, TableTransmitter
from learned_comp.nn.chain._limiter import Limiter
from learned_comp.nn.chain._on_links import rehearsing
from learned_comp.nn.chain._propagation import Propagation
from learned_comp.problem import SILENT, Link, Task, draw_inputs

ROLES = ("transmitter", "propagation", "receiver")
TRIAL_ROWS = 8

Part = TypeVar("Part", bound=nn.Module)


class System(nn.Module):
    """Level indices [..., K] to estimates of f [...], through any three modules:

        scene = system.propagation.draw(len(indices))
        sent = system.transmitter(indices, scene.at_nodes)        # then held to the power limit
        antennas = system.propagation(sent, scene)
        estimates = system.receiver(antennas, scene.at_receiver)

    With several outputs, [..., outputs, K] gives [..., outputs]. Each of the three may be replaced at any time.

    Args:
        transmitter: From int64 indices [N, K] and `at_nodes` to the signal [N, uses, K, A]. One factor scales it to
            the propagation's power limit, and intensities are its absolute values. It is refused if a node's signal
            depends on another node's level or link. A silent node's index reaches it as 0, and its signal is zeroed.
        propagation: A `Propagation`, or your own module with its two calls.
        receiver: From antennas [N, uses, R] and `at_receiver` to estimates in f's units, [N] or [N, columns].

    >>> from learned_comp import Codebook, Gaussian
    >>> system = System.of(Codebook.load("max-gaussian"), Gaussian(snr_db=40))
    >>> system(torch.tensor([[0, 7, 3, 1]])).round().tolist()
    [7.0]
    """

    transmitter: nn.Module
    propagation: Any
    receiver: nn.Module

    @checked
    def __init__(self, task: Task, transmitter: nn.Module, propagation: nn.Module, receiver: nn.Module) -> None:
        super().__init__()
        self.task = task
        self._connected: tuple[Any, ...] = ()
        self._limiters: dict[tuple[Any, ...], Limiter] = {}
        self._table: tuple[Mapper, ...] = ()  # in a tuple, so that its weights are not counted twice
        self._air: tuple[Air, ...] = ()  # likewise
        for name, part in zip(ROLES, (transmitter, propagation, receiver), strict=True):
            self.add_module(name, part)
        self.check()

    @classmethod
    @checked
    def of(cls, design: Task | Codebook, channel: Channel, link: Link | None = None) -> "System":
        """The product's own parts. For a codebook they decide as it does; for a task the table is random."""
        return cls.around(demapper_of(design, channel, link))

    @classmethod
    def around(cls, demapper: Demapper) -> "System":
        """Internal: a demapper with its mapper, on its channel."""
        mapper, task = demapper.mapper, demapper.mapper.task
        propagation = Propagation(demapper.channel, task.nodes, mapper.uses, outputs=task.outputs, power=mapper.power)
        setup = propagation.setup
        return cls(task, TableTransmitter(mapper, setup), propagation, TableReceiver(demapper, setup))

    @eager
    @checked
    def forward(self, indices: Tensor, scene: Scene | None = None) -> Tensor:
        """`scene` has one row for each result. Without it, a fresh one is drawn."""
        batch, rows = batch_of(self.task, indices)
        if not len(rows):
            return self.forward(rows.new_zeros(1, *rows.shape[1:]))[:0].unflatten(0, batch)
        self._connect()
        scene = self.sounded(self.propagation.draw(len(rows)) if scene is None else scene)
        if len(scene) != len(rows):
            raise InputError(f"the scene was drawn for {len(scene)} results, but the indices have {len(rows)}")
        mapper = self.mapper
        with self._hooks_of_air(rows), contextlib.nullcontext() if mapper is None else mapper.holding_tables():
            antennas = self.propagation(self.send(rows, scene.at_nodes), scene)
            estimates = self._received(antennas, scene)
        return estimates.reshape((*batch, *estimates.shape[1:]))

    @checked
    def send(self, indices: Tensor, at_nodes: Tensor | None = None) -> Tensor:
        """The transmitter's signal [N, uses, K, A] as it goes on the air: at the power limit."""
        self._connect()
        if isinstance(self.transmitter, End):
            return self.transmitter(indices, at_nodes)
        whole, limiter = batch_of(self.task, checked_indices(self.task, indices))[1], self._limiter()
        sent = limiter(self.transmitter(whole.clamp_min(0), at_nodes), len(whole))
        return sent * (whole != SILENT)[:, None, :, None] if self.task.active else sent

    def codebook(self) -> Codebook:
        """The present design of a system of the product's own parts, ready to save, compare or export."""
        self._connect()
        if (reason := self.why_no_codebook()) is not None:
            raise InputError(f"this system is no codebook: {reason}. Store it with torch.save(system.state_dict(), …)")
        assert self.demapper is not None
        return self.demapper.codebook()

    def why_no_codebook(self) -> str | None:
        """Internal: None if it is one."""
        if self.mapper is None:
            return "its transmitter is your own module, and a codebook holds only a table of symbols"
        if self.demapper is None:
            return "its receiver is your own module on the antennas, and a codebook holds only a decoder of features"
        return None if self.demapper.mapper is self.mapper else "its receiver was made for another transmitter"

    @property
    def mapper(self) -> Mapper | None:
        """Internal: that of the product's transmitter."""
        return self.transmitter.mapper if isinstance(self.transmitter, TableTransmitter) else None

    @property
    def demapper(self) -> Demapper | None:
        """Internal: that of the product's receiver."""
        return self.receiver.demapper if isinstance(self.receiver, TableReceiver) else None

    @property
    def air(self) -> Air | None:
        """Internal: the layer around the product's propagation. Its hooks fire when the system runs."""
        if (simulated := self.simulated) is None:
            return None
        self._air = self._air or (Air(simulated.channel, simulated.nodes, simulated.uses, outputs=simulated.outputs),)
        self._air[0].propagation = simulated
        return self._air[0]

    def use_air(self, air: Air) -> None:
        """Internal: its propagation and its hooks take the place of the present ones."""
        self.propagation = air.propagation
        self._air = (air,)

    @property
    def simulated(self) -> Propagation | None:
        """Internal: the product's propagation, also inside one of the user's."""
        return _find(self.propagation, Propagation)

    @property
    def is_plain(self) -> bool:
        """Internal: whether the propagation does only what its channel says."""
        return type(self.propagation) is Propagation

    def with_propagation(self, propagation: nn.Module) -> Self:
        """Internal: a system of the same kind, weights and hooks, that leaves this one as it is."""
        other = copy.copy(self)
        vars(other)["_modules"] = self._modules.copy()
        other.propagation = propagation
        return other

    def parts(self) -> tuple[Any, ...]:
        """Internal: all that can be replaced. Two such tuples are equal while nothing has been."""
        self._connect()
        return self._connected

    def check(self) -> None:
        """Internal: refuse parts that do not fit together, before any work."""
        self._connect()
        for end in self.transmitter, self.receiver:
            if isinstance(end, End):
                end.check()
        mapper, simulated = self.mapper, self.simulated
        if mapper and simulated and simulated.channel.fading and mapper.power != simulated.power:
            raise InputError(f"the table has power={mapper.power!r}, but the propagation has {simulated.power!r}")
        if not isinstance(self.transmitter, End):
            known = bool(self._limiters)
            limiter = self._limiter()
            if known:
                limiter.check()
        if not (isinstance(self.transmitter, End) and isinstance(self.receiver, End)):
            self._try()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ROLES:
            return super().__setattr__(name, value)
        check_kind(name, value, nn.Module)
        before = self._modules.copy()
        try:
            super().__setattr__(name, value)
            self._connect()
            if name == "transmitter" and not isinstance(value, End):
                self._limiter()
        except InputError:
            self._modules.update(before)
            self._connect()
            raise

    def __getstate__(self) -> dict[str, Any]:
        """Copies draw their own probes."""
        return super().__getstate__() | {"_limiters": {}}

    def _state(self) -> tuple[Any, ...]:
        simulated = self.simulated
        setup = None if simulated is None else simulated.setup
        return self.task, self.transmitter, self.propagation, self.receiver, self.mapper, self.demapper, setup

    def _connect(self) -> None:
        """After a part was replaced, the product's ends follow the propagation, and its receiver the table."""
        if self._state() != self._connected:
            self._reconnect()
        simulated = self.simulated
        if simulated is not None and simulated.setup.holds_links_back:  # the ends' gain is set for the links it takes
            for end in self.transmitter, self.receiver:
                if isinstance(end, End):
                    end.stage.train(simulated.training)

    def _reconnect(self) -> None:
        if not callable(getattr(self.propagation, "draw", None)):
            raise InputError(f"propagation needs a method draw(count), which {type(self.propagation).__name__} lacks")
        simulated, mapper, demapper = self.simulated, self.mapper, self.demapper
        for name, part in ("propagation", simulated), ("transmitter", mapper and mapper.task):
            if part is not None and (part.nodes, part.outputs) != (self.task.nodes, self.task.outputs):
                found, wanted = (part.nodes, part.outputs), (self.task.nodes, self.task.outputs)
                raise InputError(f"the {name} has (nodes, outputs) = {found}, but the task has {wanted}")
        if simulated is not None:
            for name in ("transmitter", "receiver"):
                if isinstance(end := self._modules[name], End):
                    self._modules[name] = end.following(simulated.setup)
            simulated.sounding = self._sounding()
        if mapper is not None and demapper is not None and (demapper.mapper,) == self._table:
            demapper.follow(mapper)
        self._table = self._table if mapper is None else (mapper,)
        self._limiters = {}
        self._connected = self._state()

    def _hooks_of_air(self, rows: Tensor) -> contextlib.AbstractContextManager[None]:
        """They see symbols and features at the product's ends, and the signal and the antennas at the user's."""
        if not self._air or self.simulated is None:
            return contextlib.nullcontext()
        setup, sender, listener = self.simulated.setup, self.transmitter, self.receiver
        last = listener.stage if isinstance(listener, End) else self.propagation
        if isinstance(sender, End):
            return self._air[0].relaying(sender.stage, last, (*rows.shape, -1))
        return self._air[0].relaying(self.propagation, last, (len(rows), setup.uses, setup.nodes, -1))

    def _sounding(self) -> Callable[[], Sounding]:
        table = _find(self.transmitter, TableTransmitter)
        return Sounding if table is None else table.sounding

    def sounded(self, scene: Scene) -> Scene:
        """Internal: the scene as this system's nodes sound it."""
        if isinstance(scene, DrawnScene) and self.simulated is not None:
            return self.simulated.adopted(scene).sounded(self._sounding())
        check_kind("scene", scene, Scene)
        return scene

    def _limiter(self) -> Limiter:
        simulated, like = self.simulated, first_tensor(self.propagation)
        key = like.device, like.dtype, simulated is not None and simulated.held_back
        if key not in self._limiters:
            setup = None if simulated is None else simulated.setup
            self._limiters[key] = Limiter(self.task, self.transmitter, setup, self._fresh_scene)
        return self._limiters[key]

    def _fresh_scene(self, count: int) -> Scene:
        return self.sounded(self.propagation.draw(count))

    def _received(self, antennas: Tensor, scene: Scene) -> Tensor:
        if isinstance(self.receiver, End):
            told = {"point": scene.point} if isinstance(scene, DrawnScene) and scene.point is not None else {}
            return self.receiver(antennas, scene.at_receiver, **told)
        estimates, outputs = self.receiver(antennas, scene.at_receiver), len(self.task.results)
        shapes = [(len(scene), outputs)] + [(len(scene),)] * (outputs == 1)
        if not isinstance(estimates, Tensor) or estimates.is_complex() or estimates.shape not in shapes:
            raise InputError(f"receiver must give real estimates {list(shapes[-1])}, got {describe_tensor(estimates)}")
        return estimates.reshape(shapes[-1])

    def _try(self) -> None:
        """One pass, which also gives lazy modules their sizes."""
        device = first_tensor(self).device
        inputs = torch.tensor(draw_inputs(self.task, TRIAL_ROWS, generator("system trial")), device=device)
        try:
            with simulating(device), torch.no_grad(), torch_seed(0, device), rehearsing(self):
                self.forward(inputs)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the system failed on a trial batch with {type(error).__name__}: {error}") from error


def demapper_of(design: Task | Codebook, channel: Channel, link: Link | None, seed: int = 0) -> Demapper:
    """With a mapper of its own."""
    if isinstance(design, Task):
        channel = channel_with(link, channel)
        return Demapper(Mapper(design, channel, link), channel, seed=seed)
    if design.used_power > 1 + 1e-6:
        raise InputError(f"the codebook uses {design.used_power:.4g} times its power limit; use rescaled()")
    channel = channel_for(design, channel)
    return Demapper(Mapper(design, channel, link), channel, design, seed=seed)


def channel_with(link: Link | None, channel: Channel) -> Channel:
    """The channel as a learned design with this link meets it."""
    return channel if link is None or link.precoder == "inversion" else for_gain_curves(channel)


def _find(module: nn.Module, kind: type[Part]) -> Part | None:
    if isinstance(module, kind):
        return module
    return next((part for part in module.modules() if isinstance(part, kind)), None)
