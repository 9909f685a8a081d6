"""A training run apart from Lightning's hooks: its search, its best state and its codebook."""

import contextlib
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
    derived,
    first_tensor,
    from_axes,
    frozen,
    generator,
    in_pieces,
    torch_seed,
)
from learned_comp.codebook import Codebook
from learned_comp.experiment import Experiment, channels_of, row_width
from learned_comp.nn import StoredDecoder, StructuredDecoder, System, channel_with, full_name, stored_name
from learned_comp.problem import relative_loss, with_law
from learned_comp.search import ROUNDS
from learned_comp.train._assembly import link_of
from learned_comp.train._best import Best
from learned_comp.train._initialiser import MANY_NODES, Initialiser, check_start
from learned_comp.train._loaders import InputLaw
from learned_comp.train._objective import Loss
from learned_comp.train._recipe import Recipe
from learned_comp.train._rotation import Rotation
from learned_comp.train._unbiased import made_unbiased
from learned_comp.train._validation import Validation, at_point
from learned_comp.train.storage._stored import Absent, fixed_state, law_state

LINK_SETS = 64  # batches of fading that training draws from
WORSE = 10.0  # a validation risk this many times the best, and worse than guessing, is divergence
GUESSING = 1.5  # a risk that is surely worse than a constant guess's
LEAST_SCALE = 1e-6  # by which a risk is divided
SHARED_SCALE = 0.03  # the share of the best risk in every point's scale, so that a batch without errors is not inflated


