"""The built-in kinds of link: flat fading, an OFDM grid, and links from a file."""

from __future__ import annotations

import copy
import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from learned_comp._base import InputError, check_count
from learned_comp.channels._csi import PilotPlan
from learned_comp.channels._fading_keys import (
    GRID_KEYS,
    MAX_ANTENNAS,
    MAX_NODE_ANTENNAS,
    FadingKeys,
    Usual,
    doppler_hz,
    used_subcarriers,
    with_antennas,
)
from learned_comp.channels._impairments import Impairments, needs_samples
from learned_comp.channels.links._kind import LinkKind, Sampling, unpaired_file
from learned_comp.channels.links._link_file import AXES, LinkFile, read_links
from learned_comp.channels.links._sionna_objects import Responses, check_is

if TYPE_CHECKING:
    from torch import Tensor

    from learned_comp.channels.simulation._channel_model import ChannelModel, ModelSetup

# A profile's longest delay over its delay spread, from Sionna's tables of TR 38.901. CDL's are no longer than TDL's.
LONGEST_DELAYS = {"a": 9.6586, "b": 4.7834, "c": 8.6523, "d": 12.525, "e": 20.6519}
UMI_LONGEST_DELAY = 5e-6  # seconds; UMi draws its delays, and few links have a longer one
MOST_TURN = 1.0  # radians of the longest path from a result's first use to its last, within which links count as shared
SCATTERED = ("tdl-a", "tdl-b", "tdl-c")
LEAST_DRAWS = 64  # of a profile, to calibrate on
READ_OVER = 1e9  # Hz; so wide that readings of one draw fade apart
DATASET_READINGS = 16  # within the band, as its draws are all that there is
GRID_EFFORT, WAVEFORM_EFFORT = 4, 16


class OwnModel:
    """Two are equal beside their `Responses`, which tell them apart."""

    def __init__(self, given: Any) -> None:
        check_is("model", given, "channel", "ChannelModel", "a profile's name or ")
        from learned_comp.channels.simulation import _profiles

        self.name = type(given).__name__
        self.dataset = _profiles.read_dataset(given)
        self.source = None if self.dataset is not None else copy.deepcopy(given)
        self.is_scattered = _profiles.is_scattered(given)
        self.has_directions = _profiles.is_placed_here(given)
        self.is_system_level = _profiles.is_system_level(given)
        self._samples: dict[tuple[Any, ...], Responses] = {}

    def responses(self, keys: Any) -> Responses:
        from learned_comp.channels.simulation import _profiles

        placing = keys.speed, keys.sector_deg, keys.power_control and self.is_system_level
        if self.dataset is None and placing not in self._samples:
            self._samples[placing] = _profiles.sample_of(self.source, keys)
        return self.dataset or self._samples[placing]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnModel) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __deepcopy__(self, memo: dict[int, Any]) -> OwnModel:
        return self

    def __repr__(self) -> str:
        return f"<{self.name}>"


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

    def channel_model(self, setup: ModelSetup) -> ChannelModel:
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


