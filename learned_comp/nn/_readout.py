"""From a network's output for one result to its decision and its training loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, clamp_inward, straight_through
from learned_comp.codebook import Receiver, Traced
from learned_comp.problem import Target

MAX_CLASSES = 512  # of an absolute loss; with more, the network estimates f itself
DECISION_SHARPNESS = 20.0  # of the softened decision, per unit of a constant guess's loss


class Readout:
    """The output is g = (f - E f) / σ_f as [N, 1]; or, if it `classifies`, a score for each of f's values.

    Args:
        rounds: Decide on the nearest of f's values.
        clips: Keep estimates within f's range.
    """

    def __init__(self, target: Target, classifies: bool, rounds: bool, clips: bool = True) -> None:
        self.stream = target
        self.classifies = classifies
        self.clips = clips
        self.mean = target.statistics.mean
        self.scale = math.sqrt(target.statistics.variance)
        self.values = target.values if classifies or rounds else None
        self.width = 1
        if classifies and self.values is not None:
            self.costs = target.cost(self.values[:, None], self.values) / target.constant_loss
            self.width = len(self.values)

    @property
    def smooth(self) -> bool:
        return self.values is None

    def estimate(self, output: Tensor) -> Tensor:
        """f [N]: the decision, with the gradient of the estimate that it was made from."""
        spread = self.stream.statistics
        if self.classifies:
            values, posterior = output.new_tensor(self.values), output.softmax(1)
            return straight_through(values[(posterior @ output.new_tensor(self.costs)).argmin(1)], posterior @ values)
        estimate = output[:, 0] * self.scale + self.mean
        estimate = clamp_inward(estimate, spread.low, spread.high) if self.clips else estimate
        if self.values is None:
            return estimate
        values = output.new_tensor(self.values)
        return straight_through(values[torch.bucketize(estimate.detach(), (values[1:] + values[:-1]) / 2)], estimate)

    def decide(self, output: Traced) -> Traced:
        """The same decision [N, 1], for the stored program."""
        spread, values = self.stream.statistics, self.values
        if self.classifies:
            return (output.softmax(1) @ -self.costs).argmax().look_up(values)
        estimate = output * self.scale + self.mean
        estimate = estimate.clamp(spread.low, spread.high) if self.clips else estimate
        if values is None:
            return estimate
        if np.ptp(np.diff(values)) < 1e-9 * np.ptp(values):
            return ((estimate - values[0]) / (values[1] - values[0]) + 0.5).floor().look_up(values)
        return (0 - (estimate - values).abs()).argmax().look_up(values)

    def losses(self, output: Tensor, true: Array) -> Tensor:
        """The training loss of each result [N], about 1 for a constant guess."""
        if not self.classifies:
            error = output[:, 0] - output.new_tensor((true - self.mean) / self.scale)
            return error.square() if self.stream.squared else error.abs()
        classes, costs = torch.tensor(self.stream.place(true), device=output.device), output.new_tensor(self.costs)
        soft = (-(output.softmax(1) @ costs) * DECISION_SHARPNESS).softmax(1)
        return (soft * costs[classes]).sum(1) + torch.nn.functional.cross_entropy(output, classes, reduction="none")


def is_discrete(target: Target) -> bool:
    """Whether the loss knows only right and wrong classes, and no distance between values."""
    return not isinstance(target.loss, str) or target.loss == "zero_one"


class Decoding(torch.nn.Module, ABC):
    """What a demapper holds: the built-in decoder, a user's, or a stored one."""

    readouts: list[Readout]
    optimal = False  # whether it is the Bayes decoder before any training
    nearly_optimal = False  # whether it is so but for its guards against outliers and hardware errors
    exact = False  # whether the search, too, knew the risk exactly
    polished = False  # whether a search knows it from more draws than a default run's steps would add
    most_steps = 10**9  # that a default run can afford
    gridded = False  # whether it is computed from the table, so that gradient steps cannot move the two together

    @abstractmethod
    def forward(self, x: Tensor, point: Tensor | None, tables: Tensor) -> list[Tensor]:
        """An output for each result, from features [N, F], the operating point [1, 1] and tables [L, T, q, axes]."""

    @abstractmethod
    def receiver(self, tables: Tensor) -> Receiver:
        """The decoder as a codebook stores it."""

    def estimates(self, outputs: list[Tensor]) -> Tensor:
        """f [N, results]."""
        return torch.stack([readout.estimate(out) for readout, out in zip(self.readouts, outputs, strict=True)], 1)

    def calibrate(self, tables: Tensor, trial: Callable[[int], tuple[Tensor, Array]]) -> None:
        """Adapt to tables that have jumped. `trial(count)` sends inputs, and gives their features and f [N, L]."""
