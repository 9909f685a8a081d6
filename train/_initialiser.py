"""What happens before the first gradient step: a search for the table, started also from the analytic designs."""

import contextlib
import copy
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Timer

from learned_comp._base import Array, InputError, NotApplicable, stage
from learned_comp.channels import FrontEnd, equivalent
from learned_comp.codebook import Codebook
from learned_comp.experiment import Experiment, analytic_design
from learned_comp.nn import Mapper
from learned_comp.problem import table_count
from learned_comp.risk import detection
from learned_comp.search import LATTICES_FROM, ROUNDS, Objective, Start, TableSearch, Widened

BRIEF = 0.01  # the most effort in a `fast_dev_run`
SAVE_EVERY = 2.0  # seconds, at least, between checkpoints of a search
# The analytic designs that join a search whose effort is above the given one. The slowest comes first.
JOINING = {
    "sumcomp_tuned": 0.05, "spiral": 0.05, "tbma": 0.05, "sumcomp_hexagonal": 0.05, "bit_slicing": 0.05,
    "analog": 0.0, "sumcomp": 0.0, "sumcomp_pam": 0.0,
}  # fmt: skip
CHANNELCOMP_EFFORT = 0.49  # ChannelComp, which takes seconds, can join above this
FEW_INPUTS = 150  # up to which it takes about one
MANY_NODES = 200  # above this, a flat first table keeps the first grids small


