"""Free parameters that meet the power limit exactly, whatever their values."""

import numpy as np
import torch
from torch import Tensor

from learned_comp._base._arrays import Array


class PowerLimit:
    """A smooth map from parameters [T, q, axes] onto tables within the limit, computed under the prior.

    A shared table under an average limit is scaled to the limit, unless it may `back_off`. Elsewhere a table or
    symbol may want less, so its norm r becomes sin r. An intensity is the square of such an amplitude.

    >>> limit = PowerLimit(np.array([[0.5, 0.5]]), "average", intensity=False)
    >>> limit(torch.tensor([[[-3.0, 0.0], [3.0, 0.0]]]))[0, :, 0].tolist()
    [-1.0, 1.0]
    """

    def __init__(self, prior: Array, power: str, intensity: bool, back_off: bool = False) -> None:
        self.prior, self.power, self.intensity, self.back_off = prior, power, intensity, back_off

    def __call__(self, raw: Tensor) -> Tensor:
        norm = self._norm(raw)
        amplitude = raw / norm if self._scaled(raw) else raw * (norm.sin() / norm)
        return amplitude.square() if self.intensity else amplitude

    def invert(self, table: Array) -> Array:
        """Parameters for a table, kept just off the points where the map is flat. Excess power is cut."""
        amplitude = torch.tensor(np.sqrt(table.clip(1e-8)) if self.intensity else table)
        norm = self._norm(amplitude)
        return (amplitude / norm * (1 if self._scaled(amplitude) else norm.clamp_max(1 - 1e-7).asin())).numpy()

    def _scaled(self, raw: Tensor) -> bool:
        return self.power == "average" and len(raw) == 1 and not self.back_off

    def _norm(self, raw: Tensor) -> Tensor:
        width = 1 if self.intensity else 2
        if self.power == "peak":
            energy = raw.square().unflatten(-1, (-1, width)).sum(-1).repeat_interleave(width, -1)
        else:
            energy = (raw.square().mean(-1) * width * raw.new_tensor(self.prior)).sum(-1)
            energy = energy.max() if len(raw) == 1 else energy[:, None, None]
        return (energy + 1e-30).sqrt()
