"""Descriptions of propagation and hardware. They are checked here, without torch, before any work."""

import os
from dataclasses import asdict, dataclass
from typing import Any

from learned_comp._base import (
    InputError,
    brief,
    check_choice,
    check_count,
    check_fields,
    check_number,
    settle,
    warn_idle,
)
from learned_comp.channels.fading._link_file import AXES, LinkFile, read_links

CSI_MODES = ("aggregate", "pilots", "node_pilots", "receiver", "transmitter", "full", "phase")
PROFILES = (*(f"{family}-{letter}" for family in ("tdl", "cdl") for letter in "abcde"), "umi")
MAX_ANTENNAS, MAX_SUBCARRIERS, MAX_SYMBOLS = 1024, 4096, 140
LIGHT_SPEED = 299_792_458.0
# A profile's longest delay over its delay spread, from Sionna's tables of TR 38.901. CDL's are no longer than TDL's.
LONGEST_DELAYS = {"a": 9.6586, "b": 4.7834, "c": 8.6523, "d": 12.525, "e": 20.6519}
UMI_LONGEST_DELAY = 5e-6  # seconds; UMi draws its delays, and few links have a longer one
GRID_KEYS = (
    "delay_spread", "carrier_frequency", "subcarrier_spacing", "subcarriers", "guards", "cyclic_prefix", "symbols",
    "pilot_symbols",
)  # fmt: skip


class _Usual(int):
    """A number of antennas that was not asked for, so that a file of links may have another."""


USUAL_RX, USUAL_TX = _Usual(32), _Usual(1)


