"""Hardware errors, as a description."""

from dataclasses import dataclass

from learned_comp._base import InputError, check_count, check_number, settle, warn_idle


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


def needs_samples(errors: Impairments) -> bool:
    """Whether an impairment acts on the samples of a waveform."""
    return bool(
        errors.timing or errors.frequency or errors.burst_probability or errors.adc_range or errors.clip_db is not None
    )


def is_perfect(errors: Impairments) -> bool:
    return not (needs_samples(errors) or errors.phase_deg or errors.gain_db or errors.dropout or errors.dropout_known)
