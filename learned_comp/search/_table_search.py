"""A search for each distinct output of a task, in rounds that can be saved and merged."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from learned_comp._base._arrays import Array, to_axes
from learned_comp._base._torch import no_autocast
from learned_comp.channels._channel import Channel
from learned_comp.codebook._codebook import Codebook
from learned_comp.problem._link import Link, at_full_power, table_count
from learned_comp.problem._power import PowerLimit
from learned_comp.problem._task import Task
from learned_comp.search._objective import Objective, goal_for
from learned_comp.search._search import LocalMinimum, Search

ROUNDS = 400


class TableSearch:
    def __init__(
        self, task: Task, channel: Channel, link: Link, objective: Objective, effort: float, seed: int
    ) -> None:
        self.task, self.link, self.intensity = task, link, channel.intensity
        self.rounds = 0  # done
        shape = (table_count(link, task), len(task.levels), link.uses * (1 if channel.intensity else 2))
        limit = PowerLimit(task.prior, link.power, channel.intensity, back_off=channel.medium is not None)
        distinct = dict.fromkeys(task.streams)
        effort = effort / math.sqrt(len(distinct))
        self.searches = {
            stream: Search(
                stream, goal_for(stream, task, channel, link, objective, seed), limit, shape, ROUNDS, effort, (seed, i)
            )
            for i, stream in enumerate(distinct)
        }

    def advance(self, given: Sequence[Codebook] = (), rank: int = 0) -> None:
        """One round, which also descends from the `given` designs. Each process explores other starts."""
        with torch.inference_mode(False), no_autocast(torch.device("cpu")):
            for stream, search in self.searches.items():
                index = self.task.streams.index(stream)
                search.advance(self.rounds, rank, [(book.method, self._table(book, index)) for book in given])
        self.rounds += 1

    def tables(self) -> Array:
        """The best so far, [L, T, q, axes], each stream at full power."""
        return np.stack([self.searches[stream].best() for stream in self.task.streams])

    def origins(self) -> list[str]:
        return [search.pool[0].origin for search in self.searches.values()]

    def score(self) -> float:
        return float(np.mean([search.pool[0].score for search in self.searches.values()]))

    def state(self) -> list[dict[str, Any]]:
        return [
            {
                "spent": search.spent,
                "pool": [[found.score, torch.tensor(found.table), found.origin] for found in search.pool],
            }
            for search in self.searches.values()
        ]

    def restore(self, *states: list[dict[str, Any]]) -> None:
        """From one saved state, or from the states of all processes, merged."""
        for search, parts in zip(self.searches.values(), zip(*states, strict=True), strict=True):
            search.pool, search.spent = [], max(part["spent"] for part in parts)
            search.admit(
                [
                    LocalMinimum(score, table.cpu().numpy(), origin)
                    for part in parts
                    for score, table, origin in part["pool"]
                ]
            )

    def _table(self, codebook: Codebook, stream: int) -> Array:
        """A codebook's symbols as a start: repeated over further uses, and at the power limit."""
        link, intensity = self.link, self.intensity
        symbols = codebook.tables[stream % len(codebook.tables)][..., np.arange(link.uses) % codebook.uses]
        if intensity and not codebook.intensity:
            symbols = symbols.real - symbols.real.min(1, keepdims=True)
        return to_axes(at_full_power(symbols, self.task.prior, link.power, intensity), intensity)