@dataclass(frozen=True, kw_only=True)
class Fading:
    """Flat Rayleigh MIMO, an OFDM channel or links from a file, with a link for each node.

    Args:
        kind: "mimo", "ofdm" or "file".
        rx_antennas: Antennas at the receiver. Of a file, the first so many; by default all.
        tx_antennas: Antennas at each node; likewise.
        csi: Who knows the channel: "aggregate", "pilots", "node_pilots", "receiver", "transmitter", "full" or
            "phase".
        rx_correlation: Between neighbouring receive antennas, in the exponential model.
        tx_correlation: Between a node's own antennas. Nodes are never correlated.
        path_loss_db: One loss for each node.
        power_control: Stronger nodes back off until all arrive like the weakest.
        threshold: With csi: transmitter or full, a node stays silent when its link's power gain is below this.
        pilots: MIMO: pilot symbols per stream in a coherence block. node_pilots shares them out, at least one each.
        coherence: MIMO with pilots: channel uses in a coherence block, pilots included.
        model: The OFDM profile: tdl-a to tdl-e, cdl-a to cdl-e, or umi.
        delay_spread: RMS delay spread in seconds, for TDL and CDL.
        speed: Of the nodes in m/s; it sets the Doppler spread.
        carrier_frequency: In Hz.
        subcarrier_spacing: In Hz.
        subcarriers: The FFT size.
        guards: Unused subcarriers at the lower and the upper edge.
        cyclic_prefix: In samples. One shorter than the longest delay is simulated in the time domain.
        symbols: OFDM symbols in a frame.
        pilot_symbols: OFDM with pilots: which symbols of a frame carry them.
        time_domain: Simulate samples even where no impairment needs it.
        sector_deg: The nodes' bearings are uniform over a sector this wide; for CDL, UMi, TDL-D and TDL-E.
        csi_error: With csi: transmitter, full or phase, the variance of the error in what a node knows of its link.
        file: For kind: file, an NPZ, NPY or MAT file with a complex array h [draw, node, rx, tx, subcarrier].
    """

    kind: str = "mimo"
    rx_antennas: int = USUAL_RX
    tx_antennas: int = USUAL_TX
    csi: str = "aggregate"
    rx_correlation: float = 0.0
    tx_correlation: float = 0.0
    path_loss_db: tuple[float, ...] | None = None
    power_control: bool = True
    threshold: float = 0.01
    pilots: int = 2
    coherence: int = 64
    model: str = "tdl-a"
    delay_spread: float = 1e-7
    speed: float = 0.0
    carrier_frequency: float = 3.5e9
    subcarrier_spacing: float = 30e3
    subcarriers: int = 64
    guards: tuple[int, ...] = (4, 4)
    cyclic_prefix: int = 16
    symbols: int = 14
    pilot_symbols: tuple[int, ...] = (2, 11)
    time_domain: bool = False
    sector_deg: float = 120.0
    csi_error: float = 0.0
    file: str | None = None

    def __post_init__(self) -> None:
        check_fields(self, "path_loss_db", "guards", "pilot_symbols", section="channel.fading.")
        settle(self)
        for name, known in (("kind", ("mimo", "ofdm", "file")), ("csi", CSI_MODES), ("model", PROFILES)):
            check_choice(f"channel.fading.{name}", getattr(self, name), known)
        for name, fewest, most in (
            ("rx_antennas", 1, MAX_ANTENNAS), ("tx_antennas", 1, 64), ("pilots", 1, 1024), ("coherence", 2, 10**9),
            ("subcarriers", 4, MAX_SUBCARRIERS), ("cyclic_prefix", 0, MAX_SUBCARRIERS), ("symbols", 1, MAX_SYMBOLS),
        ):  # fmt: skip
            check_count(f"channel.fading.{name}", getattr(self, name), fewest, most)
        if self.kind == "file" or self.file is not None:
            self._read_file()
        for name in ("rx_antennas", "tx_antennas"):
            object.__setattr__(self, name, int(getattr(self, name)))
        for name, low, high in (
            ("rx_correlation", 0, 0.99), ("tx_correlation", 0, 0.99), ("threshold", 1e-6, 10), ("speed", 0, 300),
            ("delay_spread", 1e-9, 1e-5), ("carrier_frequency", 5e8, 1e11), ("subcarrier_spacing", 1e3, 1e7),
            ("sector_deg", 0, 360), ("csi_error", 0, 1),
        ):  # fmt: skip
            check_number(f"channel.fading.{name}", getattr(self, name), low, high)
        for loss in self.path_loss_db or ():
            check_number("channel.fading.path_loss_db", loss, 0, 100)
        if self.kind == "ofdm":
            self._check_grid()
        elif self.time_domain or self.speed or self.model != "tdl-a":
            raise InputError("model, speed and time_domain describe OFDM; set channel.fading.kind: ofdm")
        if self.sector_deg != Fading.sector_deg and (self.kind == "file" or is_scattered(self)):
            raise InputError(
                "channel.fading.sector_deg needs links with a direction: a cdl profile, umi, tdl-d or tdl-e"
            )
        if self.csi_error and not precodes(self):
            raise InputError(
                "channel.fading.csi_error is for nodes that know their links: csi: transmitter, full, phase"
            )
        warn_idle("channel.fading", self, self._idle_keys())

    @property
    def links(self) -> LinkFile | None:
        """Internal: what the file held when it was read."""
        return vars(self).get("_links")

    def __eq__(self, other: object) -> bool:
        """Also by `links`, which is no field."""
        return isinstance(other, Fading) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(frozenset(vars(self).items()))

    def _idle_keys(self) -> dict[str, str]:
        """Those that the other keys leave without effect, with the reason."""
        idle: dict[str, str] = {}
        if self.kind != "ofdm":
            idle |= dict.fromkeys(GRID_KEYS, f"under kind: {self.kind}; that is for kind: ofdm")
        else:
            idle |= dict.fromkeys(("pilots", "coherence"), "under kind: ofdm, whose pilots are pilot_symbols")
            if self.model == "umi":
                idle["delay_spread"] = "on umi, which draws its own"
            elif not self.speed:
                idle["carrier_frequency"] = f"on {self.model} without channel.fading.speed"
        if not has_pilots(self):
            keys = ("pilot_symbols",) if self.kind == "ofdm" else ("pilots", "coherence")
            idle |= dict.fromkeys(keys, f"under csi: {self.csi}, which has no pilots")
        if self.csi not in ("transmitter", "full"):
            idle["threshold"] = f"under csi: {self.csi}, in which no node inverts its link"
        if len(set(self.path_loss_db or ())) < 2:
            idle["power_control"] = "unless channel.fading.path_loss_db has unequal losses"
        if self.tx_antennas == 1:
            idle["tx_correlation"] = "with one antenna at a node"
        if self.rx_antennas == 1:
            idle |= dict.fromkeys(("rx_correlation", "sector_deg"), "with one receive antenna")
        return idle

    def _read_file(self) -> None:
        if self.kind != "file" or not isinstance(self.file, str | os.PathLike):
            given = f"got {self.kind} and {brief(self.file)}"
            raise InputError(f"channel.fading.kind: file and a path in channel.fading.file go together; {given}")
        for name in ("rx_correlation", "tx_correlation", *GRID_KEYS):
            if getattr(self, name) != getattr(Fading, name):
                raise InputError(f"channel.fading.{name} has no meaning for links from a file; remove it")
        asked = [None if isinstance(count, _Usual) else int(count) for count in (self.rx_antennas, self.tx_antennas)]
        links = read_links(os.fspath(self.file), *asked)
        if links.h.shape[2] > MAX_ANTENNAS or links.h.shape[3] > 64:
            raise InputError(f"{self.file} has {list(links.h.shape)} as {AXES}; rx may be {MAX_ANTENNAS}, and tx 64")
        settled = {"file": os.fspath(self.file), "_links": links}
        for name, value in (settled | {"rx_antennas": links.h.shape[2], "tx_antennas": links.h.shape[3]}).items():
            object.__setattr__(self, name, value)

    def _check_grid(self) -> None:
        for guard in self.guards:
            check_count("channel.fading.guards", guard, 0, self.subcarriers)
        if len(self.guards) != 2 or used_subcarriers(self) < 1:
            raise InputError(
                f"channel.fading.guards must be two counts that leave some of {self.subcarriers} subcarriers"
            )
        if self.cyclic_prefix > self.subcarriers:
            raise InputError(f"channel.fading.cyclic_prefix must be at most the {self.subcarriers} subcarriers")
        if not self.model.startswith("tdl") and (self.rx_correlation or self.tx_correlation):
            key = "rx_correlation" if self.rx_correlation else "tx_correlation"
            raise InputError(f"{self.model} takes its correlation from the array; use a tdl profile or set {key} to 0")
        places = set(self.pilot_symbols)
        fits = places and places < set(range(self.symbols)) and len(places) == len(self.pilot_symbols)
        if has_pilots(self) and not fits:
            raise InputError(
                f"channel.fading.pilot_symbols {list(self.pilot_symbols)} "
                f"do not fit a frame of {self.symbols} symbols; "
                f"choose distinct ones from 0 to {self.symbols - 1} and leave one for data"
            )


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """Hardware errors. Each node draws its own for every result, or for every OFDM frame. No CSI mode knows them.

    Args:
        phase_deg: Standard deviation of a node's phase error.
        gain_db: Standard deviation of a node's gain error.
        timing: OFDM: a node is late by up to this many samples, uniformly.
        frequency: OFDM: a node's carrier is off by up to this share of the subcarrier spacing, either way.
        clip_db: The amplifier's ceiling above the power limit.
        adc_range: The converter clips I and Q at plus or minus this.
        adc_bits: Its resolution; needs adc_range.
        burst_probability: The chance that a sample is hit by an impulse.
        burst_db: The impulse's power above N0.
        dropout: The chance that a node sends nothing. The wanted result is still f of all nodes.
        dropout_known: Whether the receiver knows how many nodes are active.
    """

    phase_deg: float = 0.0
    gain_db: float = 0.0
    timing: float = 0.0
    frequency: float = 0.0
    clip_db: float | None = None
    adc_range: float | None = None
    adc_bits: int | None = None
    burst_probability: float = 0.0
    burst_db: float = 20.0
    dropout: float = 0.0
    dropout_known: bool = False

    def __post_init__(self) -> None:
        settle(self)
        for name, low, high in (
            ("phase_deg", 0, 360), ("gain_db", 0, 20), ("timing", 0, 256), ("frequency", 0, 1), ("clip_db", -20, 60),
            ("adc_range", 1e-3, 1e6), ("burst_probability", 0, 1), ("burst_db", 0, 80), ("dropout", 0, 0.99),
        ):  # fmt: skip
            if getattr(self, name) is not None:
                check_number(f"channel.impairments.{name}", getattr(self, name), low, high)
        if self.adc_bits is not None:
            check_count("channel.impairments.adc_bits", self.adc_bits, 1, 24)
            if self.adc_range is None:
                raise InputError("channel.impairments.adc_bits needs channel.impairments.adc_range")
        idle = {} if self.burst_probability else {"burst_db": "without channel.impairments.burst_probability"}
        idle |= {} if self.dropout else {"dropout_known": "without channel.impairments.dropout"}
        warn_idle("channel.impairments", self, idle)


