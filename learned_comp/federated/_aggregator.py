"""Aggregation over many rounds: compression with error feedback, and the account of privacy."""

import math
import secrets
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from learned_comp._base import (
    InputError,
    Notice,
    brief,
    check_choice,
    check_count,
    check_kind,
    check_number,
    derive_seed,
)
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook
from learned_comp.federated._memory import (
    Device,
    Form,
    Memory,
    check_same_form,
    compressed_shapes,
    form_of,
    name_of,
    working_dtype,
)
from learned_comp.federated._notices import FEW, POWER_RATIO, misfit_power
from learned_comp.federated._privacy import epsilon_of
from learned_comp.federated._ranges import largest, pieces
from learned_comp.federated._round import Aggregated, Round, Rules, Tampering
from learned_comp.federated._updates import Path, entry_name
from learned_comp.federated._uplink import is_histogram, is_vote, why_power_stays
from learned_comp.federated.compression._codewords import histogram_like
from learned_comp.federated.compression._compressor import Budget, Compressor
from learned_comp.federated.compression._registry import COMPRESSORS

LARGEST_COMPRESSED = 1e25  # magnitude whose products still fit single precision


class Aggregator:
    """`aggregate` with a memory: call it with each round's updates.

    Under compression each device keeps what it has not sent, and adds it to its next update. A device that misses a
    round keeps its residual until it is back.

    Args:
        design: As for `aggregate`. With "vq" it may be a design for `histogram`, whose levels are the codewords.
        compress: "random", "low_rank" or "vq". By default updates are sent whole.
        share: A round spends at most this share of the resource elements of an uncompressed one. For a histogram
            design, that is taken to be one use for each coordinate.
        clip, scale, weights, groups, norm, noise, paired: As for `aggregate`.
        seed: Each round derives its own from this. By default it is random. The privacy noise always is.
        fit_power: Send each tensor with the gain that puts the strongest device at an average power limit.

    >>> from learned_comp import Gaussian, Task, analog
    >>> aggregator = Aggregator(analog(Task("mean", nodes=3, levels=16)), Gaussian(snr_db=20), "low_rank", share=0.1)
    >>> aggregator([torch.randn(100, 100), None, torch.randn(100, 100)]).resource_elements
    1000
    """

    def __init__(
        self,
        design: Codebook,
        channel: Channel,
        compress: str | None = None,
        share: float = 1.0,
        *,
        clip: float | None = None,
        scale: float | None = None,
        seed: int | None = None,
        weights: Iterable[float] | None = None,
        groups: int = 1,
        norm: float | None = None,
        noise: float = 0.0,
        paired: bool = False,
        fit_power: bool = True,
    ) -> None:
        check_kind("design", design, Codebook)
        check_number("share", share, 1e-9, 1)
        check_count("seed", 0 if seed is None else seed, 0, 2**63)
        if compress is not None:
            check_choice("compress", compress, COMPRESSORS)
        elif share != 1:
            raise InputError(f"share={share:g} needs compress: one of {', '.join(COMPRESSORS)}")
        self._compress = compress
        self._share = float(share)
        self._weights = list(weights) if isinstance(weights, Iterator) else weights
        self._whole = Rules(design, channel, clip, scale, groups, norm, noise, paired, fit_power)
        self._rules = _compressed_rules(self._whole, compress)
        self._memory = Memory(secrets.randbits(63) if seed is None else int(seed))
        self._told_of_power = False

    def __call__(
        self,
        updates: Iterable[Any],
        weights: Iterable[float] | None = None,
        seed: int | None = None,
        *,
        devices: Iterable[int | str] | None = None,
    ) -> Aggregated:
        """One round. Updates that are refused leave the memory as it was.

        Args:
            weights, seed: For this round, in place of the aggregator's.
            devices: A name or number for each update. By default its place, so give None for an absent device.
        """
        return self.tampered(Tampering(secret=secrets.randbits(63)), updates, weights, seed, devices)

    @property
    def rounds(self) -> int:
        """So far."""
        return self._memory.rounds

    def epsilon(self, delta: float) -> float:
        """The ε at which all rounds so far are (ε, δ)-private for every device. Without `noise` it is infinite."""
        check_number("delta", delta, 1e-100, 1)
        most = max(self._memory.spent.values(), default=0.0)
        return most if most in (0, math.inf) else epsilon_of(math.sqrt(most), delta)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the memory, as tensors and plain values. `torch.load` reads it with `weights_only=True`."""
        return {"compress": self._compress, "share": self._share} | self._memory.to_state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict`. One that does not fit is refused, and nothing changes."""
        try:
            for key, own in ("compress", self._compress), ("share", self._share):
                if state[key] != own:
                    raise InputError(f"the state has {key}={brief(state[key])}, but this Aggregator has {own!r}")
            memory = Memory.from_state(state, self._planned)
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, AttributeError, ValueError, OverflowError) as error:
            raise InputError(f"this is no state of an Aggregator, or a damaged one: {brief(error)}") from error
        if memory.form and self._memory.form:
            check_same_form(memory.form, self._memory.form, "the state is of another model")
        self._memory = memory

    @property
    def rules(self) -> Rules:
        """Internal: those of what goes over the air."""
        return self._rules

    @property
    def compresses(self) -> bool:
        """Internal: whether it keeps residuals."""
        return self._compress is not None

    def take_any_form(self) -> None:
        """Internal: without residuals, let the next updates be those of another model."""
        assert not self.compresses
        self._memory.form = {}

    @torch.no_grad()
    def tampered(
        self,
        tampering: Tampering,
        updates: Iterable[Any],
        weights: Iterable[float] | None = None,
        seed: int | None = None,
        devices: Iterable[int | str] | None = None,
    ) -> Aggregated:
        """Internal: a round of a simulation, with attackers or with privacy noise that can be repeated."""
        memory, weights = self._memory, self._weights if weights is None else weights
        seed = derive_seed(memory.seed, "round", memory.rounds) if seed is None else seed
        this = Round(self._rules, updates, weights, seed, tampering, untied=lambda path: name_of(path) in memory.form)
        names = _names(devices, this.count)
        self._admit(this)
        for device in this.devices:  # before anything is released, in case the round is cut short
            memory.spent[names[device]] = memory.spent.get(names[device], 0.0) + self._rules.mu * self._rules.mu
        result = {path: self._exchanged(this, path, names) for path in this.first}
        memory.rounds += 1
        return this.finish(result, self._of_power(this), depth=3)

    def _admit(self, this: Round) -> None:
        """The last checks before the memory changes. The first round fixes the form of the updates."""
        memory, form = self._memory, form_of(this.first)
        if memory.form:
            check_same_form(form, memory.form, "the updates have changed")
        if self.compresses and (self._rules.norm or math.inf) > LARGEST_COMPRESSED:
            for device, entries in this.matched.entries.items():
                for path, tensor in entries.items():
                    if tensor.is_floating_point() and largest(tensor) > LARGEST_COMPRESSED:
                        raise InputError(
                            f"{entry_name(path, device)} is too large to compress; scale it down, or set norm"
                        )
        if not memory.form:
            memory.compressor = self._planned(form, memory.seed)
            memory.form = form

    def _planned(self, form: Form, seed: int) -> Compressor | None:
        shapes, whole, rules, share = compressed_shapes(form), self._whole, self._rules, self._share
        if self._compress is None or not shapes:
            return None
        results = sum(math.ceil(math.prod(shape) / whole.together) for shape in shapes.values())
        elements = whole.elements / (whole.codebook.uses if is_histogram(whole.codebook) else 1)  # of one of those
        if share == 1 and elements == rules.elements:
            affordable = results
        else:  # a round's elements are rounded up, so the budget is rounded down first
            affordable = int(int(share * results * elements * rules.groups) / (rules.elements * rules.groups))
        return COMPRESSORS[self._compress](shapes, Budget(affordable, rules.together, share), seed)

    def _exchanged(self, this: Round, path: Path, names: list[Device]) -> Tensor:
        memory, name, like = self._memory, name_of(path), this.first[path]
        compressor = memory.compressor
        if compressor is None or name not in compressor.sizes:
            return this.whole(path)
        owed = {device: self._residuals(names[device], this)[name] for device in this.devices}
        dtype = next(iter(owed.values())).dtype
        for device in this.devices:
            owed[device] = memory.residuals[names[device]][name] = owed[device].to(dtype)
            update = this.matched.entries[device][path]
            for kept, new in zip(pieces(owed[device][: like.numel()]), pieces(update), strict=True):
                kept += this.released(device, new).to(kept)
        result = compressor.exchange(name, owed, this, memory.rounds)
        for own in owed.values():
            own[like.numel() :] = 0
        return result[: like.numel()].reshape(like.shape)

    def _residuals(self, device: Device, this: Round) -> dict[str, Tensor]:
        memory, compressor = self._memory, self._memory.compressor
        assert compressor is not None
        if device not in memory.residuals:
            dtypes = {name_of(path): working_dtype(tensor) for path, tensor in this.first.items()}
            memory.residuals[device] = {k: torch.zeros(compressor.length(k), dtype=dtypes[k]) for k in compressor.sizes}
        return memory.residuals[device]

    def _of_power(self, this: Round) -> Iterator[str]:
        """Where the power could not be fitted, say once how far off it is."""
        rules, power = self._rules, this.power
        if not rules.fit_power:
            yield from misfit_power(this.groups)
            return
        reason, fits = why_power_stays(rules.codebook, rules.channel), 1 / POWER_RATIO <= power <= POWER_RATIO
        if reason is None or fits or self._told_of_power or this.groups[0].size < FEW:
            return
        self._told_of_power = True
        found = f"leave {1 - power:.0%} of the power unused" if power < 1 else f"take {power:.1f} times the power limit"
        yield f"the updates {found}, and {reason}; give the design a prior that fits them, or set clip"


