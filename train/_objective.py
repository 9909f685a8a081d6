"""What a gradient step descends."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from learned_comp._base import InputError, describe_tensor, generator, no_autocast
from learned_comp.experiment import Experiment
from learned_comp.nn import Criterion, Demapper, Mapper
from learned_comp.problem import draw_inputs
from learned_comp.risk import ALL_PAIRS
from learned_comp.search import SHARPNESS


class Loss(nn.Module):
    """The task's risk or the user's loss, and the criterion that the `combined` objective adds to it."""

    def __init__(self, experiment: Experiment, own: Callable[[Tensor, Tensor], Tensor] | None, moves: bool) -> None:
        """`moves` says whether the table is trained."""
        super().__init__()
        self.task, self.own, settings = experiment.task, own, experiment.train
        self.most = settings.criterion_weight if moves and settings.objective == "combined" else 0.0
        self.criterion = Criterion(
            self.task, experiment.channel, distance=settings.distance, sharpness=SHARPNESS, inputs=ALL_PAIRS
        )

    def check(self, like: Tensor) -> None:
        """Try the user's loss, so that a fault shows before the search."""
        inputs = draw_inputs(self.task, 64, generator("loss probe"))
        true = like.new_tensor(self.task.evaluate(inputs).reshape(64, -1)).squeeze(1)
        with torch.enable_grad():
            self.of_user(true.roll(1, 0).requires_grad_(), true)

    def forward(self, demapper: Demapper, features: Tensor, indices: Tensor, point: float | None) -> Tensor:
        """The risk of a batch, about 1 for a constant guess; or the user's loss."""
        true = self.task.evaluate(indices.cpu().numpy()).reshape(len(indices), -1)
        outputs = demapper.outputs(features, point)
        with no_autocast(features.device):
            if self.own is not None:
                estimates = demapper.decoder.estimates(outputs).squeeze(1)
                return self.of_user(estimates, estimates.new_tensor(true).squeeze(1))
            pairs = zip(demapper.decoder.readouts, outputs, true.T, strict=True)
            return torch.stack([readout.losses(output, values).mean() for readout, output, values in pairs]).mean()

    def of_user(self, estimates: Tensor, true: Tensor) -> Tensor:
        assert self.own is not None
        try:
            value = self.own(estimates, true)
        except Exception as error:
            raise InputError(f"loss failed on (estimate, target) with {type(error).__name__}: {error}") from error
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise InputError(f"loss must give one number as a tensor, but it gave {describe_tensor(value)}")
        if estimates.requires_grad and not value.requires_grad:
            raise InputError("loss gives no gradient; write it with torch operations on the estimate")
        return value.reshape(())

    def penalty(self, mapper: Mapper, price: float) -> Tensor | float:
        """The criterion's term, relative to a risk of 1. At the `price` that the search paid for its margin, the
        steps go on trading the two as the search did."""
        weight = min(price, self.most)
        return weight * self.criterion(mapper.tables()) if weight else 0.0
