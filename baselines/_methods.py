"""The analytic methods by name, and their settings. Both are checked without loading a method."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from learned_comp import baselines
from learned_comp._base import InputError, NotApplicable, check_choice, check_count, derived, settle, warn_idle
from learned_comp.channels import Channel, Gaussian
from learned_comp.codebook import Codebook
from learned_comp.problem import Link, Task, is_shared


@dataclass(frozen=True)
class ChannelCompOptions:
    """Settings of ChannelComp and VecComp.

    Args:
        order: Pyramid sampling: design on the histograms whose counts are multiples of this. 1 keeps all.
        add_back: After pyramid sampling, add the pairs that the design violates.
    """

    order: int = 1
    add_back: bool = False

    def __post_init__(self) -> None:
        settle(self)
        check_count("channelcomp.order", self.order, 1, 10_000)
        if self.order == 1:
            warn_idle("channelcomp", self, {"add_back": "with channelcomp.order: 1, which leaves no pair out"})


@dataclass(frozen=True)
class SumCompOptions:
    """Settings of the method `sumcomp`. Its variants fix their own.

    Args:
        grid: "pam", "qam" or "hexagonal".
        coefficients: Coprime (q1, q2). By default (1, n) for a square grid.
        decoder: "rounding" or "map".
        tune: Fit the grid's spacings and shear to the noise.
        preprocess: Send φ(s) where f has a known form; otherwise each level's rank.
    """

    grid: str = "qam"
    coefficients: tuple[int, ...] | None = None
    decoder: str = "rounding"
    tune: bool = False
    preprocess: bool = True

    def __post_init__(self) -> None:
        settle(self)
        check_choice("sumcomp.grid", self.grid, ("pam", "qam", "hexagonal"))
        check_choice("sumcomp.decoder", self.decoder, ("rounding", "map"))
        for number in self.coefficients or ():
            check_count("sumcomp.coefficients", number, 1, 4096)
        if self.coefficients is not None and (len(self.coefficients) != 2 or math.gcd(*self.coefficients) != 1):
            raise InputError(f"sumcomp.coefficients must be two coprime numbers, got {list(self.coefficients)}")
        if self.grid == "pam":
            warn_idle("sumcomp", self, {"coefficients": "on grid: pam, which has one axis"})


class Method(NamedTuple):
    function: str  # its name in learned_comp.baselines
    fixed: dict[str, Any] | None = None  # the arguments that make a variant
    options: str | None = None  # the section of the experiment that it reads
    twins: Callable[[Channel, Link], tuple[str, ...]] = lambda channel, link: ()  # methods that it would only repeat


def _faded(channel: Channel, link: Link) -> tuple[str, ...]:
    return ("veccomp",) if channel.fading else ()


def _gaussian(channel: Channel, link: Link) -> tuple[str, ...]:
    return (*_faded(channel, link), "channelcomp") if isinstance(channel, Gaussian) else ()


def _unshared(channel: Channel, link: Link) -> tuple[str, ...]:
    return () if link.shared else (*_faded(channel, link), "channelcomp")


def _one_axis(channel: Channel, link: Link) -> tuple[str, ...]:
    return ("sumcomp",) if channel.intensity else ()


BASELINES = {
    "channelcomp": Method("channelcomp", options="channelcomp", twins=_faded),
    "channelcomp_noise_aware": Method("channelcomp", {"noise_aware": True}, "channelcomp", _gaussian),
    "veccomp": Method("veccomp", options="channelcomp"),
    "semac": Method("semac", options="channelcomp", twins=_unshared),
    "sumcomp": Method("sumcomp", options="sumcomp"),
    "sumcomp_pam": Method("sumcomp", {"grid": "pam"}, twins=_one_axis),
    "sumcomp_hexagonal": Method("sumcomp", {"grid": "hexagonal"}, twins=_one_axis),
    "sumcomp_tuned": Method("sumcomp_tuned"),
    "analog": Method("analog"),
    "power_control": Method("power_control"),
    "line_code": Method("line_code"),
    "bit_slicing": Method("bit_slicing"),
    "tbma": Method("tbma"),
    "spiral": Method("spiral"),
    "noncoherent": Method("noncoherent"),
    "orthogonal": Method("orthogonal"),
    "separate": Method("separate"),
}
_SHELF: ContextVar[dict[tuple[object, ...], list[Codebook]]] = ContextVar(f"{__name__}:_SHELF")


def design_named(
    name: str,
    task: Task,
    channel: Channel,
    link: Link,
    seed: int,
    channelcomp: ChannelCompOptions,
    sumcomp: SumCompOptions,
    made: Codebook | None = None,
) -> Codebook:
    """`made` is this design as another process made it, for `sharing_designs` to keep."""
    key = name, task, channel, replace(link, shared=is_shared(link, task)), seed, channelcomp, sumcomp
    kept = _SHELF.get({}).setdefault(key, [])
    if not kept:
        method = BASELINES[name]
        sections = {"channelcomp": asdict(channelcomp), "sumcomp": asdict(sumcomp), None: {}}
        arguments = sections[method.options] | (method.fixed or {})
        with derived() if method.fixed else nullcontext():  # a variant's arguments are not the user's
            made = made or getattr(baselines, method.function)(task, channel, link, seed=seed, **arguments)
        kept.append(replace(made, method=name))
    return kept[0]


@contextmanager
def sharing_designs() -> Iterator[None]:
    """Meanwhile each design is made once, so a comparison shares them with the training that starts from them."""
    token = _SHELF.set({})
    try:
        yield
    finally:
        _SHELF.reset(token)


def check_distinct(
    name: str, task: Task, channel: Channel, link: Link, sumcomp: SumCompOptions, others: Collection[str]
) -> None:
    """Raise where a method would only repeat the rows of one of the `others`."""
    for twin in BASELINES[name].twins(channel, replace(link, shared=is_shared(link, task))):
        # SumComp's variants do not follow its options.
        if twin in others and (twin != "sumcomp" or sumcomp == SumCompOptions()):
            raise NotApplicable(f"here it is the same design as {twin}")