def describe_fading(fading: Fading) -> dict[str, Any]:
    """Its keys, as JSON."""
    return {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(fading).items()}


def is_scattered(fading: Fading) -> bool:
    """Whether every link is a Rayleigh one, with no direction."""
    return fading.kind == "mimo" or (fading.kind == "ofdm" and fading.model in ("tdl-a", "tdl-b", "tdl-c"))


def doppler_hz(fading: Fading) -> float:
    """The largest shift."""
    return fading.speed * fading.carrier_frequency / LIGHT_SPEED


def precodes(fading: Fading) -> bool:
    """Whether the nodes know their links, and adapt to them."""
    return fading.csi in ("transmitter", "full", "phase")


def has_pilots(fading: Fading) -> bool:
    return fading.csi in ("pilots", "node_pilots")


def separates(fading: Fading) -> bool:
    """Whether the receiver knows or estimates each node's link."""
    return fading.csi in ("receiver", "node_pilots")


def pilot_senders(fading: Fading, nodes: int) -> int:
    """The pilot sequences of a stream: one that all nodes send together, or one for each."""
    return nodes if fading.csi == "node_pilots" else 1


def pilot_repeats(fading: Fading, nodes: int) -> int:
    """How often each sequence is sent in a block or frame."""
    return len(fading.pilot_symbols) if fading.kind == "ofdm" else -(-fading.pilots // pilot_senders(fading, nodes))


def used_subcarriers(fading: Fading) -> int:
    return fading.subcarriers - sum(fading.guards)


def data_symbols(fading: Fading) -> int:
    return fading.symbols - len(fading.pilot_symbols) * has_pilots(fading)


def pilot_share(fading: Fading | None, nodes: int, streams: int) -> float:
    """Pilot uses for each use that carries data."""
    if fading is None or not has_pilots(fading):
        return 0.0
    if fading.kind == "ofdm":
        return len(fading.pilot_symbols) / data_symbols(fading)
    slots = pilot_repeats(fading, nodes) * pilot_senders(fading, nodes) * streams
    return slots / (fading.coherence - slots)


def pilot_boost(fading: Fading, nodes: int, power: str) -> int:
    """A pilot's power. In OFDM a node puts a symbol's energy on its share of the subcarriers, if the limit allows."""
    return pilot_senders(fading, nodes) if fading.kind == "ofdm" and power == "average" else 1


def pilot_energy(fading: Fading | None, nodes: int, streams: int, power: str) -> float:
    """What a node spends on pilots for each use that carries data."""
    if fading is None:
        return 0.0
    return pilot_share(fading, nodes, streams) * pilot_boost(fading, nodes, power) / pilot_senders(fading, nodes)


def check_sizes(fading: Fading, nodes: int, streams: int, uses: int) -> None:
    if fading.links is not None and fading.links.h.shape[1] != nodes:
        raise InputError(f"{fading.file} has {list(fading.links.h.shape)} as {AXES}, but task.nodes is {nodes}")
    if fading.csi == "phase" and streams > 1:
        raise InputError("phases alone cannot keep streams apart; for several outputs use csi: transmitter or full")
    if streams > min(fading.rx_antennas, fading.tx_antennas):
        raise InputError(
            f"task.outputs asks for {streams} streams, but there are {fading.tx_antennas} transmit and "
            f"{fading.rx_antennas} receive antennas; set channel.fading.tx_antennas "
            f"and rx_antennas to {streams} or more"
        )
    if fading.path_loss_db is not None and len(fading.path_loss_db) != nodes:
        raise InputError(
            f"channel.fading.path_loss_db has {len(fading.path_loss_db)} values, but task.nodes is {nodes}"
        )
    sequences = pilot_senders(fading, nodes) * streams
    needed = pilot_repeats(fading, nodes) * sequences + uses
    if fading.kind != "ofdm" and has_pilots(fading) and needed > fading.coherence:
        raise InputError(
            f"the pilots do not fit; raise channel.fading.coherence from {fading.coherence} to {needed} or more"
        )
    if fading.kind == "ofdm" and has_pilots(fading) and used_subcarriers(fading) % sequences:
        raise InputError(
            f"pilots for {sequences} streams do not fit {used_subcarriers(fading)} subcarriers; "
            f"change channel.fading.guards so that they leave a multiple of {sequences}"
        )
    if fading.kind == "ofdm" and used_subcarriers(fading) * data_symbols(fading) < uses:
        raise InputError(f"a frame has fewer than link.uses = {uses} data elements; raise channel.fading.symbols")
    elements = fading.subcarriers * fading.symbols if fading.kind == "ofdm" else 1
    size = nodes * fading.rx_antennas * fading.tx_antennas * elements
    if size > 2**25 or (separates(fading) and nodes * streams > 256):
        raise InputError(
            "one channel draw is too large: nodes x antennas x grid may be 2^25, and with a link for each node "
            "nodes x outputs may be 256; lower one of them"
        )


def needs_samples(errors: Impairments) -> bool:
    """Whether an impairment acts on the samples of a waveform."""
    return bool(
        errors.timing or errors.frequency or errors.burst_probability or errors.adc_range or errors.clip_db is not None
    )


def shortest_prefix(fading: Fading) -> int:
    """The cyclic prefix that covers the profile's longest delay, to the nearest sample."""
    delay = UMI_LONGEST_DELAY if fading.model == "umi" else LONGEST_DELAYS[fading.model[-1]] * fading.delay_spread
    return round(delay * fading.subcarriers * fading.subcarrier_spacing)


def is_sampled(fading: Fading, errors: Impairments) -> bool:
    """Whether the subcarriers of an OFDM channel disturb each other, so that it is simulated sample by sample."""
    if fading.kind != "ofdm":
        return False
    return fading.time_domain or needs_samples(errors) or fading.cyclic_prefix < shortest_prefix(fading)


def warn_of_idle_frame(fading: Fading, errors: Impairments) -> None:
    """Subcarrier by subcarrier and without motion, time plays no part."""
    if fading.kind != "ofdm" or fading.speed or is_sampled(fading, errors):
        return
    idle = {} if has_pilots(fading) else {"symbols": "without pilots, motion or the time domain"}
    if shortest_prefix(fading) <= Fading.cyclic_prefix:
        idle["cyclic_prefix"] = f"here: any prefix of {shortest_prefix(fading)} or more covers the longest delay"
    warn_idle("channel.fading", fading, idle)


def warn_of_idle_antennas(fading: Fading, streams: int) -> None:
    """A receiver that knows no link reads one antenna for each stream."""
    if fading.csi in ("transmitter", "phase") and fading.rx_antennas > streams:
        reason = f"under csi: {fading.csi}, where the receiver reads only its first {streams}; csi: full uses all"
        keys = ["rx_antennas"] * (fading.kind != "file") + ["rx_correlation", "sector_deg"] * (streams == 1)
        warn_idle("channel.fading", fading, dict.fromkeys(keys, reason))


def is_perfect(errors: Impairments) -> bool:
    return not (needs_samples(errors) or errors.phase_deg or errors.gain_db or errors.dropout or errors.dropout_known)
