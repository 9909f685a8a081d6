"""What happens before the first gradient step: a search for the table, started also from the analytic designs."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.callbacks import Timer

from learned_comp._base._arrays import Array
from learned_comp._base._errors import InputError, NotApplicable
from learned_comp._base._progress import progress
from learned_comp.channels._equivalent import equivalent
from learned_comp.codebook._codebook import Codebook
from learned_comp.experiment._experiment import Experiment, analytic_design
from learned_comp.problem._link import table_count
from learned_comp.search._objective import Objective
from learned_comp.search._table_search import ROUNDS, TableSearch

SAVE_EVERY = 100  # rounds
BRIEF = 0.01  # the most effort in a `fast_dev_run`


class Joining(NamedTuple):
    """Analytic designs that join the search in a round, if its effort is above `effort`."""

    effort: float
    methods: tuple[str, ...]


# The slow ones come late, so that a good table is found early, and a brief search skips them.
SCHEDULE = {
    100: Joining(0.0, ("analog", "sumcomp", "sumcomp_pam")),
    130: Joining(0.05, ("sumcomp_tuned", "sumcomp_hexagonal", "bit_slicing")),
    300: Joining(0.49, ("channelcomp",)),
}
MANY_NODES = 200  # above this, a flat first table keeps the first grids small


class Initialiser:
    """`starts` join the first round. `found` lists (round, the best risk or inverse margin) at each improvement."""

    def __init__(self, experiment: Experiment, starts: list[Codebook]) -> None:
        self.experiment, self.starts = experiment, starts
        self.rounds = 0
        self.found: list[list[float]] = []
        self._pools: list[dict[str, Any]] | None = None  # as `TableSearch.state` gives them

    @property
    def finished(self) -> bool:
        return self.rounds >= ROUNDS

    def origins(self) -> list[str]:
        return [stream["pool"][0][2] for stream in self._pools or ()]

    def tables(self) -> Array:
        return self._search(self.experiment.train.effort).tables()

    def run(self, trainer: lightning.Trainer, save: Callable[[], None]) -> None:
        """Search until the end or the trainer's `max_time`. `save` is called at points that a run can resume from."""
        effort = self.experiment.train.effort
        effort = min(effort, BRIEF) if getattr(trainer, "fast_dev_run", False) else effort
        search, began = self._search(effort), time.monotonic()
        timers = [callback for callback in callbacks_of(trainer) if isinstance(callback, Timer)]
        allowed = min((left for timer in timers if (left := timer.time_remaining()) is not None), default=math.inf)
        shown = trainer.progress_bar_callback is not None and trainer.is_global_zero
        with progress("Searching", ROUNDS, search.rounds, shown) as tick:
            while search.rounds < ROUNDS:
                self._advance(search, effort, trainer)
                tick()
                late = trainer.strategy.broadcast(time.monotonic() - began > allowed)
                if late or search.rounds % SAVE_EVERY == 0:
                    self.rounds, self._pools = search.rounds, search.state()
                    for logger in trainer.loggers:
                        logger.log_metrics({"search_round": search.rounds, "search_score": search.score()}, step=0)
                    save()
                if late:
                    break
        for timer in timers:  # the search counts towards the time limit
            timer.load_state_dict({"time_elapsed": {"train": timer.time_elapsed() + time.monotonic() - began}})

    def state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "found": list(self.found), "pools": self._pools}

    def restore(self, state: dict[str, Any]) -> None:
        """The learning-rate finder goes back to before the search, which would only find the same table again."""
        if state["rounds"] or not self.finished:
            self.rounds, self.found, self._pools = state["rounds"], list(state["found"]), state["pools"]

    def _search(self, effort: float) -> TableSearch:
        experiment, settings = self.experiment, self.experiment.train
        objective = Objective(settings.objective, settings.distance, settings.criterion_weight, settings.range)
        search = TableSearch(experiment.task, experiment.channel, experiment.link, objective, effort, experiment.seed)
        if self._pools is not None:
            search.rounds = self.rounds
            search.restore(self._pools)
        return search

    def _advance(self, search: TableSearch, effort: float, trainer: lightning.Trainer) -> None:
        rank = trainer.global_rank
        search.advance(self._given(search.rounds, effort) if rank == 0 or search.rounds == 0 else [], rank)
        if trainer.world_size > 1:
            states: list[Any] = [None] * trainer.world_size
            torch.distributed.all_gather_object(states, search.state())
            search.restore(*states)
        best = math.exp(min(search.score(), 700))
        if not self.found or best < self.found[-1][1]:
            self.found.append([search.rounds, best])

    def _given(self, number: int, effort: float) -> list[Codebook]:
        experiment = self.experiment
        if number == 0 and (self.starts or experiment.task.nodes <= MANY_NODES):
            return self.starts
        joining = SCHEDULE.get(number, Joining(-1.0, ("analog",) if number == 0 else ()))
        law = equivalent(experiment.channel, experiment.task, experiment.link.power)
        aware = experiment.train.distance == "channel" and not law.gaussian
        found = []
        for name in joining.methods if effort > joining.effort else ():
            with contextlib.suppress(NotApplicable):
                found.append(analytic_design(experiment, name + "_noise_aware" * (aware and name == "channelcomp")))
        return [codebook for codebook in found if codebook.uses == experiment.link.uses]


def callbacks_of(trainer: lightning.Trainer) -> list[lightning.Callback]:
    return list(getattr(trainer, "callbacks", ()))


def check_start(experiment: Experiment, start: Codebook) -> None:
    task, tables = experiment.task, table_count(experiment.link, experiment.task)
    if len(start.task.levels) != len(task.levels) or start.uses > experiment.link.uses:
        found, wanted = (len(start.task.levels), start.uses), (len(task.levels), experiment.link.uses)
        raise InputError(f"train.start has (levels, uses) = {found}, but the experiment has {wanted}")
    if not start.shared and start.tables.shape[1] != tables:
        raise InputError(
            f"train.start has {start.tables.shape[1]} tables, but the experiment has {tables}; see link.shared"
        )