class Initialiser:
    """`starts` join the search. `found` lists (round, the best risk or inverse margin) at each improvement."""

    def __init__(self, experiment: Experiment, starts: list[Codebook], mapper: Mapper | None) -> None:
        self.experiment = experiment
        self.mapper = mapper
        self.starts = starts
        self.rounds = 0
        self.found: list[list[float]] = []
        self._pools: list[dict[str, Any]] | None = None  # as `TableSearch.state` gives them
        self._tables: Array | None = None

    @property
    def finished(self) -> bool:
        return self.rounds >= ROUNDS

    @property
    def price(self) -> float:
        """The log risk that the search paid for its last unit of log margin."""
        widest = [stream.get("widest") for stream in self._pools or ()]
        return sum(Widened(*each).price for each in widest if each) / max(len(widest), 1)

    def record(self, validation: list[list[float]], rounds: int) -> dict[str, Any]:
        """A codebook's `info`. In its history the search takes so many `rounds`, and the gradient steps follow."""
        history = {
            "validation": [[rounds + step, risk] for step, risk in validation],
            "search": [] if self.experiment.train.objective == "margin" else list(self.found),
            "search_steps": rounds,
        }
        info: dict[str, Any] = {"history": history}
        if self._pools:
            info["origin"] = [stream["pool"][0][2] for stream in self._pools]
            if self._pools[0].get("widest"):  # the first output's table before its margin was widened
                info["least_error"] = self._pools[0]["pool"][0][1].tolist()
        return info

    def tables(self) -> Array:
        return self._search(self.experiment.train.effort).tables() if self._tables is None else self._tables

    def run(self, trainer: lightning.Trainer, save: Callable[[], None]) -> None:
        """Search until the end or the trainer's `max_time`. `save` is called at points that a run can resume from."""
        effort = self.experiment.train.effort
        effort = min(effort, BRIEF) if getattr(trainer, "fast_dev_run", False) else effort
        search, began = self._search(effort), time.monotonic()
        timers = [callback for callback in callbacks_of(trainer) if isinstance(callback, Timer)]
        allowed = min((left for timer in timers if (left := timer.time_remaining()) is not None), default=math.inf)
        shown = trainer.progress_bar_callback is not None and trainer.is_global_zero
        saved = -math.inf
        with stage("searching", shown, search.progress, may_end_early=True) as display:
            for _ in search.generations(trainer.global_rank):
                self._record(search, trainer)
                display.reach(search.progress)
                now = time.monotonic()
                late, due = trainer.strategy.broadcast((now - began > allowed, now - saved > SAVE_EVERY))
                if (late or due) and not search.finished:
                    save()
                    saved = now
                if late:
                    break
        for timer in timers:  # the search counts towards the time limit
            timer.load_state_dict({"time_elapsed": {"train": timer.time_elapsed() + time.monotonic() - began}})

    def state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "found": list(self.found), "pools": self._pools}

    def restore(self, state: dict[str, Any]) -> None:
        """The learning-rate finder goes back to before the search, which would only find the same table again."""
        if state["rounds"] or not self.finished:
            self.rounds = state["rounds"]
            self.found = list(state["found"])
            self._pools = state["pools"]
            self._tables = None

    def _search(self, effort: float) -> TableSearch:
        experiment, settings = self.experiment, self.experiment.train
        per_use = self.mapper is None or self.mapper.front_end != FrontEnd.REFERENCED
        settled = experiment.task, experiment.channel, experiment.link, Objective.of(settings, per_use)
        starts = [partial(copy.copy, codebook) for codebook in self.starts]
        search = TableSearch(*settled, effort, experiment.seed, self._baselines(effort, per_use), starts)
        if self._pools is not None:
            search.restore(self._pools)
            search.finished = self.finished
        return search

    def _record(self, search: TableSearch, trainer: lightning.Trainer) -> None:
        if trainer.world_size > 1:
            states: list[Any] = [None] * trainer.world_size
            torch.distributed.all_gather_object(states, search.state())
            search.restore(*states)
        self.rounds = max(1, self.rounds, int(search.progress * ROUNDS))
        self._pools = search.state()
        self._tables = search.tables()
        best = math.exp(min(search.score(), 700))
        if not self.found or best < self.found[-1][1]:
            self.found.append([self.rounds, best])
        for logger in trainer.loggers:
            logger.log_metrics({"search_round": self.rounds, "search_score": search.score()}, step=0)

    def _baselines(self, effort: float, per_use: bool) -> list[Start]:
        experiment = self.experiment
        names = [name for name, least in JOINING.items() if effort > least]
        layout = detection.received_layout(experiment.task, experiment.channel, experiment.link.uses, per_use)
        if layout.is_joint:
            in_one_use = replace(experiment, link=replace(experiment.link, uses=1))  # so that no nodes take turns
            return [partial(_analytic, in_one_use, "separate"), partial(_analytic, experiment, "analog")]
        if layout.is_covariance and effort > JOINING["tbma"]:
            names.insert(0, "noncoherent")
        if not layout.has_sum:
            names = [name for name in names if name in ("noncoherent", "tbma")]
        elif effort > CHANNELCOMP_EFFORT:
            names = self._channelcomps() + names
        if not (names or self.starts) and experiment.task.nodes > MANY_NODES:
            names = ["analog"]

        if experiment.link.uses == 1:  # bit slicing needs two, and in one a long sum is best on a lattice
            long_sum = experiment.task.nodes > LATTICES_FROM and experiment.task.streams[0].function.reduction == "sum"
            left_out = ("bit_slicing", "spiral", "tbma") if long_sum else ("bit_slicing",)
            names = [name for name in names if name not in left_out]
        return [partial(_analytic, experiment, name) for name in names]

    def _channelcomps(self) -> list[str]:
        """The margin is ChannelComp's own goal. In error it comes within a slack only of small designs, on
        intensities, or if the slack is wide."""
        experiment, settings = self.experiment, self.experiment.train
        task, channel = experiment.task, experiment.channel
        names = ["channelcomp"] if equivalent(channel, task).gaussian else ["channelcomp", "channelcomp_noise_aware"]
        if settings.objective == "margin":
            return names[:1] if settings.distance == "euclidean" else names[-1:]
        if settings.objective == "risk" or channel.fading is not None:
            return []
        states = task.streams[0].states(table_count(experiment.link, task) == 1)
        few = states is not None and len(states) <= FEW_INPUTS
        return names if few or channel.intensity or settings.slack_db > Objective().slack_db else []


def _analytic(experiment: Experiment, name: str) -> Codebook | None:
    with contextlib.suppress(NotApplicable):
        codebook = analytic_design(experiment, name)
        return codebook if codebook.uses == experiment.link.uses else None
    return None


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
