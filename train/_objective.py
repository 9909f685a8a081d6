"""What a gradient step descends."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from learned_comp._base import Array, InputError, describe_tensor, first_tensor, generator, no_autocast
from learned_comp.channels import Scene
from learned_comp.experiment import Experiment
from learned_comp.nn import Criterion, Demapper, Mapper, Readout, System, is_discrete
from learned_comp.problem import Stream, draw_inputs
from learned_comp.risk import ALL_PAIRS
from learned_comp.search import SHARPNESS
from learned_comp.train.storage._stored import Absent

TRIAL_ROWS = 64


class Loss(nn.Module):
    """The task's risk or the user's loss, and the criterion that the `combined` objective adds to it."""

    def __init__(self, experiment: Experiment, own: Callable[[Tensor, Tensor], Tensor] | None, moves: bool) -> None:
        """`moves` says whether a table is trained."""
        super().__init__()
        settings = experiment.train
        self.task = experiment.task
        self.own = own
        self.most = (
            settings.criterion_weight if moves and settings.objective == "combined" and not self.task.joint else 0.0
        )
        options: dict[str, Any] = {"distance": settings.distance, "sharpness": SHARPNESS, "inputs": ALL_PAIRS}
        self.criterion = Criterion(self.task, experiment.channel, **options) if self.most else None

    def check(self, system: System) -> None:
        """Try the loss, so that a fault shows before the search."""
        if self.own is None and any(map(is_discrete, self.task.results)) and not _readouts(system):
            raise InputError("zero_one and cost matrices give this receiver's estimates no gradient; pass a loss")
        if self.own is not None and not isinstance(self.own, Absent):
            inputs = draw_inputs(self.task, TRIAL_ROWS, generator("loss probe"))
            true = first_tensor(system).new_tensor(self.task.evaluate(inputs).reshape(TRIAL_ROWS, -1)).squeeze(1)
            with torch.enable_grad():
                self.of_user(true.roll(1, 0).requires_grad_(), true)

    def forward(self, system: System, indices: Tensor, scene: Scene) -> Tensor:
        """The risk of a batch [N, L, K], about 1 for a constant guess; or the user's loss."""
        true = self.task.evaluate(indices.cpu().numpy()).reshape(len(indices), -1)
        with _recording(system.demapper if _readouts(system) else None) as recorded:
            estimates = system(indices, scene).reshape(true.shape)
        with no_autocast(indices.device):
            estimates = estimates.to(torch.promote_types(estimates.dtype, torch.float32))
            if self.own is not None:
                return self.of_user(estimates.squeeze(1), estimates.new_tensor(true).squeeze(1))
            if not recorded:
                return torch.stack(list(map(_plain_loss, self.task.results, estimates.T, true.T))).mean()
            outputs, decided = recorded
            changes = estimates - decided.detach().reshape(true.shape)
            return torch.stack(list(map(_readout_loss, _readouts(system), outputs, changes.T, true.T))).mean()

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

    def penalty(self, mapper: Mapper | None, price: float) -> Tensor | float:
        """The criterion's term, relative to a risk of 1. It has the `price` that the search paid for its margin."""
        weight = min(price, self.most)
        if not weight or mapper is None or self.criterion is None:
            return 0.0
        return weight * self.criterion(mapper.tables())


def _readouts(system: System) -> list[Readout]:
    return [] if system.demapper is None else system.demapper.decoder.readouts


@contextmanager
def _recording(demapper: Demapper | None) -> Iterator[list[Any]]:
    """Collects what the demapper's network gives, and then its estimates before any hook of the user's."""
    recorded: list[Any] = []
    with contextlib.ExitStack() as hooks:
        if demapper is not None:
            hooks.enter_context(demapper.decoder.register_forward_hook(lambda _, __, out: recorded.append(out)))
            hooks.enter_context(demapper.register_forward_hook(lambda _, __, out: recorded.append(out), prepend=True))
        yield recorded


def _plain_loss(stream: Stream, estimates: Tensor, true: Array) -> Tensor:
    errors = estimates - estimates.new_tensor(true)
    return (errors.square() if stream.squared else errors.abs()).mean() / stream.constant_loss


def _readout_loss(readout: Readout, output: Tensor, change: Tensor, true: Array) -> Tensor:
    """Of the network's output before it is clipped or rounded. `change` is zero unless a hook has moved the
    estimates, and carries their gradient."""
    if not readout.classifies:
        output = output.detach() + change[:, None] / readout.scale
    return readout.losses(output, true).mean()