class Run:
    """It trains one `system`, for as long as that has the same parts.

    Args:
        declared: The experiment as given.
        fixed: The codebook whose symbols are kept, if only a receiver is learned.
        fresh: Whether the table is a random one of the product's, and so not worth starting a search from.
        laws: Of the user's training and validation data.
    """

    def __init__(
        self,
        declared: Experiment,
        system: System,
        start: Codebook | None,
        fixed: Codebook | None,
        fresh: bool,
        laws: Sequence[InputLaw | None],
    ) -> None:
        self.declared = declared
        self.system = system
        self.start = start
        self.fixed = fixed
        self.laws = tuple(laws)
        self.parts = system.parts()
        self.weights = tuple(system.parameters())
        self.experiment = self._as_it_runs()
        self.systems = Rotation(system, [channel_with(declared.link, each) for each in channels_of(declared)[1:]])
        self.done = 0
        self.initialised = False
        settings, parts, demapper = declared.train, declared.parts, system.demapper
        gridded = demapper is not None and demapper.decoder.gridded
        self.moves = system.mapper is not None and fixed is None and not gridded and settings.objective != "margin"
        self._still = set(() if self.moves or system.mapper is None else system.mapper.parameters())
        self.loss = Loss(self.experiment, parts.loss, self.moves)
        self.loss.check(system)
        self.recipe = Recipe(settings, parts, system)
        self.best = Best(system, self._measure, self._term)
        self.initialiser = Initialiser(self.experiment, self._starts(fresh))
        self._validations: list[Validation] = []

    @property
    def searches(self) -> bool:
        mapper = self.system.mapper
        return mapper is not None and mapper.table.loads and any(w.requires_grad for w in mapper.table.parameters())

    def trained(self) -> dict[str, nn.Parameter]:
        """By the names that a checkpoint gives them."""
        named = self.system.named_parameters()
        return {
            stored_name(name): weight for name, weight in named if weight.requires_grad and weight not in self._still
        }

    def go_on_from(self, other: "Run") -> None:
        """Take over a run that trained the same weights through another channel. Its risks no longer compare."""
        self.done = other.done
        self.initialised = other.initialised
        self.recipe = other.recipe
        self.systems.weights = other.systems.weights
        self.initialiser.restore(other.initialiser.state())
        self.best.history = other.best.history

    def initialise(self, trainer: lightning.Trainer, save: Callable[[], None]) -> None:
        """Search for a table, and start the layers from it. A search that runs out of time can be resumed."""
        mapper = self.system.mapper
        demapper = None if self.system.why_no_codebook() else self.system.demapper
        structured = demapper.decoder if demapper and isinstance(demapper.decoder, StructuredDecoder) else None
        if mapper is not None and self.searches:
            self.initialiser.run(trainer, save)
            mapper.table.load(self.initialiser.tables())
            if structured is not None:
                structured.start(mapper.stream_tables().detach())
            if not self.initialiser.finished:
                return
        if len(self.systems) > 1 and self.declared.parts.loss is None:
            self.systems.weigh(self._risks().mean(1))
        if structured is not None:
            self.best.validate(0)  # the head alone may be better than its regression
        if demapper is not None and not isinstance(demapper.decoder, StoredDecoder):
            demapper.calibrate()
        self.best.validate(0)
        self.initialised = True
        self.recipe.shorten(self.best.risk)

    def score(self, indices: Tensor, turn: int, *purpose: object) -> Tensor:
        """The mean loss of a batch's decisions at the design point, over that of a constant guess; or the user's."""
        with torch_seed(derive_seed(self.experiment.seed, "channel", *purpose), indices.device):
            decided = self.systems[turn](indices).reshape(len(indices), -1)
        decided, task = decided.to(torch.promote_types(decided.dtype, torch.float32)), self.experiment.task
        true = task.evaluate(indices.cpu().numpy()).reshape(len(indices), -1)
        if self.declared.parts.loss is not None:
            return self.loss.of_user(decided.squeeze(1), decided.new_tensor(true).squeeze(1))
        return decided.new_tensor(relative_loss(task.results, true, decided.cpu().double().numpy()))

    def risk(self, indices: Tensor, *purpose: object) -> Tensor:
        """The training loss of a batch [N, L, K]. The channel's draw and any dropout follow from `purpose` alone."""
        point, system = self._point(purpose), self.systems[self.done]

        def summed(piece: Tensor, number: int) -> Tensor:
            own = (*purpose, number) if number else purpose
            with torch_seed(derive_seed(self.experiment.seed, "channel", *own), piece.device):
                with self._links(system, own):
                    scene = at_point(system.propagation.draw(len(piece)), point)
                with frozen(self._still):
                    return self.loss(system, piece, scene) * (len(piece) / len(indices))

        uses = self.experiment.link.uses if self.system.mapper is None else self.system.mapper.uses
        return torch.stack(in_pieces(summed, indices, row_width(self.experiment, uses))).sum()

    def objective(self, risk: Tensor) -> Tensor:
        """What a step descends. For the product's optimizer it is scaled to about 1."""
        parts, size = self.declared.parts, min(abs(self.best.risk), 1.0)
        if parts.loss is not None:
            size = abs(self.best.risk) if math.isfinite(self.best.risk) else 1.0
        scale: Any = max(size, LEAST_SCALE)
        if self.experiment.train.range is not None or len(self.systems) > 1:  # the step is then on its log
            scale = risk.detach().abs() + SHARED_SCALE * size + 1e-9
        term = self.loss.penalty(self.system.mapper, self.initialiser.price)
        if isinstance(term, Tensor) and parts.loss is None and math.isfinite(self.best.term):
            term = term.clamp_min(self.best.term)  # a state that gives up error for a wider margin would not be kept
        total = self.systems.weights[self.done % len(self.systems)] * risk + scale * term
        return total / scale if parts.optimizer is None else total

    def validate(self) -> None:
        before = self.best.risk
        risk = self.best.validate(self.done)
        if not risk < (math.inf if self.declared.parts.loss else max(GUESSING, WORSE * before)):
            self.diverge(f"the validation risk rose from {before:.3g} to {risk:.3g}")

    def diverge(self, sign: str) -> NoReturn:
        self.best.restore()
        rate = "your optimizer's rate" if self.declared.parts.optimizer else "train.learning_rate"
        raise Diverged(f"training diverged at step {self.done}: {sign}; the best state is kept. Lower {rate}")

    def codebook(self) -> Codebook:
        with self.best.in_place():
            found = self.system.codebook()
        if self.fixed is not None:
            found = replace(found, method=self.fixed.method, beamformers=self.fixed.beamformers)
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
        return replace(
            found,
            task=task,
            info=info,
            experiment=replace(self.declared, task=task, channel=self.experiment.channel).describe(),
        )

    def state(self) -> dict[str, Any]:
        weights = {stored_name(name): value for name, value in self.best.weights.items()}
        return {
            "done": self.done,
            "steps": self.recipe.steps,
            "initialised": self.initialised,
            "best": {"risk": self.best.risk, "term": self.best.term, "weights": weights},
            "history": self.best.history,
            "channel_weights": self.systems.weights,
            "initialiser": self.initialiser.state(),
            "precision": "double" if first_tensor(self.system).dtype == torch.float64 else "single",
            "laws": [law_state(law) for law in self.laws],
            "fixed": None if self.fixed is None else fixed_state(self.fixed),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.done = state["done"]
        self.initialised = state["initialised"]
        self.best.history = state["history"]
        self.systems.weights = state.get("channel_weights", self.systems.weights)
        self.best.risk = state["best"]["risk"]
        self.best.weights = {full_name(name): value for name, value in state["best"]["weights"].items()}
        self.best.term = state["best"].get("term", math.inf)
        self.recipe.go_on_to(state.get("steps", state["experiment"]["train"]["steps"]))
        if self.initialised:
            self.recipe.shorten(min((risk for step, risk in self.best.history if step == 0), default=math.inf))
        self.initialiser.restore(state["initialiser"])

    def _as_it_runs(self) -> Experiment:
        """With the inputs' law, and with the channel and the link that the system has now."""
        system, declared = self.system, self.declared
        channel = declared.channel if system.simulated is None else system.simulated.channel
        link = declared.link if self.fixed is not None else link_of(system)
        if system.mapper is not None and self.fixed is None:
            link = replace(link, shared=system.mapper.shared)
        with derived():
            train = replace(declared.train, channels=None)  # the rotation has the further ones
            return replace(declared, task=system.task, channel=channel, link=link, train=train)

    def _point(self, purpose: tuple[object, ...]) -> float | None:
        if self.experiment.train.range is None:
            return None
        (low, high), share = self.experiment.train.range, generator(self.experiment.seed, "point", *purpose).random()
        return low * (high / low) ** share if self.experiment.channel.intensity else low + (high - low) * share

    def _links(self, system: System, purpose: tuple[object, ...]) -> contextlib.AbstractContextManager[None]:
        """Drawing the links takes most of a step. The product's decoder sees only a few sums of them, with fresh
        inputs and noise, so it cannot learn a set of links. Beamformers and the user's own modules could."""
        fading = self.experiment.channel.fading
        if fading is None or not system.is_plain or system.mapper is None or system.demapper is None:
            return contextlib.nullcontext()
        if system.mapper.beams is not None and not fading.mode.precodes:
            return contextlib.nullcontext()
        return system.propagation.with_links(
            derive_seed(self.experiment.seed, "links", derive_seed(*purpose) % LINK_SETS)
        )

    def _starts(self, fresh: bool) -> list[Codebook]:
        mapper, task = self.system.mapper, self.experiment.task
        if mapper is None or not mapper.table.loads:
            return []
        if self.start is not None:
            check_start(self.experiment, self.start)
            return [self.start]
        if fresh or task.nodes > MANY_NODES:
            return []
        symbols = from_axes(mapper.table.exact(), mapper.intensity)  # it may have been trained before
        return [Codebook(task, symbols, "encoder", intensity=mapper.intensity)]

    def _measure(self) -> float:
        """Over several channels or operating points it is a geometric mean, or the plain mean of a user's loss."""
        if isinstance(self.declared.parts.loss, Absent):
            return math.inf
        try:
            risks, weights = self._risks(), np.array(self.systems.weights)[:, None]
            return float(risks.mean() if self.declared.parts.loss else np.exp((weights * np.log(risks + 1e-15)).mean()))
        except InputError:
            if not self.done:
                raise
            return math.inf  # weights so large that the decoder overflows

    def _risks(self) -> Array:
        """The validation risks [channels, operating points]."""
        if not self._validations:
            judged = self.experiment.task if self.laws[1] is None else with_law(self.declared.task, *self.laws[1])
            own = None if self.declared.parts.loss is None else self._own_loss
            experiment = replace(self.experiment, task=judged)
            self._validations = [Validation(experiment, own) for _ in range(len(self.systems))]
        with np.errstate(all="ignore"):
            return np.array([each(self.systems[turn]) for turn, each in enumerate(self._validations)])

    @torch.no_grad()
    def _term(self) -> float:
        """A user's loss alone chooses the best state."""
        if self.declared.parts.loss:
            return 0.0
        return float(self.loss.penalty(self.system.mapper, self.initialiser.price))

    def _own_loss(self, decided: Array, true: Array) -> float:
        like = first_tensor(self.system)
        return float(self.loss.of_user(like.new_tensor(decided).squeeze(1), like.new_tensor(true).squeeze(1)))

    def __getstate__(self) -> dict[str, Any]:
        """Copies build their own Sionna blocks."""
        return self.__dict__ | {"_validations": []}
