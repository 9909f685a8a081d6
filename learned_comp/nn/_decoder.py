"""The neural decoder: a structured head, and a network that corrects it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp.codebook._tracing import join, take
from learned_comp.nn._grid_head import GridHead
from learned_comp.nn._heads import Head, compress
from learned_comp.problem._states import States
from learned_comp.problem._stream import Stream


class Decoder(nn.Module):
    """One stream's decision. Under squared loss it estimates g = (f - E f) / σ_f; under another loss it estimates the
    posterior of f's values and decides at least expected cost. The correction starts at zero.

    `forward` runs on tensors and on traced values, so the stored decoder is the trained one.
    """

    targets: Tensor
    costs: Tensor

    def __init__(
        self,
        task: Stream,
        head: Head | GridHead,
        states: States | None,
        hidden: int,
        counted: int | None,
        span: tuple[float, float] | None,
    ) -> None:
        """`counted` is the column with the share of active nodes, and `span` the range of operating points."""
        super().__init__()
        self.task, self.head, self.counted, self.span = task, head, counted, span
        self.mean, self.scale = task.statistics.mean, math.sqrt(task.statistics.variance)
        values = task.values
        self.classifies = states is not None and not task.squared and values is not None and len(values) <= 512
        targets, costs = np.zeros((1, 1)), np.zeros((1, 1))
        if states is not None and values is not None and self.classifies:
            targets, costs = np.eye(len(values))[task.place(states.values)], task.cost(values[:, None], values)
            costs = costs / max((states.weights @ targets @ costs).min(), 1e-12)
        elif states is not None:
            targets = (states.values[:, None] - self.mean) / self.scale
        self.register_buffer("targets", torch.tensor(targets, dtype=torch.float32), persistent=False)
        self.register_buffer("costs", torch.tensor(costs, dtype=torch.float32), persistent=False)
        inputs = head.size + (not self.classifies) + (counted is not None) + (span is not None)
        self.layers = nn.ModuleList([nn.Linear(inputs, hidden), nn.Linear(hidden, hidden)])
        self.last = nn.Linear(hidden + inputs, targets.shape[1])
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def features(self, x: Any, point: Any, tables: Tensor) -> tuple[Any, Any]:
        """The head's answer, and the input of the last layer."""
        answer, view = self.head(x, point, tables)
        if isinstance(self.head, Head):
            answer = _softmax(answer) @ self.targets
        parts = [view] if self.classifies else [view, answer]
        if self.counted is not None:
            parts.append(x[:, self.counted : self.counted + 1] * 4 - 3)
        if self.span is not None:
            column = x[:, 0:1] * 0 + point  # a row for each result
            parts.append((column - sum(self.span) / 2) * (2 / (self.span[1] - self.span[0])))
        inputs = join(parts)
        hidden = compress(inputs)
        for layer in self.layers:
            hidden = (hidden @ layer.weight.T + layer.bias).relu()
        return (answer + 1e-9).log() if self.classifies else answer, join([hidden, inputs.clamp(-6, 6)])

    def forward(self, x: Any, point: Any, tables: Tensor) -> Any:
        """g [N, 1], or class logits [N, C]."""
        answer, hidden = self.features(x, point, tables)
        return answer + (hidden @ self.last.weight.T + self.last.bias) * 0.3

    def decide(self, output: Any) -> Any:
        """f [N, 1], from the traced output of `forward`."""
        spread, values = self.task.statistics, self.task.values
        if self.classifies:
            return take(values, (output.softmax(1) @ -self.costs).argmax())
        estimate = (output * self.scale + self.mean).clamp(spread.low, spread.high)
        if self.smooth or values is None:
            return estimate
        if np.ptp(np.diff(values)) < 1e-9 * np.ptp(values):
            return take(values, ((estimate - values[0]) / (values[1] - values[0]) + 0.5).floor())
        return take(values, (0 - (estimate - values).abs()).argmax())

    @property
    def smooth(self) -> bool:
        return self.task.squared or self.task.values is None

    def losses(self, output: Tensor, true: np.ndarray) -> Tensor:
        """The training loss of each result [N], about 1 for a constant guess."""
        if not self.classifies:
            error = output[:, 0] - output.new_tensor((true - self.mean) / self.scale)
            return error.square() if self.task.squared else error.abs()
        classes = torch.tensor(self.task.place(true), device=output.device)
        expected = output.softmax(1) @ self.costs
        soft = (-expected * 20).softmax(1)  # the decision, softened so that it has a gradient
        return (soft * self.costs[classes]).sum(1) + nn.functional.cross_entropy(output, classes, reduction="none")

    @torch.no_grad()
    def fit_last_layer(self, answer: Tensor, hidden: Tensor, true: np.ndarray) -> None:
        """Ridge regression gives in one step what takes Adam thousands."""
        design = torch.cat([hidden, hidden.new_ones(len(hidden), 1)], 1).cpu().double() * 0.3
        wanted = torch.tensor((true - self.mean) / self.scale) - answer[:, 0].cpu()
        ridge = (1e-7 + 1e-3 * wanted.square().mean()) * len(design) * torch.eye(design.shape[1])
        solution = torch.linalg.solve(design.T @ design + ridge, design.T @ wanted)
        self.last.weight[0], self.last.bias[0] = solution[:-1].to(hidden), solution[-1].to(hidden)


def _softmax(logits: Any) -> Any:
    if isinstance(logits, Tensor):  # the floor avoids denormals, which are a hundred times slower
        logits = (logits - logits.detach().amax(1, keepdim=True)).clamp_min(-40)
    return logits.softmax(1)
