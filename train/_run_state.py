"""A training run apart from Lightning's hooks: its layers, its search, its best state and its codebook."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import (
    Array,
    Diverged,
    InputError,
    derive_seed,
    first_tensor,
    from_axes,
    generator,
    in_pieces,
    torch_seed,
)
from learned_comp.channels import precodes
from learned_comp.codebook import Codebook
from learned_comp.experiment import Experiment, check_batch, row_width
from learned_comp.nn import Air, Beamformers, Demapper, Mapper, StructuredDecoder
from learned_comp.problem import with_law
from learned_comp.search import ROUNDS
from learned_comp.train._best import Best
from learned_comp.train._initialiser import MANY_NODES, Initialiser, check_start
from learned_comp.train._loaders import InputLaw
from learned_comp.train._objective import Loss
from learned_comp.train._recipe import Recipe
from learned_comp.train._stored import Absent, fixed_state, law_state
from learned_comp.train._unbiased import made_unbiased
from learned_comp.train._validation import Validation, relative_loss

LINK_SETS = 64  # batches of fading that training draws from
WORSE = 10.0  # a validation risk this many times the best, and worse than guessing, is divergence


class Run:
    """`declared` is the experiment as given, and `laws` are those of the user's training and validation data."""

    def __init__(
        self,
        declared: Experiment,
        start: Codebook | None,
        receiver_only: bool,
        laws: Sequence[InputLaw | None] = (None, None),
    ) -> None:
        check_batch(declared)
        self.declared, self.start, self.laws = declared, start, tuple(laws)
        self.fixed = start if receiver_only else None
        task = declared.task if laws[0] is None else with_law(declared.task, *laws[0])
        self.experiment = replace(declared, task=task)
        self.done, self.initialised = 0, False
        with torch_seed(derive_seed(declared.seed, "weights")):
            self._build()
        decoder, settings, parts = self.demapper.decoder, declared.train, declared.parts
        self.moves = self.fixed is None and not decoder.gridded and settings.objective != "margin"
        self.loss = Loss(self.experiment, parts.loss, self.moves)
        if parts.loss is not None and not isinstance(parts.loss, Absent):
            self.loss.check(first_tensor(self.demapper))
        self.recipe = Recipe(settings, parts, decoder, task.nodes)
        self.best = Best(nn.ModuleDict({"mapper": self.mapper, "demapper": self.demapper}), self._measure, self._term)
        self.initialiser = Initialiser(self.experiment, self._starts())
        self.searches = self.fixed is None and any(weight.requires_grad for weight in self.mapper.table.parameters())
        self._validation: Validation | None = None

    def trained(self) -> dict[str, nn.Parameter]:
        named = self.best.layers.named_parameters()
        return {name: w for name, w in named if w.requires_grad and (self.moves or not name.startswith("mapper."))}

    def initialise(self, trainer: lightning.Trainer, save: Callable[[], None]) -> None:
        """Search for a table, and start the layers from it. A search that runs out of time can be resumed."""
        if self.searches:
            self.initialiser.run(trainer, save)
            self.mapper.table.load(self.initialiser.tables())
            if isinstance(self.demapper.decoder, StructuredDecoder):
                self.demapper.decoder.start(self.mapper.stream_tables().detach())
        if self.initialiser.finished or not self.searches:
            if isinstance(self.demapper.decoder, StructuredDecoder):
                self.best.validate(0)  # the head alone may be better than its regression
            self.demapper.calibrate()
            self.best.validate(0)
            self.initialised = True
            self.recipe.shorten(self.best.risk)

    def score(self, indices: Tensor, *purpose: object) -> Tensor:
        """The mean loss of a batch's decisions at the design point, over that of a constant guess; or the user's."""
        with torch_seed(derive_seed(self.experiment.seed, "channel", *purpose), indices.device):
            features = self.mapper.send(indices, self.air, combiner=self.demapper.combiner)
            decided = self.demapper(features).reshape(len(indices), -1)
        task = self.experiment.task
        true = task.evaluate(indices.cpu().numpy()).reshape(len(indices), -1)
        if self.declared.parts.loss is not None:
            return self.loss.of_user(decided.squeeze(1), decided.new_tensor(true).squeeze(1))
        return decided.new_tensor(relative_loss(task, true, decided.cpu().double().numpy()))

    def risk(self, indices: Tensor, *purpose: object) -> Tensor:
        """The training loss of a batch [N, L, K]. The channel's draw and any dropout follow from `purpose` alone."""
        seed, point, span = self.experiment.seed, None, self.experiment.train.range
        # Drawing the links takes most of a step. A decoder sees only a few sums of them, with fresh inputs and noise,
        # so it cannot learn a set of links; beamformers could.
        fading, combiner = self.experiment.channel.fading, self.demapper.combiner
        beamforms = self.mapper.beams is not None and not (fading and precodes(fading))
        trains_through = self.moves or combiner.change is not None
        if span is not None:
            (low, high), share = span, generator(seed, "point", *purpose).random()
            point = low * (high / low) ** share if self.air.channel.intensity else low + (high - low) * share

        def summed(piece: Tensor, number: int) -> Tensor:
            own = (*purpose, number) if number else purpose
            links = None if beamforms else derive_seed(seed, "links", derive_seed(*own) % LINK_SETS)
            with torch_seed(derive_seed(seed, "channel", *own), piece.device):
                with torch.set_grad_enabled(trains_through and torch.is_grad_enabled()), self.air.with_links(links):
                    features = self.mapper.send(piece, self.air, point, combiner=combiner).reshape(len(piece), -1)
                return self.loss(self.demapper, features, piece, point) * (len(piece) / len(indices))

        return torch.stack(in_pieces(summed, indices, row_width(self.experiment, self.mapper.uses))).sum()

    def objective(self, risk: Tensor) -> Tensor:
        """What a step descends. For the product's optimizer it is scaled to about 1."""
        parts, size = self.declared.parts, min(abs(self.best.risk), 1.0)
        if parts.loss is not None:
            size = abs(self.best.risk) if math.isfinite(self.best.risk) else 1.0
        scale: Any = max(size, 1e-6)
        if self.experiment.train.range is not None:  # every point should count alike, however small its risk
            scale = risk.detach().abs() + 0.03 * size + 1e-9
        total = risk + scale * self.loss.penalty(self.mapper, self.initialiser.price)
        return total / scale if parts.optimizer is None else total

    def validate(self) -> None:
        before = self.best.risk
        risk = self.best.validate(self.done)
        if not risk < (math.inf if self.declared.parts.loss else max(1.5, WORSE * before)):
            self.diverge(f"the validation risk rose from {before:.3g} to {risk:.3g}")

    def diverge(self, sign: str) -> NoReturn:
        self.best.restore()
        rate = "your optimizer's rate" if self.declared.parts.optimizer else "train.learning_rate"
        raise Diverged(f"training diverged at step {self.done}: {sign}; the best state is kept. Lower {rate}")

    def codebook(self) -> Codebook:
        with self.best.in_place():
            found = self._present()
        if self.experiment.train.unbiased:
            found = made_unbiased(found, self.experiment)
        # A codebook stores a prior, and so never depends on rows that its file would lack.
        task = self.declared.task if self.laws[0] is None else with_law(self.declared.task, self.laws[0].prior)
        rounds = ROUNDS if self.searches else 0
        history = {
            "validation": [[rounds + step, risk] for step, risk in self.best.history],
            "search": [] if self.experiment.train.objective == "margin" else list(self.initialiser.found),
            "search_steps": rounds,
        }
        info: dict[str, Any] = {"history": history}
        if origins := self.initialiser.origins():
            info["origin"] = origins
        if table := self.initialiser.least_error():
            info["least_error"] = table
        return replace(found, task=task, info=info, experiment=replace(self.declared, task=task).describe())

    def state(self) -> dict[str, Any]:
        return {
            "done": self.done,
            "initialised": self.initialised,
            "best": {"risk": self.best.risk, "term": self.best.term, "weights": self.best.weights},
            "history": self.best.history,
            "initialiser": self.initialiser.state(),
            "precision": "double" if first_tensor(self.demapper).dtype == torch.float64 else "single",
            "laws": [law_state(law) for law in self.laws],
            "fixed": None if self.fixed is None else fixed_state(self.fixed),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.done, self.initialised, self.best.history = state["done"], state["initialised"], state["history"]
        self.best.risk, self.best.weights = state["best"]["risk"], state["best"]["weights"]
        self.best.term = state["best"].get("term", math.inf)
        if self.initialised:
            self.recipe.shorten(min((risk for step, risk in self.best.history if step == 0), default=math.inf))
        self.initialiser.restore(state["initialiser"])

    def _build(self) -> None:
        experiment, parts, settings = self.experiment, self.declared.parts, self.declared.train
        task, channel, link = experiment.task, experiment.channel, experiment.link
        if self.fixed is not None:
            self.mapper = Mapper(replace(self.fixed, task=task, power=link.power), channel)
        else:
            self.mapper = Mapper(task, channel, link, parts.encoder)
            self.experiment = replace(experiment, link=replace(link, shared=self.mapper.shared))
            beams = None if self.start is None else self.start.beamformers
            if beams is not None and self.mapper.beams and beams.shape == self.mapper.beams.directions.shape[:-1]:
                self.mapper.beams = Beamformers(beams)
        self.air = Air(channel, task.nodes, self.mapper.uses, outputs=task.outputs, power=link.power)
        options: dict[str, Any] = {"hidden": settings.hidden, "span": settings.range, "free": parts.loss is not None}
        self.demapper = Demapper(self.mapper, channel, parts.decoder, seed=experiment.seed, **options)

    def _starts(self) -> list[Codebook]:
        if self.fixed is not None:
            return []
        if self.start is not None:
            check_start(self.experiment, self.start)
            return [self.start]
        if self.declared.parts.encoder is None or self.experiment.task.nodes > MANY_NODES:
            return []
        symbols = from_axes(self.mapper.table.exact(), self.mapper.intensity)  # it may have been trained before
        return [Codebook(self.experiment.task, symbols, "encoder", intensity=self.mapper.intensity)]

    def _present(self) -> Codebook:
        found = self.demapper.codebook()
        if self.fixed is None:
            return found
        return replace(found, method=self.fixed.method, beamformers=self.fixed.beamformers)

    def _measure(self) -> float:
        if isinstance(self.declared.parts.loss, Absent):
            return math.inf
        if self._validation is None:
            judged = self.experiment.task if self.laws[1] is None else with_law(self.declared.task, *self.laws[1])
            own = None if self.declared.parts.loss is None else self._own_loss
            self._validation = Validation(replace(self.experiment, task=judged), self.mapper.uses, own)
        try:
            codebook = self._present()
        except InputError:
            if not self.done:
                raise
            return math.inf  # weights so large that the decoder overflows
        with np.errstate(all="ignore"):
            return self._validation(codebook)

    @torch.no_grad()
    def _term(self) -> float:
        """A user's loss alone chooses the best state."""
        return 0.0 if self.declared.parts.loss else float(self.loss.penalty(self.mapper, self.initialiser.price))

    def _own_loss(self, decided: Array, true: Array) -> float:
        like = first_tensor(self.demapper)
        return float(self.loss.of_user(like.new_tensor(decided).squeeze(1), like.new_tensor(true).squeeze(1)))

    def __getstate__(self) -> dict[str, Any]:
        """Copies build their own Sionna blocks."""
        return self.__dict__ | {"_validation": None}
