"""A search for each distinct output of a task, in generations that run on every core and can be saved and merged."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from learned_comp._base import Array, Workers, generator, no_autocast, one_thread, to_axes
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook
from learned_comp.problem import Link, Task, at_full_power
from learned_comp.search._explorer import Explorer, LocalMinimum
from learned_comp.search._goals import BUDGET
from learned_comp.search._objective import Objective, explorer_for, widener_for
from learned_comp.search._search import SAME, Standing, run_lane
from learned_comp.search._widening import Widener

ROUNDS = 400  # the scale on which a search's progress is recorded
LANES = 8  # of a generation
FIRST_SHARE, GROWTH = 0.01, 0.35  # a generation's work: this share of the budget, or of what has been spent
LARGEST_SHARE = 0.15  # of the budget, after which the lanes share what they found
RUN = 60  # evaluations of a typical descent. A generation has no more lanes than it has descents
POLISHED = 4  # the most minima that are polished at the end, if they are within CONTENDING of the best
CONTENDING = 0.1
BRIEF = 0.05  # an effort up to this gets one attempt at widening, and few points on the front
WIDENINGS, WIDENING_SHARE = 16, 0.016  # the most attempts, and the share of a full budget that is counted for them

Start = Callable[[], Codebook | None]  # makes a design to descend from, or finds that it does not apply


class SearchJob(NamedTuple):
    kind: str  # "baseline", "start", "lane" or "polish"
    output: int  # among the distinct ones
    number: int
    standing: Standing
    seed: tuple[object, ...] = ()
    allowance: float = 0.0


class TableSearch:
    """`baselines` and `starts` join the first generation. With no `effort`, the search only descends from them, or
    from one line. The `combined` objective ends by widening the margin, but never to fall behind a baseline."""

    def __init__(
        self,
        task: Task,
        channel: Channel,
        link: Link,
        objective: Objective,
        effort: float,
        seed: int,
        baselines: Sequence[Start] = (),
        starts: Sequence[Start] = (),
    ) -> None:
        self.task = task
        self.channel = channel
        self.link = link
        self.objective = objective
        self.seed = seed
        self.effort = effort
        self.starts = {"baseline": baselines, "start": starts}
        self.distinct = list(dict.fromkeys(task.streams))
        share = effort / math.sqrt(len(self.distinct))
        self.explorers = [explorer_for(stream, task, channel, link, objective, share, seed) for stream in self.distinct]
        self.shape = self.explorers[0].shape
        self.standings = [Standing() for _ in self.distinct]
        self.finished = False

    @property
    def progress(self) -> float:
        """The share of the budget that is spent; 1 once the search has ended."""
        budget = sum(explorer.budget for explorer in self.explorers)
        return 1.0 if self.finished else min(0.99, sum(standing.spent for standing in self.standings) / max(budget, 1))

    def generations(self, rank: int = 0) -> Iterator[None]:
        """Search to the end, with a pause after each generation. Each `rank` explores other starts."""
        with torch.inference_mode(False), no_autocast(torch.device("cpu")), Workers(self._run) as workers:
            runs = [self._work_of_a_run(explorer) for explorer in self.explorers]
            while not self.finished:
                jobs = self._next_jobs(rank, runs)
                self.finished = not jobs
                jobs = jobs or self._polishing()
                results = list(workers.map(jobs))
                for job, (_, work) in zip(jobs, results, strict=True):
                    self.standings[job.output].spent += work
                for job, (found, _) in zip(jobs, results, strict=True):
                    standing = self.standings[job.output]
                    standing.admit(found)
                    if job.kind == "baseline" and found:
                        standing.baseline = min(standing.baseline, found[0].score)
                if self.finished and self.objective.kind == "combined":
                    for output, run in enumerate(runs):
                        self._widen(output, run)
                yield

    def tables(self) -> Array:
        """The best so far, [L, T, q, axes], each stream at full power."""
        best = [np.broadcast_to(standing.table, self.shape) for standing in self.standings]
        return np.stack([best[self.distinct.index(stream)] for stream in self.task.streams])

    def score(self) -> float:
        return float(np.mean([standing.pool[0].score for standing in self.standings]))

    def state(self) -> list[dict[str, Any]]:
        return [standing.state() for standing in self.standings]

    def restore(self, *states: list[dict[str, Any]]) -> None:
        """From one saved state, or from the states of all processes, merged."""
        self.standings = [Standing.merged(parts) for parts in zip(*states, strict=True)]

    def _work_of_a_run(self, explorer: Explorer) -> float:
        """Roughly, from one evaluation. That also loads the compiled code before the workers are forked."""
        raw, before = generator("warm up").normal(size=(explorer.goal.tables, *self.shape[1:])), explorer.goal.work
        with one_thread():
            explorer.goal.smoothed_loss(explorer.limit.with_pullback(raw)[0], 0.0)
        return RUN * (explorer.goal.work - before)

    def _next_jobs(self, rank: int, runs: list[float]) -> list[SearchJob]:
        jobs = []
        for output, (explorer, standing) in enumerate(zip(self.explorers, self.standings, strict=True)):
            if standing.settled(explorer):
                continue
            if not standing.spent:
                for kind, starts in self.starts.items():
                    jobs += [SearchJob(kind, output, number, standing) for number in range(len(starts))]
                if any(self.starts.values()) and not explorer.budget:
                    continue
            work = min(max(FIRST_SHARE * explorer.budget, GROWTH * standing.spent), LARGEST_SHARE * explorer.budget)
            work = min(work, explorer.budget - standing.spent)
            lanes = int(np.clip(work / runs[output] // 2 * 2, 2, LANES)) if explorer.budget else 1
            seed = (self.seed, "search", output, rank, round(standing.spent))
            jobs += [SearchJob("lane", output, number, standing, seed, work / lanes) for number in range(lanes)]
        return jobs

    def _polishing(self) -> list[SearchJob]:
        return [
            SearchJob("polish", output, number, standing)
            for output, standing in enumerate(self.standings)
            for number, found in enumerate(standing.pool[:POLISHED])
            if found.score < standing.pool[0].score + CONTENDING
        ]

    def widener(self, output: int = 0) -> Widener | None:
        return widener_for(self.explorers[output], self.task, self.channel, self.link, self.objective.distance)

    def _widen(self, output: int, run: float) -> None:
        standing, widener = self.standings[output], self.widener(output)
        if widener is None:
            return
        least = standing.pool[0].score
        ceiling = max(least, min(least + self.objective.slack_db * math.log(10) / 10, standing.baseline))
        minima = [found.table for found in standing.pool if found.score <= (least + ceiling) / 2]
        affordable = WIDENING_SHARE * BUDGET * self.effort / run if ceiling > least + SAME else 0
        attempts = int(np.clip(affordable // 2 * 2, 2, WIDENINGS)) if self.effort > BRIEF else 1
        standing.widest = widener.widest(minima, least, ceiling, attempts, (self.seed, "widening", output))

    def _run(self, job: SearchJob) -> tuple[list[LocalMinimum], float]:
        """What a job finds, and its work."""
        explorer = self.explorers[job.output]
        before, found = explorer.goal.work, []
        if job.kind == "polish":
            found = [explorer.polish(job.standing.pool[job.number])]
        elif job.kind == "lane":
            found = run_lane(explorer, job.standing, job.allowance, generator(*job.seed, job.number))
        elif (codebook := self.starts[job.kind][job.number]()) is not None:
            stream = self.task.streams.index(self.distinct[job.output])
            found = explorer.from_table(self._table(codebook, stream), codebook.method)
        return found, max(1.0, explorer.goal.work - before)

    def _table(self, codebook: Codebook, stream: int) -> Array:
        """A codebook's symbols as a start: repeated over further uses, and at the power limit."""
        link, intensity = self.link, self.channel.intensity
        symbols = codebook.tables[stream % len(codebook.tables)][..., np.arange(link.uses) % codebook.uses]
        if intensity and not codebook.intensity:
            symbols = symbols.real - symbols.real.min(1, keepdims=True)
        return to_axes(at_full_power(symbols, self.task.prior, link.power, intensity), intensity)
