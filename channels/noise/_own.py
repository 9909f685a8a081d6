"""Additive noise of any law that torch.distributions can describe."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from learned_comp._base import InputError, brief
from learned_comp.channels._fading import Fading
from learned_comp.channels._impairments import Impairments
from learned_comp.channels.noise._additive import Additive, Variate


@dataclass(frozen=True, init=False)
class Noise(Additive):
    """I and Q each get √(N0 / 2) times a draw of `law`, a scalar `torch.distributions` object.

    The law is taken as it is, without centring or scaling: `Noise(Normal(0, 1), snr_db)` is `Gaussian(snr_db)`.

    >>> from torch.distributions import Gumbel
    >>> Noise(Gumbel(0.0, 1.0), snr_db=10).at(20).point
    20.0
    """

    law: Any = None

    noise = "custom"

    def __init__(
        self,
        law: Any,
        snr_db: float = 15.0,
        *,
        fading: Fading | None = None,
        impairments: Impairments | None = None,
        medium: Callable[[Any], Any] | None = None,
    ) -> None:
        from torch.distributions import Distribution

        from learned_comp.channels.noise._tabulated import variate_of

        if not isinstance(law, Distribution):
            raise InputError(f"channel.law must be a torch.distributions object, got {brief(law)}")
        if (shape := law.batch_shape + law.event_shape).numel() != 1:
            raise InputError(f"channel.law must draw one number at a time, but its draws have shape {list(shape)}")
        object.__setattr__(self, "law", law)
        super().__init__(snr_db, fading=fading, impairments=impairments or Impairments(), medium=medium)
        object.__setattr__(self, "_tabulated", variate_of(law))

    def _variate(self) -> Variate:
        return vars(self)["_tabulated"]
