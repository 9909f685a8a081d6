"""The LightningModule."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import Diverged, InputError, PathLike, derived, evaluating, first_tensor, from_axes, frozen
from learned_comp.channels import Channel, check_device, describe_channel
from learned_comp.codebook import Codebook, check_same_problem, read_codebook
from learned_comp.experiment import Experiment, Parts, Training, check_batch, check_fingerprints, fingerprints_of
from learned_comp.nn import HoldsSystem, StoredDecoder, StructuredDecoder, System, rehearsing
from learned_comp.problem import Link, Task, with_law
from learned_comp.search import ROUNDS
from learned_comp.train import _checkpoints, _upgrade
from learned_comp.train._assembly import check_given, default_system, link_of, renew
from learned_comp.train._checkpoints import RunCheckpoints, read_checkpoint
from learned_comp.train._data import EPOCH, Batches, FixedDraws, HeldOut, InputLaw, indices_in, laws_of_loaders
from learned_comp.train._initialiser import MANY_NODES, Initialiser, callbacks_of, check_start
from learned_comp.train._objective import Loss, Rotation
from learned_comp.train._recipe import MAX_NORM, Recipe, check_parts
from learned_comp.train._unbiased import made_unbiased
from learned_comp.train._validation import Best, Validation

PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
WORSE = 10.0  # a validation risk this many times the best, and worse than guessing, is divergence
GUESSING = 1.5  # a risk that is surely worse than a constant guess's


class Autoencoder(HoldsSystem, lightning.LightningModule):
    """Trains its `system` under any `lightning.Trainer`. `mapper`, `air` and `demapper` are that system's own parts.

    A search finds a table before step 0. The steps then train both ends through the channel, and the module stops the
    trainer after `total_steps`. It logs `train_risk`, `val_risk` and `test_risk`. `codebook()` is the best design so
    far at any time. With your own loader, the design and its power limit are made for the levels that it gives.

    Any part may be replaced before a fit, which then begins a new run.

    Args:
        start: A codebook to start from.
        receiver_only: Keep `start`'s symbols, and learn only a decoder for them.
        encoder: Your module from level indices, int64 [B, K], to [B, K, axes]. The power limit is added.
        decoder: Your module from standardised features [B, F] to f in units of its standard deviation, [B] or
            [B, outputs]; class scores for `zero_one` or a cost matrix.
        loss: Your loss of (estimate, target) in f's units. It also chooses the best state.
        optimizer: A callable from the weights to an optimizer.
        scheduler: A callable from the optimizer to a scheduler, which advances at every step.
        system: An `nn.System` for this task and channel, which is trained in place. By default the built-in one.
    """

    def __init__(
        self,
        task: Task,
        channel: Channel,
        link: Link | None = None,
        train: Training | None = None,
        *,
        seed: int = 0,
        start: Codebook | None = None,
        receiver_only: bool = False,
        encoder: nn.Module | None = None,
        decoder: nn.Module | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        scheduler: Callable[..., Any] | None = None,
        system: System | None = None,
    ) -> None:
        super().__init__()
        parts = Parts(encoder, decoder, loss, optimizer, scheduler)
        link = link or (Link() if system is None else link_of(system))
        experiment = Experiment(task, channel, link, train or Training(), seed=seed, parts=parts)
        check_parts(parts, experiment.train, receiver_only)
        if task.readings is not None and task.readings.learns:
            raise InputError("an Autoencoder sees only levels; data.quantiser: learned is for fit and the commands")
        if system is not None:
            check_given(system, experiment, receiver_only or start is not None or experiment.train.start is not None)
        if start is None and experiment.train.start is not None:
            start = read_codebook(experiment.train.start, task)
        if receiver_only and start is None:
            raise InputError("receiver_only needs a codebook as start")
        self._declared = experiment
        self._start = start
        self._receiver_only = receiver_only
        self._identity = _checkpoints.identity_of(experiment)
        self._fingerprints = fingerprints_of(experiment, start, receiver_only)
        self.save_hyperparameters(self._identity)
        check_batch(experiment)
        self.system = default_system(experiment, start, receiver_only) if system is None else system
        self._made = (self.system.mapper, self.system.demapper) if system is None else ()  # the layers built here
        self._laws: tuple[InputLaw | None, ...] = (None, None)  # of the user's training and validation data
        self._optimised = False  # whether the present fit has made its optimizer
        self._optimizer_settings: dict[str, str] = {}
        self._resumed_settings: dict[str, str] = {}
        self._validated_at: int | None = None
        self._begin_run(untrained=True)

    @property
    def total_steps(self) -> int:
        """The gradient steps of a whole run."""
        self._follow_system()
        return self._recipe.steps

    @property
    def learning_rate(self) -> float:
        """The highest rate of the built-in optimizer. Setting it, as the learning-rate finder does, sets any's."""
        self._follow_system()
        return self._recipe.rate

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self._recipe.set_rate(rate)

    def forward(self, indices: Tensor) -> Tensor:
        """Estimates of f [B] or [B, outputs] for level indices [B, K] or [B, outputs, K], through a fresh draw."""
        return self.system(indices)

    def codebook(self) -> Codebook:
        """The best design so far, with its decoder."""
        with self.best_weights():
            found = self.system.codebook()
        if self._fixed is not None:
            found = replace(found, method=self._fixed.method, beamformers=self._fixed.beamformers)
        if self._declared.train.unbiased:
            found = made_unbiased(found, self._experiment)
        # A codebook stores a prior, and so never depends on rows that its file would lack.
        task = self._declared.task if self._laws[0] is None else with_law(self._declared.task, self._laws[0].prior)
        info = self._search.record(self._best.history, ROUNDS if self._searches else 0)
        described = replace(self._declared, task=task, channel=self._experiment.channel).describe()
        return replace(found, task=task, info=info, experiment=described)

    def best_weights(self) -> contextlib.AbstractContextManager[None]:
        """A context in which the layers, and your own modules, hold the state that `codebook()` gives."""
        self._follow_system()
        return self._best.in_place()

    # Before the first step

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in PRECISIONS:
            raise InputError(f"precision {self.trainer.precision} is too coarse for a table; use bf16-mixed or 32-true")
        if getattr(self, "_compiler_ctx", None) is not None:
            raise InputError("torch.compile cannot follow the search and the channel's draws; fit the module as it is")
        self._optimised = False
        self._follow_system()
        check_device(self._experiment.channel, self.trainer.strategy.root_device)
        if stage == "fit" and not self._initialised:
            self._design_for(laws_of_loaders(self.trainer, self._declared.task, self._declared.seed))

    def configure_optimizers(self) -> Any:
        self._optimised = True
        made = self._recipe.configure(self._trained(), lambda: self._done)
        if (self._declared.parts.optimizer or self._declared.parts.scheduler) and not self._recipe.rate_was_set:
            self._optimizer_settings = _checkpoints.optimizer_settings(made, self.system.parameters())
            _checkpoints.check_same_optimizer(self._resumed_settings, self._optimizer_settings)
        return made

    def on_fit_start(self) -> None:
        task, seed = self._experiment.task, self._experiment.seed
        if self._initialised and laws_of_loaders(self.trainer, task, seed)[0] is not None:
            message = "this loader's levels have another law than the design and its power limit were made for"
            warnings.warn(f"{message}; give its codebook as start to a new Autoencoder", stacklevel=2)
        self._initialise()
        if not self._initialised or self._done >= self.total_steps:
            self.trainer.should_stop = True

    def on_train_start(self) -> None:
        self._initialise()  # the learning-rate finder trains before `on_fit_start`, and then goes back
        if not self._finding_rate():
            self._recipe.apply_rate(self.trainer.lr_scheduler_configs, self._done)

    def _begin_run(self, untrained: bool) -> None:
        """Make all that depends on the system's parts and on the inputs' law."""
        declared, system = self._declared, self.system
        check_same_problem("system", system.task, declared.task)
        if (task := self._task_for(self._laws[0])) is not system.task:
            system.task = task
        system.check()
        mapper, demapper = system.mapper, system.demapper
        if mapper is not None and not np.array_equal(mapper.task.prior, task.prior):
            warnings.warn("the system's table keeps the power limit for another prior than the inputs'", stacklevel=2)
        made = mapper is not None and mapper in self._made
        self._fixed = self._start if self._receiver_only and made else None  # the codebook whose symbols are kept
        gridded = demapper is not None and demapper.decoder.gridded
        moves = mapper is not None and self._fixed is None and not gridded and declared.train.objective != "margin"

        self._wiring = system.wired()
        self._experiment = self._as_it_runs()
        self._systems = Rotation(system, declared)
        starts = self._starts(untrained and made and not declared.parts.encoder)
        self._search = Initialiser(self._experiment, starts, mapper)
        self.loss = Loss(self._experiment, self._systems, moves)
        self._recipe = Recipe(declared.train, declared.parts, system)
        judged = task if self._laws[1] is None else self._task_for(self._laws[1])
        self._validation = Validation(replace(self._experiment, task=judged), self._systems, self.loss)
        self._best = Best(system, self._measure, self._margin_term)
        self._initialised = False
        self._done = 0

    def _follow_system(self) -> None:
        """Begin a new run if a part has been replaced."""
        if self.system.wired() is self._wiring:
            return
        if self._optimised and self._trainer is not None and not self.trainer.state.stopped:
            raise InputError("a part of the system was replaced after the optimizer was made; replace it before fit")
        self._restart(untrained=not self._initialised)

    def _design_for(self, laws: Sequence[InputLaw | None]) -> None:
        """Begin a new run if the data have other laws. The built-in layers' sizes follow the law."""
        if all(map(_checkpoints.same_law, laws, self._laws)):
            return
        self._laws = tuple(laws)
        if self._made:
            declared = replace(self._declared, task=self._task_for(laws[0]))
            renew(self.system, default_system(declared, self._start, self._receiver_only), self._made)
        self._restart(untrained=True)

    def _restart(self, untrained: bool) -> None:
        recipe = self._recipe
        self._begin_run(untrained)
        if recipe.rate_was_set:
            self._recipe.set_rate(recipe.rate)

    def _task_for(self, law: InputLaw | None) -> Task:
        return self._declared.task if law is None else with_law(self._declared.task, *law)

    def _as_it_runs(self) -> Experiment:
        """With the inputs' law, and with the channel and the link that the system has now."""
        system, declared = self.system, self._declared
        channel = declared.channel if system.simulated is None else system.simulated.channel
        link = declared.link if self._fixed is not None else link_of(system)
        if system.mapper is not None and self._fixed is None:
            link = replace(link, shared=system.mapper.shared)
        with derived():
            train = replace(declared.train, channels=None)  # the rotation has the further ones
            return replace(declared, task=system.task, channel=channel, link=link, train=train)

    def _starts(self, is_random: bool) -> list[Codebook]:
        """For the search: the user's codebook, or else the present table unless it `is_random`."""
        mapper, task = self.system.mapper, self.system.task
        if mapper is None or not mapper.table.loads:
            return []
        if self._start is not None:
            check_start(self._experiment, self._start)
            return [self._start]
        if is_random or task.nodes > MANY_NODES:
            return []
        return [
            Codebook(task, from_axes(mapper.table.exact(), mapper.intensity), "encoder", intensity=mapper.intensity)
        ]

    @property
    def _searches(self) -> bool:
        mapper = self.system.mapper
        return mapper is not None and mapper.table.loads and any(w.requires_grad for w in mapper.table.parameters())

    def _trained(self) -> dict[str, nn.Parameter]:
        named = self.system.named_parameters()
        return {name: weight for name, weight in named if weight.requires_grad and weight not in self.loss.still}

    def _initialise(self) -> None:
        """Search for a table, and start the layers from it. A search that runs out of time can be resumed."""
        if self._initialised:
            return
        mapper, demapper = self.system.mapper, None if self.system.why_no_codebook() else self.system.demapper
        structured = demapper.decoder if demapper and isinstance(demapper.decoder, StructuredDecoder) else None
        if mapper is not None and self._searches:
            self._search.run(self.trainer, self._save)
            mapper.table.load(self._search.tables())
            if structured is not None:
                structured.start(mapper.stream_tables().detach())
            if not self._search.finished:
                return self._save()
        if len(self._systems) > 1 and self._declared.parts.loss is None:
            self._systems.weigh(self._validation.risks().mean(1))
        if structured is not None:
            self._best.validate(0)  # the head alone may be better than its regression
        if demapper is not None and not isinstance(demapper.decoder, StoredDecoder):
            demapper.calibrate()
        self._best.validate(0)
        self._initialised = True
        self._recipe.shorten(self._best.risk)
        self._save()

    # A step

    def train_dataloader(self) -> Batches:
        return Batches(self._experiment.task, self._declared.train.batch_size, self._declared.seed, self._trainer)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        self._follow_system()
        purpose = "training", self.global_rank, self._done, batch_idx % self.trainer.accumulate_grad_batches
        with frozen(self.loss.still), self.system.holding_tables():
            risk = self.loss(indices_in(batch, self._experiment.task), self._done, purpose)
            objective = self.loss.objective(risk, self._done, self._search.price, self._best.risk, self._best.term)
        self.log("train_risk", risk.detach(), prog_bar=True)
        if self.trainer.world_size == 1:
            return objective
        # Distributed training needs a gradient for every parameter, also for those that are held still.
        return objective + 0 * sum(weight.sum().real for weight in self.parameters() if weight.requires_grad)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        weights = [weight for group in optimizer.param_groups for weight in group["params"]]
        norm = torch.nn.utils.get_total_norm([weight.grad for weight in weights if weight.grad is not None])
        expects_overflow = self.trainer.precision == "16-mixed" or self._finding_rate()
        if not (expects_overflow or math.isfinite(norm)):
            self._diverge("its gradient is not finite")
        if gradient_clip_val is None and self._declared.parts.optimizer is None and float(norm) > MAX_NORM:
            torch.nn.utils.clip_grads_with_norm_(weights, MAX_NORM, norm)
        if gradient_clip_val is not None:
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        """Internal: the best state is chosen at fixed steps, so it depends neither on the trainer nor on pauses."""
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        self._done += 1
        if self._finding_rate():
            return
        if self._done % EPOCH == 0 or self._done == self._recipe.steps:
            best, risk = self._best.risk, self._best.validate(self._done)
            if not risk < (math.inf if self._declared.parts.loss else max(GUESSING, WORSE * best)):
                self._diverge(f"the validation risk rose from {best:.3g} to {risk:.3g}")
        if self._done >= self._recipe.steps:
            self.trainer.should_stop = True

    def _diverge(self, sign: str) -> NoReturn:
        self._best.restore()
        rate = "your optimizer's rate" if self._declared.parts.optimizer else "train.learning_rate"
        raise Diverged(f"training diverged at step {self._done}: {sign}; the best state is kept. Lower {rate}")

    def _finding_rate(self) -> bool:
        """Whether Lightning's learning-rate finder is trying rates, some of which are meant to diverge."""
        tuner = "lightning.pytorch.tuner"
        return any(type(callback).__module__.startswith(tuner) for callback in callbacks_of(self.trainer))

    # Validation, test and prediction

    def val_dataloader(self) -> FixedDraws:
        return FixedDraws()

    def test_dataloader(self) -> HeldOut:
        return HeldOut(self._experiment.task, self._declared.train.batch_size, self._declared.seed, "test")

    def predict_dataloader(self) -> HeldOut:
        return HeldOut(self._experiment.task, self._declared.train.batch_size, self._declared.seed, "prediction")

    def validation_step(self, batch: Tensor | FixedDraws, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        self._validated_at = self._done
        if isinstance(batch, FixedDraws):
            return self._logged("val_risk", torch.tensor(self._best.present_risk(), device=self.device), 1)
        with rehearsing(self.system):  # only a test meets the links that are held back
            return self._score("val_risk", batch, batch_idx)

    def on_train_epoch_end(self) -> None:
        if self._validated_at != self._done and not self._finding_rate():  # the trainer's validation is off or rarer
            self._logged("val_risk", torch.tensor(self._best.present_risk(), device=self.device), 1)

    def test_step(self, batch: Tensor, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        with evaluating(self.system):
            return self._score("test_risk", batch, batch_idx)

    def predict_step(self, batch: Tensor, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        indices = indices_in(batch, self._experiment.task)
        return self(indices[:, 0] if self._experiment.task.outputs == 1 else indices)

    def _score(self, name: str, batch: Tensor, number: int) -> Tensor:
        indices = indices_in(batch, self._experiment.task)
        return self._logged(
            name, self.loss.of_decisions(indices, number, (name, self.global_rank, number)), len(indices)
        )

    def _logged(self, name: str, risk: Tensor, rows: int) -> Tensor:
        self.log(name, risk, batch_size=rows, prog_bar=True, sync_dist=True)
        return risk

    def _measure(self) -> float:
        try:
            return self._validation()
        except InputError:
            if not self._done:
                raise
            return math.inf  # weights so large that the decoder overflows

    @torch.no_grad()
    def _margin_term(self) -> float:
        """A user's loss alone chooses the best state."""
        return 0.0 if self._declared.parts.loss else float(self.loss.penalty(self._search.price))

    # Checkpoints

    def get_extra_state(self) -> dict[str, Any]:
        self._follow_system()
        return {
            "done": self._done,
            "steps": self._recipe.steps,
            "initialised": self._initialised,
            "best": {"risk": self._best.risk, "term": self._best.term, "weights": self._best.weights},
            "history": self._best.history,
            "channel_weights": self._systems.weights,
            "initialiser": self._search.state(),
            "precision": "double" if first_tensor(self.system).dtype == torch.float64 else "single",
            "laws": [_checkpoints.law_state(law) for law in self._laws],
            "fixed": None if self._fixed is None else _checkpoints.fixed_state(self._fixed),
            "experiment": self._identity,
            "fingerprints": self._fingerprints,
            "own": self._own_parts(),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._done = state["done"]
        self._initialised = state["initialised"]
        self._best.history = state["history"]
        self._best.risk, self._best.term, self._best.weights = (state["best"][k] for k in ("risk", "term", "weights"))
        self._systems.weights = state["channel_weights"]
        self._recipe.go_on_to(state["steps"])
        if self._initialised:
            self._recipe.shorten(min((risk for step, risk in self._best.history if step == 0), default=math.inf))
        self._search.restore(state["initialiser"])

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        self._follow_system()
        if "_extra_state" in state_dict:
            state_dict = _upgrade.upgraded(state_dict, self.system, self._recipe)
            state = state_dict["_extra_state"]
            _checkpoints.check_same_run(state["experiment"], self._identity)
            _checkpoints.check_same_parts(state["own"], self._own_parts())
            check_fingerprints(state["fingerprints"], self._fingerprints)
            self._design_for([_checkpoints.stored_law(law) for law in state["laws"]])
        return super().load_state_dict(state_dict, strict, assign)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["optimizer_settings"] = self._optimizer_settings

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _upgrade.upgrade_loops(checkpoint, list(self._trained()), self._recipe)
        self._resumed_settings = checkpoint["optimizer_settings"]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: PathLike,
        task: Task | None = None,
        *,
        map_location: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        channel: Channel | None = None,
        start: Codebook | None = None,
        encoder: nn.Module | None = None,
        decoder: nn.Module | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        scheduler: Callable[..., Any] | None = None,
        system: System | None = None,
    ) -> Self:
        """The module as it was saved, on the device `map_location`. Nothing is unpickled, whatever `weights_only` says.

        Loading never imports code, so pass again what was your own: the `task` with your function, the `channel`
        with your law or medium, an `encoder`, `decoder` or `system` to load the weights into, and for further training
        your `loss`, `optimizer` and `scheduler`. A `receiver_only` checkpoint of format version 1 needs its `start`.
        """
        if isinstance(task, str | torch.device):  # Lightning's own second argument
            task, map_location = None, task
        weights = read_checkpoint(checkpoint_path)["state_dict"]
        state, parts = weights["_extra_state"], Parts(encoder, decoder, loss, optimizer, scheduler)
        experiment = _upgrade.as_begun(_checkpoints.stored_experiment(state, task, channel, parts, system), state)
        if state.get("fixed"):
            start = _checkpoints.fixed_codebook(state["fixed"], experiment)
        if (receiver_only := _upgrade.is_receiver_only(state)) and start is None:
            raise InputError("this older checkpoint lacks the symbols that its receiver is for; pass them as start=")
        own: dict[str, Any] = _checkpoints.absent_parts(state) | parts.given() | {"system": system}
        settings = experiment.task, experiment.channel, experiment.link, experiment.train
        module = cls(*settings, seed=experiment.seed, start=start, receiver_only=receiver_only, **own)
        if state.get("precision") == "double":
            module.double()
        module.load_state_dict(weights, strict=strict is not False)
        return module.to(_checkpoints.device_of(map_location))

    def _own_parts(self) -> dict[str, str]:
        """The parts that the experiment does not describe."""
        system, channel, own = self.system, self._experiment.channel, {}
        for role, layer in ("transmitter", system.mapper), ("receiver", system.demapper):
            if layer is None or layer not in self._made:
                own[role] = type(getattr(system, role)).__name__
        if not system.is_plain or channel != self._declared.channel:
            own["propagation"] = f"{type(system.propagation).__name__} {describe_channel(channel)}"
        return own

    def _save(self) -> None:
        for callback in callbacks_of(self.trainer):
            if isinstance(callback, RunCheckpoints):
                callback.save(self.trainer, self)