def _compressed_rules(whole: Rules, compress: str | None) -> Rules:
    """Those of what is sent. They differ from an uncompressed round's under "vq"."""
    given_histogram = compress == "vq" and is_histogram(whole.codebook)
    if not given_histogram:
        whole.check_averages()
    if compress is not None and is_vote(whole.codebook):
        raise InputError("a vote of signs leaves no residual to keep, so it cannot be compressed")
    if compress != "vq":
        return whole
    for key in (key for key in ("clip", "scale") if getattr(whole, key) is not None):
        warnings.warn(f'{key} has no effect under compress="vq", whose codewords have no range', Notice, stacklevel=3)
    if not given_histogram:
        return replace(whole, codebook=histogram_like(whole.codebook, whole.channel), paired=False)
    if whole.paired:
        raise InputError("paired is for a design that averages; a histogram's symbols take both I and Q")
    return whole


def _names(devices: Iterable[Any] | None, count: int) -> list[Device]:
    if devices is None:
        return list(range(count))
    listed = devices.tolist() if hasattr(devices, "tolist") else devices
    given = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else [None]
    names = [str(name) if isinstance(name, str) else int(name) for name in given if isinstance(name, str | Integral)]
    if not len(given) == len(set(names)) == count:
        raise InputError(
            f"devices must be {count} different names or whole numbers, one for each update, got {brief(devices)}"
        )
    return names
