"""A user's encoder as a table. Its inputs are few, so it is run once on every level and then looked up."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from learned_comp._base import (
    Array,
    InputError,
    check_kind,
    describe_tensor,
    disturbed,
    evaluating,
    first_tensor,
    generator,
    no_autocast,
)
from learned_comp.channels import pick_symbols
from learned_comp.nn._tables import Table, scaled_to
from learned_comp.problem import Link, Task

PROBES = 64  # random inputs on which the encoder must agree with its table
REGRESSION_STEPS = 600
REGRESSION_RATES = 5e-2, 1e-2, 2e-3  # tried in turn: a narrow network needs a high one, and a wide one a low one
NEAR_ENOUGH = 1e-4  # mean squared error of the symbols


class OwnTable(Table):
    """The encoder always runs in evaluation mode: a radio has no dropout, and no batch to take statistics from."""

    inputs: Tensor
    anchor: Tensor  # follows the layer's precision

    def __init__(self, encoder: nn.Module, task: Task, link: Link, intensity: bool) -> None:
        super().__init__()
        check_kind("encoder", encoder, nn.Module)
        self.encoder = encoder
        self.rule = (task.prior, link.power, intensity)
        self.sizes = (task.nodes,) if task.outputs == 1 else (task.outputs, task.nodes)
        self.axes, q = link.uses * (1 if intensity else 2), len(task.levels)
        like = first_tensor(encoder)
        levels = torch.arange(q, device=like.device).reshape(q, *[1] * len(self.sizes))
        self.register_buffer("inputs", levels.expand(q, *self.sizes).contiguous(), persistent=False)
        self.register_buffer("anchor", like.new_zeros(()), persistent=False)
        with torch.no_grad():
            self._run(encoder, self.inputs)  # gives lazy modules their sizes
            self.shared = self._examine(encoder) & self._examine(disturbed(encoder))
        if link.shared is not None and link.shared != self.shared:
            does = "gives every node the same symbols" if self.shared else "has other symbols for each node"
            raise InputError(f"link.shared is {str(link.shared).lower()}, but the encoder {does}; leave it out")

    def forward(self) -> Tensor:
        return scaled_to(self._raw(), *self.rule)

    @torch.no_grad()
    def exact(self) -> Array:
        with no_autocast(self.inputs.device):
            return scaled_to(self._raw().cpu().double(), *self.rule).numpy()

    def load(self, tables: Array) -> None:
        """By regression. The encoder keeps the weights that came nearest."""
        weights = [weight for weight in self.encoder.parameters() if weight.requires_grad]
        if not weights:
            return
        wanted = self.anchor.new_tensor(tables / math.sqrt(len(tables)))
        lowest, nearest = math.inf, [weight.detach().clone() for weight in weights]

        def error() -> Any:
            nonlocal lowest, nearest
            self.encoder.zero_grad()
            value = (self() - wanted).square().mean()
            if value.item() < lowest:
                lowest, nearest = value.item(), [weight.detach().clone() for weight in weights]
            value.backward()
            return value

        first = nearest
        for rate in REGRESSION_RATES:
            _assign(weights, first)
            # Adam spreads the hidden units over the levels, and L-BFGS then settles them.
            adam = torch.optim.Adam(weights, rate, betas=(0.9, 0.99))
            settle = torch.optim.LBFGS(
                weights, max_iter=REGRESSION_STEPS, history_size=30, line_search_fn="strong_wolfe"
            )
            with torch.enable_grad():
                for _ in range(REGRESSION_STEPS):
                    adam.step(error)
                settle.step(error)
            if lowest < NEAR_ENOUGH:
                break
        self.encoder.zero_grad()
        _assign(weights, nearest)

    def _raw(self) -> Tensor:
        tables = self._run(self.encoder, self.inputs).permute(1, 2, 0, 3)
        tables = tables[:, :1] if self.shared else tables
        return tables.abs() if self.rule[2] else tables

    def _run(self, encoder: nn.Module, indices: Tensor) -> Tensor:
        """Symbols [N, L, K, axes]."""
        wanted = f"encoder must map level indices {list(indices.shape)} to real symbols {[*indices.shape, self.axes]}"
        try:
            with evaluating(encoder):
                symbols = encoder(indices.clone())
        except Exception as error:
            raise InputError(f"{wanted}, but it failed with {type(error).__name__}: {error}") from error
        if not isinstance(symbols, Tensor) or symbols.is_complex() or symbols.shape != (*indices.shape, self.axes):
            raise InputError(f"{wanted}, but it gave {describe_tensor(symbols)}")
        return symbols.to(self.anchor.dtype).reshape(len(indices), -1, self.sizes[-1], self.axes)

    def _examine(self, encoder: nn.Module) -> bool:
        """Refuse an encoder that is no table, and say whether all nodes have the same one."""
        tables = self._run(encoder, self.inputs).permute(1, 2, 0, 3)
        drawn = generator("encoder probe").integers(len(self.inputs), size=(PROBES, *self.sizes))
        indices = torch.tensor(drawn, device=self.inputs.device)
        expected = pick_symbols(tables, indices.reshape(PROBES, len(tables), -1))
        if not tables.isfinite().all():
            raise InputError("encoder gives NaN or infinity")
        rounding = 1e-5 * float(tables.abs().max())
        if not torch.allclose(self._run(encoder, indices), expected, rtol=0, atol=rounding):
            raise InputError(
                "encoder: a node's symbols depend on another node's level, on the rest of the batch or on chance; "
                "a node knows only its own level, and the power limit is added for you"
            )
        return torch.allclose(tables, tables[:, :1], rtol=0, atol=rounding)


@torch.no_grad()
def _assign(weights: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for weight, value in zip(weights, values, strict=True):
        weight.copy_(value)
