"""Descriptions of propagation and hardware. They are checked here, without torch, before any work."""

from dataclasses import dataclass

from learned_comp._base._errors import InputError, check_choice, check_count, check_number

CSI_MODES = ("aggregate", "pilots", "node_pilots", "receiver", "transmitter")
PROFILES = (*(f"{family}-{letter}" for family in ("tdl", "cdl") for letter in "abcde"), "umi")
MAX_ANTENNAS, MAX_SUBCARRIERS, MAX_SYMBOLS = 1024, 4096, 140


@dataclass(frozen=True, kw_only=True)
class Fading:
    """Flat Rayleigh MIMO or an OFDM channel, with an independent link for each node.

    Args:
        kind: "mimo" or "ofdm".
        rx_antennas: Antennas at the receiver.
        tx_antennas: Antennas at each node.
        csi: Who knows the channel: "aggregate", "pilots", "node_pilots", "receiver" or "transmitter".
        rx_correlation: Between neighbouring receive antennas, in the exponential model.
        tx_correlation: Between a node's own antennas. Nodes are never correlated.
        path_loss_db: One loss for each node.
        power_control: Stronger nodes back off until all arrive like the weakest.
        threshold: With csi: transmitter, a node stays silent when its channel's power gain is below this.
        pilots: MIMO: pilot symbols per stream in a coherence block. node_pilots shares them out, at least one each.
        coherence: MIMO with pilots: channel uses in a coherence block, pilots included.
        model: The OFDM profile: tdl-a to tdl-e, cdl-a to cdl-e, or umi.
        delay_spread: RMS delay spread in seconds, for TDL and CDL.
        speed: Of the nodes in m/s; it sets the Doppler spread.
        carrier_frequency: In Hz.
        subcarrier_spacing: In Hz.
        subcarriers: The FFT size.
        guards: Unused subcarriers at the lower and the upper edge.
        cyclic_prefix: In samples.
        symbols: OFDM symbols in a frame.
        pilot_symbols: OFDM with pilots: which symbols of a frame carry them.
        time_domain: Simulate samples even where no impairment needs it.
    """

    kind: str = "mimo"
    rx_antennas: int = 32
    tx_antennas: int = 1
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

    def __post_init__(self) -> None:
        for name in ("path_loss_db", "guards", "pilot_symbols"):
            if isinstance(getattr(self, name), list):
                object.__setattr__(self, name, tuple(getattr(self, name)))
        for name, known in (("kind", ("mimo", "ofdm")), ("csi", CSI_MODES), ("model", PROFILES)):
            check_choice(f"channel.fading.{name}", getattr(self, name), known)
        for name, fewest, most in (
            ("rx_antennas", 1, MAX_ANTENNAS), ("tx_antennas", 1, 64), ("pilots", 1, 1024), ("coherence", 2, 10**9),
            ("subcarriers", 4, MAX_SUBCARRIERS), ("cyclic_prefix", 0, MAX_SUBCARRIERS), ("symbols", 1, MAX_SYMBOLS),
        ):  # fmt: skip
            check_count(f"channel.fading.{name}", getattr(self, name), fewest, most)
        for name, low, high in (
            ("rx_correlation", 0, 0.99), ("tx_correlation", 0, 0.99), ("threshold", 1e-6, 10), ("speed", 0, 300),
            ("delay_spread", 1e-9, 1e-5), ("carrier_frequency", 5e8, 1e11), ("subcarrier_spacing", 1e3, 1e7),
        ):  # fmt: skip
            check_number(f"channel.fading.{name}", getattr(self, name), low, high)
        for loss in self.path_loss_db or ():
            check_number("channel.fading.path_loss_db", loss, 0, 100)
        if self.kind == "ofdm":
            self._check_grid()
        elif self.time_domain or self.speed or self.model != "tdl-a":
            raise InputError("model, speed and time_domain describe OFDM; set channel.fading.kind: ofdm")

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
            raise InputError(f"{self.model} takes its correlation from the array; use a tdl profile or set it to 0")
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


def pilot_energy(fading: Fading | None, nodes: int, streams: int) -> float:
    """What a node spends on pilots for each use that carries data. In OFDM it fills every pilot symbol."""
    turns = pilot_senders(fading, nodes) if fading is not None and fading.kind == "mimo" else 1
    return pilot_share(fading, nodes, streams) / turns


def check_sizes(fading: Fading, nodes: int, streams: int, uses: int) -> None:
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
    if fading.kind == "mimo" and has_pilots(fading) and needed > fading.coherence:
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
    """Whether OFDM must be simulated sample by sample."""
    return bool(
        errors.timing or errors.frequency or errors.burst_probability or errors.adc_range or errors.clip_db is not None
    )


def is_perfect(errors: Impairments) -> bool:
    return not (needs_samples(errors) or errors.phase_deg or errors.gain_db or errors.dropout or errors.dropout_known)