class OfdmGrid(LinkKind):
    name = "ofdm"
    has_waveform = True
    pilot_keys = ("pilot_symbols",)

    @property
    def is_scattered(self) -> bool:
        return self.own.is_scattered if self.own else self.keys.model in SCATTERED

    @property
    def has_directions(self) -> bool:
        return self.own.has_directions if self.own else not self.is_scattered

    @property
    def is_model(self) -> bool:
        return self.own is None or self.is_scattered or (self.own.dataset is None and self.transmitters == 1)

    @property
    def has_unequal_nodes(self) -> bool:
        return super().has_unequal_nodes or bool(self.own and self.own.is_system_level and not self.keys.power_control)

    @property
    def own(self) -> OwnModel | None:
        return self.keys.model if isinstance(self.keys.model, OwnModel) else None

    @property
    def transmitters(self) -> int:
        return 1 if self.keys.responses is None else self.keys.responses.transmitters

    @property
    def grid_size(self) -> int:
        return self.keys.subcarriers * self.keys.symbols

    @property
    def data_symbols(self) -> int:
        return self.keys.symbols - len(self.keys.pilot_symbols) * self.mode.has_pilots

    @property
    def longest_delay(self) -> float:
        keys = self.keys
        if keys.responses is not None:
            return keys.responses.longest_delay
        return UMI_LONGEST_DELAY if keys.model == "umi" else LONGEST_DELAYS[keys.model[-1]] * keys.delay_spread

    @property
    def shortest_prefix(self) -> int:
        """The cyclic prefix that covers the profile's longest delay, to the nearest sample."""
        return round(self.longest_delay * self.keys.subcarriers * self.keys.subcarrier_spacing)

    def holds_over(self, uses: int) -> bool:
        """The uses lie on neighbouring subcarriers, but for a result that runs on into the next symbol."""
        turn = 2 * math.pi * self.longest_delay * self.keys.subcarrier_spacing * (uses - 1)
        return turn <= MOST_TURN and used_subcarriers(self.keys) % uses == 0

    def settled(self) -> dict[str, Any]:
        """A user's model must have the antennas that were asked for. Once read, its first so many can be taken."""
        keys, found = self.keys, super().settled()
        if isinstance(keys.model, str):
            return found
        model = self.own or OwnModel(keys.model)
        moves_nodes = model.is_system_level and model.has_directions
        for name in ("rx_correlation", "tx_correlation", "delay_spread", "carrier_frequency", "speed"):
            if getattr(keys, name) != getattr(FadingKeys, name) and not (name == "speed" and moves_nodes):
                raise InputError(f"channel.fading.{name} is for a profile's name; give it to your {model.name}")
        vars(read := copy.copy(keys))["model"] = model
        links = model.responses(read)
        for name, held, most in zip(
            ("rx_antennas", "tx_antennas"), links.h.shape[2:4], (MAX_ANTENNAS, MAX_NODE_ANTENNAS), strict=True
        ):
            found[name] = held if isinstance(asked := getattr(keys, name), Usual) else asked
            if found[name] > held or (found[name] < held and not self.own):
                raise InputError(f"channel.fading.{name} is {asked}, but the {model.name} has {held}; leave it out")
            check_count(f"the {model.name}'s {name}", held, 1, most)
        return found | {"model": model, "_links": links.levelled if keys.power_control else links}

    def check(self) -> None:
        keys = self.keys
        if keys.rician_db is not None:
            raise InputError("channel.fading.rician_db is for kind: mimo; tdl-d, tdl-e, cdl-d and cdl-e have their own")
        for guard in keys.guards:
            check_count("channel.fading.guards", guard, 0, keys.subcarriers)
        if len(keys.guards) != 2 or used_subcarriers(keys) < 1:
            raise InputError(
                f"channel.fading.guards must be two counts that leave some of {keys.subcarriers} subcarriers"
            )
        if keys.cyclic_prefix > keys.subcarriers:
            raise InputError(f"channel.fading.cyclic_prefix must be at most the {keys.subcarriers} subcarriers")
        if keys.dc_null and not keys.guards[0] <= keys.subcarriers // 2 < keys.subcarriers - keys.guards[1]:
            raise InputError("channel.fading.dc_null is for a middle subcarrier that the guards leave in use")
        if (
            keys.responses
            and self.own
            and self.own.dataset
            and 1 < (steps := keys.responses.paths.shape[5]) < keys.symbols
        ):
            raise InputError(f"the CIRDataset has {steps} time steps, but a frame has {keys.symbols} symbols")
        if (keys.rx_correlation or keys.tx_correlation) and not keys.model.startswith("tdl"):
            key = "rx_correlation" if keys.rx_correlation else "tx_correlation"
            raise InputError(f"{keys.model} takes its correlation from the array; use a tdl profile or set {key} to 0")
        places = set(keys.pilot_symbols)
        fits = places and places < set(range(keys.symbols)) and len(places) == len(keys.pilot_symbols)
        if self.mode.has_pilots and not fits:
            raise InputError(
                f"channel.fading.pilot_symbols {list(keys.pilot_symbols)} "
                f"do not fit a frame of {keys.symbols} symbols; "
                f"choose distinct ones from 0 to {keys.symbols - 1} and leave one for data"
            )

    def check_sizes(self, nodes: int, streams: int, uses: int) -> None:
        if self.own and self.transmitters not in (1, nodes):
            raise InputError(
                f"channel.fading.model: the {self.own.name} has {self.transmitters} transmitters, but task.nodes is "
                f"{nodes}; give it one for each node, or one in all"
            )
        sequences, subcarriers = self.mode.pilot_senders(nodes) * streams, used_subcarriers(self.keys)
        if sequences and subcarriers % sequences:
            raise InputError(
                f"pilots for {sequences} streams do not fit {subcarriers} subcarriers; "
                f"change channel.fading.guards or dc_null so that they leave a multiple of {sequences}"
            )
        if subcarriers * self.data_symbols < uses:
            raise InputError(f"a frame has fewer than link.uses = {uses} data elements; raise channel.fading.symbols")

    def idle_keys(self) -> dict[str, str]:
        idle = dict.fromkeys(Flat.pilot_keys, "under kind: ofdm, whose pilots are pilot_symbols")
        if self.keys.model == "umi":
            idle["delay_spread"] = "on umi, which draws its own"
        elif not self.own and not self.keys.speed:
            idle["carrier_frequency"] = f"on {self.keys.model} without channel.fading.speed"
        return idle | super().idle_keys()

    def idle_beside(self, errors: Impairments) -> dict[str, str]:
        """Subcarrier by subcarrier and without motion, time plays no part."""
        if doppler_hz(self.keys) or self.is_sampled(errors):
            return {}
        idle = {} if self.mode.has_pilots else {"symbols": "without pilots, motion or the time domain"}
        if self.shortest_prefix <= FadingKeys.cyclic_prefix:
            idle["cyclic_prefix"] = f"here: any prefix of {self.shortest_prefix} or more covers the longest delay"
        return idle

    def is_sampled(self, errors: Impairments) -> bool:
        """The time domain is needed where the subcarriers interfere with each other."""
        return self.keys.time_domain or needs_samples(errors) or self.keys.cyclic_prefix < self.shortest_prefix

    def effort(self, errors: Impairments) -> int:
        return WAVEFORM_EFFORT if self.is_sampled(errors) else GRID_EFFORT

    def channel_model(self, setup: ModelSetup) -> ChannelModel:
        from learned_comp.channels.simulation._ofdm import Ofdm

        return Ofdm(self.keys, setup, self.is_sampled(setup.errors))

    def sample(self, wanted: Sampling) -> Tensor:
        import torch

        from learned_comp.channels.simulation._profiles import Profile

        if self.is_scattered:
            return Flat(self.keys, self.mode).sample(wanted)
        keys, several = with_antennas(self.keys, wanted.antennas), self.transmitters > 1
        profile = Profile(keys, self.transmitters if several else len(wanted.nodes), "cpu", True, wanted.held_back)
        frequencies = torch.linspace(0, READ_OVER, wanted.readings)
        if self.own and self.own.dataset:
            frequencies = torch.linspace(-0.5, 0.5, DATASET_READINGS) * used_subcarriers(keys) * keys.subcarrier_spacing
        gains, delays = profile(max(LEAST_DRAWS, wanted.size // len(frequencies)), 1, 1.0, wanted.seed)
        if several:
            gains, delays = gains[:, :, :, list(wanted.nodes)], delays[:, :, list(wanted.nodes)]
        phases = torch.exp(-2j * math.pi * delays[:, 0, :, :, None] * frequencies)
        return torch.einsum("drkap,dkpm->dmrka", gains[:, 0, ..., 0], phases)

    def _pilots(self, senders: int, streams: int, power: str) -> PilotPlan:
        """A node puts a symbol's energy on its share of the subcarriers, if the limit allows."""
        repeats = len(self.keys.pilot_symbols)
        return PilotPlan(senders, repeats, senders if power == "average" else 1, repeats / self.data_symbols)


class FromFile(Flat):
    name = "file"
    given_keys = ("rx_antennas",)

    @property
    def is_scattered(self) -> bool:
        return False

    @property
    def links(self) -> LinkFile:
        assert self.keys.links is not None
        return self.keys.links

    @property
    def is_model(self) -> bool:
        return False

    def settled(self) -> dict[str, Any]:
        keys = self.keys
        if not isinstance(keys.file, str | os.PathLike):
            raise unpaired_file(keys)
        for name in ("rx_correlation", "tx_correlation", "distances_m", "rician_db", *GRID_KEYS):
            if getattr(keys, name) != getattr(FadingKeys, name):
                raise InputError(f"channel.fading.{name} has no meaning for links from a file; remove it")
        asked = [None if isinstance(count, Usual) else int(count) for count in (keys.rx_antennas, keys.tx_antennas)]
        links = read_links(os.fspath(keys.file), *asked)
        links = links.levelled if keys.power_control else links
        receiving, sending = links.h.shape[2:4]
        if receiving > MAX_ANTENNAS or sending > MAX_NODE_ANTENNAS:
            limits = f"rx may be {MAX_ANTENNAS}, and tx {MAX_NODE_ANTENNAS}"
            raise InputError(f"{keys.file} has {list(links.h.shape)} as {AXES}; {limits}")
        return {"file": os.fspath(keys.file), "_links": links, "rx_antennas": receiving, "tx_antennas": sending}

    def check_sizes(self, nodes: int, streams: int, uses: int) -> None:
        if self.links.h.shape[1] != nodes:
            raise InputError(f"{self.keys.file} has {list(self.links.h.shape)} as {AXES}, but task.nodes is {nodes}")
        super().check_sizes(nodes, streams, uses)

    def channel_model(self, setup: ModelSetup) -> ChannelModel:
        import torch

        from learned_comp.channels.simulation._mimo import Mimo

        def drawn(count: int, seed: int) -> Tensor:
            return torch.tensor(self.links.sample(count, seed, setup.held_back), device=setup.device).contiguous()

        return Mimo(self.keys, setup, drawn)

    def sample(self, wanted: Sampling) -> Tensor:
        import torch

        chosen = replace(self.links, h=self.links.h[:, list(wanted.nodes), : wanted.antennas])
        return torch.tensor(chosen.sample(wanted.size, wanted.seed, wanted.held_back))[:, None]


LINK_KINDS: dict[str, type[LinkKind]] = {kind.name: kind for kind in (Flat, OfdmGrid, FromFile)}
