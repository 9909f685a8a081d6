"""Measuring the power that a layer sends, and backing off to the limit, for inputs of an unknown law."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import Array, Notice
from learned_comp.channels import Layout
from learned_comp.problem import Task, with_law

BATCHES = 10  # that a running mean spans, as the weights move meanwhile,
FEWEST_ROWS, MOST_ROWS = 512, 4096  # but within so many rows
METER_ROWS = 2048  # after which the meter's weight of a row has fallen by e
STANDARD_ERRORS = 4.0  # that chance explains
SLACK = 0.05  # the error of a scale that comes from a running mean

LEAST_SHARE = 1e-6  # of a level that never came


class RunningMean(nn.Module):
    """The mean over the latest batches. The first batch replaces `start`."""

    mean: Tensor
    seen: Tensor

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", start)
        self.register_buffer("seen", torch.tensor(0))

    @torch.no_grad()
    def add(self, mean: Tensor, count: int) -> None:
        self.seen += count
        span = min(int(self.seen), max(BATCHES * count, FEWEST_ROWS), MOST_ROWS)
        self.mean.lerp_(mean.to(self.mean), min(count / span, 1.0))


class PowerMeter(nn.Module):
    """The power that the nodes have used lately, in the present mode. It changes no signal, and is not stored.

    It adds up over calls, so it finds an excess at any batch size. With d a row's power less the limit, a node has
    passed the limit when Σd > 4 √(Σd²).
    """

    _mode: bool
    _passed: bool
    _rows: float
    _powers: Any  # [K]; it and the sums start as 0
    _sums: Any

    def __init__(self, limit: str) -> None:
        super().__init__()
        self.peak = limit == "peak"
        self._restart()

    @property
    def used(self) -> float:
        return float(np.max(self._powers))

    def passes(self, energies: Tensor) -> bool:
        """Whether these energies [N, K, U] would pass the limit by more than chance, or earlier ones have."""
        self._follow_mode()
        self._passed = self._passed or _exceeds(self._sums_with(energies), 1.0)
        return self._passed

    def forward(self, energies: Tensor) -> None:
        """Record the energies [N, K, U] that were sent, and warn if they pass the limit."""
        self._follow_mode()
        self._sums = self._sums_with(energies)
        self._rows = self._rows * math.exp(-len(energies) / METER_ROWS) + len(energies)
        if self.peak:
            self._powers = np.maximum(self._powers, energies.max().item())
        else:
            self._powers += (_row_powers(energies).mean(0) - self._powers) * len(energies) / self._rows
        if _exceeds(self._sums, 1 + SLACK):
            power, self._sums = (self._sums[1] / self._sums[0]).max(), 0.0
            cause = "the inputs differ from those of training; pass some of them in training mode to set the scale"
            warnings.warn(f"a node sends at {power:.2f} times the power limit, as {cause}", Notice, stacklevel=2)

    def _follow_mode(self) -> None:
        if self._mode != self.training:
            self._restart()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._restart()
        super()._load_from_state_dict(*arguments)

    def _restart(self) -> None:
        self._mode, self._passed = self.training, False
        self._rows = self._powers = self._sums = 0.0

    def _sums_with(self, energies: Tensor) -> Array:
        """[3, K]: the count, the sum and the sum of squares of the rows' powers since the last warning."""
        powers = _row_powers(energies)
        kept = math.exp(-len(powers) / METER_ROWS)
        return self._sums * kept + np.stack([np.ones_like(powers), powers, powers**2]).sum(1)


def on_backward(output: Tensor, calibrate: Callable[[], None]) -> None:
    """A layer in evaluation mode learns that something is being trained only when a gradient comes back through it."""
    if output.requires_grad:
        output.register_hook(lambda gradient: calibrate())


def _row_powers(energies: Tensor) -> Array:
    return energies.detach().mean(-1).cpu().double().numpy()


def _exceeds(sums: Array, limit: float) -> bool:
    count, total, squares = sums
    excess, spread = total - limit * count, squares - 2 * limit * total + limit**2 * count
    return bool((excess > STANDARD_ERRORS * np.sqrt(spread.clip(0)) + 1e-4 * count).any())  # 1e-4 is for rounding


class BackOff(nn.Module):
    """The factor, at most 1, that keeps tables within the average limit for the levels that training has met.

    It becomes `active` once those levels have cost more power than chance under the prior explains. A design whose
    prior is right therefore stays as it is.
    """

    active: Tensor

    def __init__(self, task: Task, intensity: bool) -> None:
        super().__init__()
        self.intensity = intensity
        prior = torch.tensor(task.prior, dtype=torch.get_default_dtype())
        self.shares = RunningMean(prior.expand(task.outputs, task.nodes, -1).clone())
        self.register_buffer("active", torch.tensor(False))
        self._batch: tuple[Tensor, ...] = ()

    def forward(self, tables: Tensor) -> Tensor:
        """For tables [L, T, q, axes]."""
        shares = self._law(tables)
        laws = torch.stack([shares, shares.mean(0).expand_as(shares), *(each.to(tables) for each in self._batch)])
        power = (laws * symbol_energies(tables, self.intensity).mean(-1)).sum((1, 3)).amax().clamp_min(1)
        return 1 / power if self.intensity else power.rsqrt()

    def add(self, indices: Tensor, passes: bool) -> Tensor:
        """Count level indices [N, L, K], which would pass the limit or not. Returns their shares [L, K, q]."""
        places = indices.permute(1, 2, 0)
        counts = torch.zeros_like(self.shares.mean, dtype=torch.int64).scatter_add_(2, places, torch.ones_like(places))
        self.shares.add(shares := counts / len(indices), len(indices))
        self.active |= passes
        return shares

    @contextmanager
    def covering(self, shares: Tensor) -> Iterator[None]:
        """Meanwhile the limit also holds for a batch with these shares, as the running mean lags behind training."""
        self._batch = (shares,)
        try:
            yield
        finally:
            self._batch = ()

    def as_met(self, task: Task) -> Task:
        """The task with the levels' shares as its prior, in place of any prior or readings."""
        met = with_law(task, self._law(torch.zeros((), dtype=torch.float64)).mean(0).numpy())
        met.readings = None
        return met

    def _law(self, like: Tensor) -> Tensor:
        shares = self.shares.mean.to(like.device).to(like.dtype) + LEAST_SHARE
        return shares / shares.sum(-1, keepdim=True)


def symbol_energies(symbols: Tensor, intensity: bool) -> Tensor:
    """Real symbols [..., axes] to what the limit counts in each use, [..., U]."""
    return symbols if intensity else symbols.square().unflatten(-1, (-1, 2)).sum(-1)


def restored(features: Any, gain: Tensor, layout: Layout, floor: float) -> Any:
    """Features [N, F] of symbols times `gain`, as a decoder for the symbols themselves expects them.

    Args:
        floor: What counts and energies hold without any signal: the dark count, or N0.
    """
    degree = layout.degrees
    floored = degree == (1 if layout.intensity else 2)
    if layout.is_covariance:
        floored[layout.uses :] = False  # noise adds to the diagonal alone
    floors = gain.new_tensor(floor * floored)
    return (features - floors) / gain ** gain.new_tensor(degree) + floors
