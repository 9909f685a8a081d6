"""The chain for a task: from level indices to estimates of f."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from learned_comp._base import InputError, check_kind, describe_tensor, first_tensor, generator, torch_seed
from learned_comp.channels import LINE_CODE, Channel, Scene, Setup, TransmitConfig, with_precoder
from learned_comp.codebook import Codebook, channel_for
from learned_comp.nn._air import Air
from learned_comp.nn._chain import Chain, Radio, with_same_parts
from learned_comp.nn._demapper import Demapper
from learned_comp.nn._mapper import Mapper, batch_of, checked_indices
from learned_comp.nn._own_transmitter import TRIALS, Limiter, aside, check_local
from learned_comp.nn._propagation import Propagation, rehearsing
from learned_comp.nn._table_radios import TableTransmitter
from learned_comp.problem import SILENT, Link, Task, draw_inputs

TRIAL_ROWS = 8

LAYERS = {"mapper": ("transmitter", Mapper), "demapper": ("receiver", Demapper)}


class TableReceiver(Radio):
    """The front end, then the demapper."""

    def __init__(self, demapper: Demapper, setup: Setup) -> None:
        super().__init__(setup)
        self.demapper = demapper

    def forward(self, antennas: Tensor, at_receiver: Any = None, point: float | None = None) -> Tensor:
        mapper, combiner = self.demapper.mapper, self.demapper.combiner
        tx_config = TransmitConfig() if self.setup.channel.fading is None else mapper.tx_config()
        return self.demapper(self.front_end(antennas, at_receiver, tx_config, mapper.alphabet, combiner, point), point)

    def misfit(self) -> str | None:
        read, given = self.demapper.features, self.demapper.combiner.layout(self.setup).width
        if read != given:
            return (
                f"the demapper reads {read} features, but this propagation's front end gives {given}; "
                "replace it with a Demapper for that channel"
            )
        return None


class System(Chain):
    """Level indices [..., K] to estimates of f [...], through any three modules:

        scene = system.propagation.draw(len(indices))
        sent = system.transmitter(indices, scene.at_nodes)        # then held to the power limit
        antennas = system.propagation(sent, scene)
        estimates = system.receiver(antennas, scene.at_receiver)

    With several outputs, [..., outputs, K] gives [..., outputs]. Each of the three may be replaced.

    Args:
        transmitter: From int64 indices [N, K] and `at_nodes` to the signal [N, uses, K, A]. One factor scales it to
            the propagation's power limit, and intensities are its absolute values. It is refused if a node's signal
            depends on another node's level or link. A silent node's index reaches it as 0, and its signal is zeroed.
        propagation: A `Propagation`, or your own module with its two calls.
        receiver: From antennas [N, uses, R] and `at_receiver` to estimates in f's units, [N] or [N, columns].
            Under `frames=True` it gets whole grids, and may also answer for the last frame's spare places.

    >>> from learned_comp import Codebook, Gaussian
    >>> system = System.of(Codebook.load("max-gaussian"), Gaussian(snr_db=40))
    >>> system(torch.tensor([[0, 7, 3, 1]])).round().tolist()
    [7.0]
    """

    task: Task
    _air: Air | None = None  # the layer around the propagation, once somebody has asked for it
    _sent_by: Mapper | None = None  # the latest built-in transmitter's mapper

    def __init__(self, task: Task, transmitter: nn.Module, propagation: nn.Module, receiver: nn.Module) -> None:
        check_kind("task", task, Task)
        vars(self)["task"] = task
        super().__init__(transmitter, propagation, receiver)
        if not (isinstance(self.transmitter, Radio) and isinstance(self.receiver, Radio)):
            self._try()
        self._check_fit()

    @classmethod
    def of(cls, design: Task | Codebook, channel: Channel, link: Link | None = None) -> "System":
        """The built-in parts. For a codebook they decide as it does; for a task the table is random."""
        return cls.around(demapper_of(design, channel, link))

    @classmethod
    def around(cls, demapper: Demapper) -> "System":
        """Internal: a demapper with its mapper, on its channel."""
        mapper, task = demapper.mapper, demapper.mapper.task
        propagation = Propagation(demapper.channel, task.nodes, mapper.uses, outputs=task.outputs, power=mapper.power)
        setup = propagation.setup
        return cls(task, TableTransmitter(mapper, setup), propagation, TableReceiver(demapper, setup))

    def forward(self, indices: Tensor, scene: Scene | None = None) -> Tensor:
        """`scene` has one row for each result. Without it, a fresh one is drawn."""
        batch, rows = batch_of(self.task, indices)
        if not len(rows):
            return self.forward(rows.new_zeros(1, *rows.shape[1:]))[:0].unflatten(0, batch)
        with self.holding_tables():
            estimates = super().forward(rows, scene)
        return estimates.reshape((*batch, *estimates.shape[1:]))

    def send(self, indices: Tensor, at_nodes: Tensor | None = None) -> Tensor:
        """The transmitter's signal [N, uses, K, A] as it goes on the air: at the power limit."""
        if isinstance(self.transmitter, Radio):
            return self.transmitter(indices, at_nodes)
        whole, limiter = batch_of(self.task, checked_indices(self.task, indices))[1], self._limiter()
        sent = limiter(self.transmitter(whole.clamp_min(0), at_nodes), len(whole))
        return sent * (whole != SILENT)[:, None, :, None] if self.task.active else sent

    def codebook(self) -> Codebook:
        """The present design of a system of the built-in parts, ready to save, compare or export."""
        if (reason := self.why_no_codebook()) is not None:
            raise InputError(f"this system is no codebook: {reason}. Store it with torch.save(system.state_dict(), …)")
        assert self.demapper is not None
        return self.demapper.codebook()

    def objective(self, indices: Tensor, scene: Scene, risk_of: Callable[[Tensor], Tensor]) -> Tensor:
        """Internal: what a gradient step descends, given the risk of estimates."""
        return risk_of(self(indices, scene))

    def charge(self) -> float:
        """Internal: what its latest call cost beside the error, in units of the risk."""
        return 0.0

    def holding_tables(self, tables: Tensor | None = None) -> contextlib.AbstractContextManager[None]:
        """Internal: meanwhile the built-in transmitter's tables are worked out only once."""
        return contextlib.nullcontext() if (mapper := self.mapper) is None else mapper.holding_tables(tables)

    def why_no_codebook(self) -> str | None:
        """Internal: None if it is one."""
        if self.mapper is None:
            return "its transmitter is your own module, and a codebook holds only a table of symbols"
        if self.demapper is None:
            return "its receiver is your own module on the antennas, and a codebook holds only a decoder of features"
        return None if self.demapper.mapper is self.mapper else "its receiver was made for another transmitter"

    @property
    def mapper(self) -> Mapper | None:
        """Internal: that of the built-in transmitter."""
        return self.transmitter.mapper if isinstance(self.transmitter, TableTransmitter) else None

    @property
    def demapper(self) -> Demapper | None:
        """Internal: that of the built-in receiver."""
        return self.receiver.demapper if isinstance(self.receiver, TableReceiver) else None

    @property
    def air(self) -> Air | None:
        """Internal: the layer around the built-in propagation. From now on the system runs through it."""
        if self._air is None and (simulated := self.simulated) is not None:
            air = Air(simulated.channel, simulated.nodes, simulated.uses, outputs=simulated.outputs)
            air.propagation = self.propagation
            vars(self)["_air"] = air
        return self._air

    def use_air(self, air: Air) -> None:
        """Internal: its propagation and its hooks take the place of the present ones."""
        check_kind("air", air, Air)
        if type(air).forward is not Air.forward:
            raise InputError("a system cannot run a subclass of Air; set system.propagation to one of Propagation")
        self.propagation = air.propagation
        vars(self)["_air"] = air

    @property
    def simulated(self) -> Propagation | None:
        """Internal: the built-in propagation, also inside one of the user's."""
        return self.wiring.simulated

    @property
    def is_plain(self) -> bool:
        """Internal: whether the propagation does only what its channel says."""
        return type(self.propagation) is Propagation

    def check(self) -> None:
        """Internal: refuse parts that do not fit together, or a user's that know too much as they are called now."""
        self._check_fit()
        if not isinstance(self.transmitter, Radio):
            self._limiter().check()
        if not (isinstance(self.transmitter, Radio) and isinstance(self.receiver, Radio)):
            self._try()

    def check_hooks(self) -> None:
        """Internal: a hook may let the nodes of the built-in transmitter know too much."""
        if isinstance(self.transmitter, Radio):
            with aside(), rehearsing(self):
                check_local(self.transmitter, self.task, self.scene_for(TRIALS).at_nodes, first_tensor(self).device)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "task":
            self._wire()

    def __getstate__(self) -> dict[str, Any]:
        """Copies draw their own probes."""
        return super().__getstate__() | {"_limiters": {}}

    def _propagate(self, sent: Tensor, scene: Scene) -> Tensor:
        return (self._air or self.propagation)(sent, scene)

    def _receive(self, antennas: Tensor, scene: Scene) -> Tensor:
        estimates, outputs = super()._receive(antennas, scene), len(self.task.results)
        if self.simulated is not None and self.simulated.setup.frames and isinstance(estimates, Tensor):
            spare = -len(scene) % self.simulated.results_per_frame
            estimates = estimates[: len(scene)] if estimates.shape[:1] == (len(scene) + spare,) else estimates
        shapes = [(len(scene), outputs)] + ([(len(scene),)] if outputs == 1 else [])
        if not isinstance(estimates, Tensor) or estimates.is_complex() or estimates.shape not in shapes:
            raise InputError(f"receiver must give real estimates {list(shapes[-1])}, got {describe_tensor(estimates)}")
        return estimates.reshape(shapes[-1])

    def _wire(self) -> None:
        """Also, a receiver follows its transmitter to a new table, and a user's transmitter gets its limiter."""
        super()._wire()
        mapper, demapper, wanted = self.mapper, self.demapper, (self.task.nodes, self.task.outputs)
        for name, part in ("propagation", self.simulated), ("transmitter", mapper and mapper.task):
            if part is not None and (found := (part.nodes, part.outputs)) != wanted:
                raise InputError(f"the {name} has (nodes, outputs) = {found}, but the task has {wanted}")
        if mapper is not None:
            follows = demapper is not None and demapper.mapper is self._sent_by and mapper is not self._sent_by
            if demapper and follows and mapper.stream_tables().shape == demapper.mapper.stream_tables().shape:
                demapper.listen_to(mapper)
            vars(self)["_sent_by"] = mapper
        if self._air is not None and self._air.propagation is not self.propagation:
            air = vars(self)["_air"] = with_same_parts(self._air)
            air.propagation = self.propagation
        self._limiters: dict[tuple[Any, ...], Limiter] = {}
        if not isinstance(self.transmitter, Radio):
            self._limiter()

    def _limiter(self) -> Limiter:
        """For the propagation's device, precision and links."""
        wiring, like = self.wired(), first_tensor(self.propagation)
        key = like.device, like.dtype, wiring.simulated is not None and wiring.simulated.held_back
        if key not in self._limiters:
            self._limiters[key] = Limiter(self.task, self.transmitter, wiring.setup, self.propagation.draw)
        return self._limiters[key]

    def _check_fit(self) -> None:
        mapper, wiring = self.mapper, self.wired()
        if wiring.misfit is not None:
            raise InputError(wiring.misfit)
        if mapper and wiring.setup and wiring.setup.channel.fading and mapper.power != wiring.setup.power:
            raise InputError(f"the table has power={mapper.power!r}, but the propagation has {wiring.setup.power!r}")

    def _try(self) -> None:
        """One pass, which gives lazy modules their sizes. The receiver must then read the same antennas alike, whatever
        the transmitter has been given in between."""
        device = first_tensor(self).device
        inputs = draw_inputs(self.task, 2 * TRIAL_ROWS, generator("system trial"))
        first, second = batch_of(self.task, torch.tensor(inputs, device=device))[1].chunk(2)
        try:
            with aside(), torch_seed(0, device), rehearsing(self):
                self.forward(first)
                scene, estimates = self.scene_for(TRIAL_ROWS), []
                antennas = self._propagate(self.send(first, scene.at_nodes), scene)
                for latest in first, second:
                    self.send(latest, scene.at_nodes)
                    with torch_seed(0, device):
                        estimates.append(self._receive(antennas, scene))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the system failed on a trial batch with {type(error).__name__}: {error}") from error
        if not torch.allclose(estimates[0], estimates[1], rtol=1e-4, atol=0, equal_nan=True):
            raise InputError("receiver: its estimates depend on more than the antennas and at_receiver")


