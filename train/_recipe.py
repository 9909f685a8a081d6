"""How the gradient stage is run: its length, its optimizer and its rates."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.optim import Optimizer, lr_scheduler

from learned_comp._base import InputError, brief
from learned_comp.experiment import Parts, Training
from learned_comp.nn import OwnDecoder, System

PLAIN_STEPS, PLAIN_RATE = 3000, 1e-2  # for a receiver that starts from nothing
USUAL_STEPS, USUAL_RATE = 1500, 3e-3
FADED_STEPS = 1000  # on one fading channel, where a step is costly
TABLE_STEPS, TABLE_RATE = 200, 1e-3  # where only the table can gain
SETTLING_RATE, SETTLING_SYMBOLS = 1e-4, 10**5  # steps times nodes
SLOW_RATE = 3e-4  # the most for a table that is a user's network, or that has a gain curve
SETTLING = 50  # steps where the search and the decoder are both exact
NO_ERRORS = 1e-7
WARM_UP = 20  # steps
MAX_NORM = 10.0  # of a gradient of the built-in loss, which is scaled to about 1


class Recipe:
    def __init__(self, settings: Training, parts: Parts, system: System) -> None:
        self.settings = settings
        self.parts = parts
        decoder = None if system.why_no_codebook() or system.demapper is None else system.demapper.decoder
        plain = decoder is None or isinstance(decoder, OwnDecoder)
        own = parts.encoder is not None or parts.loss is not None
        # The built-in decoder starts as well as it says only on the channel that it was made for.
        as_made = system.is_plain and system.demapper and system.demapper.channel == system.propagation.channel
        as_made = as_made and not settings.channels
        searched = system.mapper is not None and system.mapper.table.loads and settings.effort > 0
        exact = decoder and (decoder.exact or (decoder.polished and searched and not own and settings.steps is None))
        if decoder is None or plain:
            steps, rate = PLAIN_STEPS, PLAIN_RATE
        elif as_made and exact and parts.loss is None:  # the search left nothing to learn
            steps, rate = (USUAL_STEPS if own else min(SETTLING, SETTLING_SYMBOLS // system.task.nodes)), SETTLING_RATE
        elif as_made and decoder.optimal and not own:  # only the table can still gain, from draws that are new
            steps, rate = TABLE_STEPS, TABLE_RATE
        else:
            steps, rate = USUAL_STEPS, USUAL_RATE
        self.unfaded_steps = steps
        if decoder and as_made and not (plain or own or exact) and system.propagation.channel.fading:
            steps = TABLE_STEPS if decoder.nearly_optimal else FADED_STEPS
        steps = steps if decoder is None else min(steps, decoder.most_steps)
        # The searched constellation is near its optimum, so it gets a lower learning rate than an untrained decoder,
        # and a lower one still as a user's network, whose weights move all points together.
        # Beside a gain curve it also moves slowly, or it would lose its margin faster than the curve gains.
        slowly = parts.encoder is not None or (system.mapper is not None and system.mapper.curve is not None)
        highest = (SLOW_RATE if slowly else USUAL_RATE) / (3 if plain else 1)
        self.table_share = min(1.0, highest / rate)
        self.steps = steps if settings.steps is None else settings.steps
        self.rate = rate if settings.learning_rate is None else settings.learning_rate
        self.rate_was_set = False  # after the start, by the learning-rate finder for one

    def shorten(self, first_risk: float) -> None:
        """Where validation sees no error before the first step, a few are enough to show that none can be gained."""
        if self.settings.steps is None and not self.parts.given() and first_risk < NO_ERRORS:
            self.steps = min(self.steps, WARM_UP)

    def go_on_to(self, steps: int) -> None:
        """A resumed run keeps its length, also where the default or its preset has changed since."""
        if self.settings.steps is None:
            self.steps = steps

    def set_rate(self, rate: float) -> None:
        self.rate = rate
        self.rate_was_set = True

    def share(self, step: int) -> float:
        """Of the highest rate: a short warm-up, then a cosine."""
        turn = math.pi * min(1.0, step / max(self.steps, 1))
        return min(1.0, (step + 1) / WARM_UP) * (0.505 + 0.495 * math.cos(turn))

    def configure(self, named: dict[str, torch.nn.Parameter], done: Callable[[], int]) -> Any:
        """What `configure_optimizers` returns. `done` gives the steps taken."""
        weights = list(named.values())
        if not weights:
            raise InputError("nothing is left to train: every weight is frozen")
        if self.parts.optimizer is None:
            fuses = all(weight.is_cpu and weight.is_floating_point() for weight in weights)
            options: dict[str, Any] = {"fused": True} if fuses else {"foreach": True}
            optimizer: Optimizer = torch.optim.Adam(self._groups(named), self.rate, betas=(0.9, 0.99), **options)
        else:
            optimizer = _made("optimizer", self.parts.optimizer, weights, Optimizer)
            for group in optimizer.param_groups if self.rate_was_set else ():
                group["lr"] = self.rate
        if self.parts.scheduler is not None:
            return {"optimizer": optimizer, "lr_scheduler": self._own_schedule(optimizer)}
        if self.parts.optimizer is not None:
            return optimizer
        schedule = lr_scheduler.LambdaLR(optimizer, lambda step: self.share(done()))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def apply_rate(self, configs: Sequence[Any], done: int) -> None:
        """The learning-rate finder may set the rate when the built-in schedule has been made already."""
        if self.rate_was_set and self.parts.optimizer is None and self.parts.scheduler is None:
            for schedule in (config.scheduler for config in configs):
                groups = schedule.optimizer.param_groups
                schedule.base_lrs = [self.rate, self.rate * self.table_share][: len(groups)]
                for group, rate in zip(groups, schedule.base_lrs, strict=True):
                    group["lr"] = rate * self.share(done)

    def _groups(self, named: dict[str, torch.nn.Parameter]) -> list[dict[str, Any]]:
        """The weights of the table apart from the rest, where they need a lower rate."""
        mapper = "transmitter.mapper."
        slow = {name for name in named if name.startswith(mapper) and not name.startswith(f"{mapper}curve.")}
        table = [weight for name, weight in named.items() if name in slow]
        rest = [weight for name, weight in named.items() if name not in slow]
        if self.table_share == 1 or self.parts.scheduler is not None or not (table and rest):
            return [{"params": list(named.values())}]
        return [{"params": rest}, {"params": table, "lr": self.rate * self.table_share}]

    def _own_schedule(self, optimizer: Optimizer) -> dict[str, Any]:
        made = _made("scheduler", self.parts.scheduler, optimizer, lr_scheduler.LRScheduler, dict)
        if isinstance(made, dict):  # Lightning's own form, with the user's interval
            return made
        if isinstance(made, lr_scheduler.ReduceLROnPlateau):
            return {"scheduler": made, "monitor": getattr(made, "monitor", "val_risk")}
        length = getattr(made, "total_steps", None)  # a one-cycle schedule cannot run on
        if length is not None and self.settings.steps is None:
            self.steps = length
        if length is not None and length < self.steps:
            raise InputError(f"the scheduler has total_steps={length}, but train.steps is {self.steps}")
        return {"scheduler": made, "interval": "step"}


def check_parts(parts: Parts, settings: Training, receiver_only: bool) -> None:
    """Refuse a setting that one of the user's parts would leave without effect."""
    for name, argument in (
        ("loss", "(estimate, target)"),
        ("optimizer", "the weights"),
        ("scheduler", "the optimizer"),
    ):
        part = getattr(parts, name)
        if part is not None and not callable(part):
            raise InputError(f"{name} must be a callable that takes {argument}, got {brief(part)}")
    if parts.optimizer is not None and settings.learning_rate is not None:
        raise InputError("train.learning_rate is for the built-in optimizer; give the rate to your own")
    if parts.decoder is not None and settings.hidden != Training().hidden:
        raise InputError("train.hidden is for the built-in decoder; leave it out beside your own")
    if parts.encoder is not None and receiver_only:
        raise InputError("receiver_only keeps the symbols of start, so it takes no encoder")


def _made(name: str, make: Callable[[Any], Any], argument: Any, *kinds: type) -> Any:
    try:
        made = make(argument)
    except Exception as error:
        raise InputError(f"{name} cannot be built: {type(error).__name__}: {error}") from error
    if not isinstance(made, kinds):
        raise InputError(f"{name} must give a torch {kinds[0].__name__}, but it gave {brief(made)}")
    return made
