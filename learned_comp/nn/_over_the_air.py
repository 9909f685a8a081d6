"""The whole link as one layer."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from learned_comp._base import InputError, checked, describe_tensor, no_autocast, stage, straight_through
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook
from learned_comp.nn._air import Air
from learned_comp.nn._demapper import Demapper
from learned_comp.nn._eager import eager
from learned_comp.nn._mapper import Mapper
from learned_comp.nn._quantiser import Quantiser
from learned_comp.nn._slopes import soft_function
from learned_comp.problem import Link, Task
from learned_comp.search import Objective, TableSearch

EFFORT = 0.1  # of the search for a task's first table: a few seconds


class OverTheAir(nn.Module):
    """Readings [..., K] to estimates of f [...]: it stands where `x.amax(-1)` or `x.mean(-1)` stood.

    The forward pass is what a radio would do: hard quantisation, power-limited symbols, a fresh draw of the channel
    and the decoder. The backward pass gives the readings the slope of f, and the table and decoder their own gradients.
    Readings are in the levels' units. With several outputs, [..., outputs, K] gives [..., outputs].

    Args:
        design: A codebook; or a task, for which a short search finds a table.
        link: For a task: the uses and the power limit.
        seed: Of that search.

    >>> from learned_comp import Codebook, Gaussian
    >>> pool = OverTheAir(Codebook.load("max-gaussian"), Gaussian(snr_db=40))
    >>> pool(torch.tensor([[0.2, 6.8, 3.0, 1.0]])).round().tolist()
    [7.0]
    """

    @checked
    def __init__(self, design: Task | Codebook, channel: Channel, link: Link | None = None, *, seed: int = 0) -> None:
        super().__init__()
        self.quantiser = Quantiser(design)
        self.mapper = mapper = Mapper(design, channel, link)
        self.task = task = mapper.task
        self.air = Air(channel, task.nodes, mapper.uses, outputs=task.outputs, power=mapper.power)
        if isinstance(design, Codebook):
            if design.used_power > 1 + 1e-6:
                raise InputError(f"the codebook uses {design.used_power:.4g} times its power limit; use rescaled()")
            self.demapper = Demapper(mapper, channel, design, seed=seed)
            return
        search = TableSearch(task, channel, link or Link(), Objective(), EFFORT, seed)
        with stage("searching for a table", may_end_early=True) as shown:
            for _ in search.generations():
                shown.reach(search.progress)
        mapper.table.load(search.tables())
        self.demapper = Demapper(mapper, channel, seed=seed)
        self.demapper.calibrate()
        if self.demapper.decoder.gridded:  # its grid would have to be made anew after every step
            mapper.requires_grad_(False)

    @eager
    def forward(self, readings: Tensor) -> Tensor:
        task = self.task
        tail = (task.nodes,) if task.outputs == 1 else (task.outputs, task.nodes)
        if not isinstance(readings, Tensor) or readings.shape[-len(tail) :] != tail:
            raise InputError(f"expected readings [..., {', '.join(map(str, tail))}], got {describe_tensor(readings)}")
        indices = self.quantiser.indices(readings)
        estimates = self.demapper(self.mapper.send(indices, self.air, combiner=self.demapper.combiner))
        estimates = estimates.double() if readings.dtype == torch.float64 else estimates
        if readings.requires_grad and torch.is_grad_enabled():
            estimates = estimates + self._slope_of_f(readings, indices).reshape(estimates.shape)
        return estimates.masked_fill(readings.isnan().any(-1), torch.nan)

    def codebook(self) -> Codebook:
        """The present design, ready to save, compare or export."""
        return replace(self.demapper.codebook(), quantiser=self.quantiser.fitted)

    def _slope_of_f(self, readings: Tensor, indices: Tensor) -> Tensor:
        """Zeros [N, L] that carry the gradient to the readings."""
        shape = (-1, self.task.outputs, self.task.nodes)
        inside, indices = self.quantiser.clipped(readings).reshape(shape), indices.reshape(shape)
        with no_autocast(readings.device):
            each = [soft_function(stream, inside[:, i], indices[:, i]) for i, stream in enumerate(self.task.streams)]
        return straight_through(inside.new_zeros(()), torch.stack(each, 1))