def demapper_of(design: Task | Codebook, channel: Channel, link: Link | None, seed: int = 0) -> Demapper:
    """With a mapper of its own."""
    if isinstance(design, Task):
        channel = channel_with(link, channel)
        return Demapper(Mapper(design, channel, link), channel, seed=seed, joint=True)
    if design.used_power > 1 + 1e-6:
        raise InputError(f"the codebook uses {design.used_power:.4g} times its power limit; use rescaled()")
    channel = channel_for(design, channel_with(link, channel) if link and link.precoder == LINE_CODE else channel)
    return Demapper(Mapper(design, channel, link), channel, design, seed=seed)


def channel_with(link: Link | None, channel: Channel) -> Channel:
    """The channel as a learned design with this link meets it."""
    return channel if link is None else with_precoder(channel, link.precoder)


class HoldsSystem(nn.Module):
    """`mapper`, `air` and `demapper` are parts of `system`: their hooks fire, and setting one replaces that part."""

    system: System

    @property
    def mapper(self) -> Mapper:
        return _present(self.system.mapper)

    @property
    def air(self) -> Air:
        return _present(self.system.air)

    @property
    def demapper(self) -> Demapper:
        return _present(self.system.demapper)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "air":
            self.system.use_air(value)
        elif name in LAYERS:
            role, kind = LAYERS[name]
            check_kind(name, value, kind)
            if getattr(self.system, name) is None:
                raise InputError(f"the {role} is your own module, which has no {name}; replace system.{role} instead")
            radio = with_same_parts(getattr(self.system, role))
            setattr(radio, name, value)
            setattr(self.system, role, radio)
        else:
            if name == "system":
                check_kind(name, value, System)
            super().__setattr__(name, value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_names(state, prefix, prefix + "system.")
        super()._load_from_state_dict(state, prefix, *rest)


def upgrade_names(state: dict[str, Any], prefix: str, system: str) -> None:
    """Up to version 0.1, a state named the weights after the layers alone.

    >>> upgrade_names(state := {"demapper.decoder.bias": 0}, "", "system.")
    >>> state
    {'system.receiver.demapper.decoder.bias': 0}
    """
    for name, (role, _) in LAYERS.items():
        for key in [key for key in state if key.startswith(f"{prefix}{name}.")]:
            state[f"{system}{role}.{key.removeprefix(prefix)}"] = state.pop(key)


def _present(layer: Any) -> Any:
    if layer is None:
        raise AttributeError
    return layer
